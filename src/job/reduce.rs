//! `reduce`, and the two operators that are no more than a reduction: `distinct` and `count`.
//!
//! Only the input is stored. For each key that changed, the logic runs on the old values and on the new, and the
//! difference is emitted. That halves the state, and is right because the logic depends on nothing else.

use std::cell::RefCell;
use std::rc::Rc;

use smallvec::SmallVec;

use super::changes::Changes;
use super::cursor::KeyCursor;
use super::operator::stepwise;
use super::values::{Counted, Data, consolidate, multiply};

impl<'scope, K: Data, V: Data> Changes<'scope, (K, V)> {
    /// Applies `logic` to the values of each key, as differential's `reduce` does.
    ///
    /// It is given a key and its values, which are never none, in the order of `Ord` and with their counts. It
    /// adds the key's results, with their counts. All values of a key are read into memory whenever one changes,
    /// so prefer [`sum`](Self::sum), [`min`](Self::min) or [`max`](Self::max) for keys that have many.
    ///
    /// ```
    /// use timely_persist::job::Changes;
    ///
    /// fn median(scores: Changes<'_, (String, u32)>) -> Changes<'_, (String, u32)> {
    ///     scores.reduce("median", |_, values, output| output.push((*values[values.len() / 2].0, 1)))
    /// }
    /// ```
    pub fn reduce<R: Data>(
        self,
        name: &str,
        logic: impl FnMut(&K, &[(&V, isize)], &mut Vec<(R, isize)>) + 'static,
    ) -> Changes<'scope, (K, R)> {
        self.graph.name_operator(name);
        self.reduce_for(name, "reduce", logic)
    }

    /// A reduction within an operator of this name and kind.
    pub(super) fn reduce_for<R: Data>(
        self,
        name: &str,
        kind: &str,
        logic: impl FnMut(&K, &[(&V, isize)], &mut Vec<(R, isize)>) + 'static,
    ) -> Changes<'scope, (K, R)> {
        let (index, logic) = (self.index_for(name, kind), Rc::new(RefCell::new(logic)));
        let (state, what) = (index.state, format!("operator `{name}`"));
        let updates =
            stepwise(&index.graph, what, [index.changes.into()], move |step, [changes]| {
                let (mut stored, logic) = (state.cursor(step)?, Rc::clone(&logic));
                let mut changes = KeyCursor::new(&state.format.clone()?, changes);
                let (mut values, mut old, mut difference) = (Vec::new(), Vec::new(), Vec::new());
                Ok(Box::new(move |output| {
                    let Some(stored_key) = changes.peek()? else { return Ok(false) };
                    stored.prepare(&stored_key, &[changes.upcoming()])?;
                    let key = changes.take_key()?;
                    let apply = |values: &Counted<V>, results: &mut Counted<R>| {
                        let borrowed: SmallVec<[_; 32]> =
                            values.iter().map(|(value, count)| (value, *count)).collect();
                        if !borrowed.is_empty() {
                            logic.borrow_mut()(&key, &borrowed, results);
                        }
                    };
                    stored.read(&stored_key, &mut values)?;
                    apply(&values, &mut old);
                    changes.read(&stored_key, &mut values)?;
                    consolidate(&mut values)?;
                    apply(&values, &mut difference);
                    values.clear();
                    for (result, count) in old.drain(..) {
                        difference.push((result, multiply(count, -1)?));
                    }
                    consolidate(&mut difference)?;
                    let keys = std::iter::repeat_n(key, difference.len());
                    let results = keys.zip(difference.drain(..));
                    output.extend(results.map(|(key, (result, count))| ((key, result), count)));
                    Ok(true)
                }))
            });
        Changes { graph: index.graph, updates }
    }
}

impl<'scope, D: Data> Changes<'scope, D> {
    /// Each row once, if its count is not zero.
    pub fn distinct(self, name: &str) -> Self {
        self.graph.name_operator(name);
        let once = self
            .map(|row| (row, ()))
            .reduce_for(name, "distinct", |_, _, output| output.push(((), 1)));
        once.map(|(row, ())| row)
    }

    /// Each row once, with its count, if that is not zero. [`Changes`] has an example.
    pub fn count(self, name: &str) -> Changes<'scope, (D, isize)> {
        self.graph.name_operator(name);
        self.map(|row| (row, ()))
            .reduce_for(name, "count", |_, counts, output| output.push((counts[0].1, 1)))
    }
}
