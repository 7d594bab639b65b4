//! How many rows make a chunk. Dictionaries, views, runs and references hide how large their values
//! are, so the rows are measured before any of those is expanded.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, OffsetSizeTrait, RecordBatch, downcast_dictionary_array, downcast_run_array,
};
use arrow_buffer::ArrowNativeType;
use arrow_schema::DataType;

use super::super::{CHUNK_BYTES, CHUNK_CELLS};
use super::leaf::{Leaf, Leaves};
use super::long_values;
use crate::ingest::values::arrays::LARGEST_ROW_BYTES;

/// The most rows of a chunk.
pub(super) const CHUNK_ROWS: usize = 8192;

/// How many of the first rows of `batch` make a chunk. `None` if the very first is too large to store.
pub(super) fn chunk_rows(batch: &RecordBatch, leaves: &[Leaf], max_rows: usize) -> Option<usize> {
    let by_cells = (CHUNK_CELLS / batch.num_columns().max(1)).clamp(1, CHUNK_ROWS);
    let mut rows = batch.num_rows().min(max_rows).min(by_cells);
    loop {
        let leaves = &mut Leaves(leaves);
        let size: usize = batch.columns().iter().map(|array| bytes(array, 0..rows, leaves)).sum();
        if size <= 2 * CHUNK_BYTES || rows == 1 {
            return (size <= LARGEST_ROW_BYTES).then_some(rows);
        }
        rows = (rows * CHUNK_BYTES / size).max(1);
    }
}

/// About what some rows of `array` take once they are plain. It passes the array's `leaves`.
fn bytes(array: &dyn Array, rows: Range<usize>, leaves: &mut Leaves<'_>) -> usize {
    let own = 4 * rows.len();
    own + match array.data_type() {
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            bytes(list.values(), within(list.value_offsets(), rows), leaves)
        }
        DataType::LargeList(_) => {
            let list = array.as_list::<i64>();
            bytes(list.values(), within(list.value_offsets(), rows), leaves)
        }
        DataType::Map(..) => {
            let map = array.as_map();
            bytes(map.entries(), within(map.value_offsets(), rows), leaves)
        }
        DataType::FixedSizeList(..) => {
            let list = array.as_fixed_size_list();
            let length = list.value_length() as usize;
            bytes(list.values(), rows.start * length..rows.end * length, leaves)
        }
        DataType::ListView(_) => list_view_bytes::<i32>(array, rows, leaves),
        DataType::LargeListView(_) => list_view_bytes::<i64>(array, rows, leaves),
        DataType::Struct(_) => {
            array.as_struct().columns().iter().map(|field| bytes(field, rows.clone(), leaves)).sum()
        }
        DataType::Union(..) => {
            let union = array.as_union();
            rows.map(|row| bytes(&union.value(row), 0..1, leaves)).sum()
        }
        DataType::Dictionary(..) => downcast_dictionary_array! {
            array => scattered(array.values(), rows.filter_map(|row| array.key(row)).map(one), leaves),
            _ => 0,
        },
        DataType::RunEndEncoded(..) => downcast_run_array! {
            array => scattered(array.values(), rows.map(|row| one(array.get_physical_index(row))), leaves),
            _ => 0,
        },
        _ => leaf_bytes(array, rows, leaves.next()),
    }
}

fn leaf_bytes(array: &dyn Array, rows: Range<usize>, leaf: &Leaf) -> usize {
    let views = |views: &[u128]| views[rows.clone()].iter().map(|view| *view as u32 as usize).sum();
    match array.data_type() {
        DataType::Binary if leaf.long_values.is_some() => {
            let references = array.as_binary::<i32>();
            rows.map(|row| long_values::length(references.value(row))).sum()
        }
        DataType::Utf8 if leaf.long_values.is_some() => {
            let references = array.as_string::<i32>();
            rows.map(|row| long_values::length(references.value(row).as_bytes())).sum()
        }
        DataType::Binary => within(array.as_binary::<i32>().value_offsets(), rows).len(),
        DataType::LargeBinary => within(array.as_binary::<i64>().value_offsets(), rows).len(),
        DataType::Utf8 => within(array.as_string::<i32>().value_offsets(), rows).len(),
        DataType::LargeUtf8 => within(array.as_string::<i64>().value_offsets(), rows).len(),
        DataType::BinaryView => views(array.as_binary_view().views()),
        DataType::Utf8View => views(array.as_string_view().views()),
        DataType::FixedSizeBinary(length) => *length as usize * rows.len(),
        fixed => fixed.primitive_width().unwrap_or(0) * rows.len(),
    }
}

fn list_view_bytes<O: OffsetSizeTrait>(
    array: &dyn Array,
    rows: Range<usize>,
    leaves: &mut Leaves<'_>,
) -> usize {
    let list = array.as_list_view::<O>();
    let items = |row| {
        let start = list.value_offset(row).as_usize();
        start..start + list.value_size(row).as_usize()
    };
    scattered(list.values(), rows.map(items), leaves)
}

/// [`bytes`] of several ranges of one array.
fn scattered(
    array: &dyn Array,
    ranges: impl Iterator<Item = Range<usize>>,
    leaves: &mut Leaves<'_>,
) -> usize {
    let total: usize = ranges.map(|rows| bytes(array, rows, &mut Leaves(leaves.0))).sum();
    total + bytes(array, 0..0, leaves)
}

fn one(row: usize) -> Range<usize> {
    row..row + 1
}

/// The items or bytes that belong to `rows`.
fn within<O: ArrowNativeType>(offsets: &[O], rows: Range<usize>) -> Range<usize> {
    offsets[rows.start].as_usize()..offsets[rows.end].as_usize()
}
