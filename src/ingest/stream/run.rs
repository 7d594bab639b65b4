//! Runs an ingest on its own workers, and starts it again whenever it has widened its shard.
//!
//! A sink's columns are fixed while it runs. So a stream that needs others ends its run at a checkpoint, and
//! the next dataflow resumes from there as it would after a crash. It starts again only if the columns have
//! really changed, so a stream cannot make it loop.

use super::{IncrementalStream, IngestOptions, ingest};
use crate::batch::Schema;
use crate::commit::SinkStats;
use crate::dataflow::cluster::{agree, execute, is_cluster};
use crate::error::{ErrorKind, Result, catch_panic};
use crate::shard::{Arrow, Shard, Store};

/// Runs a whole ingest on the workers of `config`, without a dataflow of the caller's.
///
/// If there is no shard called `name`, it is created with the columns that `schema` gives, and with
/// the [key](IngestOptions::key) of `options` if they have one. `stream` makes each worker's stream. When
/// that [widens](super::Records::widen) the shard, it is made anew and the ingest goes on from its last
/// checkpoint. In a cluster every process makes the same call.
///
/// It fails as [`ingest`] does. If bad input lets nothing commit, a new shard is removed again, or its
/// key and columns would bind the corrected run. A cluster's is not, since others are still using it.
///
/// ```
/// use timely_persist::arrow_array::record_batch;
/// use timely_persist::ingest::{Checkpoints, IncrementalStream, IngestOptions, Records, run_stream};
/// use timely_persist::{Arrow, Result, Schema, Store, arrow_schema, timely};
///
/// /// Has a column that the shard may lack.
/// #[derive(Clone)]
/// struct People(Schema);
///
/// impl IncrementalStream for People {
///     type Record = Arrow;
///     type State = ();
///     type Slice = ();
///     fn state(&self) {}
///     fn set_state(&mut self, _: ()) {}
///     fn checkpoints(&mut self) -> Result<Checkpoints<()>> { Ok(Checkpoints::by_slice([()])) }
///     fn read(&self, _: &(), records: &mut Records<'_, Self>) -> Result<()> {
///         let rows = record_batch!(("id", Int64, [1]), ("name", Utf8, ["Ada"]))?;
///         if self.0.positions(["name"]).is_err() {
///             return Err(records.widen(Schema::new(rows.schema().fields().iter().cloned())?));
///         }
///         records.push_batch(&rows, |_| {})
///     }
/// }
///
/// let (store, options) = (Store::in_memory()?, IngestOptions::default());
/// let first = || Schema::new([arrow_schema::Field::new("id", arrow_schema::DataType::Int64, true)]);
/// run_stream(timely::Config::thread(), &store, "people", &options, first, |shard| Ok(People(shard.schema()?)))?;
/// assert_eq!(store.open_shard::<u64>("people")?.schema()?.fields().len(), 2);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub fn run_stream<S: IncrementalStream<Record = Arrow>>(
    config: timely::Config,
    store: &Store,
    name: &str,
    options: &IngestOptions,
    schema: impl FnOnce() -> Result<Schema>,
    stream: impl Fn(&Shard<Arrow, u64>) -> Result<S> + Send + Sync + 'static,
) -> Result<SinkStats> {
    let found = store.find_shard(name)?;
    let removable = found.is_none() && !is_cluster(&config);
    let keyed = |schema: Schema| match options.key.is_empty() {
        true => Ok(schema),
        false => schema.with_key(&options.key),
    };
    let shard = found.map_or_else(|| store.arrow_shard(name, &keyed(schema()?)?), Ok)?;
    attempt(config, &shard, options, stream).inspect_err(|error| {
        let bad_input = matches!(
            error.kind(),
            ErrorKind::BadData | ErrorKind::InvalidInput | ErrorKind::TypeMismatch
        );
        if removable
            && bad_input
            && let Err(error) = shard.core.delete_if_unused()
        {
            tracing::debug!(%error, "left an empty shard");
        }
    })
}

fn attempt<S: IncrementalStream<Record = Arrow>>(
    config: timely::Config,
    shard: &Shard<Arrow, u64>,
    options: &IngestOptions,
    stream: impl Fn(&Shard<Arrow, u64>) -> Result<S> + Send + Sync + 'static,
) -> Result<SinkStats> {
    let (shard, options) = (shard.clone(), options.clone());
    execute(config, move |worker| {
        let mut total = SinkStats::default();
        loop {
            let version = || shard.core.last_seen().schema.version();
            let (before, stream) = (version(), catch_panic("the stream", || stream(&shard)));
            agree(worker, stream.as_ref().err().cloned())
                .into_iter()
                .flatten()
                .next()
                .map_or(Ok(()), Err)?;
            let sink = worker
                .dataflow(|scope| stream.map(|stream| ingest(scope, stream, &shard, &options)))?;
            let tally = sink.tally();
            let own = match sink.finish(worker) {
                Ok(stats) => {
                    total += stats;
                    return Ok(total);
                }
                Err(error) => error,
            };
            // This drops the failed dataflow, which waits for a commit that is under way.
            worker.step();
            // Workers may have heard of different failures first, and must all do the same now.
            let committed = *tally.lock();
            let all = agree(worker, (own, committed, version() != before));
            let has_changed = all.iter().any(|(.., has_changed)| *has_changed);
            for (failure, committed, _) in all {
                if failure.kind() != ErrorKind::SchemaChanged || !has_changed {
                    return Err(failure);
                }
                total += committed;
            }
        }
    })
}
