//! Learns the shape of a type by deserializing it, many times, from made-up values.
//!
//! Serde cannot list what a type contains, but its `Deserialize` asks for each part in turn. One
//! such *pass* sees one variant of each enum, and ends at the first value that the type rejects. So
//! each pass is steered to one *slot* of the shape (a field, a variant or an element), and fills
//! whatever lies on the way with samples.
//!
//! A slot that rejects its sample gets the next one in the next pass. When it has rejected them
//! all, the nearest enum, option or collection around it makes another choice. Every repeated pass
//! uses up a sample or finds a recursion, so tracing ends. A slot that no pass can reach stays
//! unknown, and its values are stored with their own description.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;

use super::probe::visit;
use super::search::Search;
use super::shape::{Edge, Id, ROOT, RowType};
use crate::error::Result;

/// Traces `D`, and makes sample values of it.
pub(super) struct Tracer<D> {
    search: Search,
    rows: PhantomData<fn() -> D>,
}

impl<D: DeserializeOwned> Tracer<D> {
    pub(super) fn new() -> Self {
        Self { search: Search::new(), rows: PhantomData }
    }

    /// The shape of `D`, as far as it can be reached.
    pub(super) fn row_type(&mut self) -> Result<RowType> {
        let mut id = ROOT;
        while id < self.search.len() {
            for by_name in [false, true] {
                if self.search.is_unseen(id) {
                    self.sample(id, 0, by_name)?;
                }
            }
            id += 1;
        }
        self.search.row_type()
    }

    /// Offers `check` an empty and a non-empty sample for each variant, option and collection.
    /// Returns whether, for each of those, `check` was able to try at least one.
    pub(super) fn try_samples(&mut self, check: impl Fn(&D) -> Result<bool>) -> Result<bool> {
        let mut all_tried = true;
        for id in ROOT..self.search.len() {
            if self.search.needs_own_sample(id) {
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

    /// A value that was deserialized without this field of the [`row_type`](Self::row_type), if
    /// `D` allows that.
    pub(super) fn sample_without(&self, (record, index): Edge) -> Option<D> {
        // A refusal uses up the struct's samples, so it must not stay in the search.
        let mut tracer = Self { search: self.search.clone(), rows: PhantomData };
        let slot = tracer.search.slot_of(record)?;
        tracer.search.omitted = Some((slot, index));
        tracer.sample(slot, 0, false).ok()?
    }

    /// A value that contains the slot `id`, if one can be made.
    fn sample(&mut self, id: Id, choice: usize, by_name: bool) -> Result<Option<D>> {
        self.search.steer_to(id, by_name);
        loop {
            let outcome = visit(&mut self.search, ROOT, choice, 0, |probe| D::deserialize(probe));
            if !self.search.end_pass()? {
                return Ok(outcome.ok());
            }
        }
    }
}
