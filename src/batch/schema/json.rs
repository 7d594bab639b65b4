//! Columns of JSON: text that bears Arrow's extension type `arrow.json`.

use arrow_schema::{DataType, Field};

const EXTENSION: &str = "ARROW:extension:name";
const JSON: &str = "arrow.json";

/// Whether a column of text holds JSON.
pub(crate) fn is_json(field: &Field) -> bool {
    field.extension_type_name() == Some(JSON)
}

/// A nullable column of JSON text.
pub(crate) fn json_field(name: &str) -> Field {
    Field::new(name, DataType::Utf8, true).with_metadata([(EXTENSION.to_owned(), JSON.to_owned())])
}
