//! The headers of a column chunk's pages, which the `parquet` crate keeps to itself.
//!
//! They are `PageHeader` of `parquet.thrift`, in Thrift's compact protocol.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use ::parquet::basic::Encoding;
use ::parquet::file::metadata::ColumnChunkMetaData;

use super::lz77::{byte, damaged, varint};

/// How deep structs and lists may nest. A header has three levels.
const MAX_DEPTH: usize = 16;

pub(super) enum PageKind {
    Dictionary,
    /// Its levels are compressed with its values.
    Data {
        repetitions: Encoding,
        definitions: Encoding,
    },
    /// Its levels come first, and are not compressed.
    DataV2 {
        rows: u32,
        nulls: u32,
        repetition_bytes: u32,
        definition_bytes: u32,
        compressed: bool,
    },
}

pub(super) struct PageHeader {
    pub kind: PageKind,
    /// Where the page's bytes are in the file, how many they are, and their CRC-32.
    pub offset: u64,
    pub stored_size: u64,
    pub checksum: Option<u32>,
    /// The size once decompressed.
    pub size: u64,
    /// The number of values, with the nulls.
    pub values: u32,
    pub encoding: Encoding,
}

/// The headers in order, until their pages have all values of the chunk.
pub(super) struct PageHeaders {
    file: Arc<File>,
    offset: u64,
    values_left: i64,
}

impl PageHeaders {
    pub fn new(file: &Arc<File>, chunk: &ColumnChunkMetaData) -> Self {
        // Some writers say 0 for a dictionary that they do not have.
        let dictionary = chunk.dictionary_page_offset().filter(|offset| *offset > 0);
        let offset = dictionary.unwrap_or(chunk.data_page_offset()).cast_unsigned();
        Self { file: Arc::clone(file), offset, values_left: chunk.num_values() }
    }

    /// Reads one header, and moves past its page. `None` for a kind of page that holds no values.
    fn read(&mut self) -> io::Result<Option<PageHeader>> {
        let mut input = BufReader::with_capacity(256, &*self.file);
        input.seek(SeekFrom::Start(self.offset))?;
        let header = Struct::read(&mut input, 0)?;
        let (offset, stored_size) = (input.stream_position()?, u64::from(header.count(3)?));
        self.offset = offset + stored_size;
        let (kind, own, encoding) = match header.count(1)? {
            0 => {
                let own = header.child(5)?;
                let (definitions, repetitions) = (own.encoding(3)?, own.encoding(4)?);
                (PageKind::Data { repetitions, definitions }, own, own.encoding(2)?)
            }
            2 => (PageKind::Dictionary, header.child(7)?, header.child(7)?.encoding(2)?),
            3 => {
                let own = header.child(8)?;
                let kind = PageKind::DataV2 {
                    nulls: own.count(2)?,
                    rows: own.count(3)?,
                    definition_bytes: own.count(5)?,
                    repetition_bytes: own.count(6)?,
                    compressed: own.numbers.get(&7) != Some(&0),
                };
                (kind, own, own.encoding(4)?)
            }
            _ => return Ok(None),
        };
        let (size, values) = (header.count(2)?.into(), own.count(1)?);
        if !matches!(kind, PageKind::Dictionary) {
            self.values_left -= i64::from(values);
        }
        let checksum = header.numbers.get(&4).map(|checksum| *checksum as u32);
        Ok(Some(PageHeader { kind, offset, stored_size, checksum, size, values, encoding }))
    }
}

impl Iterator for PageHeaders {
    type Item = io::Result<PageHeader>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.values_left > 0 {
            if let Some(header) = self.read().transpose() {
                return Some(header);
            }
        }
        None
    }
}

fn malformed() -> io::Error {
    damaged("a page's header is damaged")
}

/// The fields of a Thrift struct that are numbers, booleans or structs, by their ids.
#[derive(Default)]
struct Struct {
    numbers: HashMap<i64, i64>,
    children: HashMap<i64, Struct>,
}

impl Struct {
    fn read(input: &mut impl Read, depth: usize) -> io::Result<Self> {
        let (mut fields, mut id) = (Self::default(), 0_i64);
        while let head @ 1.. = byte(input)? {
            id = if head >> 4 == 0 { signed(input)? } else { id.wrapping_add((head >> 4).into()) };
            match head & 15 {
                truth @ (1 | 2) => drop(fields.numbers.insert(id, (truth == 1).into())),
                4..=6 => drop(fields.numbers.insert(id, signed(input)?)),
                12 if depth < MAX_DEPTH => {
                    fields.children.insert(id, Self::read(input, depth + 1)?);
                }
                other => skip(input, other, depth)?,
            }
        }
        Ok(fields)
    }

    fn child(&self, id: i64) -> io::Result<&Self> {
        self.children.get(&id).ok_or_else(malformed)
    }

    fn count(&self, id: i64) -> io::Result<u32> {
        let number = self.numbers.get(&id).and_then(|number| i32::try_from(*number).ok());
        number.and_then(|number| number.try_into().ok()).ok_or_else(malformed)
    }

    fn encoding(&self, id: i64) -> io::Result<Encoding> {
        let number = self.count(id)?;
        let known = Encoding::VARIANTS.iter().find(|encoding| **encoding as u32 == number);
        known.copied().ok_or_else(|| damaged("a page has an unknown encoding"))
    }
}

fn signed(input: &mut impl Read) -> io::Result<i64> {
    varint(input).map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

/// Passes a value of the type with this number.
fn skip(input: &mut impl Read, kind: u8, depth: usize) -> io::Result<()> {
    let bytes = match kind {
        _ if depth >= MAX_DEPTH => return Err(malformed()),
        1..=3 => 1,
        4..=6 => return varint(input).map(drop),
        7 => 8,
        8 => varint(input)?,
        9 | 10 => {
            let head = byte(input)?;
            let items = if head >> 4 == 15 { varint(input)? } else { (head >> 4).into() };
            return (0..items).try_for_each(|_| skip(input, head & 15, depth + 1));
        }
        12 => return Struct::read(input, depth + 1).map(drop),
        _ => return Err(malformed()),
    };
    let skipped = io::copy(&mut input.take(bytes), &mut io::sink())?;
    (skipped == bytes).then_some(()).ok_or_else(malformed)
}
