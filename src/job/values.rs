//! The values that stateful operators work on, and arithmetic on their counts that cannot wrap around.
//!
//! The store tells values apart by their bytes, and Rust by `Ord`. The two can disagree: the decimals `1.0`
//! and `1.00` are equal, and are stored differently. Operators side with the store. Otherwise a retraction
//! could be emitted in one spelling for a row that was written in the other, and would never cancel it.

use std::cell::Cell;
use std::cmp::Ordering;

use serde::Serialize;

use crate::codec::Row;
use crate::error::{Error, Result, err};

/// A key or a value of an operator with state: a [`Row`] that is also `Ord` and `Clone`.
///
/// Two keys are the same if they are stored the same.
pub trait Data: Row + Ord + Clone {}

impl<D: Row + Ord + Clone> Data for D {}

/// Values with their counts.
pub(super) type Counted<V> = Vec<(V, isize)>;

pub(super) fn count_overflow() -> Error {
    err!(Overflow, "a row's count does not fit in {} bits", isize::BITS)
}

/// A value's bytes in CBOR, which are the same in every build.
pub(super) fn stable_bytes(value: &impl Serialize, bytes: &mut Vec<u8>) {
    // A value that cannot be serialized fails the job where it is stored.
    let _ = ciborium::into_writer(value, bytes);
}

#[inline]
fn compare<V: Data>(one: &V, other: &V) -> Ordering {
    one.cmp(other).then_with(|| compare_bytes(one, other))
}

fn compare_bytes<V: Data>(one: &V, other: &V) -> Ordering {
    thread_local! {
        static BUFFERS: Cell<[Vec<u8>; 2]> = const { Cell::new([Vec::new(), Vec::new()]) };
    }
    let [mut first, mut second] = BUFFERS.take();
    for (value, bytes) in [(one, &mut first), (other, &mut second)] {
        bytes.clear();
        stable_bytes(value, bytes);
    }
    let order = first.cmp(&second);
    BUFFERS.set([first, second]);
    order
}

/// Sorts values by `Ord`, adds up the counts of those that are the same, and drops those that cancel.
pub(super) fn consolidate<V: Data>(values: &mut Counted<V>) -> Result<()> {
    if values.len() > 1 {
        values.sort_unstable_by(|(one, _), (other, _)| compare(one, other));
        // Only a value's whole count must fit, so a sum may wrap around if it comes back.
        let (mut wraps, mut overflowed) = (0, false);
        values.dedup_by(|(value, count), (kept, total)| {
            let is_same = compare(value, kept).is_eq();
            if is_same {
                let (sum, wrapped) = total.overflowing_add(*count);
                (*total, wraps) = (sum, wraps + if wrapped { count.signum() } else { 0 });
            } else {
                overflowed |= std::mem::take(&mut wraps) != 0;
            }
            is_same
        });
        if overflowed || wraps != 0 {
            return Err(count_overflow());
        }
    }
    values.retain(|(_, count)| *count != 0);
    Ok(())
}

pub(super) fn multiply(one: isize, other: isize) -> Result<isize> {
    one.checked_mul(other).ok_or_else(count_overflow)
}
