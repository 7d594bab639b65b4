//! Runs an ingest on its own workers, and starts it again whenever it has widened its shard.

use super::{IncrementalStream, IngestOptions, ingest};
use crate::batch::Schema;
use crate::dataflow::SinkStats;
use crate::dataflow::cluster::{agree, execute, is_cluster};
use crate::error::{ErrorKind, Result};
use crate::shard::{Arrow, Shard, Store};

/// Opens a shard, or creates it with `schema`. Says whether it is new.
pub(super) fn open(
    store: &Store,
    name: &str,
    schema: impl FnOnce() -> Result<Schema>,
) -> Result<(Shard<Arrow, u64>, bool)> {
    match store.open_shard(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            Ok((store.arrow_shard(name, &schema()?)?, true))
        }
        opened => Ok((opened?, false)),
    }
}

/// Ingests the streams that `stream` makes, one for each worker and attempt.
///
/// A new shard is removed again if bad input lets nothing commit, or its key and columns would bind
/// the corrected run. Not in a cluster, whose other processes are still using it.
pub(super) fn run<S: IncrementalStream<Record = Arrow>>(
    config: timely::Config,
    shard: Shard<Arrow, u64>,
    is_new: bool,
    options: &IngestOptions,
    stream: impl Fn(&Shard<Arrow, u64>) -> Result<S> + Send + Sync + 'static,
) -> Result<SinkStats> {
    let removable = is_new && !is_cluster(&config);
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
            let stream = stream(&shard);
            agree(worker, stream.as_ref().err().cloned())
                .into_iter()
                .flatten()
                .next()
                .map_or(Ok(()), Err)?;
            let sink = worker
                .dataflow(|scope| stream.map(|stream| ingest(scope, stream, &shard, &options)))?;
            let outcome = sink.end(worker);
            total += sink.stats();
            drop(sink);
            let Err(own) = outcome else { return Ok(total) };
            // Workers may have heard of different failures first, and must all do the same now.
            let mut failures = agree(worker, own).into_iter();
            if let Some(failure) =
                failures.find(|failure| failure.kind() != ErrorKind::SchemaChanged)
            {
                return Err(failure);
            }
        }
    })
}
