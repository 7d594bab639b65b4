//! Chooses how each column of a part is encoded.

use std::collections::HashSet;

use arrow_array::ArrayRef;
use arrow_schema::DataType;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::ColumnPath;

use crate::batch::sort_column::SortColumn;
use crate::batch::{Layout, Page};
use crate::error::Result;

/// The size of a Parquet data page or dictionary. A reader holds one of each for every column.
pub(super) const DATA_PAGE_BYTES: usize = 128 << 10;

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

/// The properties of a part that starts with `sample`.
pub(super) fn for_part(layout: &Layout, sample: &Page) -> Result<WriterProperties> {
    let mut properties = common().set_statistics_enabled(EnabledStatistics::Chunk);
    for (index, (field, array)) in layout.arrow.fields().iter().zip(sample.columns()).enumerate() {
        let path = || ColumnPath::new(vec![field.name().clone()]);
        let leading = index == layout.order[0];
        let encoding = match field.data_type() {
            DataType::Utf8 | DataType::Binary if leading => Some(Encoding::DELTA_BYTE_ARRAY),
            DataType::Utf8 | DataType::Binary => {
                // Bounds of unsorted text rule nothing out, and cost two comparisons a value.
                properties =
                    properties.set_column_statistics_enabled(path(), EnabledStatistics::None);
                (!repeats(array)?).then_some(Encoding::DELTA_LENGTH_BYTE_ARRAY)
            }
            DataType::Float32 | DataType::Float64 => {
                (!repeats(array)?).then_some(Encoding::BYTE_STREAM_SPLIT)
            }
            DataType::Decimal128(19.., _) | DataType::Decimal256(..) => None,
            integer if integer.is_primitive() => {
                let ours = index >= layout.columns.len();
                (leading || ours || !repeats(array)?).then_some(Encoding::DELTA_BINARY_PACKED)
            }
            _ => None,
        };
        if let Some(encoding) = encoding {
            properties = properties
                .set_column_dictionary_enabled(path(), false)
                .set_column_encoding(path(), encoding);
        }
        if leading {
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
