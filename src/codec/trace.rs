//! Learns the shape of a type by deserializing it, many times, from made-up values.
//!
//! One pass sees one variant of each enum, and ends at the first value that the type rejects. So
//! each pass is steered to one slot of the shape, and fills whatever lies on the way with samples.
//! A slot that rejects its sample gets the next one in the next pass. When it has rejected them
//! all, the nearest enum, option or collection around it makes another choice. Every repeated pass
//! uses up a sample or finds a recursion, so tracing ends.

use std::collections::HashSet;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::de::DeserializeOwned;

use super::fault::Fault;
use super::probe::{Probe, SAMPLES};
use super::shape::{Id, Kind, MAX_TYPE_DEPTH, Node, ROOT, RowType};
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

/// A node, and the position of one of its children.
type Edge = (Id, usize);
/// The names of a visitor and of its value, by which a type is recognised inside itself.
pub(super) type Identity = [&'static str; 2];

#[derive(Default)]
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

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    /// A slot has no sample to offer.
    Blocked,
    /// Something was learnt, so the same pass will get further.
    Retry,
}

/// What the passes have learnt, and the state of the current one.
#[derive(Default)]
pub(super) struct Search {
    slots: Vec<Slot>,
    /// The way from the row to the slot that this pass is after.
    route: Vec<Edge>,
    /// Whether structs on the route are offered only the wanted field, by name.
    pub(super) by_name: bool,
    verdict: Option<Verdict>,
    refusal: Option<Error>,
}

impl Search {
    /// Lets `read` deserialize the slot `id`, and learns from its failure.
    pub(super) fn visit<T>(
        &mut self,
        id: Id,
        choice: usize,
        depth: usize,
        read: impl FnOnce(Probe<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let toward = self.route.get(depth).filter(|edge| edge.0 == id).map(|edge| edge.1);
        let fills = toward.is_none();
        let slot = &mut self.slots[id];
        if fills && (slot.filling || slot.rejected > SAMPLES.max(slot.node.children.len())) {
            self.verdict.get_or_insert(Verdict::Blocked);
            return Err(Stop);
        }
        let choice = slot.rejected.checked_sub(1).unwrap_or(choice);
        slot.filling = fills;
        let probe = Probe { search: self, id, toward, choice, depth, newtypes: 0 };
        // Some types reject a value by panicking.
        let outcome = catch_unwind(AssertUnwindSafe(|| read(probe))).unwrap_or(Err(Stop));
        let slot = &mut self.slots[id];
        slot.filling = false;
        let to_blame = match self.verdict {
            None => true,
            Some(Verdict::Blocked) => has_choice(slot.node.kind),
            Some(Verdict::Retry) => false,
        };
        if outcome.is_err() && fills && to_blame {
            slot.rejected += 1;
            self.verdict = Some(Verdict::Retry);
        }
        outcome
    }

    /// Notes that slot `id` asked to be a `node` with `arity` children.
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
        if known.kind != Kind::Unknown {
            let why = "Deserialize reads different types here for different values; use an enum";
            return if known.is_like(&node) {
                Ok(())
            } else {
                Err(self.refuse(id, Fault::mismatch(why)))
            };
        }
        let mut names = HashSet::new();
        if let Some(twice) = node.names.iter().find(|name| !names.insert(*name)) {
            let why = format!("two fields or variants are named `{twice}`; rename one");
            return Err(self.refuse(id, Fault::mismatch(why)));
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
    pub(super) fn refuse(&mut self, id: Id, mut why: Fault) -> Stop {
        for (parent, index) in self.route_to(id).into_iter().rev() {
            why = match self.node(parent) {
                Node { kind: Kind::Tuple, .. } => why.in_field(index),
                Node { kind: Kind::Struct | Kind::Enum, names, .. } => why.in_field(&names[index]),
                _ => why,
            };
        }
        self.refusal.get_or_insert(why.into());
        Stop
    }

    pub(super) fn too_large(&mut self, id: Id) -> Stop {
        let why = format!("it has over {MAX_NODES} parts or {MAX_TYPE_DEPTH} levels; simplify it");
        self.refuse(id, Fault::mismatch(why))
    }

    fn route_to(&self, id: Id) -> Vec<Edge> {
        let edges = std::iter::successors(self.slots[id].parent, |edge| self.slots[edge.0].parent);
        let mut route: Vec<_> = edges.collect();
        route.reverse();
        route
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
fn has_choice(kind: Kind) -> bool {
    matches!(kind, Kind::Option | Kind::List | Kind::Set | Kind::Map | Kind::Enum)
}

/// Traces `D`, and makes sample values of it.
pub(super) struct Tracer<D> {
    search: Search,
    rows: PhantomData<fn() -> D>,
}

impl<D: DeserializeOwned> Tracer<D> {
    pub(super) fn new() -> Self {
        let search = Search { slots: vec![Slot::default()], ..Search::default() };
        Self { search, rows: PhantomData }
    }

    /// The shape of `D`, as far as it can be reached.
    pub(super) fn row_type(&mut self) -> Result<RowType> {
        let mut id = ROOT;
        while id < self.search.slots.len() {
            for by_name in [false, true] {
                let slot = &self.search.slots[id];
                if slot.node.kind == Kind::Unknown && !slot.replaced {
                    self.sample(id, 0, by_name)?;
                }
            }
            id += 1;
        }
        let mut nodes = Vec::new();
        self.search.export(ROOT, &mut vec![None; id], &mut nodes);
        RowType::try_from(nodes).map_err(Error::internal)
    }

    /// Offers `check` an empty and a non-empty sample for each variant, option and collection.
    /// Returns whether, for each of those, `check` was able to try at least one.
    pub(super) fn try_samples(&mut self, check: impl Fn(&D) -> Result<bool>) -> Result<bool> {
        let mut all_tried = true;
        for id in ROOT..self.search.slots.len() {
            let parent = self.search.slots[id].parent;
            if parent.is_none_or(|edge| has_choice(self.search.node(edge.0).kind)) {
                let mut tried = false;
                for choice in [0, 1] {
                    if let Some(sample) = self.sample(id, choice, false)? {
                        tried |= check(&sample)?;
                    }
                }
                all_tried &= tried;
            }
        }
        Ok(all_tried)
    }

    /// A value that contains the slot `id`, if one can be made.
    fn sample(&mut self, id: Id, choice: usize, by_name: bool) -> Result<Option<D>> {
        let search = &mut self.search;
        search.route = search.route_to(id);
        search.by_name = by_name;
        loop {
            search.verdict = None;
            let outcome = search.visit(ROOT, choice, 0, |probe| D::deserialize(probe));
            if let Some(refusal) = search.refusal.take() {
                return Err(refusal);
            }
            if search.verdict != Some(Verdict::Retry) {
                return Ok(outcome.ok());
            }
        }
    }
}
