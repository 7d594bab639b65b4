//! `sum`, whose state is one row for each key: the total, and how many values are in it.
//!
//! The count tells a total of zero from a key that has no values left. A step adds its changes to the stored
//! row, and emits the old row's retraction and the new row, both to the state and as its result.

use std::rc::Rc;

use num_traits::{CheckedAdd, CheckedMul, CheckedSub, FromPrimitive, Zero};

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
pub trait Summable: Data + Zero + CheckedAdd + CheckedSub + CheckedMul + FromPrimitive {}

#[diagnostic::do_not_recommend]
impl<V: Data + Zero + CheckedAdd + CheckedSub + CheckedMul + FromPrimitive> Summable for V {}

/// A total that is being added to. Only the result must fit, in whichever order the values come.
struct Total<V> {
    sum: V,
    count: isize,
    /// Terms that did not fit when they came, and whether each is to be added.
    postponed: Vec<(V, bool)>,
}

impl<V: Summable> Total<V> {
    /// Gives `None` if the value times its count does not fit.
    fn add(&mut self, value: V, count: isize) -> Option<()> {
        let term = match count.unsigned_abs() {
            times if times == 1 || value.is_zero() => value,
            times => value.checked_mul(&V::from_usize(times)?)?,
        };
        if !self.try_term(&term, count > 0) {
            self.postponed.push((term, count > 0));
        }
        Some(())
    }

    fn try_term(&mut self, term: &V, is_added: bool) -> bool {
        let sum = if is_added { self.sum.checked_add(term) } else { self.sum.checked_sub(term) };
        sum.map(|sum| self.sum = sum).is_some()
    }

    /// The sum and the count, or `None` if the sum does not fit.
    fn finish(mut self) -> Option<(V, isize)> {
        while !self.postponed.is_empty() {
            let mut terms = std::mem::take(&mut self.postponed);
            let waiting = terms.len();
            terms.retain(|(term, is_added)| !self.try_term(term, *is_added));
            self.postponed = Some(terms).filter(|terms| terms.len() < waiting)?;
        }
        Some((self.sum, self.count))
    }
}

impl<'scope, K: Data, V: Summable> Changes<'scope, (K, V)> {
    /// The sum of each key's values, each times its count. A key without values has no row.
    ///
    /// A sum that `V` cannot hold fails the job with [`Overflow`](crate::ErrorKind::Overflow), as does one value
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
                let mut total = Total { sum, count, postponed: Vec::new() };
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
        "{operator}: the sum for the key {key:.200} does not fit in {kind}: sum a wider type"
    ))
}
