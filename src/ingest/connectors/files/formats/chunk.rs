//! A piece of a file that any worker can parse, and what comes of parsing it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow_schema::{DataType, Field, Schema};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::layout::{FileLayout, match_names};
use super::options::given_type;
use crate::error::{Error, Result};

/// Whole records, with all that is needed to read them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub(super) origin: Arc<ChunkOrigin>,
    /// `None` if the payload is Arrow IPC.
    pub(super) layout: Option<Arc<FileLayout>>,
    /// The number of the first line, or of the first row of Parquet.
    pub(super) first: u64,
    pub(super) rows: usize,
    pub(super) payload: Bytes,
}

/// What the chunks of one file share.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct ChunkOrigin {
    pub name: String,
    pub encoding: String,
    /// The types that the user gave.
    pub types: Vec<(String, DataType)>,
}

/// The outcome of parsing a valid chunk.
#[derive(Debug)]
pub(crate) enum Parsed {
    Rows(RecordBatch),
    /// A value does not fit its column, or belongs to a new one.
    Misfit {
        /// Columns that hold the whole chunk: those asked for, some widened, and then new ones.
        fields: Vec<Field>,
        /// What to report if the columns may not change.
        error: Error,
    },
}

/// The columns in which some cell was not written the way `arrow_cast` prints its value, such as
/// `NA`, `1,5` or `TRUE`. Casting such a column to text does not give back the file's text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Spelling {
    respelled: BTreeSet<String>,
    /// The file and line of a row of the last chunk that lacks its last cells.
    #[serde(skip)]
    pub(crate) short_row: Option<(String, u64)>,
}

impl Spelling {
    pub(crate) fn is_respelled(&self, column: &str) -> bool {
        self.respelled.contains(column)
    }

    /// Notes a column. Widening a number or a date also changes how it prints.
    pub(crate) fn mark(&mut self, column: &str) {
        if !self.is_respelled(column) {
            self.respelled.insert(column.to_owned());
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        other.respelled.iter().for_each(|column| self.mark(column));
    }
}

impl Chunk {
    /// An upper bound on the rows, since empty records are counted but not parsed.
    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    /// Whether it has separated values, which do not say what is a number.
    pub(crate) fn is_csv(&self) -> bool {
        self.layout.as_ref().is_some_and(|layout| layout.dialect.is_some())
    }
}

/// The columns of a chunk in any format, by their index in the file.
pub(super) trait ChunkColumns {
    fn rows(&self) -> usize;
    /// The column as `field`, whose type may be `given` by the user.
    fn read(&mut self, column: usize, field: &Field, given: bool) -> Result<ColumnMatch>;
    /// The field for a column that the shard lacks, and the error for it. `None` if it is no loss.
    fn propose(
        &mut self,
        column: usize,
        given: Option<&DataType>,
    ) -> Result<Option<(Field, Error)>>;
}

pub(super) enum ColumnMatch {
    Array(ArrayRef),
    /// The field that would hold the column, and why the present one does not.
    Wider(Field, Error),
}

/// Arranges the `columns` called `names` as `fields`, or finds the fields that would hold them.
pub(super) fn assemble(
    origin: &ChunkOrigin,
    names: &[String],
    columns: &mut impl ChunkColumns,
    fields: &[Field],
) -> Result<Parsed> {
    let mut fields = fields.to_vec();
    let mut arrays = vec![None; fields.len()];
    let mut misfit = None;
    for (column, slot) in match_names(names, &fields).into_iter().enumerate() {
        let given = given_type(&origin.types, &names[column]);
        let Some(slot) = slot else {
            if let Some((field, error)) = columns.propose(column, given)? {
                fields.push(field);
                misfit.get_or_insert(error);
            }
            continue;
        };
        match columns.read(column, &fields[slot], given == Some(fields[slot].data_type()))? {
            ColumnMatch::Array(array) => arrays[slot] = Some(array),
            ColumnMatch::Wider(_, error) if given.is_some() => return Err(error),
            ColumnMatch::Wider(field, error) => {
                fields[slot] = field;
                misfit.get_or_insert(error);
            }
        }
    }
    if let Some(error) = misfit {
        return Ok(Parsed::Misfit { fields, error });
    }
    let rows = columns.rows();
    let arrays = (arrays.into_iter().zip(&fields))
        .map(|(array, field)| array.unwrap_or_else(|| new_null_array(field.data_type(), rows)))
        .collect();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    let batch = RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &options);
    batch.map(Parsed::Rows).map_err(|cause| Error::from(cause).context(&origin.name))
}

/// The field of a column that has a `known` match in the shard or a `given` type, if it has either.
pub(super) fn settled_field(
    name: &str,
    known: Option<&Field>,
    given: Option<&DataType>,
) -> Option<Field> {
    match (known, given) {
        (Some(known), Some(given)) if known.data_type() != given => {
            Some(Field::new(known.name(), given.clone(), true))
        }
        (Some(known), _) => Some(known.clone().with_nullable(true)),
        (None, given) => given.map(|given| Field::new(name, given.clone(), true)),
    }
}

/// Whether numbers of this type have digits after the point, so that several spellings are one value.
pub(crate) fn has_fraction(data_type: &DataType) -> bool {
    data_type.is_floating() || matches!(data_type, DataType::Decimal128(_, 1..))
}
