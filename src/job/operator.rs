//! What all operators that take part in steps have in common.
//!
//! | Frontier | Means |
//! |---|---|
//! | Inputs | Once they have passed a step, this worker has all changes of its keys in that step |
//! | Output | The time of the step that the operator has not finished, or of the next |
//!
//! An operator sorts its inputs' pages as they come, and spills them if they are many. When they are complete, it
//! computes its output a piece at a time, and lets the operators after it run in between. So a step of any size
//! takes bounded memory. Unlike a sink's or a source's operators, these read the store on the worker's thread:
//! the worker has nothing else to do until the rows are there.

use std::rc::Rc;
use std::sync::Arc;

use timely::dataflow::Stream;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::graph::{Graph, Updates};
use super::route::{KeyedPage, Routed};
use super::step::JobStep;
use super::values::Counted;
use crate::batch::{Layout, Pages, Share, Sorter, page};
use crate::error::Result;

/// Adds the next piece of a step's output, and says whether there may be more.
pub(super) type Producer<D> = Box<dyn FnMut(&mut Counted<D>) -> Result<bool>>;

/// The most bytes of changes whose keys are looked up together.
const LOOKUP_BYTES: usize = 1 << 20;

/// One input of an operator.
pub(super) struct OperatorInput<'scope>(Stream<'scope, u64, Vec<KeyedPage>>, Result<Arc<Layout>>);

impl<'scope, K, V> From<Routed<'scope, K, V>> for OperatorInput<'scope> {
    fn from(Routed { pages, format }: Routed<'scope, K, V>) -> Self {
        Self(pages, format.map(|format| Arc::clone(&format.layout)))
    }
}

/// The pages that one input has brought since the last step.
struct Gathered {
    layout: Result<Arc<Layout>>,
    share: Share,
    sorter: Option<Sorter>,
}

impl Gathered {
    fn push(&mut self, KeyedPage(page): KeyedPage) -> Result<()> {
        match &mut self.sorter {
            Some(sorter) => sorter.push(page),
            none => none.insert(Sorter::new(&self.layout.clone()?, self.share.clone())?).push(page),
        }
    }

    /// The changes, sorted and consolidated. Their pages are large, since a lookup is made for each.
    fn take(&mut self) -> Result<Pages> {
        let Some(sorter) = self.sorter.take() else { return Ok(Box::new(std::iter::empty())) };
        let limit = LOOKUP_BYTES.min(self.share.sizes().working / 8);
        let mut sorted = sorter.finish(Vec::new())?.fuse();
        let mut next = move || {
            let (mut pages, mut bytes) = (Vec::new(), 0);
            while bytes <= limit
                && let Some(page) = sorted.next().transpose()?
            {
                bytes += page::bytes(&page);
                pages.push(page);
            }
            page::concat(&pages)
        };
        Ok(Box::new(std::iter::from_fn(move || next().transpose())))
    }
}

/// Adds an operator that calls `begin` once in each step, with the sorted changes of its inputs, and emits what the
/// result produces. `what` names it in messages.
pub(super) fn stepwise<'scope, D: 'static, const INPUTS: usize>(
    graph: &Graph<'scope>,
    what: String,
    inputs: [OperatorInput<'scope>; INPUTS],
    mut begin: impl FnMut(&JobStep, [Pages; INPUTS]) -> Result<Producer<D>> + 'static,
) -> Updates<'scope, D> {
    let (context, mut builder) =
        (Rc::clone(&graph.context), OperatorBuilder::new(what.clone(), graph.scope));
    let (mut output, updates) = builder.new_output::<Vec<(D, u64, isize)>>();
    // The output follows no input: its frontier is only what this operator holds.
    let mut inputs = inputs.map(|OperatorInput(pages, layout)| {
        let gathered =
            Gathered { layout, share: Share::join(context.options.clone()), sorter: None };
        (builder.new_input_connection(pages, Pipeline, []), gathered)
    });
    let activator = graph.scope.activator_for(builder.operator_info().address);
    context.watch(activator.clone());

    builder.build(move |mut capabilities| {
        let (mut held, mut producer) = (capabilities.pop(), None::<Producer<D>>);
        move |frontiers| {
            for (input, gathered) in &mut inputs {
                input.for_each(|_, pages| {
                    context
                        .guard(&what, || pages.drain(..).try_for_each(|page| gathered.push(page)));
                });
            }
            context.guard(&what, || {
                held.take_if(|_| context.has_ended.get());
                let step = context.step.borrow().clone();
                let Some((held, step)) = held.as_mut().zip(step) else { return Ok(()) };
                if *held.time() > step.time
                    || frontiers.iter().any(|own| own.less_equal(&step.time))
                {
                    return Ok(());
                }
                held.downgrade(&step.time);
                let produce = match &mut producer {
                    Some(produce) => produce,
                    none => {
                        let changes = inputs.iter_mut().map(|(_, gathered)| gathered.take());
                        let changes = changes.collect::<Result<Vec<_>>>()?.try_into();
                        let changes =
                            changes.map_err(|_| crate::Error::internal("an input is missing"))?;
                        none.insert(begin(&step, changes)?)
                    }
                };
                if context.is_congested() {
                    return Ok(());
                }
                let (mut produced, mut pieces, mut has_more) = (Vec::new(), 0, true);
                while has_more && produced.len().max(pieces) < context.turn.rows() {
                    (has_more, pieces) = (produce(&mut produced)?, pieces + 1);
                }
                let mut timed =
                    produced.into_iter().map(|(row, count)| (row, step.time, count)).collect();
                output.activate().give(&*held, &mut timed);
                if has_more {
                    activator.activate();
                } else {
                    producer = None;
                    held.downgrade(&(step.time + 1));
                }
                Ok(())
            });
        }
    });
    graph.await_frontier(updates)
}
