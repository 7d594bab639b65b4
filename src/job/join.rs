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
use super::cursor::{KeyCursor, StoredKey};
use super::index::Index;
use super::operator::stepwise;
use super::state::StateCursor;
use super::turn::Turn;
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

    /// Adds the matches of `values`, and leaves none of those.
    fn of_each(&self, values: &mut Counted<W>, matches: &mut Counted<M>) {
        let values = values.drain(..);
        if let Some(each) = self.each {
            matches.extend(values.map(|(value, count)| (each(value), count)));
        }
    }

    fn of_presence(&self, has_any: bool, count: isize) -> Option<(M, isize)> {
        if has_any { &self.if_any } else { &self.if_none }.clone().map(|found| (found, count))
    }
}

/// All pairs of some left values and some matches, and how many of them have been emitted.
struct Pairs<V, M> {
    left: Counted<V>,
    matches: Counted<M>,
    emitted: usize,
}

impl<V: Clone, M: Clone> Pairs<V, M> {
    fn new() -> Self {
        Self { left: Vec::new(), matches: Vec::new(), emitted: 0 }
    }

    /// Emits the next pairs, `most` at most, and says whether those were the last. It is then empty.
    fn emit<K: Clone>(
        &mut self,
        key: &K,
        most: usize,
        output: &mut Counted<(K, (V, M))>,
    ) -> Result<bool> {
        let (width, all) = (self.matches.len(), self.left.len().saturating_mul(self.matches.len()));
        let end = all.min(self.emitted.saturating_add(most));
        for at in std::mem::replace(&mut self.emitted, end)..end {
            let ((value, count), (found, times)) =
                (&self.left[at / width], &self.matches[at % width]);
            output.push(((key.clone(), (value.clone(), found.clone())), multiply(*count, *times)?));
        }
        if end == all {
            self.left.clear();
            self.matches.clear();
            self.emitted = 0;
        }
        Ok(end == all)
    }
}

/// A join within one step.
struct JoinStep<K, V, W, M> {
    matching: Rc<Matching<W, M>>,
    turn: Rc<Turn>,
    left_changes: KeyCursor<K, V>,
    right_changes: KeyCursor<K, W>,
    left_stored: StateCursor<K, V>,
    right_stored: StateCursor<K, W>,
    /// The key whose pairs are being emitted: left changes × new matches, and stored left × changed matches.
    key: Option<K>,
    of_changes: Pairs<V, M>,
    of_stored: Pairs<V, M>,
    /// Room for a key's right changes and values. Both are empty between keys.
    right: [Counted<W>; 2],
}

impl<K: Data, V: Data, W: Data, M: Clone> JoinStep<K, V, W, M> {
    fn produce(&mut self, output: &mut Counted<(K, (V, M))>) -> Result<bool> {
        if self.key.is_none() {
            self.key = self.next_key()?;
        }
        let Some(key) = &self.key else { return Ok(false) };
        if self.of_changes.emit(key, self.turn.rows(), output)?
            && self.of_stored.emit(key, self.turn.rows(), output)?
        {
            self.key = None;
        }
        Ok(true)
    }

    /// Finds the next key that has changed, and the pairs that it must emit.
    fn next_key(&mut self) -> Result<Option<K>> {
        let Self { matching, left_changes, right_changes, of_changes, of_stored, .. } = self;
        let next = [left_changes.peek()?, right_changes.peek()?];
        let Some(stored_key) = next.into_iter().flatten().reduce(StoredKey::earlier) else {
            return Ok(None);
        };
        let (is_left, is_right) =
            (left_changes.is_at(&stored_key), right_changes.is_at(&stored_key));
        let needs_right = is_left || matching.depends_on_presence();
        if needs_right {
            let upcoming = [left_changes.upcoming(), right_changes.upcoming()];
            let inputs = 1 + usize::from(matching.depends_on_presence());
            self.right_stored.prepare(&stored_key, &upcoming[..inputs])?;
        }
        if is_right {
            self.left_stored.prepare(&stored_key, &[right_changes.upcoming()])?;
        }
        let key = if is_left { left_changes.take_key()? } else { right_changes.take_key()? };
        let [changed, right] = &mut self.right;
        left_changes.read(&stored_key, &mut of_changes.left)?;
        right_changes.read(&stored_key, changed)?;

        if needs_right {
            self.right_stored.read(&stored_key, right)?;
            let had_any = !right.is_empty();
            if is_right {
                right.extend_from_slice(changed);
                consolidate(right)?;
            }
            if had_any == right.is_empty() {
                of_stored.matches.extend(matching.of_presence(had_any, -1));
                of_stored.matches.extend(matching.of_presence(!had_any, 1));
            }
            of_changes.matches.extend(matching.of_presence(!right.is_empty(), 1));
            matching.of_each(right, &mut of_changes.matches);
        }
        matching.of_each(changed, &mut of_stored.matches);
        if !of_stored.matches.is_empty() {
            self.left_stored.read(&stored_key, &mut of_stored.left)?;
        }
        Ok(Some(key))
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
                let mut join = JoinStep {
                    matching: Rc::clone(&matching),
                    left_stored: left.cursor(step)?,
                    right_stored: right.cursor(step)?,
                    left_changes: KeyCursor::new(&left.format.clone()?, ours),
                    right_changes: KeyCursor::new(&right.format.clone()?, theirs),
                    turn: Rc::clone(&left.format.clone()?.turn),
                    key: None,
                    of_changes: Pairs::new(),
                    of_stored: Pairs::new(),
                    right: Default::default(),
                };
                Ok(Box::new(move |output| join.produce(output)))
            });
        Changes { graph: self.graph, updates }
    }
}
