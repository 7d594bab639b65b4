//! `mint_batch_descriptions`: cuts time into batches.

use std::rc::Rc;

use timely::Container;
use timely::dataflow::Stream;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Antichain;
use timely::progress::operate::FrontierInterest;

use super::sink::{Shared, Sink};
use crate::error::Result;
use crate::time::{Description, ShardTime, frontier};

/// Emits a description `[lower, upper)` to every worker each time the frontier of `input` advances.
///
/// One worker mints, chosen by the shard's name. The first description starts at the shard's upper,
/// and each further one where the last ended. When `input` closes, a last one has an empty upper.
/// Only the frontier of `input` matters: pass the second stream of
/// [`split_frontier`](crate::split_frontier), and no data is copied for this operator.
///
/// While [`append_batches`](crate::append_batches) waits for the batches of many descriptions, none is
/// minted, and the next covers all that the frontier passed meanwhile. With `Product` times, an upper
/// leaves later epochs wholly open, even when the input of a loop has closed and its frontier does not.
///
/// The output's frontier is the lower of the next description.
///
/// ```
/// use timely_persist::timely::dataflow::operators::{Input, Inspect};
/// use timely_persist::{PersistOptions, Sink, Store, mint_batch_descriptions, timely};
///
/// let shard = Store::in_memory()?.shard::<u32, u64>("numbers")?;
/// timely::execute_directly(move |worker| {
///     let (mut input, _sink) = worker.dataflow(|scope| {
///         let (input, stream) = scope.new_input::<Vec<()>>();
///         let sink = Sink::new(scope, &shard, PersistOptions::default());
///         mint_batch_descriptions(&sink, stream).inspect(|description| println!("{description:?}"));
///         (input, sink)
///     });
///     input.advance_to(3);
///     worker.step(); // prints the description from 0 to 3
/// });
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub fn mint_batch_descriptions<'scope, T: ShardTime, C: Container>(
    sink: &Sink<T>,
    input: Stream<'scope, T, C>,
) -> Stream<'scope, T, Vec<Description<T>>> {
    let (sink, scope) = (Rc::clone(&sink.shared), input.scope());
    let mut builder = OperatorBuilder::new("mint_batch_descriptions".to_owned(), scope);
    let (mut output, descriptions) = builder.new_output::<Vec<(u64, Description<T>)>>();
    let mut input = builder.new_input_connection(input, Pipeline, []);
    sink.operators.borrow_mut().push(scope.activator_for(builder.operator_info().address));
    let peers = scope.peers() as u64;
    builder.build(move |capabilities| {
        let mut lower = frontier::typed::<T>(&sink.resume());
        // Where the next description can end, if it is not `lower`.
        let mut reached = lower.clone();
        let mut held = CapabilitySet::from(if sink.is_leader { capabilities } else { Vec::new() });
        move |frontiers| {
            input.for_each(|_, _| {});
            if sink.done.get() {
                held = CapabilitySet::new();
            }
            if held.is_empty() || sink.fate.check().is_err() {
                return;
            }
            held.downgrade(lower.iter());
            if lower.is_empty() {
                return;
            }
            let input = frontiers[0].frontier();
            let closed = input.is_empty();
            if !closed && !sink.guard(|| next_upper(&sink, &reached, &input).map(|to| reached = to))
            {
                return;
            }
            // What the input passed during a backlog gets its own description even if it has closed
            // since, because the last one commits only with the user's consent.
            let passed =
                (reached != lower && (closed || !sink.backlogged.get())).then(|| reached.clone());
            for upper in passed.into_iter().chain(closed.then(Antichain::new)) {
                tracing::trace!(shard = sink.core.name, ?lower, ?upper, "minted");
                let description =
                    Description::new(std::mem::replace(&mut lower, upper.clone()), upper);
                output
                    .activate()
                    .give(&held, &mut (0..peers).map(|to| (to, description.clone())).collect());
                held.downgrade(lower.iter());
            }
        }
    });
    deliver(descriptions)
}

/// The frontier after `lower` that the shard can be given when the input is at `input`. An input that
/// is behind `lower`, wholly or in part, is replaying old times.
fn next_upper<T: ShardTime>(
    sink: &Shared<T>,
    lower: &Antichain<T>,
    input: &[T],
) -> Result<Antichain<T>> {
    let time = &sink.layout.time;
    let (lower, input) = (time.erase_frontier(lower)?, time.erase_frontier(input)?);
    Ok(frontier::typed(&time.next_upper(&lower, input, sink.awaited.borrow().as_ref())))
}

/// Sends each description to its worker. Timely's `broadcast` would sort them by their stamps,
/// which for antichains is not the order that they were minted in.
fn deliver<'scope, T: ShardTime>(
    addressed: Stream<'scope, T, Vec<(u64, Description<T>)>>,
) -> Stream<'scope, T, Vec<Description<T>>> {
    let mut builder = OperatorBuilder::new("deliver descriptions".to_owned(), addressed.scope());
    let mut input =
        builder.new_input(addressed, Exchange::new(|(to, _): &(u64, Description<T>)| *to));
    builder.set_notify_for(0, FrontierInterest::Never);
    let (mut output, descriptions) = builder.new_output::<Vec<Description<T>>>();
    builder.build(|_| {
        move |_| {
            let mut session = output.activate();
            input.for_each(|stamp, own| {
                session.give(&stamp, &mut own.drain(..).map(|(_, own)| own).collect())
            });
        }
    });
    descriptions
}
