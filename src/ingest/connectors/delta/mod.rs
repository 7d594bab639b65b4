//! A Delta table as an incremental stream, which keeps a shard equal to it.
//!
//! Each version of the table becomes one timestamp: the rows of the files that it removes are retracted, and
//! those of the files that it adds are inserted ([`versions`]). The state is the last version that was taken.
//!
//! That needs the old versions' files, and columns that have only been added to. Otherwise, and at the first run,
//! the table is read whole, in an overwrite, which commits just the difference from what the shard has.
//! A run is in one mode from start to end. So a run that meets such a version notes that in its state and ends,
//! and all processes of a cluster learn from the state that an overwrite comes next.

mod stream;
mod versions;

use std::path::Path;
use std::time::Duration;

use self::stream::DeltaStream;
use self::versions::DeltaState;
use crate::batch::Schema;
use crate::commit::SinkStats;
use crate::delta::{DeltaLog, TablePlace, TableSnapshot};
use crate::error::{Hint, Result, err};
use crate::ingest::{IngestMode, IngestOptions, SavedState, run_stream};
use crate::shard::Store;

/// How long S3 is tried before it has answered once, since its address may be mistyped.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// Checks the options, and that there is a table at `location`.
fn open(location: &Path, options: &IngestOptions) -> Result<TablePlace> {
    if options.get_mode() == Some(IngestMode::Upsert) || options.get_deleted_when().is_some() {
        return Err(err!(
            Usage,
            [upsert = Hint::Upsert],
            "a Delta table says itself which rows are gone: leave out {upsert}"
        ));
    }
    let place = TablePlace::new(location, options.get_retry_for().min(FIRST_PATIENCE))?;
    if DeltaLog::list(&place)?.latest.is_none() {
        let why = match &place {
            TablePlace::Folder(_) => "its `_delta_log` has no version",
            _ if !place.list(".hoodie")?.is_empty() => "it is a Hudi table, which cannot be read",
            _ if place.list("metadata")?.iter().any(|name| name.ends_with(".metadata.json")) => {
                "it is an Iceberg table, which cannot be read"
            }
            _ => "it has no `_delta_log`, and other files are not read from S3",
        };
        return Err(err!(InvalidInput, "{place} is not a Delta table: {why}"));
    }
    TablePlace::new(location, options.get_retry_for())
}

fn schema_of(place: &TablePlace, options: &IngestOptions) -> Result<Schema> {
    let snapshot = DeltaLog::list(place)?.replay_all(TableSnapshot::default())?;
    let fields = snapshot.layout().map_err(|error| error.context(place))?.fields();
    Schema::new(fields)?.with_key(options.get_key())
}

/// The schema that a new shard of the table would start with.
pub(super) fn schema(location: &Path, options: &IngestOptions) -> Result<Schema> {
    schema_of(&open(location, options)?, options)
}

/// Brings the shard called `name` up to the table's latest version, and with `follow` to each later one.
pub(super) fn ingest(
    location: &Path,
    follow: bool,
    config: &timely::Config,
    store: &Store,
    name: &str,
    options: &IngestOptions,
) -> Result<SinkStats> {
    let place = open(location, options)?;
    let must_read_whole = || {
        let Some(shard) = store.find_shard::<u64>(name)? else { return Ok(true) };
        let saved = SavedState::<DeltaState>::read(&shard)?;
        Ok::<_, crate::Error>(saved.is_none_or(|saved| saved.state.cannot_go_on))
    };
    let mut is_whole = options.get_mode() == Some(IngestMode::Overwrite) || must_read_whole()?;
    let mut total = SinkStats::default();
    loop {
        let mode = if is_whole { IngestMode::Overwrite } else { IngestMode::Append };
        let (own, progress) = (place.clone(), options.get_progress().clone());
        let stream = move |shard: &crate::Shard<_, _>| {
            Ok(DeltaStream::new(&own, shard.schema()?, follow, &progress))
        };
        let run = options.clone().without_cursor().mode(mode);
        total +=
            run_stream(config.clone(), store, name, &run, || schema_of(&place, options), stream)?;
        is_whole = !is_whole && must_read_whole()?;
        if !is_whole && !follow {
            return Ok(total);
        }
    }
}
