//! Which changes a file may make to its shard's columns.

use arrow_schema::{DataType, Field};

use crate::batch::Schema;
use crate::error::{Error, Result};
use crate::ingest::values::widen::with_changes;

/// The shard's columns as a run found them.
#[derive(Clone)]
pub(super) struct ShardColumns {
    pub fields: Vec<Field>,
    /// The columns that may not widen.
    pub fixed: Vec<bool>,
    /// The columns that may not become text. An upsert's cursor would put 10 before 9, and a key of
    /// 1.50 would no longer be that of 1.5.
    pub numeric: Vec<String>,
    /// Whether the shard has a Rust row type, which no file may change.
    pub typed: bool,
}

impl ShardColumns {
    /// The schema that holds the shard's rows and those of `wanted`, or else `refusal`.
    pub fn widened(
        &self,
        wanted: &[Field],
        refusal: impl FnOnce(&Field) -> Error,
    ) -> Result<Option<Schema>> {
        let mut changes = Vec::new();
        for new in wanted {
            let known = self.fields.iter().position(|field| field.name() == new.name());
            let field = match known {
                Some(at) if self.fields[at].data_type() == new.data_type() => continue,
                Some(at) => Field::new(
                    new.name(),
                    Schema::common_type(self.fields[at].data_type(), new.data_type())?,
                    true,
                ),
                None => new.clone(),
            };
            if self.typed
                || (*field.data_type() == DataType::Utf8 && self.numeric.contains(field.name()))
                || known.is_some_and(|at| {
                    self.fixed[at] || self.fields[at].data_type() == field.data_type()
                })
            {
                return Err(refusal(new));
            }
            changes.push(field);
        }
        (!changes.is_empty()).then(|| with_changes(self.fields.clone(), changes)).transpose()
    }
}
