//! `mint_batch_descriptions`: cuts time into the spans that are committed.
//!
//! All workers must agree where one batch ends and the next begins, but each sees the input's
//! frontier move in steps of its own. So one worker, the leader, decides for all.
//!
//! | Frontier | Means |
//! |---|---|
//! | Input | No update can come any more at a time before it |
//! | Output | The lower of the next description. A description is sent at its own lower |
//!
//! Descriptions are contiguous from the shard's upper, and each ends where the input's frontier has
//! been. So each time is in exactly one, and all of its updates exist by the time it is minted.

use std::rc::Rc;

use timely::Container;
use timely::dataflow::Stream;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Antichain;
use timely::progress::operate::FrontierInterest;

use super::handle::Sink;
use super::state::SinkState;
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
    let (sink, scope) = (Rc::clone(&sink.state), input.scope());
    let mut builder = OperatorBuilder::new("mint_batch_descriptions".to_owned(), scope);
    let (mut output, descriptions) = builder.new_output::<Vec<(u64, Description<T>)>>();
    // The output does not follow the input: its frontier is only what this operator holds.
    let mut input = builder.new_input_connection(input, Pipeline, []);
    sink.gate.watch(scope.activator_for(builder.operator_info().address));
    let (is_leader, peers) = (scope.index() == sink.leader, scope.peers() as u64);

    builder.build(move |capabilities| {
        let mut held = CapabilitySet::from(if is_leader { capabilities } else { Vec::new() });
        let mut minter = Minter::new(&sink);
        move |frontiers| {
            input.for_each(|_, _| {});
            if sink.gate.is_done() {
                held = CapabilitySet::new();
            }
            if held.is_empty() {
                return;
            }
            sink.guard(|| {
                held.downgrade(minter.lower.iter());
                while let Some(description) = minter.next(&sink, &frontiers[0].frontier())? {
                    tracing::trace!(shard = sink.core.name, ?description, "minted");
                    let mut copies = (0..peers).map(|to| (to, description.clone())).collect();
                    output.activate().give(&held, &mut copies);
                    held.downgrade(minter.lower.iter());
                }
                Ok(())
            });
        }
    });
    deliver(descriptions)
}

/// The leader's state.
struct Minter<T> {
    /// Where the next description starts. It is empty after the last.
    lower: Antichain<T>,
    /// How far the input has got. It is ahead of `lower` only while minting waits for a backlog.
    reached: Antichain<T>,
}

impl<T: ShardTime> Minter<T> {
    fn new(sink: &SinkState<T>) -> Self {
        let lower = frontier::typed(&sink.resume());
        Self { reached: lower.clone(), lower }
    }

    /// The next description, if there is one to mint with the input's frontier at `input`.
    fn next(&mut self, sink: &SinkState<T>, input: &[T]) -> Result<Option<Description<T>>> {
        let is_closed = input.is_empty();
        if self.lower.is_empty() {
            return Ok(None);
        } else if !is_closed {
            // An input that is behind `reached`, wholly or in part, is replaying old times.
            let time = &sink.start.layout.time;
            let (reached, input) =
                (time.erase_frontier(&self.reached)?, time.erase_frontier(input)?);
            let awaited = sink.status.awaited.borrow();
            self.reached = frontier::typed(&time.next_upper(&reached, input, awaited.as_ref()));
        }
        // What the input passed during a backlog gets its own description even if it has closed
        // since, because the last one commits only when the user says that the input has ended.
        let upper = if self.reached != self.lower && (is_closed || !sink.is_backlogged.get()) {
            self.reached.clone()
        } else if is_closed {
            Antichain::new()
        } else {
            return Ok(None);
        };
        Ok(Some(Description::new(std::mem::replace(&mut self.lower, upper.clone()), upper)))
    }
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
