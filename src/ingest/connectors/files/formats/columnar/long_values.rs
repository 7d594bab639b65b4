//! Keeps long texts and bytes of a Parquet column out of memory until their chunk is cut.
//!
//! Some writers make pages of hundreds of megabytes, and a small dictionary can stand for gigabytes
//! of rows. The pages of such a column are decompressed into a temporary file, and the decoder gets
//! pages in which a short *reference* stands for each value. It decodes nulls, lists and
//! dictionaries as ever, and the references say how large each row will be.
//!
//! A reference is `=` and a short value itself, or `@`, an offset and a length in hexadecimal. So
//! the references to text are text.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use arrow_array::BinaryArray;
use arrow_buffer::OffsetBuffer;
use parking_lot::Mutex;

use crate::error::Cause;

/// A value up to this long stands in its reference.
const SHORT_BYTES: usize = 64;
/// About the most that a reference takes in memory.
pub(super) const REFERENCE_BYTES: usize = SHORT_BYTES + 8;

/// The decompressed pages of such columns, for one row group.
pub(super) struct LongValues(Mutex<File>);

enum Reference<'a> {
    Short(&'a [u8]),
    Long { offset: u64, length: usize },
}

impl<'a> Reference<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let number = |digits| u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
        Some(match bytes.split_first()? {
            (b'=', value) => Self::Short(value),
            (_, digits) => {
                let (offset, length) = digits.split_at_checked(16)?;
                Self::Long { offset: number(offset)?, length: number(length)? as usize }
            }
        })
    }
}

/// The length of the value that `reference` stands for.
pub(super) fn length(reference: &[u8]) -> usize {
    match Reference::parse(reference) {
        Some(Reference::Long { length, .. }) => length,
        _ => reference.len(),
    }
}

impl LongValues {
    pub fn new() -> Result<Self, Cause> {
        let failed = |cause| format!("its long values need a temporary file: {cause}");
        Ok(Self(Mutex::new(tempfile::tempfile().map_err(failed)?)))
    }

    /// Keeps the page that `write` gives, and returns it with references for its values. Those are
    /// in the `PLAIN` encoding, and follow what `copy_levels` takes from the page's start.
    pub fn keep_page(
        &self,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
        copy_levels: impl FnOnce(&mut dyn Read, &mut Vec<u8>) -> io::Result<()>,
    ) -> io::Result<Vec<u8>> {
        let mut file = self.0.lock();
        let start = file.seek(SeekFrom::End(0))?;
        let mut writer = BufWriter::new(&mut *file);
        write(&mut writer)?;
        let end = writer.stream_position()?;
        drop(writer);

        file.seek(SeekFrom::Start(start))?;
        let (mut reader, mut page) = (BufReader::new(&mut *file), Vec::new());
        copy_levels(&mut reader, &mut page)?;
        let (mut offset, mut reference) = (start + page.len() as u64, Vec::new());
        // Some writers pad their pages, so what follows the last whole value is no error here. The
        // decoder knows how many values there must be.
        while offset + 4 <= end {
            let mut prefix = [0; 4];
            reader.read_exact(&mut prefix)?;
            let length = u32::from_le_bytes(prefix);
            offset += 4;
            if offset + u64::from(length) > end {
                break;
            }
            reference.clear();
            if length as usize <= SHORT_BYTES {
                reference.resize(1 + length as usize, b'=');
                reader.read_exact(&mut reference[1..])?;
            } else {
                write!(reference, "@{offset:016x}{length:x}")?;
                reader.seek_relative(length.into())?;
            }
            page.extend((reference.len() as u32).to_le_bytes());
            page.extend(&reference);
            offset += u64::from(length);
        }
        Ok(page)
    }

    /// The values that `references` stand for.
    pub fn resolve(&self, references: &BinaryArray) -> Result<BinaryArray, Cause> {
        let total = references.iter().flatten().map(length).sum();
        let (mut file, mut values) = (self.0.lock(), Vec::with_capacity(total));
        let mut lengths = Vec::with_capacity(references.iter().len());
        for reference in references {
            let start = values.len();
            // What lies under a null struct is empty, and no reference.
            match reference.and_then(Reference::parse) {
                Some(Reference::Short(value)) => values.extend(value),
                Some(Reference::Long { offset, length }) => {
                    values.resize(start + length, 0);
                    file.seek(SeekFrom::Start(offset))?;
                    file.read_exact(&mut values[start..])?;
                }
                None => {}
            }
            lengths.push(values.len() - start);
        }
        let nulls = arrow_array::Array::nulls(references).cloned();
        Ok(BinaryArray::try_new(OffsetBuffer::from_lengths(lengths), values.into(), nulls)?)
    }
}
