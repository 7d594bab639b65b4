//! Fits the typed columns of a chunk to a shard's, where no value changes by it.
//!
//! The fields of a struct are matched and widened as columns are, and so are the items of a list.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, BinaryArray, ListArray, RecordBatch, StructArray, make_array, new_null_array,
};
use arrow_data::transform::MutableArrayData;
use arrow_ipc::reader::StreamReader;
use arrow_schema::{DataType, Field, FieldRef, Fields};
use uuid::Uuid;

use super::super::chunk::{Chunk, ChunkColumns, ColumnMatch, Parsed, assemble};
use super::super::layout::{distinct_names, match_names};
use super::leaf::is_uuid;
use crate::batch::Schema;
use crate::error::{Error, Result, err};
use crate::ingest::values::arrays::{exactly, quoted_value};
use crate::ingest::values::cells::{Shape, quoted};

/// The column that a shard gets for a file's `field`.
pub(super) fn new_column(name: &str, field: &Field) -> Result<Field> {
    Ok(Schema::new([field.clone().with_name(name).with_nullable(true)])?.fields().remove(0))
}

pub(super) fn names(schema: &arrow_schema::Schema) -> Vec<String> {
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
        let (own, array) = (self.batch.schema_ref().field(column), self.batch.column(column));
        let Misfit { row, problem, wider } = match fit(own, array, field.data_type(), given) {
            Ok(array) => return Ok(ColumnMatch::Array(compact(&array)?)),
            Err(misfit) => misfit,
        };
        let error = self.error(row, column, &problem);
        match wider {
            Some(wider) => Ok(ColumnMatch::Wider(Field::new(field.name(), wider, true), error)),
            None => Err(error),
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
            None => new_column(name, self.batch.schema_ref().field(column))?,
        };
        Ok(Some((field, self.error(0, column, "the shard has no such column"))))
    }
}

/// Why an array does not fit a type.
struct Misfit {
    row: usize,
    problem: String,
    /// What the type would have to become, if any other holds both.
    wider: Option<DataType>,
}

impl Misfit {
    fn fatal(cause: impl ToString) -> Self {
        Self { row: 0, problem: cause.to_string(), wider: None }
    }
}

/// `array`, which the file describes as `own`, as the type `to`.
fn fit(own: &Field, array: &ArrayRef, to: &DataType, given: bool) -> Result<ArrayRef, Misfit> {
    let from = array.data_type();
    let row = match (from, to) {
        _ if from == to => return Ok(Arc::clone(array)),
        _ if array.null_count() == array.len() => return Ok(new_null_array(to, array.len())),
        (DataType::List(own), DataType::List(item)) => {
            return fit_list(own, array.as_list(), item, given);
        }
        (DataType::Struct(_), DataType::Struct(fields)) => {
            return fit_struct(array.as_struct(), fields, given);
        }
        // Where the shard has UUIDs as bytes, equal ones must stay equal.
        (DataType::Utf8, DataType::Binary) if is_uuid(own) => {
            let uuids = array.as_string::<i32>().iter().map(|text| Uuid::try_parse(text?).ok());
            return Ok(Arc::new(uuids.collect::<BinaryArray>()));
        }
        _ => match exactly(array, to, given) {
            Ok(array) => return Ok(array),
            Err(row) => row,
        },
    };
    let problem = format!("{} ({from}) does not fit the type {to}", quoted_value(array, row));
    let by_shape = Shape::of_type(to).join(Shape::of_type(from)).field("").data_type().clone();
    let choices = [Some(by_shape), Schema::common_type(to, from).ok()].into_iter().flatten();
    let mut choices = choices.filter(|wider| *wider != DataType::Utf8).chain([DataType::Utf8]);
    let has_text = |of: &DataType| !of.is_nested() && !of.is_binary();
    let wider = choices
        .find(|wider| has_text(from) && has_text(to) && exactly(array, wider, false).is_ok());
    Err(Misfit { row, problem, wider })
}

fn fit_list(
    own: &Field,
    list: &ListArray,
    item: &FieldRef,
    given: bool,
) -> Result<ArrayRef, Misfit> {
    let items = fit_part(own, list.values(), item, given).map_err(|(misfit, wider)| Misfit {
        row: list.value_offsets()[1..].partition_point(|end| *end as usize <= misfit.row),
        wider: wider.map(DataType::List),
        ..misfit
    })?;
    let list =
        ListArray::try_new(item.clone(), list.offsets().clone(), items, list.nulls().cloned());
    Ok(Arc::new(list.map_err(Misfit::fatal)?))
}

fn fit_struct(array: &StructArray, fields: &Fields, given: bool) -> Result<ArrayRef, Misfit> {
    let names: Vec<_> = array.fields().iter().map(|field| field.name().clone()).collect();
    let mut wider: Vec<_> = fields.iter().map(|field| Field::clone(field)).collect();
    let (mut arrays, mut first) = (vec![None; fields.len()], None);
    let slots = match_names(&names, &wider);
    for ((own, values), slot) in array.fields().iter().zip(array.columns()).zip(slots) {
        let name = quoted(own.name());
        let Some(slot) = slot else {
            wider.push(new_column(own.name(), own).map_err(Misfit::fatal)?);
            first.get_or_insert((0, format!("the shard has no field {name} there")));
            continue;
        };
        match fit_part(own, values, &fields[slot], given) {
            Ok(values) => arrays[slot] = Some(values),
            Err((Misfit { row, problem, .. }, field)) => {
                let problem = format!("field {name}: {problem}");
                let Some(field) = field else { return Err(Misfit { row, problem, wider: None }) };
                wider[slot] = Field::clone(&field);
                first.get_or_insert((row, problem));
            }
        }
    }
    for (field, _) in wider.iter_mut().zip(&arrays).filter(|(_, values)| values.is_none()) {
        if !field.is_nullable() && !names.contains(field.name()) {
            first.get_or_insert((0, format!("it lacks the field {}", quoted(field.name()))));
            field.set_nullable(true);
        }
    }
    if let Some((row, problem)) = first {
        return Err(Misfit { row, problem, wider: Some(DataType::Struct(wider.into())) });
    }
    let or_null = |(values, field): (Option<ArrayRef>, &FieldRef)| {
        values.unwrap_or_else(|| new_null_array(field.data_type(), array.len()))
    };
    let arrays = arrays.into_iter().zip(fields).map(or_null).collect();
    let fitted = StructArray::try_new(fields.clone(), arrays, array.nulls().cloned());
    Ok(Arc::new(fitted.map_err(Misfit::fatal)?))
}

/// [`fit`] for the items of a list or a field of a struct, which may forbid nulls. With a misfit
/// comes what `part` would have to become.
fn fit_part(
    own: &Field,
    values: &ArrayRef,
    part: &Field,
    given: bool,
) -> Result<ArrayRef, (Misfit, Option<FieldRef>)> {
    let nullable = part.is_nullable() || (own.is_nullable() && values.null_count() > 0);
    let misfit = match fit(own, values, part.data_type(), given) {
        Ok(values) if nullable == part.is_nullable() => return Ok(values),
        Ok(_) => Misfit {
            row: (0..values.len()).find(|row| values.is_null(*row)).unwrap_or(0),
            problem: "it has a null where the shard has had none".to_owned(),
            wider: Some(part.data_type().clone()),
        },
        Err(misfit) => misfit,
    };
    let wider = |to: DataType| Arc::new(part.clone().with_data_type(to).with_nullable(nullable));
    let wider = misfit.wider.clone().map(wider);
    Err((misfit, wider))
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
