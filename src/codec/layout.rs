//! Which Arrow columns hold a row type.
//!
//! Structs and tuples at the top of a row are *flattened* into a column for each field, so that
//! keys, loaders and SQL can name them. Below that, a value gets the Arrow type that holds it
//! exactly. If there is none, it is [packed](super::pack) into a binary column. [`Row`](super::Row)
//! has the table.
//!
//! The columns are derived from the shape anew each time that a shard is opened. So stored shards
//! depend on every choice made here, and none may change.

use std::collections::HashSet;
use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields};

use super::shape::{Id, Node, NodeKind, ROOT, RowType};
use crate::error::{Result, err};

/// Byte arrays from this length up are taken for hashes or addresses, and kept in one column.
const MIN_BYTE_ARRAY: usize = 16;

/// A row type, with the columns that hold it.
pub(super) struct RowLayout {
    pub(super) row_type: RowType,
    /// Where the values of the whole row go.
    pub(super) root: NodeLayout,
    pub(super) fields: Vec<Field>,
}

impl RowLayout {
    /// Chooses the columns. It fails if flattening gives two of them the same name.
    pub(super) fn new(row_type: RowType) -> Result<Self> {
        let mut fields = Vec::new();
        let root = if has_columns(&row_type, ROOT) && is_flattened(&row_type, ROOT) {
            NodeLayout::flatten(&row_type, ROOT, "", &mut fields)
        } else {
            let layout = NodeLayout::column(&row_type, ROOT);
            fields.push(layout.field("value"));
            layout
        };
        let mut names = HashSet::new();
        if let Some(twice) = fields.iter().map(Field::name).find(|name| !names.insert(*name)) {
            return Err(err!(TypeMismatch, "two columns are named `{twice}`; rename a field"));
        }
        Ok(Self { row_type, root, fields })
    }

    /// The nodes that are packed, each with the names that lead to it.
    pub(super) fn packed_nodes(&self) -> Vec<(String, Id)> {
        let (mut columns, mut found) = (Vec::new(), Vec::new());
        self.root.columns(&mut columns);
        for (field, column) in self.fields.iter().zip(columns) {
            column.packed_nodes(field.name().clone(), &mut found);
        }
        found
    }
}

/// Where the values of one node go.
pub(super) enum NodeLayout {
    /// A `()` that needs no column.
    Unit,
    /// A number, a boolean, a character, a string or a byte string.
    Scalar(NodeKind),
    /// A decimal, as a string in its one spelling.
    Decimal,
    /// An enum without data, as the names of its variants.
    Variant(Id),
    /// The inner layout, with nulls.
    Optional(Box<NodeLayout>),
    List(FieldRef, Box<NodeLayout>),
    /// A sequence of `u8`, as `Binary`.
    ByteList,
    /// A struct or a tuple, as a `Struct`.
    Nested(Id, Fields, Vec<NodeLayout>),
    /// A struct or a tuple whose fields are columns of the row.
    Flat(Id, Vec<NodeLayout>),
    /// Anything else, as `Binary` in the encoding of [`super::pack`].
    Packed(Id),
}

impl NodeLayout {
    /// The layout of a record as several columns, which are added to `fields` with names that start
    /// with `prefix`.
    fn flatten(row_type: &RowType, id: Id, prefix: &str, fields: &mut Vec<Field>) -> Self {
        let node = row_type.node(id);
        let only_tuples = prefix.chars().all(|c| c == '_' || c.is_ascii_digit());
        let joined = prefix.is_empty() || (only_tuples && node.kind == NodeKind::Tuple);
        let children = node.children.iter().enumerate().map(|(index, &child)| {
            let dot = if joined { "" } else { "." };
            let name = format!("{prefix}{dot}{}", field_name(node, index));
            if row_type.node(child).kind == NodeKind::Unit {
                Self::Unit
            } else if is_flattened(row_type, child) {
                Self::flatten(row_type, child, &name, fields)
            } else {
                let layout = Self::column(row_type, child);
                fields.push(layout.field(name));
                layout
            }
        });
        Self::Flat(id, children.collect())
    }

    /// The layout of a node as exactly one array.
    fn column(row_type: &RowType, id: Id) -> Self {
        let node = row_type.node(id);
        let kind = |child: Id| row_type.node(child).kind;
        match node.kind {
            // An array has one level of nulls, which the outer `Option` takes.
            NodeKind::Option if kind(node.children[0]) == NodeKind::Option => {
                Self::Optional(Box::new(Self::Packed(node.children[0])))
            }
            NodeKind::Option => Self::Optional(Box::new(Self::column(row_type, node.children[0]))),
            _ if row_type.is_recursive(id) => Self::Packed(id),
            NodeKind::List if kind(node.children[0]) == NodeKind::U8 => Self::ByteList,
            NodeKind::List => {
                let item = Self::column(row_type, node.children[0]);
                Self::List(Arc::new(item.field("item")), Box::new(item))
            }
            NodeKind::Tuple | NodeKind::Struct
                if !node.children.is_empty() && is_record(row_type, id) =>
            {
                let children: Vec<_> =
                    node.children.iter().map(|&child| Self::column(row_type, child)).collect();
                let fields = children.iter().enumerate();
                let fields = fields.map(|(index, child)| child.field(field_name(node, index)));
                Self::Nested(id, fields.collect(), children)
            }
            NodeKind::Enum if node.children.iter().all(|&child| kind(child) == NodeKind::Unit) => {
                Self::Variant(id)
            }
            NodeKind::String if node.is_decimal() => Self::Decimal,
            scalar if scalar_type(scalar).is_some() => Self::Scalar(scalar),
            _ => Self::Packed(id),
        }
    }

    fn field(&self, name: impl Into<String>) -> Field {
        Field::new(name, self.data_type(), matches!(self, Self::Optional(_)))
    }

    /// How many arrays it takes.
    pub(super) fn width(&self) -> usize {
        match self {
            Self::Unit => 0,
            Self::Flat(_, children) => children.iter().map(Self::width).sum(),
            _ => 1,
        }
    }

    /// Adds the packed nodes of a layout of one array, which is called `path`.
    fn packed_nodes(&self, path: String, found: &mut Vec<(String, Id)>) {
        match self {
            Self::Packed(id) => found.push((path, *id)),
            Self::Optional(inner) | Self::List(_, inner) => inner.packed_nodes(path, found),
            Self::Nested(_, fields, children) => {
                for (field, child) in fields.iter().zip(children) {
                    child.packed_nodes(format!("{path}.{}", field.name()), found);
                }
            }
            _ => {}
        }
    }

    /// Adds the layout of each column.
    fn columns<'a>(&'a self, found: &mut Vec<&'a Self>) {
        match self {
            Self::Unit => {}
            Self::Flat(_, children) => children.iter().for_each(|child| child.columns(found)),
            column => found.push(column),
        }
    }

    pub(super) fn data_type(&self) -> DataType {
        match self {
            Self::Scalar(kind) => scalar_type(*kind).unwrap_or(DataType::Binary),
            Self::Decimal | Self::Variant(_) => DataType::Utf8,
            Self::Optional(inner) => inner.data_type(),
            Self::List(item, _) => DataType::List(Arc::clone(item)),
            Self::Nested(_, fields, _) => DataType::Struct(fields.clone()),
            Self::Unit | Self::Flat(..) | Self::ByteList | Self::Packed(_) => DataType::Binary,
        }
    }
}

/// Whether a node that is the row, or a field of a flattened node, is split into its fields.
pub(super) fn is_flattened(row_type: &RowType, id: Id) -> bool {
    is_record(row_type, id) && !is_endless(row_type, id)
}

/// Whether a flattened node, or a field of one, needs any column.
pub(super) fn has_columns(row_type: &RowType, id: Id) -> bool {
    let node = row_type.node(id);
    if is_flattened(row_type, id) {
        node.children.iter().any(|&child| has_columns(row_type, child))
    } else {
        node.kind != NodeKind::Unit
    }
}

/// Whether a node is a struct, or a tuple that is not taken for an array of bytes.
fn is_record(row_type: &RowType, id: Id) -> bool {
    let Node { kind, children, .. } = row_type.node(id);
    let is_byte_array = children.len() >= MIN_BYTE_ARRAY
        && children.iter().all(|&child| row_type.node(child).kind == NodeKind::U8);
    *kind == NodeKind::Struct || (*kind == NodeKind::Tuple && !is_byte_array)
}

/// Whether a record has an enclosing type as a field, so that flattening it might never end.
fn is_endless(row_type: &RowType, id: Id) -> bool {
    row_type.node(id).children.iter().any(|&child| child <= id && is_record(row_type, child))
}

fn field_name(record: &Node, index: usize) -> String {
    record.names.get(index).map_or_else(|| format!("_{index}"), |name| name.to_string())
}

fn scalar_type(kind: NodeKind) -> Option<DataType> {
    Some(match kind {
        NodeKind::Bool => DataType::Boolean,
        NodeKind::I8 => DataType::Int8,
        NodeKind::I16 => DataType::Int16,
        NodeKind::I32 => DataType::Int32,
        NodeKind::I64 => DataType::Int64,
        NodeKind::U8 => DataType::UInt8,
        NodeKind::U16 => DataType::UInt16,
        NodeKind::U32 => DataType::UInt32,
        NodeKind::U64 => DataType::UInt64,
        NodeKind::F32 => DataType::Float32,
        NodeKind::F64 => DataType::Float64,
        NodeKind::Char | NodeKind::String => DataType::Utf8,
        NodeKind::Bytes => DataType::Binary,
        _ => return None,
    })
}
