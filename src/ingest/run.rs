//! Runs an ingest on its own workers, and starts it again whenever it has widened its shard.

use super::{IncrementalStream, IngestOptions, ingest};
use crate::dataflow::SinkStats;
use crate::dataflow::cluster::{agree, execute};
use crate::error::{ErrorKind, Result};
use crate::shard::{Arrow, Shard};

/// Ingests the streams that `stream` makes, one for each worker and attempt.
pub(super) fn run<S: IncrementalStream<Record = Arrow>>(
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
