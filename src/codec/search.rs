//! What [tracing](super::trace) has learnt of a type so far, and where the current pass is going.
//!
//! The shape grows as a tree of *slots*, one for each field, variant and element. A slot is unknown
//! until a pass reaches it and the type says what it wants there. A slot that asks for the same
//! type as one of its ancestors is replaced by that ancestor, which is how a recursive type stays
//! finite.
//!
//! When a pass fails, the innermost slot that was making a sample takes the blame, and offers its
//! next sample in the next pass. A slot with no sample left is *blocked*, and passes the blame out
//! to the nearest slot that can do without it.

use std::collections::HashSet;

use super::error::CodecError;
use super::samples::SAMPLES;
use super::shape::{Edge, Id, MAX_TYPE_DEPTH, Node, NodeKind, ROOT, RowType};
use crate::error::{Error, Result};

/// The most fields, variants and elements in a type.
const MAX_NODES: usize = 10_000;

/// Ends a pass. The reason is kept in the [`Search`], where a `Deserialize` cannot lose it.
#[derive(Debug, thiserror::Error)]
#[error("the sample was rejected")]
pub(super) struct Stop;

impl serde::de::Error for Stop {
    fn custom<T: std::fmt::Display>(_: T) -> Self {
        Self
    }
}

/// The names of a visitor and of its value, by which a type is recognised inside itself.
pub(super) type Identity = [&'static str; 2];

#[derive(Clone, Default)]
struct Slot {
    node: Node,
    parent: Option<Edge>,
    identity: Identity,
    /// How many samples were rejected here. While none was, the slot follows its parent's choice.
    rejected: usize,
    /// Whether this pass is inside the slot, making a sample of it.
    filling: bool,
    /// Whether the slot turned out to be one of its ancestors, which took its place.
    replaced: bool,
}

/// Why the current pass stopped early.
#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    /// A slot has no sample to offer.
    Blocked,
    /// Something was learnt, so repeating the pass will get further.
    Retry,
}

/// What the passes have learnt, and the state of the current one.
#[derive(Clone, Default)]
pub(super) struct Search {
    slots: Vec<Slot>,
    /// The way from the row to the slot that this pass is after.
    route: Vec<Edge>,
    /// Whether structs on the route are offered only the wanted field, by name. That gets past an
    /// earlier field that rejects every sample.
    pub(super) by_name: bool,
    /// The field that is left out of its struct, to see whether that has a default.
    pub(super) omitted: Option<Edge>,
    verdict: Option<Verdict>,
    /// Why the type cannot be stored, once that is known.
    refusal: Option<Error>,
}

impl Search {
    pub(super) fn new() -> Self {
        Self { slots: vec![Slot::default()], ..Self::default() }
    }

    /// How many slots have been found so far. Their ids are `0..len`.
    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    /// Whether no pass has yet learnt what slot `id` is.
    pub(super) fn is_unseen(&self, id: Id) -> bool {
        self.node(id).kind == NodeKind::Unknown && !self.slots[id].replaced
    }

    /// Whether slot `id` is the row, or one that a sample of its parent may leave out.
    pub(super) fn needs_own_sample(&self, id: Id) -> bool {
        self.slots[id].parent.is_none_or(|edge| has_choice(self.node(edge.0).kind))
    }

    /// Makes the next passes go to slot `id`.
    pub(super) fn steer_to(&mut self, id: Id, by_name: bool) {
        (self.route, self.by_name) = (self.route_to(id), by_name);
    }

    /// Ends a pass, and says whether repeating it would get further. It fails if the type is refused.
    pub(super) fn end_pass(&mut self) -> Result<bool> {
        let retry = self.verdict.take() == Some(Verdict::Retry);
        self.refusal.take().map_or(Ok(retry), Err)
    }

    /// Enters slot `id`. Gives the child that the pass is steered to, if any, and the sample to offer.
    /// It fails if the slot needs a sample and has none left, or would have to contain itself.
    pub(super) fn enter(
        &mut self,
        id: Id,
        choice: usize,
        depth: usize,
    ) -> Result<(Option<usize>, usize), Stop> {
        let toward = self.route.get(depth).filter(|edge| edge.0 == id).map(|edge| edge.1);
        let fills = toward.is_none();
        let slot = &mut self.slots[id];
        if fills && (slot.filling || slot.rejected > SAMPLES.max(slot.node.children.len())) {
            self.verdict.get_or_insert(Verdict::Blocked);
            return Err(Stop);
        }
        slot.filling = fills;
        Ok((toward, slot.rejected.checked_sub(1).unwrap_or(choice)))
    }

    /// Leaves slot `id`. If its sample was `rejected`, and no slot inside it has taken the blame, the
    /// next pass offers it another.
    pub(super) fn leave(&mut self, id: Id, rejected: bool) {
        let slot = &mut self.slots[id];
        slot.filling = false;
        let to_blame = match self.verdict {
            None => true,
            Some(Verdict::Blocked) => has_choice(slot.node.kind),
            Some(Verdict::Retry) => false,
        };
        if rejected && to_blame {
            slot.rejected += 1;
            self.verdict = Some(Verdict::Retry);
        }
    }

    /// Notes that slot `id` asked to be a `node` with `arity` children. It stops the pass if that
    /// shows a recursion, or a type that must be refused.
    pub(super) fn record(
        &mut self,
        id: Id,
        mut node: Node,
        arity: usize,
        identity: Identity,
    ) -> Result<(), Stop> {
        let route = self.route_to(id);
        if arity > MAX_NODES - self.slots.len() || route.len() > MAX_TYPE_DEPTH {
            return Err(self.too_large(id));
        }
        node.children.extend((self.slots.len()..).take(arity));
        let known = &self.slots[id].node;
        if known.kind != NodeKind::Unknown {
            let why = "Deserialize reads different types here for different values; use an enum";
            let same = known.is_like(&node);
            return if same { Ok(()) } else { Err(self.refuse(id, CodecError::mismatch(why))) };
        }
        let mut names = HashSet::new();
        if let Some(twice) = node.names.iter().find(|name| !names.insert(*name)) {
            let why = format!("two fields or variants are named `{twice}`; rename one");
            return Err(self.refuse(id, CodecError::mismatch(why)));
        }
        let same = |slot: &Slot| slot.identity == identity && slot.node.is_like(&node);
        let ancestor = route.iter().find(|edge| same(&self.slots[edge.0]));
        if let (Some(&(ancestor, _)), Some(&(parent, index))) = (ancestor, route.last()) {
            self.slots[parent].node.children[index] = ancestor;
            self.slots[id].replaced = true;
            self.verdict = Some(Verdict::Retry);
            return Err(Stop);
        }
        self.slots[id].node = node;
        self.slots[id].identity = identity;
        let children = (0..arity).map(|i| Slot { parent: Some((id, i)), ..Slot::default() });
        self.slots.extend(children);
        Ok(())
    }

    pub(super) fn node(&self, id: Id) -> &Node {
        &self.slots[id].node
    }

    /// Gives up on the type, because of what it did in slot `id`.
    pub(super) fn refuse(&mut self, id: Id, mut why: CodecError) -> Stop {
        for (parent, index) in self.route_to(id).into_iter().rev() {
            let Node { kind, names, .. } = self.node(parent);
            if matches!(kind, NodeKind::Tuple | NodeKind::Struct | NodeKind::Enum) {
                why = why.in_field(names, index);
            }
        }
        self.refusal.get_or_insert(why.into());
        Stop
    }

    pub(super) fn too_large(&mut self, id: Id) -> Stop {
        let why = format!("it has over {MAX_NODES} parts or {MAX_TYPE_DEPTH} levels; simplify it");
        self.refuse(id, CodecError::mismatch(why))
    }

    fn route_to(&self, id: Id) -> Vec<Edge> {
        let edges = std::iter::successors(self.slots[id].parent, |edge| self.slots[edge.0].parent);
        let mut route: Vec<_> = edges.collect();
        route.reverse();
        route
    }

    /// The shape that has been learnt.
    pub(super) fn row_type(&self) -> Result<RowType> {
        let mut nodes = Vec::new();
        self.export(ROOT, &mut vec![None; self.len()], &mut nodes);
        RowType::try_from(nodes).map_err(Error::internal)
    }

    /// The slot that is node `number` of the [`row_type`](Self::row_type).
    pub(super) fn slot_of(&self, number: Id) -> Option<Id> {
        let mut numbers = vec![None; self.len()];
        self.export(ROOT, &mut numbers, &mut Vec::new());
        numbers.iter().position(|own| *own == Some(number))
    }

    /// Appends the subtree at `id` in preorder, and returns its number there.
    fn export(&self, id: Id, numbers: &mut [Option<Id>], nodes: &mut Vec<Node>) -> Id {
        if let Some(ancestor) = numbers[id] {
            return ancestor;
        }
        let number = nodes.len();
        numbers[id] = Some(number);
        nodes.push(self.node(id).clone());
        for (index, &child) in self.node(id).children.iter().enumerate() {
            nodes[number].children[index] = self.export(child, numbers, nodes);
        }
        number
    }
}

/// Whether a value of this kind can do without one of its children.
fn has_choice(kind: NodeKind) -> bool {
    use NodeKind::{Enum, List, Map, Option, Set};
    matches!(kind, Option | List | Set | Map | Enum)
}
