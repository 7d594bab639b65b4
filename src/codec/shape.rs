//! The shape of a row type in serde's data model, as a shard records it.
//!
//! A shape is a tree of [`Node`]s, listed in preorder with the row itself first. So `(u8,
//! Vec<String>)` has four: a tuple, a `u8`, a list and a string. Where a type contains itself, a
//! child is the number of one of its ancestors, so a child that is not after its parent marks a
//! recursion.
//!
//! A [`RowType`] can only be made through a check of these rules, also when it is read from the
//! log. So the code that walks one indexes it freely.

use std::borrow::Cow;
use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

use super::known::Meaning;

/// The position of a node in its [`RowType`].
pub(super) type Id = usize;
/// A node, and the position of one of its children.
pub(super) type Edge = (Id, usize);
pub(super) type Name = Cow<'static, str>;
/// The names of a struct's fields or an enum's variants, as serde gives them to a deserializer.
pub(super) type NameList = &'static [&'static str];

pub(super) const ROOT: Id = 0;
/// How deep a type may nest, not counting recursion.
pub(super) const MAX_TYPE_DEPTH: usize = 48;

/// What a node is. The names and the numbers are both stored, and must never change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum NodeKind {
    /// Tracing could not get this far.
    #[default]
    Unknown = 0,
    Unit = 1,
    Bool = 2,
    I8 = 3,
    I16 = 4,
    I32 = 5,
    I64 = 6,
    I128 = 7,
    U8 = 8,
    U16 = 9,
    U32 = 10,
    U64 = 11,
    U128 = 12,
    F32 = 13,
    F64 = 14,
    Char = 15,
    String = 16,
    Bytes = 17,
    Option = 18,
    List = 19,
    Map = 20,
    Tuple = 21,
    Struct = 22,
    Enum = 23,
    /// A sequence whose order means nothing.
    Set = 24,
}

impl NodeKind {
    /// The kind of the sequence type `T`.
    ///
    /// Serde shows a hash set as a plain sequence, so only its name gives it away. Should that name
    /// change, the shape changes with it, and the shard refuses the type.
    pub(super) fn of_sequence<T>() -> Self {
        let path = std::any::type_name::<T>().split('<').next().unwrap_or_default();
        let unordered = path.ends_with("::HashSet") || path.ends_with("::BinaryHeap");
        if unordered { Self::Set } else { Self::List }
    }
}

impl Display for NodeKind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown => f.write_str("?"),
            Self::Unit => f.write_str("()"),
            Self::List => f.write_str("Vec"),
            Self::String | Self::Bytes | Self::Option | Self::Map | Self::Set => {
                write!(f, "{self:?}")
            }
            _ => f.write_str(&format!("{self:?}").to_lowercase()),
        }
    }
}

/// One type within a row. A newtype has no node of its own.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Node {
    #[serde(rename = "is")]
    pub(super) kind: NodeKind,
    /// The Rust name of a struct or an enum, for messages only. On a string, [`DECIMAL`].
    #[serde(default, skip_serializing_if = "str::is_empty")]
    pub(super) label: Name,
    /// The names of a struct's fields, or of an enum's variants.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) names: Vec<Name>,
    /// Fields, the contents of variants, an element, or a key and a value.
    #[serde(rename = "of", default, skip_serializing_if = "Vec::is_empty")]
    pub(super) children: Vec<Id>,
    /// Known only in a shape that was traced, and not in one that was read from the log.
    #[serde(skip)]
    pub(super) meaning: Meaning,
}

/// The label of a string that is a decimal, and is stored in its one spelling.
pub(super) const DECIMAL: &str = "Decimal";

impl Node {
    #[inline]
    pub(super) fn is_decimal(&self) -> bool {
        self.kind == NodeKind::String && self.label == DECIMAL
    }

    /// Whether the two are the same, leaving aside what their children are.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        self.kind == other.kind
            && self.is_decimal() == other.is_decimal()
            && self.names == other.names
            && self.children.len() == other.children.len()
    }

    fn is_well_formed(&self) -> bool {
        let (children, names) = match self.kind {
            NodeKind::Option | NodeKind::List | NodeKind::Set => (1, 0),
            NodeKind::Map => (2, 0),
            NodeKind::Tuple => (self.children.len(), 0),
            NodeKind::Struct | NodeKind::Enum => (self.names.len(), self.names.len()),
            _ => (0, 0),
        };
        self.children.len() == children && self.names.len() == names
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Self) -> bool {
        self.is_like(other) && self.children == other.children
    }
}

/// Where `name` is among an enum's variants. Serde's own index is only a hint, because aliases and
/// skipped variants make the two traits count differently.
#[inline]
pub(super) fn find_variant(names: &[Name], hint: u32, name: &str) -> Option<usize> {
    match names.get(hint as usize) {
        Some(hinted) if hinted == name => Some(hint as usize),
        _ => names.iter().position(|known| known == name),
    }
}

/// The shape of a row type. Equality ignores what its structs and enums are called.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Vec<Node>")]
pub(crate) struct RowType(Vec<Node>);

impl RowType {
    #[inline]
    pub(super) fn node(&self, id: Id) -> &Node {
        &self.0[id]
    }

    pub(super) fn has_unknown(&self) -> bool {
        self.0.iter().any(|node| node.kind == NodeKind::Unknown)
    }

    /// Whether values of this node can nest without limit.
    pub(super) fn is_recursive(&self, id: Id) -> bool {
        self.node(id).children.iter().any(|&child| child <= id || self.is_recursive(child))
    }

    /// Checks the subtree at `id`, and returns the number that follows it.
    fn check(&self, id: Id, ancestors: &mut Vec<Id>) -> Option<Id> {
        let node = self.0.get(id).filter(|node| node.is_well_formed())?;
        if ancestors.len() > MAX_TYPE_DEPTH {
            return None;
        }
        ancestors.push(id);
        let mut next = id + 1;
        for child in &node.children {
            if *child == next {
                next = self.check(next, ancestors)?;
            } else if !ancestors.contains(child) {
                return None;
            }
        }
        ancestors.pop();
        Some(next)
    }

    fn show(&self, id: Id, f: &mut Formatter<'_>) -> fmt::Result {
        let Node { kind, label, names, children, .. } = self.node(id);
        let space = if label.is_empty() { "" } else { " " };
        let close = match kind {
            NodeKind::Struct | NodeKind::Enum => write!(f, "{label}{space}{{ ").map(|()| " }"),
            NodeKind::Tuple => write!(f, "{label}(").map(|()| ")"),
            NodeKind::String if !label.is_empty() => return f.write_str(label),
            _ if children.is_empty() => return kind.fmt(f),
            _ => write!(f, "{kind}<").map(|()| ">"),
        }?;
        for (index, &child) in children.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { ", " })?;
            let inner = self.node(child);
            let is_variant_body = inner.label.is_empty() && child > id;
            let (before, after) = match (kind, inner.kind) {
                (NodeKind::Struct, _) => (": ", ""),
                (NodeKind::Enum, NodeKind::Struct) if is_variant_body => (" ", ""),
                (NodeKind::Enum, NodeKind::Tuple) if is_variant_body => ("", ""),
                (NodeKind::Enum, NodeKind::Unit) => {
                    f.write_str(&names[index])?;
                    continue;
                }
                (NodeKind::Enum, _) => ("(", ")"),
                _ => ("", ""),
            };
            write!(f, "{}{before}", names.get(index).map_or("", |name| name))?;
            if child > id {
                self.show(child, f)?;
            } else {
                f.write_str(if inner.label.is_empty() { "..." } else { &inner.label })?;
            }
            f.write_str(after)?;
        }
        f.write_str(close)
    }
}

/// Every walk over a shape relies on this check, for its indexing and to come to an end.
impl TryFrom<Vec<Node>> for RowType {
    type Error = &'static str;

    fn try_from(nodes: Vec<Node>) -> Result<Self, Self::Error> {
        let row_type = Self(nodes);
        let whole = row_type.check(ROOT, &mut Vec::new()) == Some(row_type.0.len());
        whole.then_some(row_type).ok_or("the description of the row type is malformed")
    }
}

impl Display for RowType {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.show(ROOT, f)
    }
}
