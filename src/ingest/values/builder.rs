//! Builds an Arrow column value by value, for the sources that do not have whole columns at hand.
//!
//! It checks nothing: a reader makes a [`Scalar`] only of a value that the column's type holds.

use std::borrow::Cow;

use arrow_array::builder::{
    ArrayBuilder, BinaryBuilder, BooleanBuilder, Decimal128Builder, Decimal256Builder,
    Float64Builder, Int64Builder, StringBuilder,
};
use arrow_array::{Array, ArrayRef, new_null_array};
use arrow_buffer::i256;
use arrow_schema::{DataType, TimeUnit};

use crate::error::Result;

/// As an offset, because Arrow knows zones by name only when built with their database.
pub const UTC: &str = "+00:00";

/// The type of timestamps in microseconds, in UTC or without a zone.
pub fn timestamp_type(zoned: bool) -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, zoned.then(|| UTC.into()))
}

/// A value in the form in which its column keeps it.
#[derive(Clone, Debug)]
pub enum Scalar<'a> {
    Null,
    /// An integer or a boolean, or a date or a time in its column's unit.
    Whole(i64),
    /// A decimal, without its point.
    Decimal(i256),
    Float(f64),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
}

enum Buffers {
    Boolean(BooleanBuilder),
    Whole(Int64Builder),
    Float(Float64Builder),
    Decimal128(Decimal128Builder),
    Decimal256(Decimal256Builder),
    Text(StringBuilder),
    Bytes(BinaryBuilder),
}

/// A column that is being filled.
pub struct ColumnBuilder(Buffers, DataType);

impl ColumnBuilder {
    /// Reserves nothing, since there may be hundreds of streams with a few rows each.
    pub fn new(data_type: &DataType) -> Self {
        let own = data_type.clone();
        let buffers = match data_type {
            DataType::Boolean => Buffers::Boolean(BooleanBuilder::with_capacity(0)),
            DataType::Float32 | DataType::Float64 => {
                Buffers::Float(Float64Builder::with_capacity(0))
            }
            DataType::Decimal128(..) => {
                Buffers::Decimal128(Decimal128Builder::with_capacity(0).with_data_type(own))
            }
            DataType::Decimal256(..) => {
                Buffers::Decimal256(Decimal256Builder::with_capacity(0).with_data_type(own))
            }
            DataType::Utf8 => Buffers::Text(StringBuilder::with_capacity(0, 0)),
            DataType::Binary => Buffers::Bytes(BinaryBuilder::with_capacity(0, 0)),
            _ => Buffers::Whole(Int64Builder::with_capacity(0)),
        };
        Self(buffers, data_type.clone())
    }

    #[inline]
    pub fn push(&mut self, value: &Scalar<'_>) {
        match (&mut self.0, value) {
            (Buffers::Boolean(column), Scalar::Whole(value)) => column.append_value(*value != 0),
            (Buffers::Whole(column), Scalar::Whole(value)) => column.append_value(*value),
            (Buffers::Float(column), Scalar::Float(value)) => column.append_value(*value),
            (Buffers::Decimal128(column), Scalar::Decimal(units)) => {
                column.append_value(units.as_i128())
            }
            (Buffers::Decimal256(column), Scalar::Decimal(units)) => column.append_value(*units),
            (Buffers::Text(column), Scalar::Text(value)) => column.append_value(value),
            (Buffers::Bytes(column), Scalar::Bytes(value)) => column.append_value(value),
            (Buffers::Boolean(column), _) => column.append_null(),
            (Buffers::Whole(column), _) => column.append_null(),
            (Buffers::Float(column), _) => column.append_null(),
            (Buffers::Decimal128(column), _) => column.append_null(),
            (Buffers::Decimal256(column), _) => column.append_null(),
            (Buffers::Text(column), _) => column.append_null(),
            (Buffers::Bytes(column), _) => column.append_null(),
        }
    }

    /// Takes the values so far, in no more memory than they need, which is what the budget counts.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let builder: &mut dyn ArrayBuilder = match &mut self.0 {
            Buffers::Boolean(column) => column,
            Buffers::Whole(column) => column,
            Buffers::Float(column) => column,
            Buffers::Decimal128(column) => column,
            Buffers::Decimal256(column) => column,
            Buffers::Text(column) => column,
            Buffers::Bytes(column) => column,
        };
        let mut array = builder.finish();
        array.shrink_to_fit();
        Ok(match array.data_type() {
            own if *own == self.1 => array,
            // There is no cast to a type that no reader fills, such as a list.
            _ if array.null_count() == array.len() => new_null_array(&self.1, array.len()),
            _ => arrow_cast::cast(&array, &self.1)?,
        })
    }
}
