//! `mint_batch_descriptions`: cuts time into batches.

use std::rc::Rc;

use timely::Container;
use timely::dataflow::Stream;
use timely::dataflow::channels::pact::{Exchange, Pipeline};
use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::operate::FrontierInterest;

use super::Sink;
use crate::time::{Description, ShardTime, frontier};

/// Emits a description `[lower, upper)` to every worker each time the frontier of `input` advances.
///
/// One worker mints, chosen by the shard's name. The first description starts at the shard's upper,
/// and each further one where the last ended. When `input` closes, a last one has an empty upper.
/// Only the frontier of `input` matters: pass the second stream of
/// [`split_frontier`](crate::split_frontier), and no data is copied for this operator.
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
        let mut held = CapabilitySet::from(if sink.is_leader { capabilities } else { Vec::new() });
        move |frontiers| {
            input.for_each(|_, _| {});
            if sink.done.get() {
                held = CapabilitySet::new();
            }
            if held.is_empty() || sink.fate.check().is_err() {
                return;
            }
            // A frontier that is behind the shard's upper, wholly or in part, is replaying old times.
            let upper = frontier::join(&frontiers[0].frontier(), &lower);
            held.downgrade(lower.iter());
            if upper != lower {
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
