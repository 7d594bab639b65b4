//! A shard's log: numbered changes, with a snapshot of the state now and then.
//!
//! A change is decided on state `n` and offered as record `n + 1`, so it takes effect only on the
//! state that it was checked against. Whoever loses reads on and decides again. A writer that slept
//! loses too, truncated log or not, because the consensus compares with its last record.
//!
//! When an offer's reply is lost, the same bytes are offered until the number is known to be taken.
//! The token that the state remembers for that number then says by whom.
//!
//! A read can be out of date, if a back end breaks its promise: a standby that lags, a log that was
//! rolled back. Winning a record cannot. So whoever deletes first wins one: see [`Log::confirm`].
//! That leaves a log that was rolled back and has grown again, where a process can win records on a state
//! that was undone. So it also compares its tokens with the log's before it deletes or writes a snapshot.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::record::{Body, LogRecord, damaged};
use super::state::{Change, State};
use crate::error::{Error, ErrorKind, Result, err};
use crate::storage::Storage;

/// A snapshot is written after this many changes, or once they outweigh the last snapshot and
/// [`SNAPSHOT_BYTES`]. So an open reads a bounded number of records, however long the history.
const SNAPSHOT_RECORDS: u64 = 256;
const SNAPSHOT_BYTES: usize = 4 << 20;

/// How many records one call to the consensus reads.
const SCAN_RECORDS: usize = 64;

/// How often in a row a commit or a read may lose a race before it gives up.
const MAX_RACES: u32 = 10_000;

/// A state, and where it stands in the log.
#[derive(Clone)]
struct LogHead {
    state: Arc<State>,
    /// The number of the latest snapshot. Its size, and that of the records since, decide on the next.
    base: u64,
    base_bytes: usize,
    bytes_since_base: usize,
}

impl LogHead {
    fn of_snapshot(state: State, bytes: usize) -> Self {
        Self { base: state.seqno, state: Arc::new(state), base_bytes: bytes, bytes_since_base: 0 }
    }
}

/// A record that was offered without an answer. It may have landed, and may still.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unanswered {
    seqno: u64,
    token: u64,
    is_append: bool,
}

impl Unanswered {
    /// Whether the record is in the log. `None` if `state` is before it, or too far past it.
    pub fn landed(&self, state: &State) -> Option<bool> {
        let appends = state.append_receipts.as_ref().filter(|_| self.is_append);
        match state.token_at(self.seqno) {
            Some(token) => Some(token == self.token),
            None if self.seqno > state.seqno => None,
            None => appends?.lists(self.seqno, self.token),
        }
    }

    /// The error for when `state` cannot tell whether the record landed.
    pub fn untraceable(&self, state: &State) -> Error {
        match self.seqno > state.seqno {
            true => unknown(went_back(self.seqno)),
            false => unknown(err!(
                Indeterminate,
                "the log has moved on too far to tell; read the shard to find out"
            )),
        }
    }
}

/// One commit, however many records it offers. They all carry its random token.
#[derive(Clone, Copy, Debug)]
pub(super) struct Attempt {
    token: u64,
    /// The record that was last offered, if it is not known whether it landed.
    pub doubt: Option<Unanswered>,
}

impl Attempt {
    pub fn new() -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self { token: high ^ low, doubt: None }
    }
}

/// A state that was the latest at a moment during [`Log::confirm`], or one after it. Nothing but
/// that call makes one, and clean-up deletes nothing without one.
pub(super) struct Confirmed(Arc<State>);

impl Confirmed {
    pub fn state(&self) -> &State {
        &self.0
    }

    /// What this proves of a group's member.
    pub fn of_member(&self, id: uuid::Uuid) -> Option<Self> {
        self.0.member(id).cloned().map(Self)
    }
}

/// The error for a commit in doubt, given what keeps its writer from finding out.
pub(super) fn unknown(obstacle: Error) -> Error {
    obstacle.with_kind(ErrorKind::Indeterminate).context("a commit may or may not have landed")
}

pub(super) fn went_back(seqno: u64) -> Error {
    err!(
        Corrupt,
        "the log has gone back in time, to before record {seqno}: it was restored or rolled back \
         while in use, or is read from a copy that lags; open the store again on the true log"
    )
}

/// One process's view of a shard's log, and its way to add to it. See the [module](self).
pub(super) struct Log {
    pub storage: Arc<Storage>,
    pub name: String,
    head: Mutex<LogHead>,
    /// Keeps this process's writers from racing each other.
    turn: Mutex<()>,
}

impl Log {
    /// Reads the log with this name. `None` if it has no record.
    pub fn open(storage: &Arc<Storage>, name: &str) -> Result<Option<Self>> {
        let log = |head| Self {
            storage: Arc::clone(storage),
            name: name.into(),
            head: Mutex::new(head),
            turn: Mutex::new(()),
        };
        Ok(load(storage, name)?.map(log))
    }

    /// Offers `state` as a log's first record, or as the one after a deleted shard's last. The
    /// caller opens the log to learn who won, so a lost reply needs no care.
    pub fn create(storage: &Storage, name: &str, state: State) -> Result<()> {
        let (seqno, bytes) = (state.seqno, Self::first_record(name, state)?);
        storage.compare_and_set(name, seqno, &bytes, &mut false).map(drop)
    }

    /// The record with which `state` starts its log, or starts it anew.
    pub fn first_record(name: &str, state: State) -> Result<bytes::Bytes> {
        let (seqno, needs_format_2) = (state.seqno, state.needs_format_2());
        let body = Body::Snapshot(Box::new(state));
        LogRecord { base: seqno, token: 0, body }.encode(name, seqno, needs_format_2)
    }

    /// The latest state of the log with this name, for one who will not follow it.
    pub fn read_once(storage: &Storage, name: &str) -> Result<Option<Arc<State>>> {
        Ok(load(storage, name)?.map(|head| head.state))
    }

    /// The newest state that this process has seen.
    pub fn cached(&self) -> Arc<State> {
        Arc::clone(&self.head.lock().state)
    }

    /// The state as of a moment during this call.
    pub fn current(&self) -> Result<Arc<State>> {
        self.refresh().map(|head| head.state)
    }

    /// Waits a while for a record after `seqno`.
    pub fn wait(&self, seqno: u64, timeout: Duration) {
        self.storage.consensus.wait(&self.name, seqno, timeout);
    }

    /// Applies the records that are new, or starts over from a snapshot if they have been truncated.
    fn refresh(&self) -> Result<LogHead> {
        let known = self.head.lock().clone();
        let head = match read_on(&self.storage, &self.name, known)? {
            Some(head) => head,
            None => {
                load(&self.storage, &self.name)?.ok_or_else(|| damaged(0, "the log is gone"))?
            }
        };
        Ok(self.install(head))
    }

    /// Caches `head` unless another thread has seen a later one, and gives the later of the two.
    fn install(&self, head: LogHead) -> LogHead {
        let mut known = self.head.lock();
        if head.state.seqno > known.state.seqno {
            *known = head;
        }
        known.clone()
    }

    /// Commits the change that `decide` makes of the latest state. Gives the state after it, and whether
    /// there was a change.
    ///
    /// `decide` first sees the cached state, so a lone writer commits without a read, and is called again
    /// after each lost race. No compare-and-set vouches for an error or a `None` of its, so those count only
    /// on a state that was read during this call.
    ///
    /// After an `Indeterminate` error, `attempt.doubt` has the record that may have landed.
    pub fn commit(
        &self,
        attempt: &mut Attempt,
        mut decide: impl FnMut(&State) -> Result<Option<Change>>,
    ) -> Result<(Arc<State>, bool)> {
        let _turn = self.turn.lock();
        let (mut head, mut fresh) = (self.head.lock().clone(), false);
        for race in 0..MAX_RACES {
            if let Some(record) = attempt.doubt {
                let landed =
                    record.landed(&head.state).ok_or_else(|| record.untraceable(&head.state))?;
                attempt.doubt = None;
                if landed {
                    return Ok((head.state, true));
                }
            }
            // The number that the log must be found to have reached, unless it has gone back.
            let offered = match decide(&head.state) {
                Ok(Some(change)) => match self.offer(&head, attempt, change)? {
                    Some(won) => return Ok((self.install(won).state, true)),
                    None => head.state.seqno + 1,
                },
                refusal if fresh => return refusal.map(|_| (head.state, false)),
                _ => head.state.seqno,
            };
            // A random pause, so that writers who keep colliding fall out of step.
            if race > 2 {
                self.storage
                    .clock
                    .sleep(Duration::from_micros(fastrand::u64(..50 * u64::from(race.min(40)))));
            }
            head = self
                .refresh()
                .map_err(|error| if attempt.doubt.is_some() { unknown(error) } else { error })?;
            fresh = true;
            if head.state.seqno < offered && attempt.doubt.is_none() {
                return Err(went_back(offered));
            }
        }
        Err(err!(
            Io,
            "other writers won {MAX_RACES} races in a row: try again when the shard is less busy"
        ))
    }

    /// Offers one record. Gives the new head if it is known to have won.
    fn offer(
        &self,
        head: &LogHead,
        attempt: &mut Attempt,
        change: Change,
    ) -> Result<Option<LogHead>> {
        let is_append = matches!(change, Change::Append(_));
        let mut state = State::clone(&head.state);
        state.apply(attempt.token, change.clone());
        let seqno = state.seqno;
        let snapshot = seqno - head.base >= SNAPSHOT_RECORDS
            || head.bytes_since_base > head.base_bytes.max(SNAPSHOT_BYTES)
            || state.deleted;
        // A snapshot replaces all records before it, so it must be of their true sum. If some are
        // damaged, it goes ahead: this process has the only sound copy, and so repairs the log.
        match snapshot.then(|| self.first_undone()) {
            Some(Ok(Some(undone))) => return Err(went_back(undone)),
            Some(Err(error)) if error.kind() != ErrorKind::Corrupt => return Err(error),
            _ => {}
        }
        let (base, body) = match snapshot {
            true => (seqno, Body::Snapshot(Box::new(state.clone()))),
            false => (head.base, Body::Change(Box::new(change))),
        };
        let record = LogRecord { base, token: attempt.token, body };
        let bytes = record.encode(&self.name, seqno, state.needs_format_2())?;

        let mut doubt = false;
        let answer = self.storage.compare_and_set(&self.name, seqno, &bytes, &mut doubt);
        attempt.doubt = doubt.then_some(Unanswered { seqno, token: attempt.token, is_append });
        if !answer.map_err(|error| if doubt { unknown(error) } else { error })? {
            return Ok(None);
        }
        attempt.doubt = None;
        if !snapshot {
            let bytes_since_base = head.bytes_since_base + bytes.len();
            return Ok(Some(LogHead { state: Arc::new(state), bytes_since_base, ..*head }));
        }
        // Truncates only up to the previous snapshot, so that a reader who is a little behind need not
        // start over.
        if let Err(error) =
            self.storage.once("truncate", || self.storage.consensus.truncate(&self.name, head.base))
        {
            tracing::debug!(%error, "left old log records for later");
        }
        Ok(Some(LogHead::of_snapshot(state, bytes.len())))
    }

    /// Proves that this process knows the true state, by committing a record that changes nothing.
    /// It commits nothing, and gives `None`, unless the state is one that `has_work`.
    pub fn confirm(&self, has_work: impl Fn(&State) -> bool) -> Result<Option<Confirmed>> {
        if !has_work(&*self.current()?) {
            return Ok(None);
        }
        self.first_undone()?.map_or(Ok(()), |seqno| Err(went_back(seqno)))?;
        let decide = |state: &State| Ok(has_work(state).then_some(Change::NOTHING));
        let (state, won) = self.commit_step(decide)?;
        Ok(won.then_some(Confirmed(state)))
    }

    /// [`commit`](Self::commit) for a step of which nobody needs to know whether it landed, since it can
    /// be made again. So it fails with `Io` where that would be in doubt.
    pub fn commit_step(
        &self,
        decide: impl FnMut(&State) -> Result<Option<Change>>,
    ) -> Result<(Arc<State>, bool)> {
        self.commit(&mut Attempt::new(), decide).map_err(Error::without_doubt)
    }

    /// The first record that this process has applied and that the log no longer has, if there is one.
    /// A log that was rolled back and has grown again has other records under the same numbers.
    fn first_undone(&self) -> Result<Option<u64>> {
        let ours = self.cached();
        let stored = load(&self.storage, &self.name)?.ok_or_else(|| went_back(0))?.state;
        let differs = |seqno: &u64| {
            ours.token_at(*seqno).zip(stored.token_at(*seqno)).is_some_and(|(a, b)| a != b)
        };
        let remembered = ours.seqno.saturating_sub(ours.receipts.len() as u64)..=ours.seqno;
        Ok(remembered.into_iter().find(differs))
    }

    /// Removes the records before the latest snapshot.
    pub fn truncate(&self) -> Result<()> {
        let base = self.head.lock().base;
        let first = self.storage.scan(&self.name, 0, 1)?.pop();
        // The log of a shard that is in a group takes no record until the shard returns.
        let is_open = |state: &State| state.group.is_none();
        if first.is_some_and(|(first, _)| first < base) && self.confirm(is_open)?.is_some() {
            self.storage.retry("truncate", || self.storage.consensus.truncate(&self.name, base))?;
        }
        Ok(())
    }

    /// Decodes every stored record, those that are no longer needed too, and counts them.
    pub fn check_records(&self) -> Result<u64> {
        let (mut count, mut next, last) = (0, 0, self.current()?.seqno);
        while next <= last {
            let records = self.storage.scan(&self.name, next, SCAN_RECORDS)?;
            next = records.last().ok_or_else(|| damaged(last, "it is missing"))?.0 + 1;
            for (seqno, bytes) in records {
                LogRecord::decode(&self.name, seqno, &bytes)?;
                count += 1;
            }
        }
        load(&self.storage, &self.name).map(|_| count)
    }
}

/// Reads a log from its latest snapshot.
fn load(storage: &Storage, name: &str) -> Result<Option<LogHead>> {
    let mut failed_base = None;
    for _ in 0..MAX_RACES {
        let Some((seqno, bytes)) = storage.head(name)? else { return Ok(None) };
        let mut record = (LogRecord::decode(name, seqno, &bytes)?, bytes.len());
        let base = record.0.base;
        if base != seqno
            && let Some((_, bytes)) = storage.scan(name, base, 1)?.pop().filter(|(n, _)| *n == base)
        {
            record = (LogRecord::decode(name, base, &bytes)?, bytes.len());
        }
        if let Body::Snapshot(state) = record.0.body
            && let Some(head) = read_on(storage, name, LogHead::of_snapshot(*state, record.1))?
        {
            return Ok(Some(head));
        }
        // Records are truncated only behind a newer snapshot. Without one, they are lost.
        if failed_base.replace(base) == Some(base) {
            return Err(damaged(base, "it, or a record after it, is missing"));
        }
    }
    Err(err!(Io, "the log was truncated faster than it could be read: try again"))
}

/// Applies the records after `head`. `None` if some of them have been truncated.
fn read_on(storage: &Storage, name: &str, mut head: LogHead) -> Result<Option<LogHead>> {
    loop {
        let records = storage.scan(name, head.state.seqno + 1, SCAN_RECORDS)?;
        for (seqno, bytes) in &records {
            if *seqno != head.state.seqno + 1 {
                return Ok(None);
            }
            let record = LogRecord::decode(name, *seqno, bytes)?;
            match record.body {
                Body::Snapshot(state) => head = LogHead::of_snapshot(*state, bytes.len()),
                Body::Change(change) => {
                    Arc::make_mut(&mut head.state).apply(record.token, *change);
                    head.bytes_since_base += bytes.len();
                }
            }
        }
        if records.len() < SCAN_RECORDS {
            return Ok(Some(head));
        }
    }
}
