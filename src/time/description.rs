//! Descriptions.

use serde::{Deserialize, Serialize};
use timely::PartialOrder;
use timely::progress::Antichain;

/// The times `[lower, upper)` that a batch covers: those at or beyond `lower`, and not `upper`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Description<T> {
    lower: Antichain<T>,
    upper: Antichain<T>,
}

impl<T: PartialOrder> Description<T> {
    /// The range between two frontiers.
    pub fn new(lower: Antichain<T>, upper: Antichain<T>) -> Self {
        Self { lower, upper }
    }

    /// The range `[lower, upper)` between two single times.
    pub fn between(lower: T, upper: T) -> Self {
        Self::new(Antichain::from_elem(lower), Antichain::from_elem(upper))
    }

    /// The frontier at which the range starts.
    pub fn lower(&self) -> &Antichain<T> {
        &self.lower
    }

    /// The frontier at which the range ends. It is empty if the range has no end.
    pub fn upper(&self) -> &Antichain<T> {
        &self.upper
    }

    /// Whether `time` is in the range.
    pub fn contains(&self, time: &T) -> bool {
        self.lower.less_equal(time) && !self.upper.less_equal(time)
    }
}

impl<T: PartialEq> PartialEq for Description<T> {
    fn eq(&self, other: &Self) -> bool {
        self.lower == other.lower && self.upper == other.upper
    }
}

impl<T: Eq> Eq for Description<T> {}
