//! `tpersist ingest`.

use std::path::{Path, PathBuf};

use clap::Args;
use timely_persist::arrow_schema::DataType;
use timely_persist::ingest::{
    DateOrder, DecimalSeparator, Escapes, FileFormat, FileOptions, Files, IngestMode, parse_type,
};
use timely_persist::{Error, ErrorKind, Result};

use crate::args::{ShardArgs, WorkerArgs, WriteArgs, wrong_usage};
use crate::output::report_ingest;

/// Read files into a shard, exactly once
///
/// CSV, TSV, JSON and Parquet, plain or with gzip or zstd. The place in each file commits with
/// its rows: a run that was stopped resumes, and a file that has grown continues. A folder or S3
/// prefix with `_delta_log` is a Delta table, and the shard is kept equal to it.
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist ingest data orders orders.csv --key id --mode upsert --cursor updated_at"
)]
pub struct Ingest {
    #[command(flatten)]
    target: ShardArgs,

    /// Files, folders, - for standard input, or one Delta table
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,

    #[command(flatten)]
    write: WriteArgs,

    /// In an upsert, the column whose highest value wins [default: the last row wins]
    #[arg(long, value_name = "COL")]
    cursor: Option<String>,

    /// About how many rows make one commit, or 0 for all in one [default: 1000000]
    #[arg(long, value_name = "N")]
    checkpoint_rows: Option<u64>,

    /// Keep reading as the files grow and new ones come
    #[arg(long)]
    follow: bool,

    #[command(flatten)]
    dialect: DialectArgs,

    #[command(flatten)]
    workers: WorkerArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Files (all are detected unless given)")]
struct DialectArgs {
    /// A column's type: text, int, decimal(P,S), float, bool, date, time, timestamp or timestamptz
    #[arg(long = "type", value_name = "COL=TYPE", value_parser = parse_column_type)]
    types: Vec<(String, DataType)>,

    /// The files' format
    #[arg(long, value_name = "csv|tsv|jsonl|parquet|arrow")]
    format: Option<FileFormat>,

    /// The encoding of text that is not UTF-8 or UTF-16, such as windows-1252
    #[arg(long, value_name = "LABEL")]
    encoding: Option<String>,

    /// The character between cells, or `tab`
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    delimiter: Option<char>,

    /// Take " as an ordinary character
    #[arg(long)]
    no_quotes: bool,

    /// What a backslash escapes: nothing, quotes and itself, or all as in PostgreSQL's text format
    #[arg(long, value_name = "none|quotes|all")]
    escapes: Option<Escapes>,

    /// The mark before a number's fraction
    #[arg(long, value_name = "point|comma")]
    decimal: Option<DecimalSeparator>,

    /// How to read 01/02/2024
    #[arg(long, value_name = "dmy|mdy")]
    date_order: Option<DateOrder>,

    /// The line that names the columns, or 0 for none
    #[arg(long, value_name = "N")]
    header_line: Option<u64>,
}

fn parse_column_type(text: &str) -> Result<(String, DataType)> {
    let (column, name) = text
        .rsplit_once('=')
        .ok_or_else(|| Error::new(ErrorKind::InvalidInput, "write it as COL=TYPE"))?;
    Ok((column.to_owned(), parse_type(name)?))
}

fn parse_delimiter(text: &str) -> Result<char, &'static str> {
    if matches!(text, "tab" | "\\t") {
        Ok('\t')
    } else {
        text.parse().map_err(|_| "give one character, or `tab`")
    }
}

impl DialectArgs {
    fn options(self) -> FileOptions {
        let mut options =
            if self.no_quotes { FileOptions::new().quoting(false) } else { FileOptions::new() };
        options = self.format.into_iter().fold(options, FileOptions::format);
        options = self.encoding.into_iter().fold(options, FileOptions::encoding);
        options = self.escapes.into_iter().fold(options, FileOptions::escapes);
        options = self.delimiter.into_iter().fold(options, FileOptions::delimiter);
        options = self.decimal.into_iter().fold(options, FileOptions::decimal_separator);
        options = self.date_order.into_iter().fold(options, FileOptions::date_order);
        options = self.header_line.into_iter().fold(options, FileOptions::header_line);
        self.types
            .into_iter()
            .fold(options, |options, (column, data_type)| options.column_type(column, data_type))
    }
}

/// Whether a shard's name is rather the first of some files, as after `tpersist ingest data *.csv`.
fn is_one_of_a_list(name: &Path, files: &[PathBuf]) -> bool {
    let is_sibling = |file: &PathBuf| file != name && file.extension() == name.extension();
    name.extension().is_some() && name.is_file() && files.iter().all(is_sibling)
}

impl Ingest {
    pub fn run(self) -> Result<()> {
        let (config, options) = (self.workers.config()?, self.write.options(self.cursor.as_ref()));
        if self.follow && self.write.mode == Some(IngestMode::Overwrite) {
            wrong_usage(
                "an overwrite commits at the end of its files, and with --follow there is none",
            );
        }
        if self.cursor.is_some() && self.write.mode != Some(IngestMode::Upsert) {
            tracing::warn!("--cursor has no effect on files without --mode upsert");
        }
        let shard = &self.target.shard;
        if is_one_of_a_list(Path::new(shard), &self.files)
            && self.target.open().is_err_and(|error| error.kind() == ErrorKind::NotFound)
        {
            wrong_usage(&format!("{shard} is a file: put the shard's name before the files"));
        }
        let (stdin, paths): (Vec<PathBuf>, Vec<PathBuf>) =
            self.files.into_iter().partition(|path| path.as_os_str() == "-");
        let mut files = Files::new(paths).options(self.dialect.options());
        if !stdin.is_empty() {
            files = files.reader("standard input", std::io::stdin());
        }
        if self.follow {
            files = files.follow();
        }
        files = self.checkpoint_rows.into_iter().fold(files, Files::checkpoint_rows);
        let store = self.target.store.open_or_create_after(|| files.schema(&options))?;
        report_ingest(shard, |progress| {
            files.ingest(config, &store, shard, &options.progress(progress))
        })?;
        // So that other tools find every row in the parts.
        if self.workers.is_first() { store.open_shard::<u64>(shard)?.flush() } else { Ok(()) }
    }
}
