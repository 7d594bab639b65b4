//! What the values of a leaf stand for. A leaf is a column, field or item that is not nested itself.

use std::sync::Arc;

use arrow_schema::{DataType, Field};

use super::long_values::LongValues;

/// The name of Arrow's extension type for UUIDs. On text it says that the file had them as bytes.
const UUID: &str = "arrow.uuid";

#[derive(Clone, Default)]
pub(super) struct Leaf {
    pub meaning: Meaning,
    /// If set, the array holds references to the values, which are here.
    pub long_values: Option<Arc<LongValues>>,
}

/// The types of Parquet that its Arrow reader drops, or reads with a loss. They are read as bytes.
#[derive(Clone, Default, PartialEq)]
pub(super) enum Meaning {
    /// What the Arrow type says.
    #[default]
    Plain,
    Uuid,
    Json,
    Enum,
    /// Months, days and milliseconds. Only Arrow's writer makes the last negative.
    Interval {
        signed: bool,
    },
    /// A timestamp, with the type that it gets if that holds it.
    Int96(DataType),
}

/// The leaves that a walk through a schema has yet to meet.
pub(super) struct Leaves<'a>(pub &'a [Leaf]);

impl<'a> Leaves<'a> {
    pub fn next(&mut self) -> &'a Leaf {
        static PLAIN: Leaf = Leaf { meaning: Meaning::Plain, long_values: None };
        self.0.split_off_first().unwrap_or(&PLAIN)
    }
}

pub(super) fn is_uuid(field: &Field) -> bool {
    field.extension_type_name() == Some(UUID)
}

/// A nullable column of UUIDs as text.
pub(super) fn uuid_field(name: &str) -> Field {
    let extension = ("ARROW:extension:name".to_owned(), UUID.to_owned());
    Field::new(name, DataType::Utf8, true).with_metadata([extension])
}
