//! The bridge between [`Changes`] and an ordinary differential collection.
//!
//! Differential's operators keep their state in memory, and so need the whole collection again in each run.
//! Both directions therefore store what has passed. On the way out, a run's first step adds the stored contents
//! to the changes. On the way back it takes them away, which leaves what has changed since the last commit.

use std::rc::Rc;

use differential_dataflow::{AsCollection, VecCollection};

use super::changes::Changes;
use super::flow::{Flow, read_runs};
use super::graph::Graph;
use super::operator::stepwise;
use super::route::route;
use super::state::StoredState;
use super::values::Data;

/// The stored contents in a run's first step, and nothing in the others.
fn contents_at_start<'scope, D: Data>(
    graph: &Rc<Graph<'scope>>,
    name: &str,
    state: &Rc<StoredState<D, ()>>,
) -> Changes<'scope, (D, ())> {
    let (context, state) = (Rc::clone(&graph.context), Rc::clone(state));
    let updates = stepwise(graph, format!("operator `{name}`"), [], move |step, []| {
        let (format, (scan, runs)) = (state.format.clone()?, state.scan(step)?);
        read_runs(&context, scan, if step.is_first { runs } else { &[] }, move |page| {
            format.decode(page)
        })
    });
    Changes { graph: Rc::clone(graph), updates }
}

impl<'scope, D: Data> Changes<'scope, D> {
    /// The whole collection, for differential's own operators. Its times are those of the job's steps.
    ///
    /// It is stored under `name`, and read in full by the first step of each run. So this part of a job takes
    /// time to start, and must fit in memory. A panic in it is timely's to handle: it ends the worker, and
    /// nothing of the step commits. [`Flow::changes`] leads back, and has an example.
    pub fn collection(self, name: &str) -> VecCollection<'scope, u64, D> {
        self.graph.name_operator(name);
        let pairs = self.map(|row| (row, ()));
        let state = StoredState::new(&pairs.graph, name, "to a collection");
        state.write_pairs(&pairs.graph, pairs.updates.clone());
        let whole = contents_at_start(&pairs.graph, name, &state).concat(pairs);
        whole.map(|(row, ())| row).updates.as_collection()
    }
}

impl<'scope> Flow<'scope> {
    /// How an ordinary collection differs from what it was at the job's last commit, in this run or an earlier
    /// one. It must be the whole collection, and is stored under `name`.
    ///
    /// ```
    /// use timely_persist::differential_dataflow::operators::Iterate;
    /// use timely_persist::{Description, Store, timely};
    ///
    /// let store = Store::in_memory()?;
    /// let edges = [((1, 2), 0, 1), ((2, 3), 0, 1)];
    /// store.shard::<(u32, u32), u64>("edges")?.append(Description::between(0, 1), edges)?;
    /// let job = store.job("paths")?;
    /// timely::execute_directly(move |worker| {
    ///     let running = job.dataflow(worker, |flow| {
    ///         let edges = flow.read::<(u32, u32)>("edges").collection("edges");
    ///         let paths = edges.clone().iterate(|scope, paths| {
    ///             let edges = edges.enter(scope);
    ///             let longer = paths.map(|(from, to)| (to, from)).join_map(edges.clone(), |_, from, to| (*from, *to));
    ///             longer.concat(edges).distinct()
    ///         });
    ///         flow.changes("paths", paths).write("paths");
    ///     })?;
    ///     running.finish(worker)
    /// })?;
    /// assert_eq!(store.shard::<(u32, u32), u64>("paths")?.snapshot(&0)?.count(), 3);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn changes<D: Data>(
        &self,
        name: &str,
        collection: VecCollection<'scope, u64, D>,
    ) -> Changes<'scope, D> {
        let graph = Rc::clone(&self.graph);
        graph.name_operator(name);
        let state = StoredState::new(&graph, name, "from a collection");
        let whole =
            Changes { graph: Rc::clone(&graph), updates: collection.inner }.map(|row| (row, ()));
        let difference =
            route(&graph, whole.concat(contents_at_start(&graph, name, &state).negate()).updates);
        let format = difference.format.clone();
        let updates = stepwise(
            &graph,
            format!("operator `{name}`"),
            [difference.into()],
            move |_, [mut changes]| {
                let format = format.clone()?;
                Ok(Box::new(move |output| {
                    let Some(page) = changes.next().transpose()? else { return Ok(false) };
                    output.append(&mut format.decode(&page)?);
                    Ok(true)
                }))
            },
        );
        state.write_pairs(&graph, updates.clone());
        Changes { graph, updates }.map(|(row, ())| row)
    }
}
