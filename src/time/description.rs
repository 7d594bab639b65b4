//! The range of times that a batch covers.
//!
//! A shard grows by descriptions that follow on each other: an append commits only if its lower is
//! the shard's upper, and its upper then becomes the shard's. So each time is written exactly once.

use serde::{Deserialize, Serialize};
use timely::PartialOrder;
use timely::progress::Antichain;

/// The times `[lower, upper)` that a batch covers: those at or beyond `lower`, and not at or beyond
/// `upper`.
///
/// ```
/// use timely_persist::{Description, ErrorKind, Store};
///
/// let description = Description::between(0, 2);
/// assert!(description.contains(&1) && !description.contains(&2));
///
/// let shard = Store::in_memory()?.shard::<String, u64>("words")?;
/// let mut builder = shard.batch(description)?;
/// builder.add(&"early".to_owned(), 1, 1)?;
/// let refused = builder.add(&"late".to_owned(), 2, 1).unwrap_err();
/// assert_eq!(refused.kind(), ErrorKind::InvalidInput);
///
/// let backwards = shard.batch(Description::between(2, 0)).unwrap_err();
/// assert_eq!(backwards.kind(), ErrorKind::InvalidInput);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// Making a description checks nothing. A shard refuses one whose upper is before its lower, and a
/// batch refuses an update outside of its description, both with
/// [`InvalidInput`](crate::ErrorKind::InvalidInput).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description<T> {
    lower: Antichain<T>,
    upper: Antichain<T>,
}

impl<T: PartialOrder> Description<T> {
    /// The range between two frontiers. Appending one with an empty `upper` seals the shard.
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
