//! [`Flow`], where a job's dataflow starts: it reads what the inputs have gained.

use std::fmt;
use std::rc::Rc;

use timely::dataflow::Scope;

use super::changes::Changes;
use super::context::JobContext;
use super::graph::Graph;
use super::keyed::with_diffs;
use super::operator::{Producer, stepwise};
use super::values::Counted;
use crate::batch::{Page, Scan, SentRun};
use crate::codec::Row;
use crate::dataflow::different_stores;
use crate::error::Result;
use crate::shard::{Arrow, Shard};
use crate::time::Time;

/// What [`Job::dataflow`](super::Job::dataflow) gives its closure. The [module](super) has an example.
pub struct Flow<'scope> {
    pub(super) graph: Rc<Graph<'scope>>,
}

impl<'scope> Flow<'scope> {
    /// The updates of a shard since the job's last commit. The first step reads its present contents.
    ///
    /// `D` reads the columns that it names, and the shard may have or gain others. A shard that is missing, or
    /// that `D` cannot read, is reported by [`Job::dataflow`](super::Job::dataflow). A value that `D` cannot
    /// hold fails its step with [`BadData`](crate::ErrorKind::BadData), until the row is corrected or deleted.
    pub fn read<D: Row>(&self, shard: &str) -> Changes<'scope, D> {
        let (graph, context) = (Rc::clone(&self.graph), Rc::clone(&self.graph.context));
        let readable =
            |input: Shard<Arrow, Time>| input.core.check_readable_as::<D>().map(|()| input.core);
        let input = graph.check(graph.input(shard).and_then(readable));
        let updates = stepwise(&graph, format!("reading shard `{shard}`"), [], move |step, []| {
            let core = input.clone()?;
            let window = step.inputs.get(&core.name).filter(|window| window.shard == core.id);
            let window = window.ok_or_else(different_stores)?;
            if window.runs.is_empty() {
                return Ok(Box::new(|_| Ok(false)));
            }
            let mut state = core.last_seen();
            if state.schema.version() < window.schema {
                state = core.state()?;
            }
            let projection = core.projection::<D>(&state)?;
            let layout = core.layout_of(&state).project(projection.columns().to_vec());
            let (from, to) = (window.from.clone(), window.to.clone());
            let scan = Scan { from, to, ..Scan::all(core.storage(), &layout) };
            let decode =
                move |page: &Page| with_diffs(projection.decode(&layout.rows(page)?)?, page);
            let mut produce = read_runs(&context, scan, &window.runs, decode)
                .map_err(|error| core.blame(error))?;
            Ok(Box::new(move |output| produce(output).map_err(|error| core.blame(error))))
        });
        Changes { graph, updates }
    }

    /// The scope of the dataflow, for making ordinary collections that go into [`changes`](Self::changes).
    pub fn scope(&self) -> Scope<'scope, u64> {
        self.graph.scope
    }
}

/// Produces this worker's part of the net changes in `runs`, a page at a time.
pub(super) fn read_runs<D>(
    context: &JobContext,
    scan: Scan,
    runs: &[SentRun],
    decode: impl Fn(&Page) -> Result<Counted<D>> + 'static,
) -> Result<Producer<D>> {
    // Different shards start on different workers, so that their merges run side by side.
    let first = runs.first().map_or(0, |run| run.0.id.as_u128() as usize % context.peers);
    let own = (context.index + first) % context.peers;
    let mut pages = scan.shared(runs, &context.options, |_| (Some(own), context.peers))?;
    let turn = Rc::clone(&context.turn);
    Ok(Box::new(move |output| {
        let Some(page) = pages.next().transpose()? else { return Ok(false) };
        turn.note(&page);
        output.append(&mut decode(&page)?);
        Ok(true)
    }))
}

impl fmt::Debug for Flow<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flow").field("job", &self.graph.context.name).finish_non_exhaustive()
    }
}
