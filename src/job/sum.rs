//! `sum`, whose state is one row for each key: the total, and how many values are in it.
//!
//! The count tells a total of zero from a key that has no values left. A step adds its changes to the stored
//! row, and emits the old row's retraction and the new row, both to the state and as its result.

use std::rc::Rc;

use num_traits::{CheckedAdd, CheckedSub, Zero};

use super::changes::Changes;
use super::cursor::KeyCursor;
use super::operator::stepwise;
use super::route::route;
use super::state::StoredState;
use super::values::{Data, count_overflow};
use crate::error::{Result, err};

/// A number that [`sum`](Changes::sum) can add and take away again without a trace: any integer, or a decimal
/// such as `rust_decimal`'s. It comes with the traits of `num-traits`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be summed exactly",
    note = "sum integers or decimals: a float would keep the rounding errors of values that were retracted"
)]
pub trait Summable: Data + Zero + CheckedAdd + CheckedSub {}

#[diagnostic::do_not_recommend]
impl<V: Data + Zero + CheckedAdd + CheckedSub> Summable for V {}

/// `sum` with `term` added or taken away, unless that does not fit. A decimal that runs out of digits is rounded
/// without an error, and a retraction would leave the difference behind. So the result must lead back to both.
fn combine<V: Summable>(sum: &V, term: &V, is_added: bool) -> Option<V> {
    let result = if is_added { sum.checked_add(term)? } else { sum.checked_sub(term)? };
    let (whole, part) = if is_added { (&result, sum) } else { (sum, &result) };
    (whole.checked_sub(term)? == *part && whole.checked_sub(part)? == *term).then_some(result)
}

/// `value` times a count that is not zero, by doubling.
fn multiple<V: Summable>(value: V, times: usize) -> Option<V> {
    (0..times.ilog2()).rev().try_fold(value.clone(), |product, bit| {
        let doubled = combine(&product, &product, true)?;
        if times >> bit & 1 == 1 { combine(&doubled, &value, true) } else { Some(doubled) }
    })
}

/// A total that is being added to. Only the result must fit, in whichever order the values come.
struct Total<V> {
    sum: V,
    count: isize,
    /// Terms that did not fit when they came, and whether each is to be added: those that lower the sum, and
    /// those that raise it.
    postponed: [Vec<(V, bool)>; 2],
}

impl<V: Summable> Total<V> {
    /// Gives `None` if the value times its count does not fit.
    fn add(&mut self, value: V, count: isize) -> Option<()> {
        let (term, is_added) = (multiple(value, count.unsigned_abs())?, count > 0);
        match combine(&self.sum, &term, is_added) {
            Some(sum) => self.sum = sum,
            None => {
                self.postponed[usize::from(is_added == (term > V::zero()))].push((term, is_added))
            }
        }
        Some(())
    }

    /// The sum and the count, or `None` if the sum does not fit.
    fn finish(mut self) -> Option<(V, isize)> {
        while self.postponed.iter().any(|terms| !terms.is_empty()) {
            self.sum = self.postponed.iter_mut().find_map(|terms| {
                let (term, is_added) = terms.last()?;
                combine(&self.sum, term, *is_added).inspect(|_| _ = terms.pop())
            })?;
        }
        Some((self.sum, self.count))
    }
}

impl<'scope, K: Data, V: Summable> Changes<'scope, (K, V)> {
    /// The sum of each key's values, each times its count. A key without values has no row.
    ///
    /// A sum that `V` cannot hold exactly fails the job with [`Overflow`](crate::ErrorKind::Overflow), as does one value
    /// times its count, and nothing of that step commits. The [module](super) has an example.
    pub fn sum(self, name: &str) -> Self {
        let graph = self.graph;
        graph.name_operator(name);
        let (pairs, state) =
            (route(&graph, self.updates), StoredState::<K, (V, isize)>::new(&graph, name, "sum"));
        let (format, totals, what) =
            (pairs.format.clone(), Rc::clone(&state), format!("operator `{name}`"));
        let updates = stepwise(&graph, what.clone(), [pairs.into()], move |step, [changes]| {
            let (mut stored, what) = (totals.cursor(step)?, what.clone());
            let (mut changes, mut found) = (KeyCursor::new(&format.clone()?, changes), Vec::new());
            Ok(Box::new(move |output| {
                let Some(stored_key) = changes.peek()? else { return Ok(false) };
                stored.prepare(&stored_key, &[changes.upcoming()])?;
                stored.read(&stored_key, &mut found)?;
                let (key, old) =
                    (changes.take_key()?, found.drain(..).next().map(|(total, _)| total));
                let (sum, count) = old.clone().unwrap_or_else(|| (V::zero(), 0));
                let mut total = Total { sum, count, postponed: Default::default() };
                let mut fits = true;
                changes.visit(&stored_key, |(value, count)| {
                    fits &= total.add(value, count).is_some();
                    total.count = total.count.checked_add(count).ok_or_else(count_overflow)?;
                    Ok(())
                })?;
                let new = total
                    .finish()
                    .filter(|_| fits)
                    .map_or_else(|| overflow::<V>(&what, &key), Ok)?;
                let new = Some(new).filter(|(sum, count)| *count != 0 || !sum.is_zero());
                if new != old {
                    output.extend(old.map(|total| ((key.clone(), total), -1)));
                    output.extend(new.map(|total| ((key, total), 1)));
                }
                Ok(true)
            }))
        });
        state.write_pairs(&graph, updates.clone());
        Changes { graph, updates }.map(|(key, (sum, _))| (key, sum))
    }
}

fn overflow<V>(operator: &str, key: &impl Data) -> Result<(V, isize)> {
    let (key, kind) = (serde_json::to_string(key).unwrap_or_default(), std::any::type_name::<V>());
    Err(err!(
        Overflow,
        "{operator}: the sum for the key {key:.200} does not fit in {kind}: sum a wider type, or round decimals first"
    ))
}
