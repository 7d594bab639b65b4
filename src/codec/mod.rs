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
mod error;
mod layout;
mod macros;
mod pack;
mod position;
mod probe;
mod row;
mod samples;
mod search;
mod shape;
#[cfg(test)]
mod tests;
mod trace;
mod type_match;
mod unpack;

use std::any::type_name;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::Field;

pub(crate) use self::encode::ColumnEncoder;
use self::layout::RowLayout;
pub use self::row::Row;
pub(crate) use self::shape::RowType;
use self::trace::Tracer;
pub(crate) use self::type_match::TypeMatch;
use crate::error::{ErrorKind, Result, catch_panic, err};

/// Turns rows of type `D` into columns, and back.
pub(crate) struct RowCodec<D> {
    layout: Arc<RowLayout>,
    /// Whether each row is read back as it is written, because samples could not vouch for `D`.
    read_back: bool,
    rows: PhantomData<fn(D) -> D>,
}

impl<D: Row> RowCodec<D> {
    /// The codec of `D`, or a `TypeMismatch` that says why `D` would not come back as written.
    pub(crate) fn new() -> Result<Self> {
        Self::trace().map_err(|why| err!(TypeMismatch, "cannot store {}: {why}", type_name::<D>()))
    }

    fn trace() -> Result<Self> {
        let mut tracer = Tracer::<D>::new();
        let layout = Arc::new(RowLayout::new(tracer.row_type()?)?);
        let mut codec = Self { layout, read_back: false, rows: PhantomData };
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
        &self.layout.row_type
    }

    /// The columns: at least one, with distinct names.
    pub(crate) fn fields(&self) -> &[Field] {
        &self.layout.fields
    }

    /// An empty encoder.
    pub(crate) fn encoder(&self) -> ColumnEncoder<D> {
        ColumnEncoder::new(&self.layout, self.read_back)
    }

    /// The rows in `columns`, which have the order and the types of [`Self::fields`].
    pub(crate) fn decode(&self, columns: &[ArrayRef]) -> Result<Vec<D>> {
        decode::rows(&self.layout, columns)
    }
}

impl<D> Clone for RowCodec<D> {
    fn clone(&self) -> Self {
        Self { layout: Arc::clone(&self.layout), read_back: self.read_back, rows: PhantomData }
    }
}

impl<D> std::fmt::Debug for RowCodec<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "RowCodec<{}>", self.layout.row_type)
    }
}
