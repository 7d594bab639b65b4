//! Rust values to Arrow columns, and back.
//!
//! A type's shape is traced once, from its `Deserialize`. Every value that is written is then
//! checked against that shape, so whatever is stored is what `Deserialize` will ask for.
//!
//! `serde_arrow` is not used: it reads `Some(None)` back as `None`, and writes enums as unions,
//! which Parquet cannot hold.

mod builder;
mod decode;
mod encode;
mod fault;
mod fit;
mod layout;
mod macros;
mod pack;
mod place;
mod probe;
mod shape;
#[cfg(test)]
mod tests;
mod trace;
mod unpack;

use std::any::type_name;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::Field;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) use self::encode::Encoder;
pub(crate) use self::fit::Fit;
use self::layout::Layout;
pub(crate) use self::shape::RowType;
use self::trace::Tracer;
use crate::error::{ErrorKind, Result, catch_panic, err};

/// A type that a shard can hold: any owned type with serde's two traits.
///
/// A row comes back as it was written, or its type is refused when the shard is opened. A fault
/// that shows only in some values fails the write of such a value.
///
/// # Columns
///
/// A struct has a column for each field, and a tuple has `_0`, `_1` and so on. Structs and tuples
/// directly inside those are flattened, to names such as `from.city` and `_0_1`. Any other row is
/// the one column `value`.
///
/// | Rust | Arrow |
/// |---|---|
/// | `bool`, floats, integers of up to 64 bits | The same type; `usize` and `isize` have 64 bits |
/// | `String`, `char`, an enum without data | `Utf8` |
/// | `Vec<u8>`, byte strings, `[u8; N]` from 16 bytes up | `Binary`, holding those bytes |
/// | `Option<T>` | The column of `T`, nullable |
/// | `Vec<T>` and other sequences | `List` |
/// | A struct or tuple inside an `Option` or a sequence | `Struct` |
/// | A newtype, `Box<T>`, `Arc<T>` | The column of `T` |
/// | A field of type `()` | None |
/// | An enum with data, a map, a `HashSet`, 128-bit integers, an `Option` inside an `Option`, a recursive type | `Binary`, in a stable encoding |
///
/// A type with a compact and a readable form is stored in the compact one, as when timely
/// exchanges it. One value may take up to 1 GiB, and nest up to 256 levels deep.
///
/// # Equal rows
///
/// Updates consolidate when their columns are equal. Maps, `HashSet`s and `BinaryHeap`s are
/// therefore stored sorted, and a map that remembers its order of insertion does not keep it.
/// Other sequences are stored in the order that they serialize in: an unordered collection of your
/// own must sort itself, or a retraction may not cancel its row. Floats are compared by their
/// bits, so `0.0` and `-0.0` are two rows.
///
/// # What is refused
///
/// - Types that look at the data to learn what it is: `#[serde(flatten)]`, enums with `untagged` or
///   `tag`, `serde_json::Value`, and all else that calls `deserialize_any`.
/// - Fields with `skip_serializing_if`, `skip_serializing`, `skip_deserializing` or `alias`.
/// - Any other disagreement between `Serialize` and `Deserialize` about names or types.
///
/// What serde never shows cannot be stored or noticed: a `#[serde(skip)]` field comes back as its
/// default, and serde's compact form of a `SocketAddrV6` has no scope or flow.
///
/// # Types that validate
///
/// The shape of a type is learnt by deserializing made-up values. If a type rejects them all, the
/// tuple elements after it cannot be seen. Those are stored as `Binary` with their own
/// description, so a change to their types is found on reading, not on opening. Each row of such a
/// type is also read back before it is accepted, which is slower. Any other `Deserialize` is
/// trusted to accept the values that its `Serialize` writes.
pub trait Row: Serialize + DeserializeOwned + 'static {}

impl<D: Serialize + DeserializeOwned + 'static> Row for D {}

/// Turns rows of type `D` into columns, and back.
pub(crate) struct RowCodec<D> {
    plan: Arc<Plan>,
    /// Whether each row is read back as it is written, because samples could not vouch for `D`.
    read_back: bool,
    rows: PhantomData<fn(D) -> D>,
}

/// All that is known of a row type.
struct Plan {
    row_type: RowType,
    layout: Layout,
    fields: Vec<Field>,
}

impl<D: Row> RowCodec<D> {
    /// The codec of `D`, or a `TypeMismatch` that says why `D` would not come back as written.
    pub(crate) fn new() -> Result<Self> {
        Self::trace().map_err(|why| err!(TypeMismatch, "cannot store {}: {why}", type_name::<D>()))
    }

    fn trace() -> Result<Self> {
        let mut tracer = Tracer::<D>::new();
        let row_type = tracer.row_type()?;
        let (layout, fields) = Layout::of_row(&row_type)?;
        let plan = Arc::new(Plan { row_type, layout, fields });
        let mut codec = Self { plan, read_back: false, rows: PhantomData };
        let vouched = tracer.try_samples(|sample| codec.try_sample(sample))?;
        codec.read_back = !vouched || codec.row_type().has_unknown();
        Ok(codec)
    }

    /// Whether `sample` could be tried, or an error if it shows `D` to be at fault.
    fn try_sample(&self, sample: &D) -> Result<bool> {
        let outcome = catch_panic("a sample", || {
            self.encoder().push(sample)?;
            encode::read_back(self.row_type(), sample)
        });
        match outcome {
            Err(error) if error.kind() == ErrorKind::TypeMismatch => Err(error),
            // `Serialize` is entitled to reject a made-up value.
            outcome => Ok(outcome.is_ok()),
        }
    }

    /// What a shard records, to recognise `D` when it is opened again.
    pub(crate) fn row_type(&self) -> &RowType {
        &self.plan.row_type
    }

    /// The columns: at least one, with distinct names.
    pub(crate) fn fields(&self) -> &[Field] {
        &self.plan.fields
    }

    /// An empty encoder.
    pub(crate) fn encoder(&self) -> Encoder<D> {
        Encoder::new(self.clone())
    }

    /// The rows in `columns`, which have the order and the types of [`Self::fields`].
    pub(crate) fn decode(&self, columns: &[ArrayRef]) -> Result<Vec<D>> {
        decode::rows(&self.plan, columns)
    }
}

impl<D> Clone for RowCodec<D> {
    fn clone(&self) -> Self {
        Self { plan: Arc::clone(&self.plan), read_back: self.read_back, rows: PhantomData }
    }
}

impl<D> std::fmt::Debug for RowCodec<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "RowCodec<{}>", self.plan.row_type)
    }
}
