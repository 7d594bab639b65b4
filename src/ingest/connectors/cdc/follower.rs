//! Reads the stream into the tables' writers, and commits between transactions.
//!
//! A commit is made and awaited here, since the next one looks its old rows up in the outcome. The connection
//! reads ahead meanwhile, so the server need not wait.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::catalog;
use super::database::{Database, LogEnd};
use super::fingerprint::Fingerprint;
use super::halt::Halt;
use super::pgoutput::{self, Message, Relation};
use super::settings::Settings;
use super::state::CaptureState;
use super::writer::TableWriter;
use crate::commit::SinkStats;
use crate::error::{Result, err};
use crate::ingest::MultiIngest;
use crate::storage::postgres::{Lsn, ReplicationConnection, Streamed};

/// The least pause between commits. After a commit that took longer, the pause is as long as that.
const PAUSE: Duration = Duration::from_millis(100);

/// How long the transactions of a backlog gather, and how often a position is committed without any.
const LONG_PAUSE: Duration = Duration::from_secs(5);

/// A transaction that is sent this long after its commit, in microseconds, is part of a backlog.
const BACKLOG_AGE: i64 = 1_000_000;

/// A stream that is silent for this long has no more for now.
const SILENCE: Duration = Duration::from_millis(20);

/// The transactions since the last commit.
struct Gathered {
    transactions: u64,
    /// When the first one committed, by the server's clock.
    oldest: i64,
    /// Whether the last one was old when it was sent, and more are coming.
    is_backlog: bool,
}

pub(super) struct Follower<'a> {
    settings: &'a Settings,
    database: &'a Database<'a>,
    pub stream: ReplicationConnection,
    pub ingest: MultiIngest,
    pub writers: Vec<TableWriter>,
    /// The writers' places, by the oids of their tables.
    places: HashMap<u32, usize>,
    /// What the stream has said of each table since its writer last checked.
    relations: Vec<Option<Relation>>,
    /// The relation that was described since the last change, and the partitions that have had changes since the
    /// last commit, with their writers' places.
    described: Option<u32>,
    partitions: Vec<(usize, u32)>,
    /// Has the position of the last commit.
    state: CaptureState,
    /// Every transaction before this has been read.
    position: Lsn,
    /// The start of a transaction that was beyond the end of the last read.
    held: Option<Streamed>,
    in_transaction: bool,
    gathered: Option<Gathered>,
    /// The memory that the writers take together.
    bytes: usize,
    /// The catalog's last answer.
    catalog: String,
    /// When the last commit ended, and how long it took.
    last_commit: (Instant, Duration),
    last_trim: Option<Instant>,
    /// What earlier sessions have committed.
    earlier: SinkStats,
}

impl<'a> Follower<'a> {
    /// For shards that are as `state` says. The stream need not have been started yet.
    pub fn new(
        settings: &'a Settings,
        database: &'a Database<'a>,
        (stream, ingest): (ReplicationConnection, MultiIngest),
        writers: Vec<TableWriter>,
        mut state: CaptureState,
    ) -> Self {
        let fingerprint = |own: &TableWriter| (own.name().to_owned(), Fingerprint::of(&own.table));
        state.tables = writers.iter().map(fingerprint).collect();
        Self {
            settings,
            database,
            stream,
            ingest,
            places: writers.iter().map(|own| own.table.oid()).zip(0..).collect(),
            relations: writers.iter().map(|_| None).collect(),
            writers,
            position: state.position,
            state,
            described: None,
            partitions: Vec::new(),
            held: None,
            in_transaction: false,
            gathered: None,
            bytes: 0,
            catalog: String::new(),
            last_commit: (Instant::now(), Duration::ZERO),
            last_trim: None,
            earlier: settings.handle.progress().stats,
        }
    }

    /// Reads exactly the transactions before a snapshot's position, but for the tables that are `copied`
    /// there, and commits nothing. The writers must have their definitions as of that snapshot.
    pub fn read_to_snapshot(&mut self, end: Lsn, copied: &[usize]) -> Result<(), Halt> {
        while !self.has_reached(end) {
            if let Some(next) = self.stream.next(LONG_PAUSE)? {
                self.take(next, Some(end), Some(copied))?;
            }
        }
        Ok(())
    }

    /// Commits what has been read and copied, as the tables' contents at a snapshot's position.
    pub fn commit_snapshot(&mut self, position: Lsn) -> Result<(), Halt> {
        self.position = position;
        let (_, end) = self.database.look()?;
        self.commit(Instant::now(), end)
    }

    /// Reads and commits, until all before `end` is durable, or without one for ever.
    pub fn follow(&mut self, end: Option<Lsn>) -> Result<(), Halt> {
        loop {
            let is_done = end.is_some_and(|end| self.has_reached(end));
            let is_urgent = is_done || self.read(end)?;
            if !self.in_transaction
                && self.position > self.state.position
                && (is_urgent || self.is_due())
            {
                let started = Instant::now();
                let log_end = self.check_definitions()?;
                self.commit(started, log_end)?;
                self.stream.acknowledge(self.position);
            }
            if is_done {
                return Ok(());
            }
        }
    }

    fn has_reached(&self, end: Lsn) -> bool {
        !self.in_transaction && self.position >= end
    }

    /// Takes the next message, if one comes soon. Tells whether the server is waiting for a commit.
    fn read(&mut self, end: Option<Lsn>) -> Result<bool, Halt> {
        let next =
            self.held.take().map_or_else(|| self.stream.next(SILENCE), |held| Ok(Some(held)))?;
        let Some(next) = next else {
            self.gathered.iter_mut().for_each(|gathered| gathered.is_backlog = false);
            return Ok(false);
        };
        let is_waiting = matches!(next, Streamed::Keepalive { is_waiting: true, .. });
        self.take(next, end, None).map(|()| is_waiting)
    }

    fn is_due(&self) -> bool {
        let (ended, took) = self.last_commit;
        let pause = match self.gathered {
            Some(Gathered { is_backlog: false, .. }) => took.clamp(PAUSE, LONG_PAUSE),
            _ => LONG_PAUSE,
        };
        // Early enough that the next transaction will hardly have to spill.
        self.bytes > self.ingest.memory_limit() / 4 * 3 || ended.elapsed() >= pause
    }

    /// Takes one message, unless it starts a transaction from `end` on. Before a snapshot, `copied` has the
    /// tables whose changes it makes needless.
    fn take(
        &mut self,
        next: Streamed,
        end: Option<Lsn>,
        copied: Option<&[usize]>,
    ) -> Result<(), Halt> {
        let (sent, message) = match &next {
            Streamed::Data { sent, message } => (*sent, pgoutput::parse(message)?),
            Streamed::Keepalive { .. } if self.in_transaction => return Ok(()),
            Streamed::Keepalive { position, .. } => {
                self.position = self.position.max(*position);
                return Ok(());
            }
        };
        let place = |oid| {
            let at = self.places.get(&oid).copied();
            at.filter(|at| copied.is_none_or(|copied| !copied.contains(at)))
        };
        match message {
            Message::Begin { commit, .. } if self.in_transaction || commit < self.position => {
                return Err(err!(
                    External,
                    "the server sent the transaction at {commit} out of order"
                )
                .into());
            }
            Message::Begin { commit, .. } if end.is_some_and(|end| commit >= end) => {
                (self.position, self.held) = (commit, Some(next));
            }
            Message::Begin { time, .. } => {
                let first = Gathered { transactions: 0, oldest: time, is_backlog: false };
                let gathered = self.gathered.get_or_insert(first);
                gathered.transactions += 1;
                gathered.is_backlog = sent.saturating_sub(time) > BACKLOG_AGE;
                self.in_transaction = true;
            }
            Message::Commit { end } => (self.in_transaction, self.position) = (false, end),
            Message::Relation(oid, relation) => {
                self.described = Some(oid);
                if let Some(at) = self.places.get(&oid) {
                    self.relations[*at] = Some(relation);
                }
            }
            Message::Change(oid, change) => {
                // Before its first change, a partition is described after its table.
                let partition = self.described.take().filter(|described| *described != oid);
                let Some(at) = place(oid) else { return Ok(()) };
                self.partitions.extend(partition.map(|partition| (at, partition)));
                self.check_relation(at, copied.is_none())?;
                self.write(at, |writer, ingest| writer.apply(ingest, change))?;
                self.make_room()?;
            }
            Message::Truncate(oids) => {
                self.described = None;
                for at in oids.into_iter().filter_map(place).collect::<Vec<_>>() {
                    self.write(at, |writer, ingest| Ok(writer.empty(ingest)?))?;
                }
            }
            Message::Ignored => {}
        }
        Ok(())
    }

    /// Lets a writer work, and keeps count of its memory.
    fn write(
        &mut self,
        at: usize,
        work: impl FnOnce(&mut TableWriter, &mut MultiIngest) -> Result<(), Halt>,
    ) -> Result<(), Halt> {
        let writer = &mut self.writers[at];
        self.bytes -= writer.bytes();
        work(writer, &mut self.ingest)?;
        self.bytes += writer.bytes();
        Ok(())
    }

    fn make_room(&mut self) -> Result<(), Halt> {
        while self.bytes > self.ingest.memory_limit() {
            let largest = (0..self.writers.len()).max_by_key(|at| self.writers[*at].bytes());
            self.write(largest.unwrap_or(0), |writer, ingest| Ok(writer.spill(ingest)?))?;
        }
        Ok(())
    }

    /// Checks that a table's next change has the columns that its writer expects. If not, and the writer
    /// `may_be_behind`, the catalog is asked first.
    fn check_relation(&mut self, at: usize, may_be_behind: bool) -> Result<(), Halt> {
        let Some(relation) = self.relations[at].take() else { return Ok(()) };
        if may_be_behind && !self.writers[at].accepts(&relation) {
            self.check_definitions()?;
        }
        match self.writers[at].accepts(&relation) {
            true => Ok(()),
            false => Err(self.writers[at].stale("it had other columns or another key for a while")),
        }
    }

    /// Brings the writers up to the tables' present definitions, unless the stream cannot lead there.
    fn check_definitions(&mut self) -> Result<LogEnd, Halt> {
        let (answer, end) = self.database.look()?;
        if answer == self.catalog {
            return Ok(end);
        }
        let oids: Vec<_> = self.writers.iter().map(|own| own.table.oid()).collect();
        for (writer, table) in self.writers.iter_mut().zip(catalog::parse(&answer, &oids)?) {
            let table = table.ok_or_else(|| writer.stale("it was dropped"))?;
            let known = Fingerprint::of(&writer.table);
            if let Some(why) = known.gap_to(&table, |oids| self.database.are_empty(oids))? {
                return Err(writer.stale(why));
            }
            self.state.tables.insert(writer.name().to_owned(), Fingerprint::of(&table));
            writer.redefine(&mut self.ingest, table)?;
        }
        self.catalog = answer;
        Ok(end)
    }

    /// Returns once all that was read is durable. The log ended at `log_end` when the commit `started`.
    fn commit(&mut self, started: Instant, log_end: LogEnd) -> Result<(), Halt> {
        for (at, partition) in self.partitions.drain(..) {
            // One that came and went between two looks at the catalog shows in no fingerprint.
            if self.writers[at].table.members.iter().all(|own| own.oid != partition) {
                return Err(self.writers[at].stale("it had another partition for a while"));
            }
        }
        self.writers.iter_mut().try_for_each(|writer| writer.finish(&mut self.ingest))?;
        (self.state.position, self.bytes) = (self.position, 0);
        self.ingest.checkpoint_all(Some(self.state.text()?))?;
        self.ingest.flush()?;
        self.report(started, log_end);
        self.trim_history()?;
        self.last_commit = (Instant::now(), started.elapsed());
        Ok(())
    }

    fn report(&mut self, started: Instant, log_end: LogEnd) {
        let (gathered, committed) = (self.gathered.take(), self.ingest.committed());
        let waited = gathered.as_ref().map(|own| log_end.time.saturating_sub(own.oldest).max(0));
        let lag = waited.map(|micros| Duration::from_micros(micros as u64) + started.elapsed());
        let transactions = gathered.map_or(0, |own| own.transactions);

        let mut progress = self.settings.handle.progress.lock();
        progress.transactions += transactions;
        progress.position = Some(self.position.to_string());
        progress.lag_bytes = log_end.position.0.saturating_sub(self.position.0);
        progress.lag = lag.unwrap_or_default();
        self.earlier.commits += 1;
        progress.stats = self.earlier;
        committed
            .routes
            .iter()
            .for_each(|own| progress.stats += SinkStats { commits: 0, ..own.stats });

        let slot = [("slot", self.state.slot.clone())];
        metrics::counter!("timely_persist_cdc_transactions_total", &slot).increment(transactions);
        metrics::gauge!("timely_persist_cdc_lag_bytes", &slot).set(progress.lag_bytes as f64);
        metrics::gauge!("timely_persist_cdc_lag_seconds", &slot).set(progress.lag);
        let (position, lag_seconds) = (self.position, progress.lag.as_secs_f64());
        tracing::debug!(%position, transactions, lag_seconds, "captured");
    }

    /// Gives up the history that is not to be retained. That is a record for each shard, so it is done seldom.
    fn trim_history(&mut self) -> Result<()> {
        let is_due = self.last_trim.is_none_or(|last| last.elapsed() >= LONG_PAUSE);
        let Some(times) = self.settings.retain.filter(|_| is_due) else { return Ok(()) };
        self.last_trim = Some(Instant::now());
        for shard in self.writers.iter().map(|own| &own.stored.shard) {
            if let Some(latest) = shard.latest()? {
                shard.downgrade_since(&latest.saturating_sub(times.saturating_sub(1)))?;
            }
        }
        Ok(())
    }

    /// Ends the stream, and leaves the shards tidy.
    pub fn close(mut self) -> Result<()> {
        self.last_trim = None;
        self.trim_history()?;
        self.stream.close();
        // The readers' leases end first, so that clean-up can take what they have kept.
        drop(self.writers);
        self.ingest.stop().map(drop)
    }
}
