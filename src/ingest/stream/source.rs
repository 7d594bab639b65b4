//! The timely source operator of an incremental stream.
//!
//! The shard's leader runs the [`planner`], and every worker does the [`task`]s that it hands out.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use parking_lot::Mutex;
use timely::dataflow::{Scope, Stream};

use super::planner::{self, StreamQueue};
use super::saved::IngestCheckpoint;
use super::setup::RunSetup;
use super::{IncrementalStream, IngestOptions, Ingested, task};
use crate::commit::CheckpointHook;
use crate::dataflow::failure::FailureState;
use crate::dataflow::source::dispatch;
use crate::dataflow::{Persist, PersistOptions, Sink, leader};
use crate::error::{Result, catch_panic};
use crate::shard::{Shard, blame};

/// Reads what `stream` has that `shard` has not seen, and commits it with the stream's state.
///
/// Every worker calls this, and then [`finish`](Sink::finish)es the sink. Of two ingesters on one
/// shard, the second to commit stops with a [`Conflict`](crate::ErrorKind::Conflict). The sink returns
/// the stream's own error too. [`IncrementalStream`] has an example.
pub fn ingest<S: IncrementalStream>(
    scope: Scope<'_, u64>,
    stream: S,
    shard: &Shard<S::Record, u64>,
    options: &IngestOptions,
) -> Sink<u64> {
    let (records, options) = stream_source(scope, stream, shard, options);
    records.persist_with(&shard.arrow(), options)
}

/// The source operator of [`ingest`], for those who want to watch the records go by.
///
/// Each checkpoint is one timestamp, from the shard's upper on. Persist the result, whole, into
/// [`shard.arrow()`](Shard::arrow) with the options that come with it. That sink returns any failure.
///
/// ```
/// use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestOptions, Records, stream_source};
/// use timely_persist::timely::dataflow::operators::Inspect;
/// use timely_persist::{Persist, Result, Store, timely};
/// # #[derive(Clone)]
/// # struct Digits;
/// # impl IncrementalStream for Digits {
/// #     type Record = u8;
/// #     type State = ();
/// #     type Slice = ();
/// #     fn state(&self) {}
/// #     fn set_state(&mut self, _: ()) {}
/// #     fn checkpoints(&mut self) -> Result<Checkpoints<()>> { Ok(Checkpoints::every(10)) }
/// #     fn read(&self, _: &(), records: &mut Records<'_, Self>) -> Result<()> {
/// #         (0..10).try_for_each(|digit| records.push(digit))
/// #     }
/// # }
///
/// let shard = Store::in_memory()?.shard("digits")?;
/// let stats = timely::execute_directly(move |worker| {
///     let sink = worker.dataflow(|scope| {
///         let (records, options) = stream_source(scope, Digits, &shard, &IngestOptions::default());
///         let records = records.inspect(|some| println!("{:?} at {}", some.rows(), some.time()));
///         records.persist_with(&shard.arrow(), options)
///     });
///     sink.finish(worker)
/// })?;
/// assert_eq!(stats.updates, 10);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub fn stream_source<'scope, S: IncrementalStream>(
    scope: Scope<'scope, u64>,
    mut stream: S,
    shard: &Shard<S::Record, u64>,
    options: &IngestOptions,
) -> (Stream<'scope, u64, Vec<Ingested>>, PersistOptions<u64>) {
    let name = shard.name().to_owned();
    let (setup, saved) = match RunSetup::new(&mut stream, shard.arrow(), options) {
        Ok((setup, saved)) => (Ok(setup), saved),
        Err(error) => (Err(blame(&name, error)), None),
    };
    let sink_options = match &setup {
        Ok(setup) => PersistOptions {
            on_checkpoint: (!setup.one_commit).then(|| acknowledger(stream.clone())),
            ..setup.options.for_sink(setup.mode, setup.cursor.as_deref(), setup.time)
        },
        Err(error) => {
            FailureState::of(scope).fail_source(error.clone());
            PersistOptions::default()
        }
    };
    let (reader, own_setup, leader) = (stream.clone(), setup.clone(), leader(&name, scope.peers()));
    let plan = move |plan: &mut StreamQueue<'_, S>| {
        planner::plan(plan, stream, &own_setup?, saved).map_err(|error| blame(&name, error))
    };
    let run = move |task, emit: &mut dyn FnMut(Vec<Ingested>) -> Result<()>| {
        task::run(&reader, &*setup.clone()?, task, emit)
    };
    (dispatch(scope, "stream_source", leader, plan, run), sink_options)
}

/// Tells `stream` of each checkpoint that its sink has made durable.
fn acknowledger<S: IncrementalStream>(stream: S) -> CheckpointHook {
    let stream = Mutex::new(stream);
    let acknowledge = move |checkpoint: &str| {
        let IngestCheckpoint { state, .. } = IngestCheckpoint::parse(checkpoint)?;
        catch_panic("the stream", || stream.lock().acknowledge(state))
    };
    CheckpointHook(Arc::new(AssertUnwindSafe(Box::new(acknowledge))))
}
