//! The walk through a shape that packing and unpacking a binary value share.
//!
//! Both move a [`ShapePosition`] down the shape as they move into the value. It counts the depth,
//! so that a recursive type or damaged bytes give an error before they overflow the stack. Below a
//! node that tracing could not see, every position is unknown too, and values describe themselves.

use super::error::{CodecError, Outcome};
use super::shape::{Id, Node, NodeKind, RowType};

/// How deep a value may nest. Writing has the limit of reading, so all that is written can be read.
const MAX_DEPTH: usize = 256;

/// Where in its shape a value is being written or read.
#[derive(Clone, Copy)]
pub(super) struct ShapePosition<'a> {
    row_type: &'a RowType,
    pub(super) node: &'a Node,
    depth: usize,
}

impl<'a> ShapePosition<'a> {
    pub(super) fn new(row_type: &'a RowType, id: Id) -> Self {
        Self { row_type, node: row_type.node(id), depth: 0 }
    }

    pub(super) fn is_unknown(self) -> bool {
        self.node.kind == NodeKind::Unknown
    }

    /// Whether the shape has a `kind` here. Serde does not tell a set from a list.
    pub(super) fn is(self, kind: NodeKind) -> bool {
        self.node.kind == kind || (self.node.kind, kind) == (NodeKind::Set, NodeKind::List)
    }

    /// The position of a field, a variant's contents or an element. It fails if the shape has no
    /// such child, or the value nests too deep.
    pub(super) fn child(self, index: usize) -> Outcome<Self> {
        if self.depth == MAX_DEPTH {
            return Err(CodecError::data(format_args!(
                "a value nests over {MAX_DEPTH} levels deep"
            )));
        }
        let node = match self.node.children.get(index) {
            Some(&child) => self.row_type.node(child),
            None if self.is_unknown() => self.node,
            None => return Err(CodecError::wrong_length(self.node.kind, index + 1, index)),
        };
        Ok(Self { node, depth: self.depth + 1, ..self })
    }
}
