//! [`Index`]: pairs that are stored by key, for joins and reductions to look up.
//!
//! An index only routes and sorts its changes, and adds them to its state. The operators that use it get the same
//! changes, and read the state as it was before the step, so any number of them can share it.

use std::fmt;
use std::rc::Rc;

use super::changes::Changes;
use super::graph::Graph;
use super::operator::sort;
use super::route::{Routed, route};
use super::state::StoredState;
use super::values::Data;

/// A collection of pairs that is stored by key. Clones share the state.
///
/// A join's work and memory for a key grow with the number of values that it must pair up.
///
/// ```
/// use timely_persist::{Description, Store, timely};
///
/// let (store, times) = (Store::in_memory()?, Description::between(0, 1));
/// store.shard::<(u32, char), u64>("left")?.append(times.clone(), [((1, 'a'), 0, 1), ((2, 'b'), 0, 1)])?;
/// store.shard::<(u32, char), u64>("right")?.append(times, [((1, 'x'), 0, 1)])?;
/// let job = store.job("pairs")?;
/// timely::execute_directly(move |worker| {
///     let running = job.dataflow(worker, |flow| {
///         let left = flow.read::<(u32, char)>("left").index("left");
///         let right = flow.read::<(u32, char)>("right").index("right");
///         left.clone().join(right.clone()).write("both");
///         left.antijoin(right).write("alone");
///     })?;
///     running.finish(worker)
/// })?;
/// let both = store.shard::<(u32, (char, char)), u64>("both")?;
/// assert_eq!(both.snapshot(&0)?.next().transpose()?, Some(((1, ('a', 'x')), 1)));
/// let alone = store.shard::<(u32, char), u64>("alone")?;
/// assert_eq!(alone.snapshot(&0)?.next().transpose()?, Some(((2, 'b'), 1)));
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[must_use = "an index is of use only to joins"]
pub struct Index<'scope, K, V> {
    pub(super) graph: Rc<Graph<'scope>>,
    pub(super) changes: Routed<'scope, K, V>,
    pub(super) state: Rc<StoredState<K, V>>,
}

impl<'scope, K: Data, V: Data> Changes<'scope, (K, V)> {
    /// Stores the pairs by key, under this name. [`Index`] has an example.
    pub fn index(self, name: &str) -> Index<'scope, K, V> {
        self.graph.name_operator(name);
        self.index_for(name, "index")
    }

    /// The index that an operator of this name and kind keeps of its input.
    pub(super) fn index_for(self, name: &str, kind: &str) -> Index<'scope, K, V> {
        let changes =
            sort(&self.graph, format!("operator `{name}`"), route(&self.graph, self.updates));
        let state = StoredState::new(&self.graph, name, kind);
        state.write(&self.graph, changes.pages.clone());
        Index { graph: self.graph, changes, state }
    }
}

impl<K, V> Clone for Index<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            graph: Rc::clone(&self.graph),
            changes: self.changes.clone(),
            state: Rc::clone(&self.state),
        }
    }
}

impl<K, V> fmt::Debug for Index<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Index").field("job", &self.graph.context.name).finish_non_exhaustive()
    }
}
