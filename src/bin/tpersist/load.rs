//! `tpersist load`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use clap::Args;
use timely_persist::Result;
use timely_persist::load::{self, BadValues, ExportFormat, Loaded, LoaderKind};

use crate::args::{MemoryArgs, StoreArgs, WorkerArgs};
use crate::output::{count, note, printable, with_bar};

/// Bring tables or folders up to date with shards, exactly once
///
/// Each shard gets a table of its name. The destination records its progress with the rows: a run
/// that was stopped repeats nothing, and the next one loads only what has changed. Shards of
/// one group, such as a job's outputs, go into a database in one transaction.
#[derive(Args)]
#[command(after_help = "Example:
  tpersist load data orders customers --to sqlite://shop.db
  tpersist load data orders --to lake --format delta
  tpersist load data orders --to postgres://loader@localhost/shop --follow")]
pub struct LoadArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// The shards' names
    #[arg(required = true, value_name = "SHARD")]
    shards: Vec<String>,

    /// sqlite://PATH, postgres://USER@HOST/DATABASE (with PGPASSWORD), or a folder
    #[arg(long, value_name = "URL")]
    to: String,

    /// Stream the rows, or send them as multi-row statements
    #[arg(long, value_name = "direct|insert", default_value = "direct")]
    loader: LoaderKind,

    /// Fail on a value that the destination cannot hold, or store null and count it
    #[arg(long, value_name = "fail|null", default_value = "fail")]
    bad_values: BadValues,

    /// The format of a folder's files, or Delta tables [default: parquet]
    #[arg(long, value_name = "parquet|jsonl|delta", value_parser = parse_format)]
    format: Option<FolderFormat>,

    /// Make each table anew, even one that no load made
    #[arg(long)]
    replace: bool,

    /// Keep loading as the shards change
    #[arg(long)]
    follow: bool,

    /// How long to keep trying a destination that has gone away
    #[arg(long, value_name = "DURATION", default_value = "2m", value_parser = humantime::parse_duration)]
    retry_for: Duration,

    #[command(flatten)]
    memory: MemoryArgs,

    #[command(flatten)]
    workers: WorkerArgs,
}

#[derive(Clone, Copy)]
enum FolderFormat {
    Files(ExportFormat),
    Delta,
}

fn parse_format(name: &str) -> Result<FolderFormat, &'static str> {
    match name.parse() {
        Ok(format) => Ok(FolderFormat::Files(format)),
        Err(_) if name.eq_ignore_ascii_case("delta") => Ok(FolderFormat::Delta),
        Err(_) => Err("the formats are parquet, jsonl and delta"),
    }
}

fn summary(loaded: &Loaded) -> String {
    let mut text = match (loaded.inserted, loaded.deleted) {
        (0, 0) => "nothing new".to_owned(),
        (inserted, 0) => format!("{} added", count(inserted, "row")),
        (inserted, deleted) => {
            format!("{} added, {} retracted", count(inserted, "row"), count(deleted, "row"))
        }
    };
    if loaded.table != loaded.shard {
        text += &format!(", as `{}`", printable(&loaded.table));
    }
    if loaded.nulled > 0 {
        text += &format!("; warning: {} stored as null so far", count(loaded.nulled, "bad value"));
    }
    format!("{}: {text}", printable(&loaded.shard))
}

impl LoadArgs {
    pub fn run(self) -> Result<()> {
        let (config, store, started) = (self.workers.config()?, self.store.open()?, Instant::now());
        let (read, follow) = (Arc::new(AtomicU64::new(0)), self.follow);
        let counter = Arc::clone(&read);
        let mut load = load::Load::to(self.to)
            .loader(self.loader)
            .bad_values(self.bad_values)
            .memory(self.memory.memory)
            .retry_for(self.retry_for)
            .follow_while(move || follow)
            .progress(move |updates| _ = counter.fetch_add(updates, Relaxed));
        load = match self.format {
            Some(FolderFormat::Files(format)) => load.format(format),
            Some(FolderFormat::Delta) => load.delta(),
            None => load,
        };
        if self.replace {
            load = load.replace();
        }
        let loaded = with_bar(
            |bar| bar.set_message(count(read.load(Relaxed), "update")),
            || load.run(config, &store, &self.shards),
        )?;
        let lines: Vec<_> = loaded.iter().map(summary).collect();
        note(format_args!("{}, {:.1} s", lines.join("\n"), started.elapsed().as_secs_f64()));
        Ok(())
    }
}
