//! `tpersist sql`: turns its arguments into a [`Table`] and ingests that.
//!
//! The table is looked at before a store is created, so that a mistake leaves nothing behind.

use clap::Args;
use timely_persist::Result;
use timely_persist::ingest::{IngestOptions, Lookback, Table};

use crate::args::{ShardArgs, WorkerArgs, WriteArgs, wrong_usage};
use crate::output::report_ingest;

/// Read a table of SQLite or PostgreSQL into a shard, exactly once
///
/// With --cursor, a run reads the rows from the saved cursor on, and those whose cursor is null.
/// Without it, a run reads all rows and by default replaces the shard's. An upsert without --key
/// goes by the table's primary key.
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist sql data orders --from sqlite://shop.db --table orders --cursor updated_at --mode upsert"
)]
pub struct SqlArgs {
    #[command(flatten)]
    target: ShardArgs,

    /// sqlite://PATH or postgres://USER@HOST:PORT/DATABASE, which the PG… variables and ~/.pgpass complete
    #[arg(long, value_name = "URL")]
    from: String,

    /// The table or view, as NAME or SCHEMA.NAME, without quotes
    #[arg(long, value_name = "NAME")]
    table: String,

    /// The column that rises with each new or changed row [default: read all rows]
    #[arg(long, value_name = "COL")]
    cursor: Option<String>,

    /// Read this far before the saved cursor, for late commits: a duration such as 10m, or a number
    #[arg(long, value_name = "DURATION|N", requires = "cursor", value_parser = parse_lookback)]
    lookback: Option<Lookback>,

    #[command(flatten)]
    write: WriteArgs,

    /// About how many rows make one commit, or 0 for all in one [default: 1000000, upsert 10000000]
    #[arg(long, value_name = "N")]
    checkpoint_rows: Option<u64>,

    #[command(flatten)]
    workers: WorkerArgs,
}

fn parse_lookback(text: &str) -> Result<Lookback, &'static str> {
    text.parse()
        .map(Lookback::Count)
        .or_else(|_| humantime::parse_duration(text).map(Lookback::Time))
        .map_err(|_| "write a duration such as 90s, 10m or 2days, or a whole number")
}

impl SqlArgs {
    pub fn run(self) -> Result<()> {
        let (config, shard) = (self.workers.config()?, &self.target.shard);
        let options = self.write.options(self.cursor.as_ref());
        let options = self.lookback.into_iter().fold(options, IngestOptions::lookback);
        if shard.contains("://") || self.table.contains("://") {
            wrong_usage("the database's URL goes after --from");
        }
        let table = Table::new(&self.from, &self.table)?;
        let table = self.checkpoint_rows.into_iter().fold(table, Table::checkpoint_rows);
        let store = self.target.store.open_or_create_after(|| table.schema(&options))?;
        report_ingest(shard, |progress| {
            table.ingest(config, &store, shard, &options.progress(progress))
        })?;
        // So that other tools find every row in the parts.
        if self.workers.is_first() { store.open_shard::<u64>(shard)?.flush() } else { Ok(()) }
    }
}
