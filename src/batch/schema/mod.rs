//! A shard's columns and key, and how they may change.
//!
//! Columns are only ever added at the end or widened. So a stored column keeps its position, and
//! an old run is brought up to date as it is read, without being rewritten.

mod cast;
mod column_type;
mod decimal;
mod evolve;
mod fill;
mod json;
mod text;
mod widen;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch, new_null_array};
use arrow_schema::{DataType, Field, SchemaRef};
pub(crate) use cast::cast_exactly;
use column_type::{Column, ColumnType};
pub(crate) use decimal::DecimalLimit;
pub(crate) use fill::repeat_value;
pub(crate) use json::{is_json, json_field};
use serde::{Deserialize, Serialize};
pub(crate) use text::{INVALID, show, spell};

use crate::error::{Result, err};

const MAX_COLUMNS: usize = 16_384;

/// A shard's columns and key.
///
/// Rows are stored in the order of the key's columns, then of all others. The key need not be
/// unique. Dictionary, view, large and fixed-size arrays are stored and read back as plain ones,
/// and a timestamp with a zone as the same instant in UTC. Maps, unions and intervals are refused.
///
/// ```
/// use timely_persist::Schema;
/// use timely_persist::arrow_schema::{DataType, Field};
///
/// let fields = [Field::new("name", DataType::Utf8, true), Field::new("id", DataType::Int64, false)];
/// let schema = Schema::new(fields)?.with_key(["id"])?;
/// assert_eq!(schema.to_string(), "(name Utf8, id Int64 not null) by id");
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    columns: Vec<Column>,
    key: Vec<usize>,
    /// Counts the changes of the columns.
    version: u32,
    /// Runs written under an earlier version are no longer in order.
    ordered_from: u32,
}

impl Schema {
    /// A schema of these columns, without a key.
    pub fn new(fields: impl IntoIterator<Item = impl std::borrow::Borrow<Field>>) -> Result<Self> {
        let columns = fields.into_iter().map(|field| Column::new(field.borrow(), 0));
        let schema = Self {
            columns: columns.collect::<Result<_>>()?,
            key: Vec::new(),
            version: 0,
            ordered_from: 0,
        };
        let mut names = HashSet::new();
        if let Some(repeated) = schema.columns.iter().find(|column| !names.insert(&column.name)) {
            return Err(err!(
                InvalidInput,
                "two columns are named `{}`: rename one",
                repeated.name
            ));
        }
        schema.check_width()?;
        Ok(schema)
    }

    /// The same columns, with these as the key.
    pub fn with_key(mut self, key: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        self.key = self.positions(key)?;
        Ok(self)
    }

    /// The columns, as an Arrow schema.
    pub fn arrow(&self) -> SchemaRef {
        Arc::new(arrow_schema::Schema::new(self.fields()))
    }

    /// The names of the key's columns.
    pub fn key(&self) -> Vec<&str> {
        self.key.iter().map(|&position| self.columns[position].name.as_str()).collect()
    }

    /// The same columns and key without their history, for a new shard.
    pub(crate) fn anew(&self) -> Self {
        let columns = self.columns.iter().map(Column::anew);
        Self { columns: columns.collect(), key: self.key.clone(), version: 0, ordered_from: 0 }
    }

    /// The columns, in their order.
    pub fn fields(&self) -> Vec<Field> {
        self.columns.iter().map(Column::field).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.columns.len()
    }

    pub(crate) fn version(&self) -> u32 {
        self.version
    }

    /// Whether a run that was written under `version` is in this schema's order.
    pub(crate) fn keeps_order_of(&self, version: u32) -> bool {
        version >= self.ordered_from
    }

    /// Whether this is a job's state, whose first column is a hash of each row's key. Such a shard is read by key
    /// at every step, so its parts and its compaction favour lookups over size.
    pub(crate) fn is_hashed(&self) -> bool {
        self.key.is_empty() && self.columns[0].name == "_key_hash"
    }

    /// The positions of all columns, in the order that rows are sorted by.
    pub(crate) fn sort_order(&self) -> Vec<usize> {
        let others = (0..self.len()).filter(|position| !self.key.contains(position));
        self.key.iter().copied().chain(others).collect()
    }

    /// The positions of some columns, each of which must exist and be named once. Otherwise it
    /// fails with [`InvalidInput`](crate::ErrorKind::InvalidInput), and lists the columns.
    pub fn positions(
        &self,
        names: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Vec<usize>> {
        let mut positions = Vec::new();
        for name in names {
            let name = name.as_ref();
            match self.columns.iter().position(|column| column.name == name) {
                Some(position) if !positions.contains(&position) => positions.push(position),
                Some(_) => return Err(err!(Usage, "column `{name}` is named twice")),
                None => {
                    let names: Vec<_> =
                        self.columns.iter().map(|column| column.name.as_str()).collect();
                    let names = names.join(", ");
                    return Err(err!(
                        InvalidInput,
                        "there is no column `{name}`; the columns are {names}"
                    ));
                }
            }
        }
        Ok(positions)
    }

    fn check_width(&self) -> Result<()> {
        match self.len() {
            1..=MAX_COLUMNS => Ok(()),
            count => Err(err!(InvalidInput, "a shard has 1 to {MAX_COLUMNS} columns, not {count}")),
        }
    }

    /// This schema, changed as little as it takes to hold rows of `wanted` too.
    pub(crate) fn evolve(&self, wanted: &Schema) -> Result<Schema> {
        let mut next = self.clone();
        let in_order = evolve::evolve(&mut next.columns, &wanted.columns, "")?;
        next.check_width()?;
        if next != *self {
            next.version += 1;
            next.ordered_from = if in_order { self.ordered_from } else { next.version };
        }
        Ok(next)
    }

    /// The narrowest type that holds the values of both, as far as a shard's column can become it.
    /// For two plain types that is at worst text, and two structs give one with the fields of both. Where there is none,
    /// as for bytes and a number, it gives `wanted`, which the shard will refuse. It fails for a type that no shard can hold.
    pub fn common_type(stored: &DataType, wanted: &DataType) -> Result<DataType> {
        Ok(ColumnType::new(stored, 0)?.join(&ColumnType::new(wanted, 0)?).data_type())
    }

    /// The types that a column had before its present one, oldest first. There are none for a
    /// `position` beyond the last.
    pub fn former_types(&self, position: usize) -> Vec<DataType> {
        let former = self.columns.get(position).into_iter().flat_map(|column| &column.former);
        former.map(ColumnType::data_type).collect()
    }

    /// The same columns at the same positions with more after them, sorted by the key and by those.
    pub(crate) fn with_suffix(&self, fields: &[Field]) -> Result<Schema> {
        let mut schema = self.clone();
        for field in fields {
            let mut column = Column::new(field, 0)?;
            while schema.columns.iter().any(|other| other.name == column.name) {
                column.name.insert(0, '_');
            }
            schema.key.push(schema.len());
            schema.columns.push(column);
        }
        Ok(schema)
    }

    /// The positions of the columns that may not hold every value of their former types.
    pub(crate) fn refusing_columns(&self) -> Vec<usize> {
        (0..self.len()).filter(|&position| self.columns[position].may_refuse_former()).collect()
    }

    /// Brings a stored column up to date.
    pub(crate) fn upgrade(&self, position: usize, array: ArrayRef) -> Result<ArrayRef> {
        let column = &self.columns[position];
        let mut types = column.former.iter().chain([&column.kind]);
        if !types.any(|known| known.data_type() == *array.data_type()) {
            return Err(err!(
                Corrupt,
                "column `{}` is stored as {}",
                column.name,
                array.data_type()
            ));
        }
        column.widen(&array)
    }

    /// Values of a type that widens to a column's, as that type. A struct's fields are found by name.
    pub(crate) fn widen(&self, position: usize, array: &ArrayRef) -> Result<ArrayRef> {
        self.columns[position].widen(array)
    }

    /// A column of `rows` rows that were stored before it was added.
    pub(crate) fn filled(&self, position: usize, rows: usize) -> Result<ArrayRef> {
        self.widen(position, &self.columns[position].filled(rows)?)
    }

    /// Gives the column or nested field at `path` a value for the old rows of a shard that gains it.
    pub(crate) fn set_fill(&mut self, path: &[String], value: &ArrayRef) -> Result<()> {
        fill::set_fill(&mut self.columns, path, value)
    }

    /// Whether old rows have a value other than null in something that was added, from this column on.
    pub(crate) fn has_fill_from(&self, position: usize) -> bool {
        self.columns.iter().skip(position).any(Column::has_fill)
    }

    /// A key's value as a column's type: as a write would store it, or else by a plain cast.
    pub(crate) fn key_value(&self, position: usize, value: &ArrayRef) -> Result<ArrayRef> {
        let column = &self.columns[position];
        let accepted = column.accept(value).ok().flatten();
        accepted.map_or_else(|| cast::cast_key(value, &column.kind.data_type()), Ok)
    }

    /// This schema's columns of a caller's rows, found by name. A missing one is null, if it may be.
    pub(crate) fn conform(&self, rows: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let given = rows.schema_ref().fields();
        let in_place = |(field, column): (&Arc<Field>, &Column)| *field.name() == column.name;
        let positions =
            match given.len() == self.len() && given.iter().zip(&self.columns).all(in_place) {
                true => (0..self.len()).collect(),
                false => self.positions(given.iter().map(|field| field.name()))?,
            };
        let mut arrays = vec![None; self.len()];
        positions.into_iter().zip(rows.columns()).for_each(|(at, array)| arrays[at] = Some(array));
        let conform = |(column, array): (&Column, Option<&ArrayRef>)| {
            let wanted = column.kind.data_type();
            let array = match array {
                Some(array) if *array.data_type() == wanted => Arc::clone(array),
                Some(array) if !array.data_type().is_null() => {
                    column.accept(array)?.ok_or_else(|| {
                        let found = array.data_type();
                        err!(TypeMismatch, "column `{}` holds {wanted}, not {found}", column.name)
                    })?
                }
                _ => new_null_array(&wanted, rows.num_rows()),
            };
            if !column.nullable && array.null_count() > 0 {
                return Err(err!(BadData, "column `{}` cannot be null or missing", column.name));
            }
            Ok(array)
        };
        self.columns.iter().zip(arrays).map(conform).collect()
    }
}

impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |column: &Column| {
            let required = if column.nullable { "" } else { " not null" };
            format!("{} {}{required}", column.name, column.kind.data_type())
        };
        write!(f, "({})", self.columns.iter().map(show).collect::<Vec<_>>().join(", "))?;
        if self.key.is_empty() { Ok(()) } else { write!(f, " by {}", self.key().join(", ")) }
    }
}
