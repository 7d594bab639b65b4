//! A table's columns: their types, and the names under which its files have them.

use std::sync::Arc;

use arrow_schema::{DataType, Field, TimeUnit};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::actions::{Metadata, Protocol};
use crate::error::{Result, err};

/// Each of Delta's plain types but the decimals, and its values in Arrow.
fn plain_types() -> [(&'static str, DataType); 12] {
    [
        ("boolean", DataType::Boolean),
        ("byte", DataType::Int8),
        ("short", DataType::Int16),
        ("integer", DataType::Int32),
        ("long", DataType::Int64),
        ("float", DataType::Float32),
        ("double", DataType::Float64),
        ("string", DataType::Utf8),
        ("binary", DataType::Binary),
        ("date", DataType::Date32),
        ("timestamp", DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into()))),
        ("timestamp_ntz", DataType::Timestamp(TimeUnit::Microsecond, None)),
    ]
}

/// A map is an array of structs with a `key` and a `value`, as a shard holds it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum DeltaType {
    Plain(DataType),
    Array(Box<DeltaType>),
    Struct(Vec<DeltaField>),
}

/// How a column, or a field of one, is found in a data file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoredAs {
    Name,
    Id(i64),
    /// Writers differ in what they call the key and the value of a map.
    Position(usize),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DeltaField {
    pub name: String,
    /// Its name in files and among partition values, which stays when it is renamed.
    pub physical_name: String,
    pub stored_as: StoredAs,
    pub kind: DeltaType,
}

/// All that it takes to read a table's files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct TableLayout {
    pub columns: Vec<DeltaField>,
    /// The columns whose values are in the log, and not in the files.
    pub partitioned_by: Vec<String>,
}

impl TableLayout {
    pub(super) fn of(metadata: &Metadata, protocol: &Protocol) -> Result<Self> {
        let mapping =
            metadata.property("delta.columnMapping.mode").filter(|_| protocol.maps_columns());
        let mapping = mapping.unwrap_or("none").to_lowercase();
        let schema =
            serde_json::from_str(&metadata.schema_string).map_err(|cause| cause.to_string());
        match schema.and_then(|schema| parse(&schema, &mapping)) {
            Ok(DeltaType::Struct(columns)) => {
                Ok(Self { columns, partitioned_by: metadata.partition_columns.clone() })
            }
            Ok(_) => Err(err!(BadData, "the schema of the Delta table is not a struct")),
            Err(why) => Err(err!(BadData, "the schema of the Delta table cannot be read: {why}")),
        }
    }

    /// The layout of a table that has these columns as they are. Each must have a type of Delta's.
    pub fn plain(fields: &[Field]) -> Self {
        fn kind(data_type: &DataType) -> DeltaType {
            match data_type {
                DataType::List(item) => DeltaType::Array(Box::new(kind(item.data_type()))),
                DataType::Struct(fields) => {
                    DeltaType::Struct(fields.iter().map(|own| field(own)).collect())
                }
                plain => DeltaType::Plain(plain.clone()),
            }
        }
        fn field(own: &Field) -> DeltaField {
            DeltaField::new(own.name(), StoredAs::Name, kind(own.data_type()))
        }
        Self { columns: fields.iter().map(field).collect(), partitioned_by: Vec::new() }
    }

    /// The columns in Arrow. All may be null, at any depth.
    pub fn fields(&self) -> Vec<Field> {
        self.columns.iter().map(DeltaField::arrow).collect()
    }

    /// Whether it differs from `older` only by columns and fields that it adds, so that old files give the same rows.
    pub fn extends(&self, older: &Self) -> bool {
        self.partitioned_by == older.partitioned_by && has_all(&self.columns, &older.columns)
    }
}

fn has_all(fields: &[DeltaField], older: &[DeltaField]) -> bool {
    fn extends(kind: &DeltaType, older: &DeltaType) -> bool {
        match (kind, older) {
            (DeltaType::Array(item), DeltaType::Array(older)) => extends(item, older),
            (DeltaType::Struct(fields), DeltaType::Struct(older)) => has_all(fields, older),
            _ => kind == older,
        }
    }
    older.iter().all(|old| {
        let is_same =
            |new: &&DeltaField| new.name == old.name && new.physical_name == old.physical_name;
        fields.iter().find(is_same).is_some_and(|new| extends(&new.kind, &old.kind))
    })
}

impl DeltaField {
    fn new(name: &str, stored_as: StoredAs, kind: DeltaType) -> Self {
        Self { name: name.to_owned(), physical_name: name.to_owned(), stored_as, kind }
    }

    pub fn arrow(&self) -> Field {
        Field::new(&self.name, self.kind.arrow(), true)
    }

    /// As a table's schema has it.
    pub fn to_json(&self) -> Value {
        json!({"name": self.name, "type": self.kind.to_json(), "nullable": true, "metadata": {}})
    }
}

impl DeltaType {
    pub fn arrow(&self) -> DataType {
        match self {
            Self::Plain(plain) => plain.clone(),
            Self::Array(item) => DataType::List(Arc::new(Field::new("item", item.arrow(), true))),
            Self::Struct(fields) => {
                DataType::Struct(fields.iter().map(DeltaField::arrow).collect())
            }
        }
    }

    fn to_json(&self) -> Value {
        match self {
            Self::Plain(DataType::Decimal128(digits, scale)) => {
                format!("decimal({digits},{scale})").into()
            }
            Self::Plain(plain) => {
                plain_types().into_iter().find(|(_, own)| own == plain).map(|(name, _)| name).into()
            }
            Self::Array(item) => {
                json!({"type": "array", "elementType": item.to_json(), "containsNull": true})
            }
            Self::Struct(fields) => {
                json!({"type": "struct", "fields": Vec::from_iter(fields.iter().map(DeltaField::to_json))})
            }
        }
    }

    /// Whether it is or contains `plain`.
    pub fn has(&self, plain: &DataType) -> bool {
        match self {
            Self::Plain(own) => own == plain,
            Self::Array(item) => item.has(plain),
            Self::Struct(fields) => fields.iter().any(|field| field.kind.has(plain)),
        }
    }
}

/// `mapping` is the table's mode of column mapping.
fn parse(json: &Value, mapping: &str) -> Result<DeltaType, String> {
    let pair = |names: [&str; 2], kinds: [DeltaType; 2], stored_as: fn(usize) -> StoredAs| {
        let field = |(at, (name, kind))| DeltaField::new(name, stored_as(at), kind);
        DeltaType::Struct(names.into_iter().zip(kinds).enumerate().map(field).collect())
    };
    Ok(match (json.as_str(), json["type"].as_str()) {
        // A column of nulls, which no file has.
        (Some("void"), _) => DeltaType::Plain(DataType::Utf8),
        (Some("variant"), _) => pair(
            ["metadata", "value"],
            [DataType::Binary, DataType::Binary].map(DeltaType::Plain),
            |_| StoredAs::Name,
        ),
        (Some(name), _) => {
            let plain =
                plain_types().into_iter().find(|(own, _)| *own == name).map(|(_, plain)| plain);
            DeltaType::Plain(
                plain.or_else(|| decimal(name)).ok_or(format!("the type `{name}` is unknown"))?,
            )
        }
        (_, Some("array")) => DeltaType::Array(Box::new(parse(&json["elementType"], mapping)?)),
        (_, Some("map")) => {
            let kinds = [parse(&json["keyType"], mapping)?, parse(&json["valueType"], mapping)?];
            DeltaType::Array(Box::new(pair(["key", "value"], kinds, StoredAs::Position)))
        }
        (_, Some("struct")) => {
            let fields = json["fields"].as_array().ok_or("a struct has no fields")?;
            DeltaType::Struct(
                fields.iter().map(|own| parse_field(own, mapping)).collect::<Result<_, _>>()?,
            )
        }
        _ => return Err(format!("the type {json} is unknown")),
    })
}

fn decimal(name: &str) -> Option<DataType> {
    let (digits, scale) = name.strip_prefix("decimal(")?.strip_suffix(')')?.split_once(',')?;
    Some(DataType::Decimal128(digits.trim().parse().ok()?, scale.trim().parse().ok()?))
}

fn parse_field(json: &Value, mapping: &str) -> Result<DeltaField, String> {
    let name = json["name"].as_str().ok_or("a column has no name")?;
    let kind = parse(&json["type"], mapping).map_err(|why| format!("column `{name}`: {why}"))?;
    let (mut field, metadata) = (DeltaField::new(name, StoredAs::Name, kind), &json["metadata"]);
    let unmapped = || format!("column `{name}` lacks its mapping");
    if mapping != "none" {
        let physical = metadata["delta.columnMapping.physicalName"].as_str();
        field.physical_name = physical.ok_or_else(unmapped)?.to_owned();
    }
    if mapping == "id" {
        field.stored_as =
            StoredAs::Id(metadata["delta.columnMapping.id"].as_i64().ok_or_else(unmapped)?);
    }
    Ok(field)
}
