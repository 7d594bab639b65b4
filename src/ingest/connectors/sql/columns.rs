//! How a shard follows the columns of its table.
//!
//! A shard's columns are only added or widened, so a renamed column is one dropped and one added. The rows
//! at the saved cursor are read again, and in a dropped or retyped column they may now differ from their
//! stored selves. So the state remembers each column's type, and the engine is told which have changed.

use std::collections::BTreeMap;

use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};

use super::cursor::CursorFamily;
use super::session::{SqlColumn, TableDescription, TableReader};
use crate::batch::Schema;
use crate::error::{Hint, Result, err};
use crate::ingest::values::typed::UNCONSTRAINED;

/// The name of each of a table's columns, with the database's name for its type.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ColumnTypes(BTreeMap<String, String>);

impl ColumnTypes {
    pub fn of(table: &TableDescription) -> Self {
        let entry = |column: &SqlColumn| (column.name.clone(), column.type_name.clone());
        Self(table.columns.iter().map(entry).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The shard's columns that `table` has dropped or retyped since, each with what to tell the user.
    pub fn changed(
        &self,
        table: &TableDescription,
        schema: &Schema,
    ) -> Vec<(String, &'static str)> {
        let changed = |(at, field): (usize, Field)| {
            let column = table.columns.iter().find(|column| column.name == *field.name());
            let has_changed = match (self.0.get(field.name()), column) {
                (Some(was), Some(column)) => *was != column.type_name,
                (was, None) => was.is_some() || self.is_empty(),
                (None, Some(column)) => {
                    self.is_empty() && may_be_retyped(column, &field, &schema.former_types(at))
                }
            };
            let how = match column {
                Some(_) => {
                    "has changed its type: the rows that are stored keep their former values"
                }
                None => "was dropped or renamed: it is null in the rows from now on",
            };
            has_changed.then(|| (field.name().clone(), how))
        };
        schema.fields().into_iter().enumerate().filter_map(changed).collect()
    }
}

/// Where no types were saved, the shard's own column shows whether the table's has always been the same.
fn may_be_retyped(column: &SqlColumn, stored: &Field, former: &[DataType]) -> bool {
    match &column.declared {
        Some(declared) if column.enforced && *declared == UNCONSTRAINED => {
            !stored.data_type().is_decimal()
        }
        Some(declared) if column.enforced => declared != stored.data_type() || !former.is_empty(),
        _ => false,
    }
}

/// The fields that the table's definition has added or widened.
pub(super) fn wider_fields(session: &dyn TableReader, schema: &Schema) -> Result<Vec<Field>> {
    let (fields, mut wider) = (schema.fields(), Vec::new());
    for column in &session.description().columns {
        match fields.iter().find(|field| *field.name() == column.name) {
            None => wider.push(session.field(column, DataType::Utf8)?),
            Some(stored) => wider.extend(column.wider_than(stored)?),
        }
    }
    Ok(wider)
}

/// Refuses to make text of a cursor that would lose its order, or of an upsert's key whose stored values
/// would be spelled otherwise than the table's. Timestamps keep their order, and integers their spelling.
pub(super) fn refuse_new_meaning(
    wider: &[Field],
    schema: &Schema,
    cursor: Option<(&str, CursorFamily)>,
    key: &[&str],
) -> Result<()> {
    let fields = schema.fields();
    for name in wider.iter().filter(|field| *field.data_type() == DataType::Utf8).map(Field::name) {
        let Some(stored) = fields.iter().find(|field| field.name() == name) else { continue };
        let harm = if cursor == Some((name, CursorFamily::Number)) {
            "the saved cursor has no place in its new order"
        } else if key.contains(&&**name) && !stored.data_type().is_integer() {
            "the stored keys would not match the table's"
        } else {
            continue;
        };
        return Err(err!(
            TypeMismatch,
            [overwrite = Hint::Overwrite],
            "the table's column `{name}` has changed its type, and {harm}: use a new shard, or run once with {overwrite}"
        ));
    }
    Ok(())
}
