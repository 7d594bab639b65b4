//! Rust values to Arrow columns, and back.
//!
//! A type's *shape* is its structure in serde's data model. It is traced once, from the type's
//! `Deserialize`, and decides the columns. Every value that is written is then checked against that
//! shape, so whatever is stored is what `Deserialize` will ask for. A shard records the shape, and
//! so recognises the type when it is opened again.
//!
//! | Step | Files |
//! |---|---|
//! | Learn the shape | `trace`, with `search`, `probe` and `samples`; the result is in `shape` |
//! | Compare it with a shard's | `type_match` |
//! | Choose the columns | `layout` |
//! | Write and read columns | `encode` with `builder`, and `decode` |
//! | Write and read values that have no Arrow type | `pack` and `unpack`, with `position` |
//! | Read columns that another type or an ingest wrote | `projection`, with `defaults` and `known` |
//!
//! [`RowCodec`] ties these together, and [`Row`] tells users the rules.
//!
//! `serde_arrow` is not used: it reads `Some(None)` back as `None`, and writes enums as unions,
//! which Parquet cannot hold.

mod builder;
mod decode;
mod defaults;
mod encode;
mod error;
mod known;
mod layout;
mod macros;
mod pack;
mod position;
mod probe;
mod projection;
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

use self::defaults::default_of;
pub(crate) use self::encode::ColumnEncoder;
use self::layout::RowLayout;
pub(crate) use self::projection::Projection;
pub use self::row::Row;
pub(crate) use self::shape::RowType;
use self::trace::Tracer;
pub(crate) use self::type_match::TypeMatch;
use crate::batch::Schema;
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

    /// Writes a made-up value and reads it back. Gives `false` if the value could not be written,
    /// which proves nothing, and an error if the two traits of `D` disagree about it.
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

    /// The schema that takes a shard of `stored` rows to `D`: its columns, with the values of new fields
    /// in the old rows. `None` if nothing has to change, and `TypeMismatch` if those rows are no `D`.
    pub(crate) fn change_from(&self, stored: &RowType) -> Result<Option<Schema>> {
        let wanted = self.row_type();
        let different = || {
            err!(
                TypeMismatch,
                "it holds {stored}, not {wanted}: use that type, or another shard. A type can gain fields that are an Option or have a default, wider numbers, and variants at the end of an enum"
            )
        };
        let needed = match stored.compare_with_defaults(wanted) {
            (TypeMatch::Same, _) => return Ok(None),
            (TypeMatch::Extends, needed) => needed,
            (TypeMatch::Different, _) => return Err(different()),
        };
        let (mut schema, mut tracer) = (Schema::new(self.fields())?, Tracer::<D>::new());
        tracer.row_type()?;
        for field in needed {
            for default in default_of(&tracer, &self.layout, field).ok_or_else(different)? {
                schema.set_fill(&default.path, &default.value)?;
            }
        }
        Ok(Some(schema))
    }

    /// The columns: at least one, with distinct names.
    pub(crate) fn fields(&self) -> &[Field] {
        &self.layout.fields
    }

    /// An empty encoder.
    pub(crate) fn encoder(&self) -> ColumnEncoder<D> {
        ColumnEncoder::new(&self.layout, self.read_back)
    }

    /// The rows in `columns`. It fails with `TypeMismatch` unless those have the order and the
    /// types of [`Self::fields`], and with `BadData` for a value that `D` rejects.
    pub(crate) fn decode(&self, columns: &[ArrayRef]) -> Result<Vec<D>> {
        decode::rows(&self.layout, columns)
    }
}

impl<D> std::fmt::Debug for RowCodec<D> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "RowCodec<{}>", self.layout.row_type)
    }
}
