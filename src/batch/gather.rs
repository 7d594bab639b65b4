//! Copies chosen values of some arrays into a new one: the last step of every sort and merge.
//!
//! Arrow's `interleave` does this for any type. Text and bytes without nulls have a faster way
//! here, which copies a short value as one block of a fixed size. The result is the same array.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{BinaryType, ByteArrayType, Utf8Type};
use arrow_array::{Array, ArrayRef, GenericByteArray};
use arrow_buffer::{OffsetBuffer, ScalarBuffer};
use arrow_schema::DataType;

use crate::error::Result;

/// Values up to this long are copied as one block of this size, which takes no call and no branch.
const BLOCK: usize = 48;

/// The values at `places`, each an index into `arrays` and a row. The arrays are of one type.
pub(super) fn gather(arrays: &[&dyn Array], places: &[(usize, usize)]) -> Result<ArrayRef> {
    let plain = arrays.iter().all(|array| array.null_count() == 0);
    let gathered = match arrays.first().map(|array| array.data_type()) {
        Some(DataType::Utf8) if plain => gather_bytes::<Utf8Type>(arrays, places),
        Some(DataType::Binary) if plain => gather_bytes::<BinaryType>(arrays, places),
        _ => None,
    };
    gathered.map_or_else(|| Ok(arrow_select::interleave::interleave(arrays, places)?), Ok)
}

/// `None` if the values are too many bytes for one array, which Arrow's own kernel reports.
fn gather_bytes<B: ByteArrayType<Offset = i32>>(
    arrays: &[&dyn Array],
    places: &[(usize, usize)],
) -> Option<ArrayRef> {
    let sources: Vec<(&[i32], &[u8])> = arrays
        .iter()
        .map(|array| array.as_bytes::<B>())
        .map(|array| (array.value_offsets(), array.value_data()))
        .collect();
    let (mut starts, mut offsets, mut total) =
        (vec![0; places.len()], vec![0; places.len() + 1], 0);
    for ((array, row), (start, end)) in places.iter().zip(starts.iter_mut().zip(&mut offsets[1..]))
    {
        let bounds = &sources[*array].0[*row..*row + 2];
        total += (bounds[1] - bounds[0]) as usize;
        (*start, *end) = (bounds[0], total as i32);
    }
    i32::try_from(total).ok()?;
    let mut values = vec![0; total + BLOCK];
    for (((array, _), start), bounds) in places.iter().zip(starts).zip(offsets.windows(2)) {
        let (source, target) =
            (&sources[*array].1[start as usize..], &mut values[bounds[0] as usize..]);
        let len = (bounds[1] - bounds[0]) as usize;
        match (source.first_chunk::<BLOCK>(), target.first_chunk_mut::<BLOCK>()) {
            // What a block has beyond its value is overwritten by the next.
            (Some(source), Some(target)) if len <= BLOCK => *target = *source,
            _ => target[..len].copy_from_slice(&source[..len]),
        }
    }
    values.truncate(total);
    let array = GenericByteArray::<B>::try_new(
        OffsetBuffer::new(ScalarBuffer::from(offsets)),
        values.into(),
        None,
    );
    array.ok().map(|array| Arc::new(array) as _)
}
