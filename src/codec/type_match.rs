//! Whether stored rows can be read as another type.
//!
//! A program may change its row type between runs. When it opens a shard, the shape that it wants
//! is compared with the stored one, column by column, and the worst column decides. A change is
//! allowed only if every stored row can be read as the new type without being rewritten, and would be
//! written as it is stored, so that a retraction finds it. Columns may move and numbers widen. Fields
//! may become an `Option`, or be added as one or with a default. Enums may gain variants.
//!
//! A [packed](super::pack) value has no names in it, so there an enum can only gain variants at its
//! end, and nothing else can change.

use std::collections::HashSet;

use super::layout::{NodeLayout, RowLayout};
use super::shape::{Edge, Id, Name, Node, NodeKind, ROOT, RowType};

/// How a wanted row type relates to the stored one, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum TypeMatch {
    /// The same columns, by name. Their order may differ.
    Same,
    /// Every stored value is one of the wanted type, once new fields have their defaults.
    Extends,
    /// Anything else.
    Different,
}

impl RowType {
    /// How `wanted` relates to this, the stored type, if none of its fields has a default.
    pub(crate) fn compare(&self, wanted: &RowType) -> TypeMatch {
        match self.compare_with_defaults(wanted) {
            (found, needed) if needed.is_empty() => found,
            _ => TypeMatch::Different,
        }
    }

    /// How `wanted` relates to this, and which of its fields need a default for that.
    pub(super) fn compare_with_defaults(&self, wanted: &RowType) -> (TypeMatch, Vec<Edge>) {
        let (types, mut needed) = (Types { stored: self, wanted }, Vec::new());
        if types.are_same(ROOT, ROOT) {
            return (TypeMatch::Same, needed);
        }
        let found = match (RowLayout::new(self.clone()), RowLayout::new(wanted.clone())) {
            (Ok(old), Ok(new)) => types.compare((&old.root, ROOT), (&new.root, ROOT), &mut needed),
            _ => TypeMatch::Different,
        };
        (found, needed)
    }

    /// Whether values that were packed as node `id` mean the same as `other`'s node `other_id`. Either
    /// may have more variants at the end of an enum.
    pub(super) fn packs_like(&self, id: Id, other: &RowType, other_id: Id) -> bool {
        let agree =
            |a: &Node, b: &Node| a.is_like(b) || gains_variants(a, b) || gains_variants(b, a);
        Types { stored: self, wanted: other }.all_pairs(id, other_id, agree)
    }
}

/// The two shapes that are being compared. The methods take one node of each.
struct Types<'a> {
    stored: &'a RowType,
    wanted: &'a RowType,
}

/// A node, and how it is stored.
type Placed<'a> = (&'a NodeLayout, Id);

impl Types<'_> {
    /// Adds the new fields that are no `Option` to `needed`.
    fn compare(&self, stored: Placed<'_>, wanted: Placed<'_>, needed: &mut Vec<Edge>) -> TypeMatch {
        use NodeLayout::{Flat, List, Nested, Optional, Packed, Scalar, Unit, Variant};
        let (old, new) = (self.stored.node(stored.1), self.wanted.node(wanted.1));
        let extends = |holds| if holds { TypeMatch::Extends } else { TypeMatch::Different };
        match (stored.0, wanted.0) {
            _ if self.are_same(stored.1, wanted.1) => TypeMatch::Same,
            (Flat(_, a), Flat(_, b)) => self.compare_fields((a, stored.1), (b, wanted.1), needed),
            (Nested(_, _, a), Nested(_, _, b)) if keeps_order(&old.names, &new.names) => {
                self.compare_fields((a, stored.1), (b, wanted.1), needed)
            }
            (Optional(a), Optional(b)) | (List(_, a), List(_, b)) => {
                self.compare((a, old.children[0]), (b, new.children[0]), needed)
            }
            // These have no one column that could become nullable.
            (Unit | Flat(..), _) => TypeMatch::Different,
            (_, Optional(inner)) => {
                self.compare(stored, (inner, new.children[0]), needed).max(TypeMatch::Extends)
            }
            (Scalar(from), Scalar(to)) => extends(widens(*from, *to)),
            (Variant(_), Variant(_)) => extends(keeps_order(&old.names, &new.names)),
            (Packed(_), Packed(_)) => extends(self.all_pairs(stored.1, wanted.1, |old, new| {
                old.is_like(new) || gains_variants(old, new)
            })),
            _ => TypeMatch::Different,
        }
    }

    fn compare_fields(
        &self,
        (old_fields, stored): (&[NodeLayout], Id),
        (new_fields, wanted): (&[NodeLayout], Id),
        needed: &mut Vec<Edge>,
    ) -> TypeMatch {
        let (old, new) = (self.stored.node(stored), self.wanted.node(wanted));
        let are_structs = old.kind == NodeKind::Struct && new.kind == NodeKind::Struct;
        if !(old.is_like(new)
            || are_structs && old.names.iter().all(|name| new.names.contains(name)))
        {
            return TypeMatch::Different;
        }
        let fields =
            new_fields.iter().zip(&new.children).enumerate().map(|(index, (layout, &child))| {
                let known = match new.names.get(index) {
                    Some(name) => old.names.iter().position(|known| known == name),
                    None => Some(index),
                };
                let Some(known) = known else {
                    needed.extend(
                        (!matches!(layout, NodeLayout::Optional(_))).then_some((wanted, index)),
                    );
                    return TypeMatch::Extends;
                };
                self.compare((&old_fields[known], old.children[known]), (layout, child), needed)
            });
        fields.max().unwrap_or(TypeMatch::Same)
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

/// Whether `new` has all of the `old` names, in their order.
fn keeps_order(old: &[Name], new: &[Name]) -> bool {
    let mut rest = new.iter();
    old.iter().all(|name| rest.any(|other| other == name))
}

/// Whether `new` is the enum `old`, with any further variants at its end.
fn gains_variants(old: &Node, new: &Node) -> bool {
    old.kind == NodeKind::Enum && new.kind == NodeKind::Enum && new.names.starts_with(&old.names)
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
