//! [`Airbyte`]: how to run a connector, and the steps before a sync: `spec`, `check` and `discover`.
//!
//! None of these steps touches a store, so a wrong command, config or catalog leaves nothing behind.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use super::catalog::{self, AirbyteStream};
use super::config::ConnectorConfig;
use super::handle::{AirbyteHandle, StreamSummary};
use super::process::{self, Launch, Process};
use super::sync::{self, SyncOptions};
use crate::batch::BufferOptions;
use crate::error::{Error, Result, err};
use crate::shard::Store;

/// An Airbyte source connector, and how to run it.
///
/// Whatever the connector does wrong is an [`External`](crate::ErrorKind::External) error that quotes it,
/// or a [`Transient`](crate::ErrorKind::Transient) one if it says that the fault may pass.
///
/// A real one would be `Airbyte::new(["source-faker"])`. This one gives every answer to every question.
///
/// ```
/// # #[cfg(unix)] {
/// use timely_persist::Store;
/// use timely_persist::ingest::{Airbyte, IngestMode};
///
/// let script = r#"
///     echo '{"type":"CONNECTION_STATUS","connectionStatus":{"status":"SUCCEEDED"}}'
///     echo '{"type":"CATALOG","catalog":{"streams":[{"name":"users"}]}}'
///     echo '{"type":"RECORD","record":{"stream":"users","data":{"id":1}}}'"#;
/// let config = tempfile::NamedTempFile::new()?;
/// std::fs::write(&config, "{}")?;
///
/// let airbyte = Airbyte::new(["sh", "-c", script]).config(config.path()).stream("users");
/// let handle = airbyte.handle(); // For another thread to watch or stop it.
/// let connection = airbyte.connect()?;
/// assert_eq!(connection.streams()[0].mode(), IngestMode::Overwrite);
/// let summaries = connection.sync(&Store::in_memory()?)?;
/// assert_eq!((summaries[0].shard.as_str(), handle.streams()[0].records), ("users", 1));
/// # }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Airbyte {
    launch: Launch,
    options: SyncOptions,
    config: Option<PathBuf>,
    catalog: Option<PathBuf>,
    streams: Vec<String>,
}

impl Airbyte {
    /// The connector that this program and these arguments start. No shell is involved.
    ///
    /// The protocol's arguments, such as `read --config FILE`, go in the place of a word `{}`, or
    /// before a `--manifest-path`, or else at the end. `spec` gets none of the words after them.
    pub fn new(command: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let launch = Launch {
            command: command.into_iter().map(Into::into).collect(),
            environment: Vec::new(),
            timeout: Duration::from_secs(60 * 60),
            handle: AirbyteHandle::default(),
        };
        let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(8));
        let options = SyncOptions {
            prefix: String::new(),
            workers,
            buffer: BufferOptions::default(),
            has_catalog: false,
        };
        Self { launch, options, config: None, catalog: None, streams: Vec::new() }
    }

    /// The JSON file of the connector's settings. It is rewritten when the connector changes them,
    /// say to rotate a token.
    pub fn config(self, file: impl Into<PathBuf>) -> Self {
        Self { config: Some(file.into()), ..self }
    }

    /// A file with Airbyte's configured catalog. Without one, the streams are discovered and each
    /// gets its best mode.
    pub fn catalog(self, file: impl Into<PathBuf>) -> Self {
        Self { catalog: Some(file.into()), ..self }
    }

    /// Picks a stream by `name` or `namespace.name`. If none is picked, all are.
    pub fn stream(mut self, name: impl Into<String>) -> Self {
        self.streams.push(name.into());
        self
    }

    /// What the shards' names start with, to keep two connectors in one store apart.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.options.prefix = prefix.into();
        self
    }

    /// Sets a variable for the connector, which inherits all others.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.launch.environment.push((name.into(), value.into()));
        self
    }

    /// How long the connector may print nothing before it counts as hung: an hour by default.
    pub fn timeout(mut self, silence: Duration) -> Self {
        self.launch.timeout = silence;
        self
    }

    /// How many threads parse records: by default the cores, up to eight.
    pub fn workers(mut self, workers: usize) -> Self {
        self.options.workers = workers;
        self
    }

    /// The memory budget of all streams together, and where they spill.
    pub fn buffer_options(mut self, buffer: BufferOptions) -> Self {
        self.options.buffer = buffer;
        self
    }

    /// A way for other threads to watch and stop the connector.
    pub fn handle(&self) -> AirbyteHandle {
        self.launch.handle.clone()
    }

    /// The connector's specification, which describes its config.
    pub fn spec(&mut self) -> Result<Value> {
        Process::ask(&self.launch, "spec", "spec")
    }

    /// Has the connector check its config, and settles the streams and their modes.
    ///
    /// Besides the connector's own failures, it fails if the config or the catalog cannot be read, and
    /// with [`NotFound`](crate::ErrorKind::NotFound) if a stream that was picked is not there.
    pub fn connect(mut self) -> Result<AirbyteConnection> {
        let config = self.config.as_ref();
        let config = config.ok_or_else(|| err!(Usage, "the connector needs a config file"))?;
        *self.launch.handle.0.config.lock() = ConnectorConfig::read(config)?;
        let given = self.catalog.as_ref().map(|path| {
            let read = || {
                let text =
                    std::fs::read_to_string(path).map_err(|e| Error::io("cannot read it", e))?;
                let catalog = serde_json::from_str(text.trim_start_matches('\u{feff}'));
                let catalog =
                    catalog.map_err(|e| err!(InvalidInput, from e, "it is not JSON: {e}"))?;
                catalog::select(&catalog, &self.streams)
            };
            read().map_err(|error| error.context(format_args!("catalog {}", path.display())))
        });
        let given = given.transpose()?;
        self.options.has_catalog = given.is_some();

        // The spec says which values are secrets. That of a manifest's runner knows none of them.
        if !self.launch.command.iter().any(process::is_manifest_option) {
            match self.spec() {
                Ok(spec) => self.launch.handle.0.config.lock().apply_spec(&spec),
                Err(error) => tracing::debug!("taking all of the config for secret: {error}"),
            }
        }
        let status = Process::ask(&self.launch, "check", "connectionStatus")?;
        if status["status"] != "SUCCEEDED" {
            let reason = self
                .launch
                .handle
                .redact(status["message"].as_str().unwrap_or("it gave no reason"));
            return Err(err!(External, "the connector's `check` refused its config: {reason}"));
        }
        let streams = match given {
            Some(streams) => streams,
            None => {
                catalog::select(&Process::ask(&self.launch, "discover", "catalog")?, &self.streams)
                    .map_err(|error| error.context("the connector's catalog"))?
            }
        };
        Ok(AirbyteConnection { airbyte: self, streams })
    }
}

/// Shows only the program, since arguments and variables may be secrets.
impl std::fmt::Debug for Airbyte {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Airbyte")
            .field("program", &self.launch.command.first())
            .finish_non_exhaustive()
    }
}

/// A connector that has accepted its config, and the streams to read from it. The example of
/// [`Airbyte`] syncs one.
#[derive(Debug)]
pub struct AirbyteConnection {
    airbyte: Airbyte,
    streams: Vec<AirbyteStream>,
}

impl AirbyteConnection {
    /// The streams that were picked.
    pub fn streams(&self) -> &[AirbyteStream] {
        &self.streams
    }

    /// The configured catalog that the connector is given, as [`Airbyte::catalog`] takes it.
    pub fn catalog(&self) -> Value {
        catalog::configured(&self.streams)
    }

    /// Reads each stream into its shard, from the state that the last run saved.
    ///
    /// After a failure the checkpoints before it are committed, and nothing after them. A stream
    /// that the connector does not complete is a failure even if it exits with 0, and overwrites nothing;
    /// the others then commit as usual. Of two runs on the same
    /// shards, the one that commits second fails as a [`Conflict`](crate::ErrorKind::Conflict).
    pub fn sync(self, store: &Store) -> Result<Vec<StreamSummary>> {
        let Airbyte { launch, options, .. } = &self.airbyte;
        sync::run(launch, options, &self.streams, store).map(|()| launch.handle.streams())
    }
}
