//! Which changes a file may make to its shard's columns.

use arrow_schema::{DataType, Field};

use super::formats::{Splitter, has_fraction};
use crate::batch::Schema;
use crate::error::{Error, Result};
use crate::ingest::values::widen::with_changes;

/// The shard's columns as a run found them.
#[derive(Clone)]
pub(super) struct ShardColumns {
    pub fields: Vec<Field>,
    /// The columns that may not widen.
    pub fixed: Vec<bool>,
    /// The key and the cursor, if the files are upserted.
    pub key: Vec<String>,
    pub cursor: Option<String>,
    /// Whether the shard has a Rust row type, which no file may change.
    pub typed: bool,
}

impl ShardColumns {
    fn is_key(&self, field: &Field) -> bool {
        self.key.contains(field.name())
    }

    /// Fails unless the shard has the cursor, or a file with these `fields` does, if only with empty cells.
    pub fn check_cursor(&self, fields: &[Field], file: &Splitter) -> Result<()> {
        let has = |cursor: &&String| {
            file.may_have(cursor)
                || self.fields.iter().chain(fields).any(|own| own.name() == *cursor)
        };
        match self.cursor.as_ref().filter(|cursor| !fields.is_empty() && !has(cursor)) {
            Some(cursor) => Schema::new(fields)?.positions([cursor]).map(drop),
            None => Ok(()),
        }
    }

    /// The schema that holds the shard's rows and those of `wanted`, or else `refusal`. The types that
    /// are wanted are `guessed` if they come from cells of text, and not from numbers.
    pub fn widened(
        &self,
        wanted: &[Field],
        guessed: bool,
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
            let (field, was) = match known.map(|at| self.fields[at].data_type()) {
                // As numbers, the keys 1.1 and 1.10 would be one.
                Some(was)
                    if guessed
                        && was.is_integer()
                        && self.is_key(new)
                        && has_fraction(field.data_type()) =>
                {
                    (field.with_data_type(DataType::Utf8), Some(was))
                }
                was => (field, was),
            };
            let is_refused = |was: &DataType| match field.data_type() {
                now if now == was => true,
                // A cursor would put 10 before 9, and a stored key of 1.50 would no longer be that of 1.5.
                DataType::Utf8 if was.is_numeric() => {
                    self.cursor.as_ref() == Some(new.name())
                        || (self.is_key(new) && !was.is_integer())
                }
                _ => false,
            };
            if self.typed || known.is_some_and(|at| self.fixed[at]) || was.is_some_and(is_refused) {
                return Err(refusal(new));
            }
            changes.push(field);
        }
        (!changes.is_empty())
            .then(|| Schema::new(with_changes(self.fields.clone(), changes)))
            .transpose()
    }
}
