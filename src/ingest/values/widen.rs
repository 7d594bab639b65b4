//! How a shard's columns change to hold what a source has.
//!
//! A column only ever gets a type that holds all of its stored values, and at worst that is text.

use arrow_schema::{DataType, Field};

use crate::batch::Schema;
use crate::error::Result;

/// Like [`Schema::common_type`], but decimals of more than 38 digits stay decimals.
pub fn common_type(stored: &DataType, wanted: &DataType) -> Result<DataType> {
    match (Schema::common_type(stored, wanted)?, wanted) {
        (DataType::Utf8, &DataType::Decimal128(precision, scale)) => {
            Schema::common_type(stored, &DataType::Decimal256(precision, scale))
        }
        (common, _) => Ok(common),
    }
}

/// `fields`, with each of `changes` in place of the field of its name, or at the end.
pub fn with_changes(mut fields: Vec<Field>, changes: Vec<Field>) -> Vec<Field> {
    for change in changes {
        match fields.iter_mut().find(|field| field.name() == change.name()) {
            Some(field) => *field = change,
            None => fields.push(change),
        }
    }
    fields
}
