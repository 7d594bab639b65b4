//! A reader of pages that decompresses them as a stream, and keeps nothing between them.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Take, Write};
use std::iter::Peekable;
use std::sync::Arc;

use ::parquet::basic::{Compression, Encoding};
use ::parquet::column::page::{Page, PageMetadata, PageReader};
use ::parquet::errors::ParquetError;
use ::parquet::file::metadata::ColumnChunkMetaData;
use ::parquet::schema::types::ColumnDescPtr;

use super::super::long_values::LongValues;
use super::codecs::decompress;
use super::header::{PageHeader, PageHeaders, PageKind};
use super::lz77::{BeyondWindow, WINDOW_BYTES, damaged};
use crate::ingest::values::cells::quoted;

pub(super) struct Pages {
    file: Arc<File>,
    headers: Peekable<PageHeaders>,
    column: ColumnDescPtr,
    codec: Compression,
    long_values: Option<Arc<LongValues>>,
}

impl Pages {
    /// With `long_values` the values go there, and the pages hold references to them.
    pub fn new(
        file: &Arc<File>,
        chunk: &ColumnChunkMetaData,
        long_values: Option<Arc<LongValues>>,
    ) -> Self {
        let (headers, column) =
            (PageHeaders::new(file, chunk).peekable(), chunk.column_descr_ptr());
        Self { file: Arc::clone(file), headers, column, codec: chunk.compression(), long_values }
    }

    fn read(&self, header: &PageHeader) -> io::Result<Page> {
        self.verify(header)?;
        let bytes = match self.bytes(header, WINDOW_BYTES) {
            Err(cause) if cause.get_ref().is_some_and(|cause| cause.is::<BeyondWindow>()) => {
                self.bytes(header, usize::MAX)?
            }
            bytes => bytes?,
        };
        let (buf, num_values, encoding) = (bytes.into(), header.values, header.encoding);
        Ok(match header.kind {
            PageKind::Dictionary => {
                Page::DictionaryPage { buf, num_values, encoding, is_sorted: false }
            }
            PageKind::Data { repetitions, definitions } => Page::DataPage {
                buf,
                num_values,
                encoding,
                def_level_encoding: definitions,
                rep_level_encoding: repetitions,
                statistics: None,
            },
            PageKind::DataV2 { rows, nulls, repetition_bytes, definition_bytes, .. } => {
                Page::DataPageV2 {
                    buf,
                    num_values,
                    encoding,
                    num_nulls: nulls,
                    num_rows: rows,
                    def_levels_byte_len: definition_bytes,
                    rep_levels_byte_len: repetition_bytes,
                    is_compressed: false,
                    statistics: None,
                }
            }
        })
    }

    /// The page as it is in the file.
    fn stored(&self, header: &PageHeader) -> io::Result<BufReader<Take<&File>>> {
        let mut file = &*self.file;
        file.seek(SeekFrom::Start(header.offset))?;
        let capacity = header.stored_size.clamp(1, 64 << 10) as usize;
        Ok(BufReader::with_capacity(capacity, file.take(header.stored_size)))
    }

    fn verify(&self, header: &PageHeader) -> io::Result<()> {
        let Some(expected) = header.checksum else { return Ok(()) };
        let actual = checksum(self.stored(header)?)?;
        (actual == expected)
            .then_some(())
            .ok_or_else(|| damaged("a page does not match its checksum"))
    }

    /// What the decoder gets of a page.
    fn bytes(&self, header: &PageHeader, window: usize) -> io::Result<Vec<u8>> {
        let write = |output: &mut dyn Write| self.decompress(header, window, output);
        let has_values =
            matches!(header.kind, PageKind::Dictionary) || header.encoding == Encoding::PLAIN;
        match self.long_values.as_ref().filter(|_| has_values) {
            Some(values) => {
                values.keep_page(write, |page, copy| self.copy_levels(header, page, copy))
            }
            None => {
                let mut bytes = Vec::with_capacity(header.size.min(1 << 20) as usize);
                write(&mut bytes).map(|()| bytes)
            }
        }
    }

    fn decompress(
        &self,
        header: &PageHeader,
        window: usize,
        output: &mut dyn Write,
    ) -> io::Result<()> {
        let (mut input, mut codec, mut size) = (self.stored(header)?, self.codec, header.size);
        if let PageKind::DataV2 { repetition_bytes, definition_bytes, compressed, .. } = header.kind
        {
            let levels = size.min(u64::from(repetition_bytes) + u64::from(definition_bytes));
            size -= io::copy(&mut input.by_ref().take(levels), output)?;
            codec = if compressed { codec } else { Compression::UNCOMPRESSED };
        }
        decompress(codec, &mut input, size, window, output)
    }

    /// Copies what comes before the values of a decompressed `page`: which rows repeat, and which are null.
    fn copy_levels(
        &self,
        header: &PageHeader,
        page: &mut dyn Read,
        copy: &mut Vec<u8>,
    ) -> io::Result<()> {
        let levels = match header.kind {
            PageKind::Dictionary => return Ok(()),
            PageKind::DataV2 { repetition_bytes, definition_bytes, .. } => {
                let length = u64::from(repetition_bytes) + u64::from(definition_bytes);
                return page.take(length).read_to_end(copy).map(drop);
            }
            PageKind::Data { repetitions, definitions } => [
                (self.column.max_rep_level(), repetitions),
                (self.column.max_def_level(), definitions),
            ],
        };
        for (highest, encoding) in levels.into_iter().filter(|(highest, _)| *highest > 0) {
            let length = if encoding == Encoding::RLE {
                let mut prefix = [0; 4];
                page.read_exact(&mut prefix)?;
                copy.extend(prefix);
                u32::from_le_bytes(prefix).into()
            } else {
                (u64::from(header.values) * u64::from(highest.ilog2() + 1)).div_ceil(8)
            };
            page.take(length).read_to_end(copy)?;
        }
        Ok(())
    }

    fn failure(&self, cause: &io::Error) -> ParquetError {
        ParquetError::General(format!("column {}: {cause}", quoted(&self.column.path().string())))
    }
}

/// The CRC-32 of all that is left of `input`.
pub(in super::super) fn checksum(mut input: impl BufRead) -> io::Result<u32> {
    let mut crc = crc32fast::Hasher::new();
    while let block @ [_, ..] = input.fill_buf()? {
        crc.update(block);
        let length = block.len();
        input.consume(length);
    }
    Ok(crc.finalize())
}

impl Iterator for Pages {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        let page = self.headers.next()?.and_then(|header| self.read(&header));
        Some(page.map_err(|cause| self.failure(&cause)))
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        self.next().transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        let Some(Ok(header)) = self.headers.peek() else {
            // The end, or a header's error.
            return self.get_next_page().map(|_| None);
        };
        let is_dict = matches!(header.kind, PageKind::Dictionary);
        let num_rows = match header.kind {
            PageKind::DataV2 { rows, .. } => Some(rows as usize),
            _ => None,
        };
        Ok(Some(PageMetadata {
            num_rows,
            num_levels: (!is_dict).then_some(header.values as usize),
            is_dict,
        }))
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        self.headers.next().transpose().map(drop).map_err(|cause| self.failure(&cause))
    }
}
