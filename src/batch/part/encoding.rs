//! Chooses how each column of a part is encoded.
//!
//! A lookup decodes one page of each column, so pages have few rows. Numbers that are packed as differences are
//! not compressed again: it would gain little, and would cost more than all else in a page so small. A job's
//! state is read by key far more than other shards, so it has smaller pages yet, and no dictionaries.

use std::collections::HashSet;

use arrow_array::ArrayRef;
use arrow_schema::DataType;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::ColumnPath;

use crate::batch::sort_column::SortColumn;
use crate::batch::{Layout, Page, page};
use crate::error::{Error, Result};

/// The size of a Parquet data page or dictionary. A reader holds one of each for every column.
pub(super) const DATA_PAGE_BYTES: usize = 128 << 10;

/// The rows of a data page of integers, and of one whose values take only a few bits: times, diffs and dictionary
/// entries. Other pages have half as many as the first.
const PAGE_ROWS: usize = 1024;
const DENSE_PAGE_ROWS: usize = 4096;

/// Values of a job's state that take no more than this on average are not compressed.
const SHORT_BYTES: usize = 32;

const WIDE_COLUMNS: usize = 256;

/// How many values decide whether a column gets a dictionary.
const SAMPLE: usize = 1024;

fn common() -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_compression(Compression::ZSTD(ZstdLevel::default()))
        .set_max_row_group_row_count(None)
        .set_data_page_size_limit(DATA_PAGE_BYTES)
        .set_dictionary_page_size_limit(DATA_PAGE_BYTES)
}

pub(super) fn for_spill() -> WriterProperties {
    common().set_dictionary_enabled(false).set_statistics_enabled(EnabledStatistics::None).build()
}

/// Whether parts have so many columns that a [directory](super::directory) would cost more than it saves. They
/// have large pages and Parquet's page index instead.
pub(super) fn is_wide(layout: &Layout) -> bool {
    layout.columns.len() > WIDE_COLUMNS
}

/// The properties of a part that starts with `sample`.
pub(super) fn for_part(layout: &Layout, sample: &Page) -> Result<WriterProperties> {
    let (is_state, is_wide) = (layout.schema.is_hashed(), is_wide(layout));
    let mut properties = common().set_statistics_enabled(EnabledStatistics::Chunk);
    if !is_wide {
        properties = properties
            .set_offset_index_disabled(true)
            .set_write_batch_size(if is_state { PAGE_ROWS / 4 } else { PAGE_ROWS / 2 })
            .set_data_page_row_count_limit(DENSE_PAGE_ROWS);
    }
    for (index, (field, array)) in layout.arrow.fields().iter().zip(sample.columns()).enumerate() {
        let path = || ColumnPath::new(vec![field.name().clone()]);
        let (leading, ours) = (index == layout.order[0], index >= layout.columns.len());
        let is_varied = || Ok::<_, Error>(is_state || !repeats(array)?);
        let encoding = match field.data_type() {
            DataType::Utf8 | DataType::Binary if leading => Some(Encoding::DELTA_BYTE_ARRAY),
            DataType::Utf8 | DataType::Binary => {
                // Bounds of unsorted text rule nothing out, and cost two comparisons a value.
                properties =
                    properties.set_column_statistics_enabled(path(), EnabledStatistics::None);
                is_varied()?.then_some(Encoding::DELTA_LENGTH_BYTE_ARRAY)
            }
            DataType::Float32 | DataType::Float64 => {
                is_varied()?.then_some(Encoding::BYTE_STREAM_SPLIT)
            }
            DataType::Decimal128(19.., _) | DataType::Decimal256(..) => None,
            integer if integer.is_primitive() => {
                (leading || ours || is_varied()?).then_some(Encoding::DELTA_BINARY_PACKED)
            }
            _ => None,
        };
        if let Some(encoding) = encoding {
            properties = properties
                .set_column_dictionary_enabled(path(), false)
                .set_column_encoding(path(), encoding);
            if !is_wide && !ours {
                let is_packed = encoding == Encoding::DELTA_BINARY_PACKED;
                let page_rows = if is_packed && !is_state { PAGE_ROWS } else { PAGE_ROWS / 2 };
                properties = properties.set_column_data_page_row_count_limit(path(), page_rows);
            }
            let is_short = is_state && page::array_bytes(array) <= SHORT_BYTES * array.len();
            if !is_wide && (encoding == Encoding::DELTA_BINARY_PACKED || is_short) {
                properties = properties.set_column_compression(path(), Compression::UNCOMPRESSED);
            }
        }
        if leading && is_wide {
            properties = properties.set_column_statistics_enabled(path(), EnabledStatistics::Page);
        }
    }
    Ok(properties.build())
}

/// Whether the first values repeat enough for a dictionary to pay.
fn repeats(array: &ArrayRef) -> Result<bool> {
    let column = SortColumn::new(array)?;
    let fingerprint = |row: usize| {
        let (mut print, mut depth) = (0_u64, 0);
        loop {
            let digit = column.digit(row, depth);
            print = print.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(23) ^ digit;
            if depth == 16 || !column.continues(digit, depth) {
                return print;
            }
            depth += 1;
        }
    };
    let sample: Vec<usize> =
        (0..array.len()).filter(|row| column.is_valid(*row)).take(SAMPLE).collect();
    let distinct = sample.iter().map(|row| fingerprint(*row)).collect::<HashSet<_>>().len();
    Ok(distinct * 2 <= sample.len())
}
