//! One sink for several shards of a group.
//!
//! It has the same three operators as any sink, with a `write_batches` for each member. Descriptions are
//! minted from the frontier of all inputs together, so one is complete only when it is in every member.
//! `append_batches` then commits all of its batches in one record of the group's log.

use std::fmt;
use std::sync::Arc;

use timely::dataflow::operators::Concatenate;
use timely::dataflow::{Scope, Stream};

use super::handle::Sink;
use super::hollow::HollowBatch;
use super::input::{Convert, SinkInput};
use super::mint::mint_batch_descriptions;
use super::options::PersistOptions;
use super::persist::split_frontier;
use super::state::SinkMember;
use super::{append, write::write_output};
use crate::commit::Mode;
use crate::error::err;
use crate::shard::{Core, Group, Shard};
use crate::time::{Description, ShardTime};

type Descriptions<'scope, T> = Stream<'scope, T, Vec<Description<T>>>;
type Batches<'scope, T> = Stream<'scope, T, Vec<HollowBatch<T>>>;

/// Builds a member's `write_batches`, once the descriptions exist.
type Writer<'scope, T> =
    Box<dyn FnOnce(&Sink<T>, Descriptions<'scope, T>) -> Batches<'scope, T> + 'scope>;

/// Builds one [`Sink`] for several shards of a [`Group`], so that each time commits in all of them or in none.
///
/// Every worker names the same shards in the same order. The sink's checkpoints are the group's. It fails
/// as any sink does, and with [`InvalidInput`](crate::ErrorKind::InvalidInput) if a shard is not a member or is
/// named twice, or if it is to be a [replica](PersistOptions::replica). Another writer of the group is always a
/// [`Conflict`](crate::ErrorKind::Conflict), also for a self-correcting sink.
///
/// ```
/// use timely_persist::differential_dataflow::input::Input;
/// use timely_persist::{GroupSink, Store, timely};
///
/// let store = Store::in_memory()?;
/// let (numbers, squares) = (store.shard::<u64, u64>("numbers")?, store.shard::<u64, u64>("squares")?);
/// let group = store.group::<u64>("tables")?;
/// group.add(&numbers)?;
/// group.add(&squares)?;
///
/// let written = squares.clone();
/// timely::execute_directly(move |worker| {
///     let sink = worker.dataflow(|scope| {
///         let (_, input) = scope.new_collection_from([2_u64, 3]);
///         GroupSink::new(scope, &group)
///             .write(&numbers, input.clone().inner)
///             .write(&squares, input.map(|n| n * n).inner)
///             .build()
///     });
///     sink.finish(worker)
/// })?;
/// assert_eq!(written.snapshot(&0)?.collect::<Result<Vec<_>, _>>()?, [(4, 1), (9, 1)]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[must_use = "nothing is written without `build`"]
pub struct GroupSink<'scope, T: ShardTime> {
    scope: Scope<'scope, T>,
    group: Arc<Core>,
    options: PersistOptions<T>,
    members: Vec<SinkMember>,
    writers: Vec<Writer<'scope, T>>,
    frontiers: Vec<Stream<'scope, T, Vec<()>>>,
}

impl<'scope, T: ShardTime> GroupSink<'scope, T> {
    /// A sink for `group` that writes no member yet.
    pub fn new(scope: Scope<'scope, T>, group: &Group<T>) -> Self {
        let (options, members, writers, frontiers) = Default::default();
        Self { scope, group: Arc::clone(&group.shard.core), options, members, writers, frontiers }
    }

    /// The options of all members.
    pub fn options(self, options: PersistOptions<T>) -> Self {
        Self { options, ..self }
    }

    /// Writes `updates` to a member. A collection's stream of updates is its `inner`.
    pub fn write<C: SinkInput<T>>(
        self,
        shard: &Shard<C::Rows, T>,
        updates: Stream<'scope, T, C>,
    ) -> Self {
        self.write_member((Arc::clone(&shard.core), None), updates)
    }

    pub(crate) fn write_member<C: Convert<T>>(
        mut self,
        member: SinkMember,
        updates: Stream<'scope, T, C>,
    ) -> Self {
        let (updates, frontier) = split_frontier(updates);
        self.members.push(member);
        let number = self.members.len();
        self.writers.push(Box::new(move |sink, times| write_output(sink, number, updates, times)));
        self.await_frontier(frontier)
    }

    /// Commits no time before `frontier` has passed it.
    pub(crate) fn await_frontier(mut self, frontier: Stream<'scope, T, Vec<()>>) -> Self {
        self.frontiers.push(frontier);
        self
    }

    /// Adds the operators. Members that were not named gain no updates, and their upper moves too.
    pub fn build(self) -> Sink<T> {
        let Self { scope, group, options, members, writers, frontiers } = self;
        let is_repeated = |(at, (own, _)): &(usize, &SinkMember)| {
            members[..*at].iter().any(|(earlier, _)| earlier.id == own.id)
        };
        let mistake = match members.iter().enumerate().find(is_repeated) {
            Some((_, (twice, _))) => Err(err!(Usage, "{} is written twice", twice.title())),
            None if options.mode == Mode::Replica => {
                Err(err!(Usage, "a group's sink cannot be a replica"))
            }
            None => Ok(()),
        };
        let sink = Sink::with_members(scope, &group, &members, options);
        sink.state.guard(|| mistake);

        let frontier = scope.concatenate(frontiers);
        let descriptions = mint_batch_descriptions(&sink, frontier.clone());
        // The group's own writer has no updates. It carries the checkpoints.
        let mut batches = vec![write_output(&sink, 0, frontier, descriptions.clone())];
        batches.extend(writers.into_iter().map(|write| write(&sink, descriptions.clone())));
        append::build(&sink, descriptions, scope.concatenate(batches));
        sink
    }
}

impl<T: ShardTime> fmt::Debug for GroupSink<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GroupSink").field("group", &self.group.name).finish_non_exhaustive()
    }
}
