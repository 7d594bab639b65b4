//! `tpersist export`.

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use timely_persist::load::{ExportFormat, ExportOptions, Exporter};
use timely_persist::{Arrow, ReadOptions, Result, Shard, Time};

use crate::args::{ColumnList, MemoryArgs, ShardArgs, wrong_usage};
use crate::as_of::read_as_of;
use crate::output::{Stdout, io_error, on_interrupt};

/// Write a shard's contents as CSV, JSON Lines or Parquet
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist export data orders --as-of 12 --output orders.parquet"
)]
pub struct Export {
    #[command(flatten)]
    source: ShardArgs,

    /// The time to read at [default: the newest complete one]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    as_of: Option<Time>,

    /// The format [default: that of the output's name, or csv]
    #[arg(long, value_name = "csv|jsonl|parquet")]
    format: Option<ExportFormat>,

    /// The file to write, which appears only once it is whole [default: standard output]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Write each row once, with its count in a _diff column
    #[arg(long)]
    diffs: bool,

    /// Write only these columns
    #[arg(long, value_name = "COL,COL")]
    columns: Vec<ColumnList>,

    /// What CSV has for a null [default: nothing]
    #[arg(long, value_name = "TEXT")]
    null: Option<String>,

    /// Put ' before CSV text that a spreadsheet would run as a formula
    #[arg(long)]
    spreadsheet: bool,

    #[command(flatten)]
    memory: MemoryArgs,
}

/// The format that a file's ending names. One that names a format we do not write is wrong usage.
fn format_of(path: &Path) -> Option<ExportFormat> {
    match path.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "json" => Some(ExportFormat::JsonLines),
        "pq" => Some(ExportFormat::Parquet),
        other @ ("gz" | "zst" | "bz2" | "xz" | "zip" | "tsv" | "xls" | "xlsx" | "ods" | "arrow"
        | "avro" | "orc" | "db" | "sqlite") => wrong_usage(&format!(
            "cannot write a .{other} file: end the name in .csv, .jsonl or .parquet, or give --format"
        )),
        other => other.parse().ok(),
    }
}

impl Export {
    pub fn run(self) -> Result<()> {
        let output = self.output.as_deref().filter(|path| path.as_os_str() != "-");
        let format = self.format.or_else(|| format_of(output?)).unwrap_or_default();
        if format == ExportFormat::Parquet && output.is_none() && std::io::stdout().is_terminal() {
            wrong_usage("Parquet is not for a terminal: name a file with --output");
        }
        if format != ExportFormat::Csv && (self.spreadsheet || self.null.is_some()) {
            wrong_usage("--spreadsheet and --null are for CSV");
        }
        let mut options = self.null.iter().fold(ExportOptions::new(format), ExportOptions::null);
        options = if self.diffs { options.diffs() } else { options };
        options = if self.spreadsheet { options.for_spreadsheet() } else { options };
        let shard = self.source.store.open_to_read()?.open_shard::<Time>(&self.source.shard)?;
        match output {
            None => self.write(&shard, options, Stdout),
            Some(path) => publish(path, |file| self.write(&shard, options, file)),
        }
    }

    fn write(
        &self,
        shard: &Shard<Arrow, Time>,
        options: ExportOptions,
        writer: impl Write + Send,
    ) -> Result<()> {
        let mut read = ReadOptions::default().memory(self.memory.memory);
        if !self.columns.is_empty() {
            read = read.columns(ColumnList::all(&self.columns));
        }
        let snapshot =
            read_as_of(shard, self.as_of.as_ref(), |time| shard.snapshot_with(time, &read))?;
        let Some(snapshot) = snapshot else {
            return Exporter::new(writer, &shard.schema()?.arrow(), options)?.finish().map(drop);
        };
        let mut exporter = Exporter::new(writer, &snapshot.schema(), options)?;
        snapshot.into_iter().try_for_each(|batch| exporter.write(&batch?))?;
        exporter.finish().map(drop)
    }
}

/// Has `write` fill a file that takes the place of `path` only if all goes well.
fn publish(path: &Path, write: impl FnOnce(&File) -> Result<()>) -> Result<()> {
    let failed = |cause| io_error(format_args!("write {}", path.display()), cause);
    let old = path.metadata().ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&File::create(path).map_err(failed)?);
    }
    let target = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
    let folder = target.parent().unwrap_or(&target);
    let draft = tempfile::Builder::new()
        .prefix(".tpersist-")
        .make_in(folder, |draft| File::create_new(draft))
        .map_err(failed)?;
    let draft_path = draft.path().to_owned();
    on_interrupt(move || _ = std::fs::remove_file(draft_path));
    old.into_iter()
        .try_for_each(|old| draft.as_file().set_permissions(old.permissions()))
        .map_err(failed)?;
    write(draft.as_file())?;
    draft.as_file().sync_all().map_err(failed)?;
    draft.persist(&target).map_err(|cause| failed(cause.error))?;
    // The new name is durable only once its folder is synced, where that can be done at all.
    use std::io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(cause) if matches!(cause.kind(), PermissionDenied | InvalidInput | Unsupported) => {
            Ok(())
        }
        synced => synced.map_err(failed),
    }
}
