//! Copies chosen values of some arrays into new ones: the last step of every sort and merge.
//!
//! Arrow's `interleave` does this for any type. Numbers, text and bytes without nulls have a faster way here, which
//! looks at the arrays once for many results, and copies short text as one block of a fixed size. The result is
//! the same array.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray, StringArray, make_array};
use arrow_buffer::{ArrowNativeType, Buffer, OffsetBuffer, ScalarBuffer};
use arrow_data::ArrayData;
use arrow_schema::DataType;

use crate::error::Result;

/// Where a value is: the number of its array, and its row.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Place {
    pub page: u32,
    pub row: u32,
}

/// What the processor fetches from memory at once.
const CACHE_LINE: usize = 64;

/// The values of each array, in the form that is quickest to copy from.
enum SourceValues<'a> {
    Narrow(Vec<ScalarBuffer<u32>>),
    Wide(Vec<ScalarBuffer<u64>>),
    Decimal(Vec<ScalarBuffer<u128>>),
    /// Offsets, and the bytes that they point into.
    Bytes(Vec<(&'a [i32], &'a [u8])>),
    Other,
}

/// One column of some pages. There is at least one.
pub(crate) struct GatherSource<'a> {
    arrays: Vec<&'a dyn Array>,
    values: SourceValues<'a>,
}

impl<'a> GatherSource<'a> {
    pub fn new(arrays: impl IntoIterator<Item = &'a ArrayRef>) -> Self {
        fn numbers<T: ArrowNativeType>(arrays: &[&dyn Array]) -> Vec<ScalarBuffer<T>> {
            let values = |data: ArrayData| {
                ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
            };
            arrays.iter().map(|array| values(array.to_data())).collect()
        }
        let arrays: Vec<&dyn Array> = arrays.into_iter().map(|array| &**array).collect();
        let bytes = |array: &&'a dyn Array| match array.as_string_opt::<i32>() {
            Some(text) => (text.value_offsets(), text.value_data()),
            None => (array.as_binary().value_offsets(), array.as_binary::<i32>().value_data()),
        };
        let values = match (arrays[0].data_type(), arrays[0].data_type().primitive_width()) {
            _ if arrays.iter().any(|array| array.null_count() > 0) => SourceValues::Other,
            (DataType::Utf8 | DataType::Binary, _) => {
                SourceValues::Bytes(arrays.iter().map(bytes).collect())
            }
            (_, Some(4)) => SourceValues::Narrow(numbers(&arrays)),
            (_, Some(8)) => SourceValues::Wide(numbers(&arrays)),
            (_, Some(16)) => SourceValues::Decimal(numbers(&arrays)),
            _ => SourceValues::Other,
        };
        Self { arrays, values }
    }

    /// Reads some `rows` of each array once in their order, which brings them into the processor's cache several times faster than
    /// the random reads of a gather would.
    pub fn warm(&self, rows: &[Range<usize>]) {
        fn touch<T: Copy>(values: &[T]) {
            values
                .iter()
                .step_by(CACHE_LINE / size_of::<T>())
                .for_each(|own| _ = std::hint::black_box(*own));
        }
        for (at, rows) in rows.iter().cloned().enumerate() {
            match &self.values {
                SourceValues::Narrow(all) => touch(&all[at][rows]),
                SourceValues::Wide(all) => touch(&all[at][rows]),
                SourceValues::Decimal(all) => touch(&all[at][rows]),
                SourceValues::Bytes(all) => {
                    let (offsets, bytes) = all[at];
                    touch(&bytes[offsets[rows.start] as usize..offsets[rows.end] as usize]);
                    touch(&offsets[rows]);
                }
                SourceValues::Other => {}
            }
        }
    }

    /// The values at `places`.
    pub fn gather(&self, places: &[Place]) -> Result<ArrayRef> {
        let data_type = self.arrays[0].data_type();
        let values = match &self.values {
            SourceValues::Narrow(sources) => gather_numbers(sources, places),
            SourceValues::Wide(sources) => gather_numbers(sources, places),
            SourceValues::Decimal(sources) => gather_numbers(sources, places),
            SourceValues::Bytes(sources)
                if let Some((offsets, bytes)) = gather_bytes(sources, places) =>
            {
                return Ok(match data_type {
                    DataType::Utf8 => Arc::new(StringArray::try_new(offsets, bytes, None)?),
                    _ => Arc::new(BinaryArray::try_new(offsets, bytes, None)?),
                });
            }
            _ => {
                let pairs = places.iter().map(|own| (own.page as usize, own.row as usize));
                return Ok(arrow_select::interleave::interleave(
                    &self.arrays,
                    &Vec::from_iter(pairs),
                )?);
            }
        };
        Ok(make_array(
            ArrayData::builder(data_type.clone()).len(places.len()).add_buffer(values).build()?,
        ))
    }
}

fn gather_numbers<T: ArrowNativeType>(sources: &[ScalarBuffer<T>], places: &[Place]) -> Buffer {
    Buffer::from_vec(Vec::from_iter(
        places.iter().map(|own| sources[own.page as usize][own.row as usize]),
    ))
}

/// `None` if the values are too many bytes for one array, which Arrow's own kernel reports.
fn gather_bytes(
    sources: &[(&[i32], &[u8])],
    places: &[Place],
) -> Option<(OffsetBuffer<i32>, Buffer)> {
    let (mut starts, mut offsets) = (vec![0; places.len()], vec![0; places.len() + 1]);
    let (mut total, mut longest) = (0, 0);
    for (place, (start, end)) in places.iter().zip(starts.iter_mut().zip(&mut offsets[1..])) {
        let bounds = &sources[place.page as usize].0[place.row as usize..][..2];
        let len = (bounds[1] - bounds[0]) as usize;
        (total, longest) = (total + len, longest.max(len));
        (*start, *end) = (bounds[0], total as i32);
    }
    i32::try_from(total).ok()?;
    let copy = match longest {
        ..=8 => copy_blocks::<8>,
        9..=24 => copy_blocks::<24>,
        _ => copy_blocks::<48>,
    };
    let values = copy(sources, places, &starts, &offsets);
    Some((OffsetBuffer::new(offsets.into()), values.into()))
}

/// Copies values of up to `BLOCK` bytes as one block of that size, which takes no call and no branch.
fn copy_blocks<const BLOCK: usize>(
    sources: &[(&[i32], &[u8])],
    places: &[Place],
    starts: &[i32],
    offsets: &[i32],
) -> Vec<u8> {
    let total = offsets[places.len()] as usize;
    let mut values = vec![0; total + BLOCK];
    for ((place, start), bounds) in places.iter().zip(starts).zip(offsets.windows(2)) {
        let source = &sources[place.page as usize].1[*start as usize..];
        let (target, len) = (&mut values[bounds[0] as usize..], (bounds[1] - bounds[0]) as usize);
        match (source.first_chunk::<BLOCK>(), target.first_chunk_mut::<BLOCK>()) {
            // What a block has beyond its value is overwritten by the next.
            (Some(source), Some(target)) if len <= BLOCK => *target = *source,
            _ => target[..len].copy_from_slice(&source[..len]),
        }
    }
    values.truncate(total);
    values
}
