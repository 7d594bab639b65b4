//! Whether stored rows can be read as another type.
//!
//! A program may change its row type between runs. When it opens a shard, the shape that it wants
//! is compared with the stored one, column by column, and the worst column decides. A change is
//! allowed only if every stored row can be read as the new type without being rewritten: fields may
//! move, numbers widen, and fields become or be added as an `Option`.

use std::collections::HashSet;

use super::layout::{has_columns, is_flattened};
use super::shape::{Id, Node, NodeKind, ROOT, RowType};

/// How a wanted row type relates to the stored one, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TypeMatch {
    /// The same columns, by name. Their order may differ.
    Same,
    /// Every stored column is wanted, perhaps as a wider number or as nullable. Every other wanted
    /// column is nullable.
    Extends,
    /// Anything else.
    Different,
}

impl RowType {
    /// How `wanted` relates to this, the stored type.
    ///
    /// Only whole columns may move, widen or be added. Inside a column nothing may change.
    pub(crate) fn compare(&self, wanted: &RowType) -> TypeMatch {
        let types = Types { stored: self, wanted };
        if types.are_same(ROOT, ROOT) {
            TypeMatch::Same
        } else if has_columns(self, ROOT) {
            types.compare(ROOT, ROOT)
        } else {
            TypeMatch::Different
        }
    }
}

impl RowType {
    /// Whether values that were packed as node `id` mean the same as `other`'s node `other_id`. Either
    /// may have more variants at the end of an enum.
    pub(super) fn packs_like(&self, id: Id, other: &RowType, other_id: Id) -> bool {
        let agree = |old: &Node, new: &Node| {
            let are_enums = old.kind == NodeKind::Enum && new.kind == NodeKind::Enum;
            old.is_like(new) || (are_enums && old.names.iter().zip(&new.names).all(|(a, b)| a == b))
        };
        Types { stored: self, wanted: other }.all_pairs(id, other_id, agree)
    }
}

/// The two shapes that are being compared. The methods take one node of each.
struct Types<'a> {
    stored: &'a RowType,
    wanted: &'a RowType,
}

impl Types<'_> {
    fn compare(&self, stored: Id, wanted: Id) -> TypeMatch {
        if !is_flattened(self.stored, stored) || !is_flattened(self.wanted, wanted) {
            return self.compare_column(stored, wanted);
        }
        let (old, new) = (self.stored.node(stored), self.wanted.node(wanted));
        let field = |(&stored, &wanted)| self.compare(stored, wanted);
        if old.is_like(new) {
            return old
                .children
                .iter()
                .zip(&new.children)
                .map(field)
                .max()
                .unwrap_or(TypeMatch::Same);
        }
        let keeps_fields = old.names.iter().all(|name| new.names.contains(name));
        if old.kind != NodeKind::Struct || new.kind != NodeKind::Struct || !keeps_fields {
            return TypeMatch::Different;
        }
        let fits = new.names.iter().zip(&new.children).map(|(name, child)| {
            match old.names.iter().position(|known| known == name) {
                Some(index) => field((&old.children[index], child)),
                None if self.wanted.node(*child).kind == NodeKind::Option => TypeMatch::Extends,
                None => TypeMatch::Different,
            }
        });
        fits.max().unwrap_or(TypeMatch::Same)
    }

    fn compare_column(&self, stored: Id, wanted: Id) -> TypeMatch {
        if self.are_same(stored, wanted) {
            return TypeMatch::Same;
        }
        let (old, new) = (self.stored.node(stored), self.wanted.node(wanted));
        let (stored, wanted) = match (old.kind, new.kind) {
            (NodeKind::Option, NodeKind::Option) => (old.children[0], new.children[0]),
            // These have no one column that could become nullable.
            (NodeKind::Unit, _) => return TypeMatch::Different,
            _ if is_flattened(self.stored, stored) => return TypeMatch::Different,
            (_, NodeKind::Option) => (stored, new.children[0]),
            _ => (stored, wanted),
        };
        let widened = widens(self.stored.node(stored).kind, self.wanted.node(wanted).kind);
        if widened || self.are_same(stored, wanted) {
            TypeMatch::Extends
        } else {
            TypeMatch::Different
        }
    }

    /// Whether no path down from the two nodes finds a difference.
    fn are_same(&self, stored: Id, wanted: Id) -> bool {
        self.all_pairs(stored, wanted, Node::is_like)
    }

    /// Whether the two nodes `agree`, and so do all below them, paired by position.
    fn all_pairs(&self, stored: Id, wanted: Id, agree: impl Fn(&Node, &Node) -> bool) -> bool {
        let mut seen = HashSet::new();
        let mut pending = vec![(stored, wanted)];
        while let Some(pair) = pending.pop() {
            let (old, new) = (self.stored.node(pair.0), self.wanted.node(pair.1));
            if !agree(old, new) {
                return false;
            }
            if seen.insert(pair) {
                pending.extend(old.children.iter().copied().zip(new.children.iter().copied()));
            }
        }
        true
    }
}

/// Whether a cast between the two Arrow columns keeps every value.
fn widens(from: NodeKind, to: NodeKind) -> bool {
    use NodeKind::{F32, F64, I8, I16, I32, I64, U8, U16, U32, U64};
    matches!(
        (from, to),
        (I8, I16 | I32 | I64)
            | (I16, I32 | I64)
            | (I32, I64)
            | (U8, U16 | U32 | U64 | I16 | I32 | I64)
            | (U16, U32 | U64 | I32 | I64)
            | (U32, U64 | I64)
            | (F32, F64)
    )
}
