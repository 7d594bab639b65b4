//! Changes a shard's columns.

use std::sync::Arc;

use super::core::Core;
use super::state::Change;
use super::{Arrow, Shard};
use crate::batch::Schema;
use crate::codec::{Fit, RowType};
use crate::error::{Result, err};
use crate::time::ShardTime;

impl Core {
    /// Changes a typed shard to the row type `wanted`, whose columns are `schema`.
    pub(super) fn evolve_row_type(&self, schema: &Schema, wanted: &RowType) -> Result<()> {
        self.change(|state| match &state.row_type {
            Some(stored) => match stored.fit(wanted) {
                Fit::Same => Ok(None),
                Fit::Extends => {
                    let schema = Arc::new(state.schema.evolve(schema)?);
                    Ok(Some(Change::Evolve { schema, row_type: Some(Arc::new(wanted.clone())) }))
                }
                Fit::Different => Err(err!(
                    TypeMismatch,
                    "it holds {stored}, not {wanted}: use that type, or another shard"
                )),
            },
            None => Ok(None),
        })?;
        Ok(())
    }
}

impl<T: ShardTime> Shard<Arrow, T> {
    /// Adds the columns, and widens the types, that it takes to hold rows of `schema`. Old rows read
    /// as null in a new column, and a column that `schema` lacks may be null from now on.
    ///
    /// An integer widens to a larger one or to a decimal, a decimal to more digits, a date to a
    /// timestamp, and any of them to text. Any other change is an error, and changes nothing.
    pub fn evolve(&self, schema: &Schema) -> Result<()> {
        let changed = self.core.change(|state| {
            let schema = Arc::new(state.schema.evolve(schema)?);
            Ok((schema != state.schema)
                .then(|| Change::Evolve { schema, row_type: state.row_type.clone() }))
        });
        changed.map(drop)
    }
}
