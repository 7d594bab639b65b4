//! Reads a Rust type out of columns that were not written from it, such as an ingested shard's.
//!
//! The type's fields find their columns by name. Each column is converted, as a whole, to the array
//! that the type would have been stored as ([`fit`], [`scalar`]), and the ordinary decoder reads
//! those. A column that has the right type already is not touched.
//!
//! Whether a column can be converted depends only on its type, so making a [`Projection`] converts
//! a batch without rows. What can fail later is a single value: a null, or a number out of range.

mod fit;
mod scalar;

use std::any::type_name;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field};

use self::fit::Fitter;
use super::defaults::default_of;
use super::layout::RowLayout;
use super::shape::{Edge, RowType};
use super::trace::Tracer;
use super::{Row, decode};
use crate::batch::Schema;
use crate::error::{Error, Result, err};

/// How `D` reads the columns that it names.
pub(crate) struct Projection<D> {
    plan: Arc<ProjectionPlan>,
    rows: PhantomData<fn() -> D>,
}

struct ProjectionPlan {
    layout: Arc<RowLayout>,
    columns: Vec<usize>,
    /// The fields that have no column, each with one row of its default.
    defaults: HashMap<Edge, Vec<ArrayRef>>,
}

impl<D: Row> Projection<D> {
    /// Fails with `TypeMismatch` unless `D` can read a shard of this schema. It warns of fields
    /// that have no column and so take their default, since a misspelt name looks the same.
    pub(crate) fn new(schema: &Schema) -> Result<Self> {
        let projection = Self::of_columns(schema.arrow())?;
        let row_type = &projection.plan.layout.row_type;
        for &(record, index) in projection.plan.defaults.keys() {
            let (name, rows) = (&row_type.node(record).names[index], type_name::<D>());
            tracing::warn!("there is no column `{name}`, so that field of {rows} has its default");
        }
        Ok(projection)
    }

    /// [`new`](Self::new) for any Arrow columns, and without the warning.
    pub(crate) fn of_columns(columns: arrow_schema::SchemaRef) -> Result<Self> {
        let plan = Self::plan(&RecordBatch::new_empty(columns)).map_err(Self::refusal)?;
        Ok(Self { plan: Arc::new(plan), rows: PhantomData })
    }

    fn plan(empty: &RecordBatch) -> Result<ProjectionPlan> {
        let mut tracer = Tracer::<D>::new();
        let layout = Arc::new(RowLayout::new(tracer.row_type()?)?);
        let mut defaults = HashMap::new();
        let mut default = |field| {
            let values = default_of(&tracer, &layout, field)?.into_iter().map(|own| own.value);
            Some(defaults.entry(field).or_insert(values.collect::<Vec<_>>()).clone())
        };
        let (_, columns) = Fitter::fit(&layout, empty, &mut default)?;
        Ok(ProjectionPlan { layout, columns, defaults })
    }

    fn refusal(why: Error) -> Error {
        why.context(format_args!("cannot read it as {}", type_name::<D>()))
    }

    /// Checks `D` against the type that wrote the shard. The columns alone do not say what is
    /// inside a packed value, such as the order of an enum's variants.
    pub(crate) fn check_stored(&self, stored: &RowType) -> Result<()> {
        let (written, read) = (RowLayout::new(stored.clone())?, &self.plan.layout);
        let packed: HashMap<_, _> = written.packed_nodes().into_iter().collect();
        for (path, wanted) in read.packed_nodes() {
            if packed.get(&path).is_some_and(|&own| !stored.packs_like(own, &read.row_type, wanted))
            {
                let why = err!(TypeMismatch, "it holds {stored}, whose `{path}` has another type");
                return Err(Self::refusal(why));
            }
        }
        Ok(())
    }

    /// The columns of text that `D` reads as numbers or booleans: their positions in `schema`, and as what.
    pub(crate) fn parsed_columns(&self, schema: &Schema) -> Vec<(usize, DataType)> {
        let stored = schema.arrow();
        let parsed = |own: &Field| {
            let (position, column) = stored.column_with_name(own.name())?;
            scalar::is_parsed(column.data_type(), own.data_type())
                .then(|| (position, own.data_type().clone()))
        };
        self.plan.layout.fields.iter().filter_map(parsed).collect()
    }

    /// The positions in the schema of the columns that `D` reads, ascending. There is at least one.
    pub(crate) fn columns(&self) -> &[usize] {
        &self.plan.columns
    }

    /// The rows of `batch`, whose columns are found by name and may have been widened since
    /// [`new`](Self::new). It fails with `BadData` for a value that `D` cannot hold.
    pub(crate) fn decode(&self, batch: &RecordBatch) -> Result<Vec<D>> {
        let ProjectionPlan { layout, defaults, .. } = &*self.plan;
        let fitted = Fitter::fit(layout, batch, &mut |field| defaults.get(&field).cloned());
        decode::fitted_rows(layout, &fitted.map_err(Self::refusal)?.0, batch.num_rows())
    }
}

impl<D> Clone for Projection<D> {
    fn clone(&self) -> Self {
        Self { plan: Arc::clone(&self.plan), rows: PhantomData }
    }
}
