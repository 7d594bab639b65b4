//! `tpersist cdc`: turns its arguments into a [`ChangeCapture`], and shows how far behind that is.

use std::time::{Duration, Instant};

use clap::Args;
use indicatif::HumanBytes;
use timely_persist::Result;
use timely_persist::ingest::{CaptureProgress, ChangeCapture};

use crate::args::{MemoryArgs, StoreArgs, wrong_usage};
use crate::output::{count, note, printable, updates_summary, with_bar};

/// Capture every change to tables of PostgreSQL, with a shard for each table
///
/// The first run copies the tables, and later ones read the server's log. All shards commit as one, and
/// only whole transactions. A replication slot keeps the log on the server until it is read: remove it
/// with --drop when the capture is no longer wanted.
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist cdc data --from postgres://app@db/shop --table orders --table items --follow"
)]
pub struct CdcArgs {
    #[command(flatten)]
    store: StoreArgs,

    /// postgres://USER@HOST:PORT/DATABASE, which the PG… variables and ~/.pgpass complete
    #[arg(long, value_name = "URL")]
    from: String,

    /// The tables, as NAME or SCHEMA.NAME, without quotes; can be repeated
    #[arg(long, value_name = "NAME", num_args = 1.., required_unless_present = "drop")]
    table: Vec<String>,

    /// The replication slot to make and use [default: tpersist_ and random digits]
    #[arg(long, value_name = "NAME")]
    slot: Option<String>,

    /// The publication to make, or an existing one to use [default: the slot's name]
    #[arg(long, value_name = "NAME")]
    publication: Option<String>,

    /// Go on as the tables change [default: end with what was committed at the start]
    #[arg(long)]
    follow: bool,

    /// First copy all tables again, as after a lost slot; only the difference is stored
    #[arg(long)]
    afresh: bool,

    /// Only remove the slot and the publication that the capture has made; the shards stay
    #[arg(long, conflicts_with_all = ["follow", "afresh"])]
    drop: bool,

    /// Keep only the history of the last N commits [default: all]
    #[arg(long, value_name = "N")]
    retain: Option<u64>,

    /// How long to try a lost server again [default: 1m, with --follow 1h]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    retry_for: Option<Duration>,

    #[command(flatten)]
    memory: MemoryArgs,
}

impl CdcArgs {
    pub fn run(self) -> Result<()> {
        if self.table.iter().any(|name| name.contains("://")) {
            wrong_usage("the database's URL goes after --from");
        }
        let mut capture = ChangeCapture::new(&self.from)?
            .afresh(self.afresh)
            .buffer_options(self.memory.buffer());
        capture = self.table.iter().fold(capture, ChangeCapture::table);
        capture = self.slot.into_iter().fold(capture, ChangeCapture::slot);
        capture = self.publication.into_iter().fold(capture, ChangeCapture::publication);
        capture = self.retain.into_iter().fold(capture, ChangeCapture::retain);
        capture = self.retry_for.into_iter().fold(capture, ChangeCapture::retry_for);
        if self.drop {
            let slot = capture.drop_slot(&self.store.open()?)?;
            note(format_args!(
                "{slot}: dropped; the shards stay, and no longer follow their tables"
            ));
            return Ok(());
        }
        let store = self.store.open_or_create_after(|| capture.check())?;
        let (handle, started) = (capture.handle(), Instant::now());
        let stats = with_bar(
            |bar| bar.set_message(progress_line(&handle.progress())),
            || if self.follow { capture.follow(&store) } else { capture.run(&store) },
        )?;
        let CaptureProgress { copied_rows, transactions, position, .. } = handle.progress();
        let copied = (copied_rows > 0).then(|| format!("{} copied, ", count(copied_rows, "row")));
        note(format_args!(
            "{}: {}{}; {}; at {}, {:.1} s",
            count(self.table.len() as u64, "table"),
            copied.unwrap_or_default(),
            count(transactions, "transaction"),
            updates_summary(&stats),
            position.unwrap_or_default(),
            started.elapsed().as_secs_f64()
        ));
        Ok(())
    }
}

fn progress_line(progress: &CaptureProgress) -> String {
    match (&progress.copying, &progress.position) {
        (Some(table), _) => {
            format!("copying {}: {}", printable(table), count(progress.copied_rows, "row"))
        }
        (None, None) if progress.copied_rows > 0 => "storing the copy".to_owned(),
        (None, None) => {
            "starting; a copy first waits for the server's open transactions".to_owned()
        }
        (None, Some(position)) => format!(
            "{}, at {position}, lag {:.1} s and {}",
            count(progress.transactions, "transaction"),
            progress.lag.as_secs_f64(),
            HumanBytes(progress.lag_bytes)
        ),
    }
}
