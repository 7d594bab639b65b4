//! What all operators that take part in steps have in common.
//!
//! | Frontier | Means |
//! |---|---|
//! | Inputs | Once they have passed a step, this worker has all changes of its keys in that step |
//! | Output | The time of the step that the operator has not finished, or of the next |
//!
//! An operator keeps its inputs' pages as they come, and spills them if they are many. It sorts them, unless an index
//! has. When they are complete, it
//! computes its output a piece at a time, and lets the operators after it run in between. So a step of any size
//! takes bounded memory. Unlike a sink's or a source's operators, these read the store on the worker's thread:
//! the worker has nothing else to do until the rows are there.

use std::rc::Rc;
use std::sync::Arc;

use timely::dataflow::Stream;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::operators::vec::Map;

use super::graph::{Graph, Updates};
use super::route::{KeyedPage, Routed};
use super::step::JobStep;
use super::turn::Turn;
use super::values::Counted;
use crate::batch::{BufferOptions, Layout, Pages, Share, Sorter, Spool, page};
use crate::error::Result;

/// Adds the next piece of a step's output, and says whether there may be more.
pub(super) type Producer<D> = Box<dyn FnMut(&mut Counted<D>) -> Result<bool>>;

/// The most bytes of changes whose keys are looked up together.
const LOOKUP_BYTES: usize = 1 << 20;

/// The pages that one input has brought since the last step.
enum GatheredPages {
    Unsorted(Box<Sorter>),
    Sorted(Box<(Spool, Share)>),
}

/// One input of an operator.
pub(super) struct OperatorInput<'scope>(Stream<'scope, u64, Vec<KeyedPage>>, InputBuffer);

impl<'scope, K, V> From<Routed<'scope, K, V>> for OperatorInput<'scope> {
    fn from(Routed { pages, format, is_sorted }: Routed<'scope, K, V>) -> Self {
        let layout = format.map(|format| Arc::clone(&format.layout));
        Self(pages, InputBuffer { layout, is_sorted, pages: None })
    }
}

/// It takes a share of the budget only while it has pages.
struct InputBuffer {
    layout: Result<Arc<Layout>>,
    is_sorted: bool,
    pages: Option<GatheredPages>,
}

impl InputBuffer {
    fn push(&mut self, KeyedPage(page): KeyedPage, options: &BufferOptions) -> Result<()> {
        let pages = match &mut self.pages {
            Some(pages) => pages,
            none => {
                let share = Share::join(options.clone());
                none.insert(match self.is_sorted {
                    true => GatheredPages::Sorted(Box::new((Spool::new(&share), share))),
                    false => GatheredPages::Unsorted(Box::new(Sorter::new(
                        &self.layout.clone()?,
                        share,
                    )?)),
                })
            }
        };
        match pages {
            GatheredPages::Unsorted(sorter) => sorter.push(page),
            GatheredPages::Sorted(spooled) => spooled.0.push(page),
        }
    }

    /// The changes, sorted and consolidated. Their pages are large, since a lookup is made for each.
    fn take(&mut self) -> Result<Pages> {
        let sorter = match self.pages.take() {
            None => return Ok(Box::new(std::iter::empty())),
            Some(GatheredPages::Sorted(spooled)) => {
                let (spool, share) = *spooled;
                return Ok(Box::new(spool.into_pages().inspect(move |_| _ = &share)));
            }
            Some(GatheredPages::Unsorted(sorter)) => sorter,
        };
        let limit = LOOKUP_BYTES.min(sorter.share.sizes().working / 8);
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

/// Sorts each step's pairs once, for a state and all operators that use it. `what` names them in messages.
pub(super) fn sort<'scope, K, V>(
    graph: &Graph<'scope>,
    what: String,
    pairs: Routed<'scope, K, V>,
) -> Routed<'scope, K, V> {
    let (format, turn) = (pairs.format.clone(), |_: &Turn| 1);
    let sorted = in_turns(graph, what, [pairs.into()], turn, |_, [mut pages]| {
        Ok(Box::new(move |output| {
            let page = pages.next().transpose()?;
            Ok(page.map(|page| output.push((KeyedPage(page), 1))).is_some())
        }))
    });
    Routed { pages: sorted.map(|(page, _, _)| page), format, is_sorted: true }
}

/// Adds an operator that calls `begin` once in each step, with the sorted changes of its inputs, and emits what the
/// result produces. `what` names it in messages.
pub(super) fn stepwise<'scope, D: 'static, const INPUTS: usize>(
    graph: &Graph<'scope>,
    what: String,
    inputs: [OperatorInput<'scope>; INPUTS],
    begin: impl FnMut(&JobStep, [Pages; INPUTS]) -> Result<Producer<D>> + 'static,
) -> Updates<'scope, D> {
    in_turns(graph, what, inputs, Turn::rows, begin)
}

/// [`stepwise`], with as many pieces or results to a turn as `turn` says.
fn in_turns<'scope, D: 'static, const INPUTS: usize>(
    graph: &Graph<'scope>,
    what: String,
    inputs: [OperatorInput<'scope>; INPUTS],
    turn: fn(&Turn) -> usize,
    mut begin: impl FnMut(&JobStep, [Pages; INPUTS]) -> Result<Producer<D>> + 'static,
) -> Updates<'scope, D> {
    let (context, mut builder) =
        (Rc::clone(&graph.context), OperatorBuilder::new(what.clone(), graph.scope));
    let (mut output, updates) = builder.new_output::<Vec<(D, u64, isize)>>();
    // The output follows no input: its frontier is only what this operator holds.
    let mut inputs = inputs.map(|OperatorInput(pages, gathered)| {
        (builder.new_input_connection(pages, Pipeline, []), gathered)
    });
    let activator = graph.scope.activator_for(builder.operator_info().address);
    context.watch(activator.clone());

    builder.build(move |mut capabilities| {
        let (mut held, mut producer) = (capabilities.pop(), None::<Producer<D>>);
        move |frontiers| {
            for (input, gathered) in &mut inputs {
                input.for_each(|_, pages| {
                    context.guard(&what, || {
                        pages.drain(..).try_for_each(|page| gathered.push(page, &context.options))
                    });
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
                while has_more && produced.len().max(pieces) < turn(&context.turn) {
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
