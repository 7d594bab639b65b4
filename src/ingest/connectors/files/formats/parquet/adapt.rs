//! Fits the typed columns of a Parquet file to a shard's, where no value changes by it.

use arrow_array::{Array, ArrayRef, RecordBatch, make_array, new_null_array};
use arrow_cast::cast;
use arrow_cast::display::array_value_to_string;
use arrow_data::transform::MutableArrayData;
use arrow_ipc::reader::StreamReader;
use arrow_schema::{DataType, Field, Schema};

use super::super::chunk::{Chunk, ChunkColumns, ColumnMatch, Parsed, assemble};
use super::super::layout::distinct_names;
use super::super::plain::plain_type;
use crate::batch::{is_json, json_field};
use crate::error::{Error, Result, err};
use crate::ingest::values::cells::{Shape, quoted};

pub(super) fn plain_field(name: &str, field: &Field) -> Field {
    if is_json(field) {
        json_field(name)
    } else {
        Field::new(name, plain_type(field.data_type()), true)
    }
}

pub(super) fn names(schema: &Schema) -> Vec<String> {
    distinct_names(&schema.fields().iter().map(|field| field.name().as_str()).collect::<Vec<_>>())
}

pub(in super::super) fn parse(chunk: &Chunk, fields: &[Field]) -> Result<Parsed> {
    let batch = StreamReader::try_new(&chunk.payload[..], None)?.next();
    let batch = batch.ok_or_else(|| Error::internal("a chunk has no batch"))??;
    let names = &names(&batch.schema());
    assemble(&chunk.origin, names, &mut TypedColumns { chunk, names, batch }, fields)
}

struct TypedColumns<'a> {
    chunk: &'a Chunk,
    names: &'a [String],
    batch: RecordBatch,
}

impl TypedColumns<'_> {
    fn error(&self, row: usize, column: usize, problem: &str) -> Error {
        let (name, row) = (&self.chunk.origin.name, self.chunk.first + row as u64);
        err!(BadData, "{name}, row {row}, column {}: {problem}", quoted(&self.names[column]))
    }
}

impl ChunkColumns for TypedColumns<'_> {
    fn rows(&self) -> usize {
        self.batch.num_rows()
    }

    fn read(&mut self, column: usize, field: &Field, given: bool) -> Result<ColumnMatch> {
        let array = self.batch.column(column);
        let array = cast(array, &plain_type(array.data_type()))
            .map_err(|cause| self.error(0, column, &cause.to_string()))?;
        let (from, to) = (array.data_type(), field.data_type());
        let row = match exactly(&array, to, given) {
            Ok(array) => return Ok(ColumnMatch::Array(compact(&array)?)),
            Err(row) => row,
        };
        let value = quoted(&array_value_to_string(&array, row).unwrap_or_default());
        let error =
            self.error(row, column, &format!("{value} ({from}) does not fit the type {to}"));
        let wider = Shape::of_type(to).join(Shape::of_type(from)).field(field.name());
        let holds = |field: &Field| exactly(&array, field.data_type(), false).is_ok();
        let has_text = |of: &DataType| !of.is_nested() && !of.is_binary();
        match [wider, Shape::Text.field(field.name())].into_iter().find(holds) {
            Some(wider) if has_text(from) && has_text(to) => Ok(ColumnMatch::Wider(wider, error)),
            _ => Err(error),
        }
    }

    fn propose(
        &mut self,
        column: usize,
        given: Option<&DataType>,
    ) -> Result<Option<(Field, Error)>> {
        let name = &self.names[column];
        let field = match given {
            Some(given) => Field::new(name, given.clone(), true),
            None => plain_field(name, self.batch.schema_ref().field(column)),
        };
        Ok(Some((field, self.error(0, column, "the shard has no such column"))))
    }
}

/// `array` as another type, or the first row that would change. Unless the type was `given`, a
/// value must also stay the same kind of thing: a number does not become a date.
fn exactly(array: &ArrayRef, to: &DataType, given: bool) -> Result<ArrayRef, usize> {
    let from = array.data_type();
    if from == to {
        return Ok(array.clone());
    }
    let Some(first) = (0..array.len()).find(|row| array.is_valid(*row)) else {
        return Ok(new_null_array(to, array.len()));
    };
    let related = Shape::of_type(from).join(Shape::of_type(to)) != Shape::Text
        || std::mem::discriminant(from) == std::mem::discriminant(to) && to.is_nested();
    if !(given || related || *to == DataType::Utf8 && !from.is_nested()) {
        return Err(first);
    }
    let converted = cast(array, to).map_err(|_| first)?;
    if let Some(row) = (0..array.len()).find(|row| array.is_valid(*row) && converted.is_null(*row))
    {
        return Err(row);
    }
    if *to == DataType::Utf8
        || given && (to.is_floating() || *from == DataType::Utf8 && !to.is_decimal())
    {
        return Ok(converted);
    }
    let back = cast(&converted, from).map_err(|_| first)?;
    if *back == **array {
        return Ok(converted);
    }
    Err((0..array.len()).find(|row| back.slice(*row, 1) != array.slice(*row, 1)).unwrap_or(first))
}

/// A copy with buffers of its own. The columns of an IPC batch share one, and each would count all
/// of it against the memory budget.
fn compact(array: &ArrayRef) -> Result<ArrayRef> {
    let data = array.to_data();
    let mut copy = MutableArrayData::new(vec![&data], false, data.len());
    copy.try_extend(0, 0, data.len())?;
    let mut array = make_array(copy.freeze());
    array.shrink_to_fit();
    Ok(array)
}
