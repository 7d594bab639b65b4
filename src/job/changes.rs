//! [`Changes`], and its operators that need no state.
//!
//! Each of these is linear: applied to a collection's changes, it gives the changes of its result. The
//! operators with state are in files of their own.

use std::fmt;
use std::rc::Rc;

use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::Concat;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::graph::{Graph, Updates};
use super::values::multiply;
use crate::codec::Row;
use crate::error::Result;

/// How a collection of `D` has changed since the job's last commit.
///
/// It is not a differential `Collection`, whose `join` or `count` would see only the changes, and answer wrongly
/// after a restart. Its operators with state take a name, by which they find that state again in the next run.
/// For other operators, such as `iterate`, go through [`collection`](Self::collection).
///
/// Closures must give the same result for the same row, in every run. When you change one, change the job's
/// [`version`](super::Job::version). A closure that panics fails the job with
/// [`Internal`](crate::ErrorKind::Internal), and nothing of that step commits.
///
/// ```
/// use timely_persist::{Description, Store, timely};
///
/// let store = Store::in_memory()?;
/// let lines = [("to be or not to be".to_owned(), 0, 1)];
/// store.shard::<String, u64>("lines")?.append(Description::between(0, 1), lines)?;
/// let job = store.job("words")?;
/// timely::execute_directly(move |worker| {
///     let running = job.dataflow(worker, |flow| {
///         let lines = flow.read::<String>("lines");
///         let words = lines.flat_map(|line| line.split(' ').map(String::from).collect::<Vec<_>>());
///         words.count("count").filter(|(_, count)| *count > 1).map(|(word, _)| word).write("repeated");
///     })?;
///     running.finish(worker)
/// })?;
/// assert_eq!(store.shard::<String, u64>("repeated")?.snapshot(&0)?.count(), 2);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// ```compile_fail
/// fn stock_count(words: timely_persist::job::Changes<'_, String>) {
///     words.count();
/// }
/// ```
#[must_use = "changes have an effect only if they are written"]
pub struct Changes<'scope, D: 'static> {
    pub(super) graph: Rc<Graph<'scope>>,
    pub(super) updates: Updates<'scope, D>,
}

impl<D: Clone + 'static> Clone for Changes<'_, D> {
    fn clone(&self) -> Self {
        Self { graph: Rc::clone(&self.graph), updates: self.updates.clone() }
    }
}

impl<D> fmt::Debug for Changes<'_, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("job", &self.graph.context.name).finish_non_exhaustive()
    }
}

impl<'scope, D: 'static> Changes<'scope, D> {
    /// Replaces each row by what `logic` makes of it.
    pub fn map<E: 'static>(self, mut logic: impl FnMut(D) -> E + 'static) -> Changes<'scope, E> {
        self.flat_map(move |row| Some(logic(row)))
    }

    /// Keeps the rows that `keep` accepts.
    pub fn filter(self, mut keep: impl FnMut(&D) -> bool + 'static) -> Self {
        self.flat_map(move |row| keep(&row).then_some(row))
    }

    /// Replaces each row by any number of rows.
    pub fn flat_map<I: IntoIterator<Item: 'static>>(
        self,
        mut logic: impl FnMut(D) -> I + 'static,
    ) -> Changes<'scope, I::Item> {
        self.linear(move |(row, time, count), output| {
            output.extend(logic(row).into_iter().map(|made| (made, time, count)));
            Ok(())
        })
    }

    /// Gives each row the opposite count.
    pub fn negate(self) -> Self {
        self.linear(|(row, time, count), output| {
            multiply(count, -1).map(|count| output.push((row, time, count)))
        })
    }

    /// The rows of both.
    pub fn concat(self, other: Self) -> Self {
        Self { updates: self.updates.concat(other.updates), graph: self.graph }
    }

    /// Keeps the shard of this name equal to the collection, and creates it if need be. Tuples have the
    /// columns `_0`, `_1` and so on.
    ///
    /// Only the job can then write to the shard. If it has rows already, the job's first commit corrects them.
    /// [`Job::dataflow`](super::Job::dataflow) refuses a shard that an ingest or another job writes.
    pub fn write(self, shard: &str)
    where
        D: Row,
    {
        let _ = self.graph.check(crate::codec::RowCodec::<D>::new());
        self.graph.write_output(shard, self.updates);
    }

    fn linear<E: 'static>(
        self,
        mut logic: impl FnMut((D, u64, isize), &mut Vec<(E, u64, isize)>) -> Result<()> + 'static,
    ) -> Changes<'scope, E> {
        let mut builder = OperatorBuilder::new("Job map".to_owned(), self.graph.scope);
        let mut input = builder.new_input(self.updates, Pipeline);
        let (mut output, updates) = builder.new_output::<Vec<(E, u64, isize)>>();
        let context = Rc::clone(&self.graph.context);
        builder.build(|_| {
            move |_| {
                let mut session = output.activate();
                input.for_each(|time, updates| {
                    let mut made = Vec::with_capacity(updates.len());
                    let apply =
                        || updates.drain(..).try_for_each(|update| logic(update, &mut made));
                    if context.guard("a closure", apply) {
                        session.give(&time, &mut made);
                    }
                });
            }
        });
        // A closure may still fail the step, even if nothing uses its rows.
        Changes { updates: self.graph.await_frontier(updates), graph: self.graph }
    }
}
