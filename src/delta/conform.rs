//! Gives the values of a data file the names and types of their table. What the file lacks is null.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, ListArray, StringArray, StructArray, UInt32Array, new_null_array,
};
use arrow_cast::{CastOptions, cast_with_options};
use arrow_schema::{ArrowError, DataType, Field, Fields};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;

use super::schema::{DeltaField, DeltaType, StoredAs};

/// Where a file has `field`, among its columns or the fields of one.
pub(super) fn position(field: &DeltaField, stored: &Fields) -> Option<usize> {
    let id = |own: &Field| own.metadata().get(PARQUET_FIELD_ID_META_KEY)?.parse::<i64>().ok();
    let find = |is_it: &dyn Fn(&Field) -> bool| stored.iter().position(|own| is_it(own));
    let name = &field.physical_name;
    match field.stored_as {
        StoredAs::Position(at) => (at < stored.len()).then_some(at),
        StoredAs::Id(wanted) if stored.iter().any(|own| id(own).is_some()) => {
            find(&|own| id(own) == Some(wanted))
        }
        // Delta's names ignore case.
        _ => find(&|own| own.name() == name)
            .or_else(|| find(&|own| own.name().to_lowercase() == name.to_lowercase())),
    }
}

/// The values of `field`, out of the `arrays` that a file has as `stored`.
pub(super) fn column(
    field: &DeltaField,
    stored: &Fields,
    arrays: &[ArrayRef],
    rows: usize,
) -> Result<ArrayRef, ArrowError> {
    match position(field, stored) {
        Some(at) => conform(&arrays[at], &field.kind),
        None => Ok(new_null_array(&field.kind.arrow(), rows)),
    }
}

fn conform(array: &ArrayRef, kind: &DeltaType) -> Result<ArrayRef, ArrowError> {
    let list = |item: &DeltaType, offsets, items: &ArrayRef| {
        let field = Arc::new(Field::new("item", item.arrow(), true));
        ListArray::try_new(field, offsets, conform(items, item)?, array.nulls().cloned())
    };
    Ok(match (kind, array.data_type()) {
        (DeltaType::Array(item), DataType::List(_)) => {
            let own = array.as_list::<i32>();
            Arc::new(list(item, own.offsets().clone(), own.values())?)
        }
        (DeltaType::Array(item), DataType::Map(..)) => {
            let own = array.as_map();
            Arc::new(list(item, own.offsets().clone(), &(Arc::new(own.entries().clone()) as _))?)
        }
        (DeltaType::Struct(fields), DataType::Struct(stored)) => {
            let (own, rows) = (array.as_struct(), array.len());
            let arrays = fields.iter().map(|field| column(field, stored, own.columns(), rows));
            let (arrays, fields) =
                (arrays.collect::<Result<_, _>>()?, fields.iter().map(DeltaField::arrow));
            Arc::new(StructArray::try_new(fields.collect(), arrays, own.nulls().cloned())?)
        }
        _ => cast(array, &kind.arrow())?,
    })
}

/// A value that does not fit is an error.
fn cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef, ArrowError> {
    cast_with_options(array, to, &CastOptions { safe: false, ..CastOptions::default() })
}

/// A partition's value, which the log has as text, for each of `rows`. Empty text is null.
pub(super) fn constant(
    text: Option<&str>,
    kind: &DeltaType,
    rows: usize,
) -> Result<ArrayRef, ArrowError> {
    let value =
        cast(&StringArray::from(vec![text.filter(|text| !text.is_empty())]), &kind.arrow())?;
    arrow_select::take::take(&value, &UInt32Array::from_value(0, rows), None)
}
