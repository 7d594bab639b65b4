//! `persist`: the three operators, wired together.
//!
//! It adds nothing to them. Minting needs only the input's frontier, so the stream is split and not cloned,
//! and each update reaches `write_batches` without a copy.

use differential_dataflow::Collection;
use timely::Container;
use timely::dataflow::Stream;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::Timestamp;
use timely::progress::operate::FrontierInterest;

use super::{PersistOptions, Sink, SinkInput, append, mint_batch_descriptions, write_batches};
use crate::dataflow::sealed::Dataflow;
use crate::shard::Shard;
use crate::time::ShardTime;

/// Makes a collection, or a stream of [`SinkInput`], durable in a shard, exactly once.
/// The trait is sealed. The call itself cannot fail: the [`Sink`] returns what goes wrong.
///
/// ```
/// use timely_persist::differential_dataflow::input::Input;
/// use timely_persist::{Persist, Store, timely};
///
/// let shard = Store::in_memory()?.shard::<String, u64>("words")?;
/// let words = shard.clone();
/// let stats = timely::execute_directly(move |worker| {
///     let (mut input, sink) = worker.dataflow(|scope| {
///         let (input, rows) = scope.new_collection::<String, isize>();
///         (input, rows.persist(&words))
///     });
///     input.insert("hello".to_owned());
///     drop(input);
///     sink.finish(worker)
/// })?;
/// assert_eq!(stats.updates, 1);
/// assert_eq!(shard.snapshot(&0)?.collect::<Result<Vec<_>, _>>()?, [("hello".to_owned(), 1)]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// A diff that is no integer does not compile:
///
/// ```compile_fail,E0277
/// use timely_persist::differential_dataflow::VecCollection;
/// use timely_persist::{Persist, Shard};
///
/// fn store(rows: VecCollection<'_, u64, String, (isize, isize)>, shard: &Shard<String, u64>) {
///     rows.persist(shard);
/// }
/// ```
pub trait Persist<D, T: ShardTime>: Dataflow {
    /// Writes the updates at or beyond the shard's upper, and commits each time once the frontier
    /// has passed it. Every worker calls this, and keeps the handle.
    fn persist(self, shard: &Shard<D, T>) -> Sink<T> {
        self.persist_with(shard, PersistOptions::default())
    }

    /// [`persist`](Self::persist), with a memory budget, retention, sealing or another mode.
    fn persist_with(self, shard: &Shard<D, T>, options: PersistOptions<T>) -> Sink<T>;
}

impl<T: ShardTime, C: SinkInput<T>> Persist<C::Rows, T> for Stream<'_, T, C> {
    fn persist_with(self, shard: &Shard<C::Rows, T>, options: PersistOptions<T>) -> Sink<T> {
        let sink = Sink::new(self.scope(), shard, options);
        let (updates, frontier) = split_frontier(self);
        let descriptions = mint_batch_descriptions(&sink, frontier);
        let batches = write_batches(&sink, updates, descriptions.clone());
        append::build(&sink, descriptions, batches);
        sink
    }
}

impl<T: ShardTime, C: SinkInput<T>> Persist<C::Rows, T> for Collection<'_, T, C> {
    fn persist_with(self, shard: &Shard<C::Rows, T>, options: PersistOptions<T>) -> Sink<T> {
        self.inner.persist_with(shard, options)
    }
}

/// A trait that nothing has, for the sake of its message.
///
/// If a stream lacks [`Persist`], the compiler would only say that some bounds do not hold. But it first
/// looks for the method on a reference to the stream, finds it below, and reports this trait.
#[diagnostic::on_unimplemented(
    message = "a shard cannot store the rows, times or diffs of `{S}`",
    label = "unsupported row, time or diff type",
    note = "a row needs serde's two traits, a time is an integer or a `Product` of integers, and a diff is an integer",
    note = "`persist` takes the collection or stream by value"
)]
pub trait RowOfUnstorable<S>: Sized {
    #[doc(hidden)]
    fn sink<T: ShardTime>() -> Sink<T>;
}

#[doc(hidden)]
impl<D: RowOfUnstorable<S>, T: ShardTime, S: Dataflow> Persist<D, T> for &S {
    fn persist_with(self, _: &Shard<D, T>, _: PersistOptions<T>) -> Sink<T> {
        D::sink()
    }
}

/// Gives a stream back, and beside it one that has its frontier and none of its data.
///
/// Cloning a stream would copy every container for the second reader.
/// [`append_batches`](crate::append_batches) has an example.
pub fn split_frontier<'scope, T: Timestamp, C: Container>(
    stream: Stream<'scope, T, C>,
) -> (Stream<'scope, T, C>, Stream<'scope, T, Vec<()>>) {
    let mut builder = OperatorBuilder::new("split_frontier".to_owned(), stream.scope());
    let mut input = builder.new_input(stream, Pipeline);
    builder.set_notify_for(0, FrontierInterest::Never);
    let (mut output, data) = builder.new_output::<C>();
    let (_, frontier) = builder.new_output();
    builder.build(|_| {
        move |_| {
            let mut session = output.activate();
            input.for_each(|capability, container| session.give(&capability, container));
        }
    });
    (data, frontier)
}
