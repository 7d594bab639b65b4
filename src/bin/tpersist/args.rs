//! The arguments that several commands share.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;
use timely_persist::ingest::{IngestMode, IngestOptions};
use timely_persist::timely::{CommunicationConfig, Config, WorkerConfig};
use timely_persist::{
    Arrow, BufferKind, BufferOptions, Error, ErrorKind, Result, Shard, Store, StoreBuilder, Time,
};

use crate::output::io_error;

const CONSENSUS: &str = "TPERSIST_CONSENSUS";

/// Ends the process as clap does for arguments that do not go together.
pub fn wrong_usage(message: &str) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).exit()
}

/// Parses the command line. Clap quotes the argument that it refuses, which may hold a password, so
/// a refusal comes from a second try without any.
pub fn parse<P: clap::Parser>() -> P {
    let conceal = |argument: std::ffi::OsString| {
        let text = argument.to_string_lossy();
        let secret = text.find("://").filter(|_| text.contains(['@', '?'])).map(|at| at + 3);
        match secret.or_else(|| text.find("password=").map(|at| at + "password=".len())) {
            Some(at) => format!("{}...", &text[..at]).into(),
            None => argument,
        }
    };
    P::try_parse().unwrap_or_else(|_| {
        P::parse_from(std::env::args_os().map(conceal));
        wrong_usage("an argument with a URL or password is not valid")
    })
}

#[derive(Args)]
pub struct StoreArgs {
    /// The store: a folder, or s3://bucket/prefix
    store: PathBuf,

    /// Keep the store's log in PostgreSQL, and not in its folder or bucket
    #[arg(
        long,
        value_name = "URL",
        env = CONSENSUS,
        hide_env_values = true,
        display_order = 900
    )]
    consensus: Option<String>,
}

impl StoreArgs {
    fn connect(&self, builder: StoreBuilder) -> Result<Store> {
        let consensus = self.consensus.as_deref().filter(|url| !url.is_empty());
        let inherited =
            consensus.is_some() && std::env::var(CONSENSUS).ok().as_deref() == consensus;
        // No command reads a part often enough to gain by a cache.
        builder.cache(0).open_location(&self.store, consensus).map_err(|error| match error.kind() {
            ErrorKind::WrongStore if inherited => {
                Error::new(error.kind(), format_args!("{error} ({CONSENSUS} is set)"))
            }
            _ => error,
        })
    }

    /// Creates a missing store only once `check` has passed, so that a mistake leaves nothing behind.
    pub fn open_or_create_after<R>(&self, check: impl FnOnce() -> Result<R>) -> Result<Store> {
        match self.open() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                check().and_then(|_| self.open_or_create())
            }
            opened => opened,
        }
    }

    /// For commands that bring data in.
    pub fn open_or_create(&self) -> Result<Store> {
        self.connect(Store::builder())
    }

    pub fn open(&self) -> Result<Store> {
        self.connect(Store::builder().create(false))
    }

    /// For commands that only read, which must get data out of a full disk too.
    pub fn open_to_read(&self) -> Result<Store> {
        match self.open() {
            Err(error) if error.kind() == ErrorKind::Io && self.consensus.is_none() => {
                let store =
                    self.connect(Store::builder().read_only(true)).or(Err(error.clone()))?;
                tracing::warn!("going on without writing to it: {error}");
                Ok(store)
            }
            opened => opened,
        }
    }
}

#[derive(Args)]
pub struct ShardArgs {
    #[command(flatten)]
    pub store: StoreArgs,

    /// The shard's name
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub shard: String,
}

impl ShardArgs {
    pub fn open(&self) -> Result<Shard<Arrow, Time>> {
        self.store.open()?.open_shard(&self.shard)
    }
}

/// Column names between commas. One that has a comma itself is quoted, as in CSV.
#[derive(Clone)]
pub struct ColumnList(Vec<String>);

impl ColumnList {
    pub fn all(lists: &[Self]) -> impl Iterator<Item = &String> {
        lists.iter().flat_map(|names| &names.0)
    }
}

impl From<&str> for ColumnList {
    fn from(list: &str) -> Self {
        let (mut names, mut pieces) = (Vec::new(), list.split(','));
        while let Some(first) = pieces.next() {
            let mut name = first.to_owned();
            let is_open = |name: &str| name.starts_with('"') && name.matches('"').count() % 2 == 1;
            while is_open(&name)
                && let Some(more) = pieces.next()
            {
                name = format!("{name},{more}");
            }
            let quoted = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
            names.push(quoted.map(|name| name.replace("\"\"", "\"")).unwrap_or(name));
        }
        Self(names)
    }
}

fn parse_memory(text: &str) -> Result<usize, String> {
    match text.parse::<bytesize::ByteSize>().map(|size| usize::try_from(size.as_u64())) {
        Ok(Ok(bytes)) if bytes >= 1 << 20 => Ok(bytes),
        _ => Err("write a size of at least 1MiB, such as 512MiB or 2GiB".to_owned()),
    }
}

#[derive(Args)]
pub struct MemoryArgs {
    /// The memory budget of the whole process
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_memory, display_order = 800)]
    pub memory: usize,
}

impl MemoryArgs {
    pub fn buffer(&self) -> BufferOptions {
        BufferOptions::default().memory(self.memory)
    }
}

#[derive(Args)]
#[command(next_help_heading = "Workers")]
pub struct WorkerArgs {
    /// The workers of this process [default: the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    workers: Option<u16>,

    /// The processes of a cluster, each run with the same arguments and number of workers
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1000))]
    processes: u16,

    /// Which of them this is, from 0
    #[arg(long, value_name = "I", default_value_t = 0)]
    process: u16,

    /// A file with HOST:PORT for each process [default: this machine, from port 2101]
    #[arg(long, value_name = "FILE")]
    hostfile: Option<PathBuf>,
}

impl WorkerArgs {
    pub fn is_first(&self) -> bool {
        self.process == 0
    }

    pub fn config(&self) -> Result<Config> {
        let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let (threads, processes) =
            (self.workers.map_or_else(cores, usize::from), usize::from(self.processes));
        if self.process >= self.processes {
            wrong_usage("--process counts from 0, and must be less than --processes");
        }
        if processes == 1 {
            return Ok(Config::process(threads));
        }
        let addresses: Vec<String> = match &self.hostfile {
            None => (0..processes).map(|process| format!("127.0.0.1:{}", 2101 + process)).collect(),
            Some(path) => {
                let hosts = std::fs::read_to_string(path)
                    .map_err(|cause| io_error(format_args!("read {}", path.display()), cause))?;
                let lines = hosts.trim_start_matches('\u{feff}').lines().map(str::trim);
                lines
                    .filter(|line| !line.is_empty() && !line.starts_with('#'))
                    .take(processes)
                    .map(String::from)
                    .collect()
            }
        };
        let has_port = |address: &String| {
            address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        if addresses.len() < processes || !addresses.iter().all(has_port) {
            let message = format!(
                "the host file needs a line of HOST:PORT for each of the {processes} processes"
            );
            return Err(Error::usage(message));
        }
        let communication = CommunicationConfig::Cluster {
            threads,
            process: self.process.into(),
            addresses,
            report: false,
            zerocopy: false,
        };
        Ok(Config { communication, worker: WorkerConfig::default() })
    }
}

fn parse_buffer(name: &str) -> Result<BufferKind, &'static str> {
    match name {
        "arrow" => Ok(BufferKind::Arrow),
        "vec" => Ok(BufferKind::Vec),
        _ => Err("the buffers are arrow and vec"),
    }
}

/// How rows go into a shard, whatever they come from.
#[derive(Args)]
pub struct WriteArgs {
    /// The columns that a new shard is sorted by, and that an upsert goes by
    #[arg(long, value_name = "COL,COL")]
    key: Vec<ColumnList>,

    /// Add the rows, replace those with the same key, or replace them all [default: append, but
    /// overwrite for a table that is read without --cursor]
    #[arg(long, value_name = "append|upsert|overwrite")]
    pub mode: Option<IngestMode>,

    /// In an upsert, delete the key of a row in which this column is set
    #[arg(long, value_name = "COL")]
    deleted_when: Option<String>,

    /// Keep only the history of the last N checkpoints [default: all]
    #[arg(long, value_name = "N")]
    retain: Option<u64>,

    /// The kind of record buffer
    #[arg(long, value_name = "arrow|vec", default_value = "arrow", value_parser = parse_buffer)]
    buffer: BufferKind,

    #[command(flatten)]
    memory: MemoryArgs,
}

impl WriteArgs {
    pub fn options(&self, cursor: Option<&String>) -> IngestOptions {
        if self.deleted_when.is_some() && self.mode != Some(IngestMode::Upsert) {
            wrong_usage("--deleted-when needs --mode upsert");
        }
        let mut options = IngestOptions::default()
            .key(ColumnList::all(&self.key))
            .buffer_options(self.memory.buffer().kind(self.buffer));
        options = self.mode.into_iter().fold(options, IngestOptions::mode);
        options = self.retain.into_iter().fold(options, IngestOptions::retain);
        options = cursor.into_iter().fold(options, IngestOptions::cursor);
        self.deleted_when.iter().fold(options, IngestOptions::deleted_when)
    }
}

/// What a name stands for, if it is not a shard.
#[derive(Args, Clone, Copy)]
#[group(multiple = false)]
pub struct KindArgs {
    /// The name is that of a group
    #[arg(long)]
    pub group: bool,

    /// The name is that of a job
    #[arg(long)]
    pub job: bool,
}
