//! `min` and `max`, at a cost that does not grow with the number of a key's values.
//!
//! When the least value is retracted, the next must be found, and the stored order is no help: it is not that of
//! `Ord`. So a key's values are hashed into a million buckets, and each bucket is reduced to its best value.
//! Those go into a thousand buckets, and theirs into one. A change then reads one bucket of each level, which
//! has about a thousand values at most until the key has a billion.
//!
//! A bucket's number is stored as part of its key, so the hash that picks it must never change.

use twox_hash::XxHash3_64;

use super::changes::Changes;
use super::values::{Data, stable_bytes};

/// How many bits of a value's hash pick its bucket, level by level.
const BUCKET_BITS: [u32; 3] = [20, 10, 0];

impl<'scope, K: Data, V: Data> Changes<'scope, (K, V)> {
    /// The least value of each key, by `Ord`, among those with a positive count.
    ///
    /// ```
    /// use timely_persist::job::Changes;
    ///
    /// fn cheapest(offers: Changes<'_, (String, u64)>) -> Changes<'_, (String, u64)> {
    ///     offers.min("cheapest")
    /// }
    /// ```
    pub fn min(self, name: &str) -> Self {
        self.best(name, "min", |values| values.next())
    }

    /// The greatest value of each key, by `Ord`, among those with a positive count.
    pub fn max(self, name: &str) -> Self {
        self.best(name, "max", |values| values.next_back())
    }

    fn best(
        self,
        name: &str,
        kind: &str,
        pick: for<'a> fn(&mut dyn DoubleEndedIterator<Item = &'a V>) -> Option<&'a V>,
    ) -> Self {
        self.graph.name_operator(name);
        BUCKET_BITS.into_iter().fold(self, |pairs, bits| {
            let mut bytes = Vec::new();
            let buckets = pairs.map(move |(key, value)| {
                bytes.clear();
                stable_bytes(&value, &mut bytes);
                (((XxHash3_64::oneshot(&bytes) % (1 << bits)) as u32, key), value)
            });
            let winners = buckets.reduce_for(
                name,
                &format!("{kind} of {bits} bits"),
                move |_, values, output| {
                    let mut present =
                        values.iter().filter(|(_, count)| *count > 0).map(|(value, _)| *value);
                    output.extend(pick(&mut present).map(|best| (best.clone(), 1)));
                },
            );
            winners.map(|((_, key), value)| (key, value))
        })
    }
}
