//! Joins of two indexes.
//!
//! For each key, a join pairs the left values with the *matches* that the right values give. In an inner join
//! those are the right values themselves. The other kinds also depend on whether there are any. So a step emits
//!
//! ```text
//! left changes × new matches  +  stored left × (new matches − old matches)
//! ```
//!
//! and never pairs stored values with stored values. A side's state is read only for keys that need it.

use std::rc::Rc;

use super::changes::Changes;
use super::cursor::KeyCursor;
use super::index::Index;
use super::operator::{TURN, stepwise};
use super::values::{Counted, Data, consolidate, multiply};
use crate::error::Result;

/// What the right values of a key give the left ones to pair with.
struct Matching<W, M> {
    /// A match for each right value.
    each: Option<fn(W) -> M>,
    /// One match if there is any right value, and one if there is none.
    if_any: Option<M>,
    if_none: Option<M>,
}

impl<W, M: Clone> Matching<W, M> {
    fn depends_on_presence(&self) -> bool {
        self.if_any.is_some() || self.if_none.is_some()
    }

    fn of_each(&self, values: Counted<W>) -> Counted<M> {
        let Some(each) = self.each else { return Vec::new() };
        values.into_iter().map(|(value, count)| (each(value), count)).collect()
    }

    fn of_presence(&self, has_any: bool, count: isize) -> Option<(M, isize)> {
        if has_any { &self.if_any } else { &self.if_none }.clone().map(|found| (found, count))
    }
}

/// All pairs of some left values and some matches, and how many of them have been emitted.
struct Pairs<K, V, M> {
    key: K,
    left: Counted<V>,
    matches: Counted<M>,
    emitted: usize,
}

/// A join within one step.
struct JoinStep<K, V, W, M> {
    matching: Rc<Matching<W, M>>,
    left_changes: KeyCursor<K, V>,
    right_changes: KeyCursor<K, W>,
    left_stored: KeyCursor<K, V>,
    right_stored: KeyCursor<K, W>,
    pending: Vec<Pairs<K, V, M>>,
}

impl<K: Data, V: Data, W: Data, M: Clone> JoinStep<K, V, W, M> {
    fn produce(&mut self, output: &mut Counted<(K, (V, M))>) -> Result<bool> {
        let Some(pairs) = self.pending.last_mut() else { return self.next_key() };
        let (width, all) =
            (pairs.matches.len(), pairs.left.len().saturating_mul(pairs.matches.len()));
        let end = all.min(pairs.emitted.saturating_add(TURN));
        for at in std::mem::replace(&mut pairs.emitted, end)..end {
            let ((value, count), (found, times)) =
                (&pairs.left[at / width], &pairs.matches[at % width]);
            output.push((
                (pairs.key.clone(), (value.clone(), found.clone())),
                multiply(*count, *times)?,
            ));
        }
        self.pending.pop_if(|_| end == all);
        Ok(true)
    }

    /// Finds what the next key that has changed must emit. Says whether there was one.
    fn next_key(&mut self) -> Result<bool> {
        let next = [self.left_changes.peek()?, self.right_changes.peek()?];
        let Some(bytes) = next.into_iter().flatten().min().map(<[u8]>::to_vec) else {
            return Ok(false);
        };
        let (matching, mut key) = (&self.matching, None);
        let left_changes = self.left_changes.values(&bytes, &mut key)?;
        let right_changes = self.right_changes.values(&bytes, &mut key)?;

        let mut right = Vec::new();
        let mut changed_matches = matching.of_each(right_changes.clone());
        if !left_changes.is_empty() || matching.depends_on_presence() {
            right = self.right_stored.values(&bytes, &mut key)?;
            let had_any = !right.is_empty();
            if !right_changes.is_empty() {
                right.extend(right_changes);
                consolidate(&mut right)?;
            }
            if had_any == right.is_empty() {
                changed_matches.extend(matching.of_presence(had_any, -1));
                changed_matches.extend(matching.of_presence(!had_any, 1));
            }
        }
        let left_stored = match changed_matches.is_empty() {
            true => Vec::new(),
            false => self.left_stored.values(&bytes, &mut key)?,
        };
        let presence = matching.of_presence(!right.is_empty(), 1);
        let mut new_matches = matching.of_each(right);
        new_matches.extend(presence);

        for (left, matches) in [(left_changes, new_matches), (left_stored, changed_matches)] {
            let key = key.as_ref().filter(|_| !left.is_empty() && !matches.is_empty());
            self.pending.extend(key.cloned().map(|key| Pairs { key, left, matches, emitted: 0 }));
        }
        Ok(true)
    }
}

impl<'scope, K: Data, V: Data> Index<'scope, K, V> {
    /// Each pair of a value here and a value of `other` with the same key. [`Index`] has an example.
    pub fn join<W: Data>(self, other: Index<'scope, K, W>) -> Changes<'scope, (K, (V, W))> {
        self.pair(other, Matching { each: Some(|value| value), if_any: None, if_none: None })
    }

    /// Like [`join`](Self::join), and also each value here whose key `other` lacks, with `None`.
    pub fn left_join<W: Data>(
        self,
        other: Index<'scope, K, W>,
    ) -> Changes<'scope, (K, (V, Option<W>))> {
        self.pair(other, Matching { each: Some(Some), if_any: None, if_none: Some(None) })
    }

    /// The pairs whose key `other` has. Their counts stay, however many values it has for the key.
    pub fn semijoin<W: Data>(self, other: Index<'scope, K, W>) -> Changes<'scope, (K, V)> {
        let kept = self.pair(other, Matching { each: None, if_any: Some(()), if_none: None });
        kept.map(|(key, (value, ()))| (key, value))
    }

    /// The pairs whose key `other` lacks.
    pub fn antijoin<W: Data>(self, other: Index<'scope, K, W>) -> Changes<'scope, (K, V)> {
        let kept = self.pair(other, Matching { each: None, if_any: None, if_none: Some(()) });
        kept.map(|(key, (value, ()))| (key, value))
    }

    fn pair<W: Data, M: Clone + 'static>(
        self,
        other: Index<'scope, K, W>,
        matching: Matching<W, M>,
    ) -> Changes<'scope, (K, (V, M))> {
        let (left, right, matching) = (self.state, other.state, Rc::new(matching));
        let inputs = [self.changes.into(), other.changes.into()];
        let updates =
            stepwise(&self.graph, "a join".to_owned(), inputs, move |step, [ours, theirs]| {
                let right_keys =
                    &[&ours, &theirs][..1 + usize::from(matching.depends_on_presence())];
                let mut join = JoinStep {
                    matching: Rc::clone(&matching),
                    left_stored: left.lookup(step, &[&theirs])?,
                    right_stored: right.lookup(step, right_keys)?,
                    left_changes: KeyCursor::new(&left.format.clone()?, ours.pages),
                    right_changes: KeyCursor::new(&right.format.clone()?, theirs.pages),
                    pending: Vec::new(),
                };
                Ok(Box::new(move |output| join.produce(output)))
            });
        Changes { graph: self.graph, updates }
    }
}
