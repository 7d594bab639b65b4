//! Pages of updates: their times, diffs, sizes and bytes.
//!
//! A page is a plain record batch whose last two columns are `_time` and `_diff`. The functions
//! here find those by position, and so need no layout. They may panic on any other record batch,
//! which is why a caller's rows become a page only through a [`Layout`](super::Layout).
//!
//! Sizes count the rows that a page shows, and not the buffers behind them. Arrow's own measure
//! would charge each slice for the whole of a buffer that it shares.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, BooleanArray, Int64Array, RecordBatch};
use arrow_buffer::Buffer;
use arrow_ipc::reader::StreamDecoder;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_schema::DataType;
use arrow_select::filter::filter_record_batch;
use bytes::Bytes;

use super::DecimalLimit;
use crate::error::{Result, err};
use crate::time::{Frontier, Span, Time, TimeColumn};

/// Updates as columns: those of a [`Layout`](super::Layout), then `_time`, then `_diff`.
pub(crate) type Page = RecordBatch;

/// Pages that are made as they are asked for. Stop at the first error: what follows may be
/// incomplete.
pub(crate) type Pages = Box<dyn Iterator<Item = Result<Page>> + Send>;

/// The largest row that is stored.
pub(crate) const MAX_ROW_BYTES: usize = 256 << 20;

pub(crate) fn time_array(page: &Page) -> &ArrayRef {
    page.column(page.num_columns() - 2)
}

pub(crate) fn times(page: &Page) -> TimeColumn<'_> {
    TimeColumn::new(time_array(page))
}

/// The bounds of the page's times, or `None` if it has no rows.
pub(crate) fn span(page: &Page) -> Option<Span> {
    times(page).span()
}

pub(crate) fn first_time(page: &Page) -> Option<Time> {
    (page.num_rows() > 0).then(|| times(page).get(0))
}

pub(crate) fn diffs(page: &Page) -> &[i64] {
    page.column(page.num_columns() - 1).as_primitive::<Int64Type>().values()
}

fn with_column(page: &Page, from_end: usize, array: ArrayRef) -> Result<Page> {
    let mut columns = page.columns().to_vec();
    columns[page.num_columns() - from_end] = array;
    Ok(RecordBatch::try_new(page.schema(), columns)?)
}

pub(crate) fn with_times(page: &Page, times: ArrayRef) -> Result<Page> {
    with_column(page, 2, times)
}

pub(crate) fn with_diffs(page: &Page, diffs: Vec<i64>) -> Result<Page> {
    with_column(page, 1, Arc::new(Int64Array::from(diffs)))
}

pub(crate) fn filter(page: &Page, keep: Vec<bool>) -> Result<Page> {
    Ok(filter_record_batch(page, &BooleanArray::from(keep))?)
}

/// The updates at or beyond `frontier` if `beyond`, and otherwise all the others.
pub(crate) fn select(page: Page, frontier: &Frontier, beyond: bool) -> Result<Page> {
    match span(&page) {
        Some(span) if span.all_beyond(frontier) || span.none_beyond(frontier) => {
            Ok(if span.all_beyond(frontier) == beyond { page } else { page.slice(0, 0) })
        }
        _ => filter(&page, times(&page).map(|time| frontier.less_equal(time) == beyond)),
    }
}

/// The pages as one, or `None` if there are none. They have the same layout.
pub(crate) fn concat(pages: &[Page]) -> Result<Option<Page>> {
    match pages {
        [] => Ok(None),
        [only] => Ok(Some(only.clone())),
        [first, ..] => Ok(Some(arrow_select::concat::concat_batches(first.schema_ref(), pages)?)),
    }
}

/// The bytes that some rows of an array take, whatever else shares its buffers.
fn range_bytes(array: &dyn Array, start: usize, end: usize) -> usize {
    let within = |offsets: &[i32]| (offsets[start] as usize, offsets[end] as usize);
    let variable = |(from, to): (usize, usize)| 4 * (end - start) + to - from;
    match array.data_type() {
        DataType::Utf8 => variable(within(array.as_string::<i32>().value_offsets())),
        DataType::Binary => variable(within(array.as_binary::<i32>().value_offsets())),
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            let (from, to) = within(list.value_offsets());
            4 * (end - start) + range_bytes(list.values(), from, to)
        }
        DataType::Struct(_) => {
            array.as_struct().columns().iter().map(|field| range_bytes(field, start, end)).sum()
        }
        fixed => fixed.primitive_width().unwrap_or(1) * (end - start),
    }
}

pub(crate) fn array_bytes(array: &dyn Array) -> usize {
    range_bytes(array, 0, array.len())
}

pub(crate) fn bytes(page: &Page) -> usize {
    page.columns().iter().map(|array| array_bytes(array)).sum()
}

pub(crate) fn row_bytes(page: &Page, row: usize) -> usize {
    page.columns().iter().map(|array| range_bytes(array, row, row + 1)).sum()
}

/// An upper bound on the bytes of any one row.
pub(crate) fn widest_row(page: &Page) -> usize {
    let longest = |offsets: &[i32]| {
        4 + offsets.iter().zip(&offsets[1..]).map(|(from, to)| to - from).max().unwrap_or(0)
            as usize
    };
    let widest = |array: &ArrayRef| match array.data_type() {
        DataType::Utf8 => longest(array.as_string::<i32>().value_offsets()),
        DataType::Binary => longest(array.as_binary::<i32>().value_offsets()),
        nested if nested.is_nested() => {
            (0..array.len()).map(|row| range_bytes(array, row, row + 1)).max().unwrap_or(0)
        }
        fixed => fixed.primitive_width().unwrap_or(1),
    };
    page.columns().iter().map(widest).sum()
}

/// Slices a page into pieces of at most about twice `limit` bytes, or of a single row.
pub(crate) fn slices(page: Page, limit: usize) -> impl Iterator<Item = Page> {
    let mut pending = vec![page];
    std::iter::from_fn(move || {
        loop {
            let page = pending.pop()?;
            let (len, half) = (page.num_rows(), page.num_rows() / 2);
            if len <= 1 || bytes(&page) <= 2 * limit {
                return Some(page);
            }
            pending.extend([page.slice(half, len - half), page.slice(0, half)]);
        }
    })
}

/// Checks a caller's updates, and leaves out those whose diff is zero. It fails with `BadData` for
/// a row over [`MAX_ROW_BYTES`], or a decimal with more digits than its column allows.
pub(crate) fn admit(page: Page) -> Result<Page> {
    if bytes(&page) > MAX_ROW_BYTES {
        let widest = (0..page.num_rows()).map(|row| row_bytes(&page, row)).max().unwrap_or(0);
        if widest > MAX_ROW_BYTES {
            let limit = MAX_ROW_BYTES >> 20;
            return Err(err!(
                BadData,
                "a row of {widest} bytes is over the limit of {limit} MiB: split it"
            ));
        }
    }
    DecimalLimit::Precision.check(&page)?;
    match diffs(&page).contains(&0) {
        true => filter(&page, diffs(&page).iter().map(|diff| *diff != 0).collect()),
        false => Ok(page),
    }
}

/// A page as an Arrow IPC stream.
pub(crate) fn encode(page: &Page) -> Result<Bytes> {
    let options = IpcWriteOptions::try_new(16, false, arrow_ipc::MetadataVersion::V5)?;
    let buffer = Vec::with_capacity(bytes(page) + page.num_columns() * (256 + page.num_rows() / 8));
    let mut writer = StreamWriter::try_new_with_options(buffer, page.schema_ref(), options)?;
    writer.write(page)?;
    Ok(writer.into_inner()?.into())
}

/// Reads what [`encode`] wrote. The caller has verified a checksum of the bytes.
pub(crate) fn decode(bytes: Bytes) -> Result<Page> {
    let page = StreamDecoder::new().decode(&mut Buffer::from(bytes));
    page.ok().flatten().ok_or_else(|| err!(Corrupt, "stored rows are not an Arrow stream"))
}

/// Lets pages travel between processes: `#[serde(with = "page::many")]`.
pub(crate) mod many {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    use super::{Bytes, Page, Result, decode, encode};

    pub fn serialize<S: Serializer>(pages: &[Page], to: S) -> Result<S::Ok, S::Error> {
        let encoded: Result<Vec<_>> = pages.iter().map(encode).collect();
        encoded.map_err(ser::Error::custom)?.serialize(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Page>, D::Error> {
        let encoded = Vec::<Bytes>::deserialize(from)?;
        encoded.into_iter().map(decode).collect::<Result<_>>().map_err(de::Error::custom)
    }
}
