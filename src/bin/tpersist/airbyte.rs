//! `tpersist airbyte`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use indicatif::{HumanBytes, HumanCount};
use timely_persist::ingest::{self, AirbyteStream, IngestMode, StreamSummary};
use timely_persist::{ErrorKind, Result};

use crate::args::{MemoryArgs, StoreArgs, wrong_usage};
use crate::output::{count, note, on_interrupt, print, printable, table, with_bar};

/// Run an Airbyte source connector, with a shard for each stream
///
/// A stream is read incrementally where the connector can, and upserted if it has a primary key.
/// Any other is overwritten. The connector's state commits with its rows, so a run resumes where the
/// last one stopped. TPERSIST_LOG=info shows the connector's logs.
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist airbyte data --connector source-faker --config faker.json --stream users",
    mut_arg("store", |store| store.required(false).required_unless_present("show")),
)]
pub struct AirbyteArgs {
    #[command(flatten)]
    store: Option<StoreArgs>,

    /// The connector's command, run without a shell; the protocol's arguments go last, or replace {}
    #[arg(long, value_name = "COMMAND")]
    connector: String,

    /// The connector's settings as JSON; rewritten if the connector changes them
    #[arg(long, value_name = "FILE", required_unless_present = "spec")]
    config: Option<PathBuf>,

    /// A configured catalog, with each stream's mode [default: discover the streams]
    #[arg(long, value_name = "FILE")]
    catalog: Option<PathBuf>,

    /// Sync only this stream; can be repeated [default: all]
    #[arg(long, value_name = "NAME")]
    stream: Vec<String>,

    /// Put this before each shard's name
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,

    /// Only print the connector's specification, which describes its config
    #[arg(long, group = "show")]
    spec: bool,

    /// Only list the streams, and how each would be synced
    #[arg(long, group = "show")]
    streams: bool,

    /// Only print the configured catalog, to edit and give to --catalog
    #[arg(long, group = "show")]
    discover: bool,

    /// Give up on a connector that prints nothing for this long
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = humantime::parse_duration)]
    timeout: Duration,

    /// The threads that parse records [default: the cores, up to 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    workers: Option<u16>,

    #[command(flatten)]
    memory: MemoryArgs,
}

impl AirbyteArgs {
    pub fn run(self) -> Result<()> {
        let outcome = self.try_run();
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Aborted) {
            // Only Ctrl-C stops a connector, and its handler is about to exit with its own status.
            std::thread::sleep(Duration::from_secs(5));
        }
        outcome
    }

    fn try_run(self) -> Result<()> {
        let Some(command) = shlex::split(&self.connector).filter(|words| !words.is_empty()) else {
            wrong_usage("--connector needs a command, with every quote closed");
        };
        let mut airbyte = ingest::Airbyte::new(command)
            .timeout(self.timeout)
            .buffer_options(self.memory.buffer());
        airbyte = self.config.into_iter().fold(airbyte, ingest::Airbyte::config);
        airbyte = self.catalog.into_iter().fold(airbyte, ingest::Airbyte::catalog);
        airbyte = self.stream.into_iter().fold(airbyte, ingest::Airbyte::stream);
        airbyte = self.prefix.into_iter().fold(airbyte, ingest::Airbyte::prefix);
        airbyte = self.workers.map(usize::from).into_iter().fold(airbyte, ingest::Airbyte::workers);
        let (handle, stopper, started) = (airbyte.handle(), airbyte.handle(), Instant::now());
        on_interrupt(move || stopper.stop());
        if self.spec {
            return print(format_args!("{:#}", airbyte.spec()?));
        }
        // Before the store is created, so that a wrong config leaves nothing behind.
        let connection = airbyte.connect()?;
        let store = match self.store {
            _ if self.discover => return print(format_args!("{:#}", connection.catalog())),
            Some(store) if !self.streams => store.open_or_create()?,
            _ => return print(list(connection.streams())),
        };
        let records = || count(handle.streams().iter().map(|stream| stream.records).sum(), "row");
        let outcome = with_bar(|bar| bar.set_message(records()), || connection.sync(&store));
        let streams = handle.streams();
        if !streams.is_empty() {
            note(summary(&streams));
        }
        outcome?;
        let (streams, seconds) = (streams.len() as u64, started.elapsed().as_secs_f64());
        note(format_args!("{} from {}, {seconds:.1} s", records(), count(streams, "stream")));
        Ok(())
    }
}

fn list(streams: &[AirbyteStream]) -> String {
    let line = |stream: &AirbyteStream| {
        let reads = if stream.is_incremental() { "incremental" } else { "full refresh" };
        let mode = match stream.mode() {
            IngestMode::Upsert => "upsert",
            IngestMode::Overwrite => "overwrite",
            _ => "append",
        };
        let (key, cursor) = (stream.key().join(","), stream.cursor().unwrap_or_default());
        [&stream.name(), reads, mode, &key, &cursor].map(printable).to_vec()
    };
    let header = ["STREAM", "READ", "MODE", "KEY", "CURSOR"].map(String::from).to_vec();
    table(&[header].into_iter().chain(streams.iter().map(line)).collect::<Vec<_>>(), &[])
}

fn summary(streams: &[StreamSummary]) -> String {
    const STATE_CHARS: usize = 80;
    let line = |stream: &StreamSummary| {
        let state = printable(stream.state.as_deref().unwrap_or("none"));
        let state = match state.char_indices().nth(STATE_CHARS) {
            Some((end, _)) => format!("{}...", &state[..end]),
            None => state,
        };
        vec![
            printable(&stream.shard),
            HumanCount(stream.records).to_string(),
            HumanBytes(stream.bytes).to_string(),
            HumanCount(stream.flagged).to_string(),
            HumanCount(stream.committed.updates).to_string(),
            state,
        ]
    };
    let header =
        ["SHARD", "ROWS", "BYTES", "FLAGGED", "UPDATES", "STATE"].map(String::from).to_vec();
    table(&[header].into_iter().chain(streams.iter().map(line)).collect::<Vec<_>>(), &[1, 2, 3, 4])
}
