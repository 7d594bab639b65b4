//! The schema under which a Parquet file is decoded without loss.

use std::sync::Arc;

use ::parquet::arrow::{
    ARROW_SCHEMA_META_KEY, FieldLevels, ProjectionMask, parquet_to_arrow_field_levels,
    parquet_to_arrow_schema,
};
use ::parquet::basic::{ConvertedType, LogicalType, Type as PhysicalType};
use ::parquet::errors::ParquetError;
use ::parquet::file::metadata::FileMetaData;
use ::parquet::schema::types::{ColumnDescriptor, SchemaDescriptor, Type, TypePtr};
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};

use super::super::super::plain::plain_type;
use super::super::leaf::{Leaf, Meaning};
use crate::error::Cause;
use crate::ingest::values::cells::{MAX_COLUMNS, MAX_DEPTH};

pub(super) struct FileSchema {
    pub arrow: SchemaRef,
    pub levels: FieldLevels,
    pub leaves: Vec<Leaf>,
    /// Whether the writer noted the Arrow types that it had.
    pub is_from_arrow: bool,
}

impl FileSchema {
    pub fn new(file: &FileMetaData) -> Result<Self, Cause> {
        let (stored, notes) = (file.schema_descr(), file.key_value_metadata());
        let columns = stored.columns();
        if stored.root_schema().get_fields().len() > MAX_COLUMNS
            || columns.iter().any(|column| column.path().parts().len() > MAX_DEPTH)
        {
            let limit = format!("{MAX_COLUMNS} columns or {MAX_DEPTH} levels of nesting");
            return Err(format!("it exceeds the limit of {limit}").into());
        }
        // A tool that changed the columns may have kept a note that no longer fits them.
        let has_note = notes.into_iter().flatten().any(|note| note.key == ARROW_SCHEMA_META_KEY);
        let noted = has_note.then(|| parquet_to_arrow_schema(stored, notes).ok()).flatten();
        let is_from_arrow = noted.is_some();
        let written = noted.map_or_else(|| parquet_to_arrow_schema(stored, None), Ok)?;

        let (mut leaves, mut columns) = (Vec::new(), columns.iter());
        let mut decoded_as = |written: &DataType| {
            let meaning = columns.next().map(|column| meaning(column, written, is_from_arrow));
            let meaning = meaning.unwrap_or_default();
            let decoded = match (&meaning, written) {
                (Meaning::Int96(_) | Meaning::Interval { .. }, _) => DataType::FixedSizeBinary(12),
                (_, DataType::LargeUtf8 | DataType::Utf8View) => DataType::Utf8,
                (_, DataType::LargeBinary | DataType::BinaryView) => DataType::Binary,
                (_, other) => other.clone(),
            };
            leaves.push(Leaf { meaning, long_values: None });
            decoded
        };
        let fields = written.fields().iter().map(|field| with_leaves(field, &mut decoded_as));
        let arrow = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let decoded = SchemaDescriptor::new(with_raw_leaves(&stored.root_schema_ptr())?);
        let levels =
            parquet_to_arrow_field_levels(&decoded, ProjectionMask::all(), Some(arrow.fields()))?;
        Ok(Self { arrow, levels, leaves, is_from_arrow })
    }
}

fn meaning(column: &ColumnDescriptor, written: &DataType, is_from_arrow: bool) -> Meaning {
    match (column.physical_type(), column.logical_type_ref(), column.converted_type()) {
        (PhysicalType::INT96, ..) if is_from_arrow => Meaning::Int96(plain_type(written)),
        (PhysicalType::INT96, ..) => {
            Meaning::Int96(DataType::Timestamp(TimeUnit::Microsecond, None))
        }
        (.., ConvertedType::INTERVAL) => Meaning::Interval { signed: is_from_arrow },
        (_, Some(LogicalType::Uuid), _) => Meaning::Uuid,
        (_, Some(LogicalType::Json), _) | (.., ConvertedType::JSON) => Meaning::Json,
        (_, Some(LogicalType::Enum), _) | (.., ConvertedType::ENUM) => Meaning::Enum,
        _ => Meaning::Plain,
    }
}

/// `field` with the type that `change` gives for each leaf, in their order, and no dictionaries.
fn with_leaves(field: &FieldRef, change: &mut impl FnMut(&DataType) -> DataType) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item) => DataType::List(with_leaves(item, change)),
        DataType::Map(entry, sorted) => DataType::Map(with_leaves(entry, change), *sorted),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| with_leaves(field, change)).collect())
        }
        DataType::Dictionary(_, values) => change(values),
        leaf => change(leaf),
    };
    Arc::new(Field::clone(field).with_data_type(data_type))
}

/// The same schema with `INT96` and intervals as their 12 bytes, which are encoded alike. The crate
/// would wrap the years of the one around, and drop the months of the other.
fn with_raw_leaves(stored: &TypePtr) -> Result<TypePtr, ParquetError> {
    let info = stored.get_basic_info();
    Ok(Arc::new(match &**stored {
        Type::GroupType { basic_info, fields } => Type::GroupType {
            basic_info: basic_info.clone(),
            fields: fields.iter().map(with_raw_leaves).collect::<Result<_, _>>()?,
        },
        leaf if leaf.get_physical_type() == PhysicalType::INT96
            || info.converted_type() == ConvertedType::INTERVAL =>
        {
            Type::primitive_type_builder(info.name(), PhysicalType::FIXED_LEN_BYTE_ARRAY)
                .with_length(12)
                .with_repetition(info.repetition())
                .build()?
        }
        _ => return Ok(Arc::clone(stored)),
    }))
}
