//! Logs in a bucket, ordered by conditional puts.
//!
//! Each log has one object that is ever replaced, its [head](head::LogObject), which holds the newest records
//! and names the *segments* that hold the older ones. A commit replaces the head on the condition that it is
//! still the one that was read, and so does a truncation. That one condition orders everything:
//!
//! - **A writer that stalls loses**, across any truncation. A head is never deleted, and never has the same
//!   bytes twice, so a tag that has been replaced never matches again.
//! - **A refusal proves nothing.** It may be S3's 409 for two puts at once, of which neither need have won. It
//!   may be the answer to a put that a proxy sent twice, and that lost to itself. So the writer reads the head,
//!   which notes each client's last commit, and learns whether it has won, has lost, or must offer again.
//! - **A segment is stored before a head names it.** It has only records that are decided, so all who write one
//!   key write the same bytes. It is deleted only once a head has truncated all its records, which lasts.

mod conditions;
mod fairness;
mod head;
mod keys;

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

pub use self::conditions::{Bucket, Tagged};
use self::fairness::Streak;
use self::head::{LogObject, Offer};
use super::Consensus;
use super::watch::{POLL, Watch};
use crate::error::{Error, ErrorKind, Result, err};

/// A head's records move to a segment once they have this many bytes, which keeps a commit's put small.
const HEAD_BYTES: usize = 64 << 10;

/// How often one call may find that the head has changed under it.
const MAX_RACES: u32 = 16;

/// A head that was read longer ago is read again before a put. So a refusal is of a recent head, and too few
/// other clients have committed since for the head to have forgotten this one.
const TRUSTED_FOR: Duration = Duration::from_secs(60);

/// The longest pause between two reads of a log that nobody writes.
const IDLE_POLL: Duration = Duration::from_secs(2);

/// Beyond this many logs, a client forgets the heads of those that it has not used for [`TRUSTED_FOR`].
const KEPT_HEADS: usize = 256;

/// A head as the bucket had it at some moment. A log without records has an empty head and no tag.
struct SeenHead {
    object: Arc<LogObject>,
    tag: Option<String>,
    /// When the bucket last had it, and when this client first saw it.
    read: Instant,
    changed: Instant,
}

/// What a client keeps for one log.
#[derive(Default)]
struct LogClient {
    seen: Mutex<Option<Arc<SeenHead>>>,
    /// A head notes one commit for each client, so a client makes one at a time.
    turn: Mutex<Streak>,
}

/// A [`Consensus`] that needs nothing but a [`Bucket`], such as S3. Its keys start with `log/`.
///
/// A commit is one put. It takes a second whenever the newest records have grown to 64 KiB. A read is one get,
/// and one more for each 64 KiB that the reader is behind. Before its first record, each log checks that
/// the bucket honours conditions, and fails with [`InvalidInput`](ErrorKind::InvalidInput) if it does not.
///
/// ```
/// use timely_persist::storage::{BucketConsensus, MemoryBlob};
/// use timely_persist::{Description, Store};
///
/// let bucket = MemoryBlob::default();
/// let open = || Store::builder().open_with(bucket.clone(), BucketConsensus::new(bucket.clone()));
/// open()?.shard::<char, u64>("letters")?.append(Description::between(0, 1), [('a', 0, 1)])?;
/// assert_eq!(open()?.shard::<char, u64>("letters")?.latest()?, Some(0));
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct BucketConsensus {
    bucket: Box<dyn Bucket>,
    /// Random, to tell this client's commits from those of others.
    id: u64,
    head_records: usize,
    honours_conditions: AtomicBool,
    logs: Mutex<HashMap<String, Arc<LogClient>>>,
    watch: Watch,
}

fn random() -> u64 {
    let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
    high ^ low
}

impl BucketConsensus {
    /// Keeps logs in `bucket`, which may hold the store's parts too. It makes no request.
    pub fn new(bucket: impl Bucket) -> Self {
        Self {
            bucket: Box::new(bucket),
            id: random(),
            head_records: usize::MAX,
            honours_conditions: AtomicBool::new(false),
            logs: Mutex::default(),
            watch: Watch::default(),
        }
    }

    /// Lets a commit write at most this many of the newest records again. That makes puts smaller and more
    /// frequent, which suits a bucket that keeps old versions. Clients of one log may differ in it.
    #[must_use]
    pub fn head_records(self, records: usize) -> Self {
        Self { head_records: records.max(1), ..self }
    }

    fn client(&self, log: &str) -> Arc<LogClient> {
        let mut logs = self.logs.lock();
        if let Some(client) = logs.get(log) {
            return Arc::clone(client);
        }
        if logs.len() >= KEPT_HEADS {
            logs.retain(|_, client| Arc::strong_count(client) > 1 || client.recent().is_some());
        }
        Arc::clone(logs.entry(log.to_owned()).or_default())
    }

    /// The head as of a moment during this call.
    fn read_head(&self, log: &str) -> Result<Arc<SeenHead>> {
        let (client, key, read) = (self.client(log), keys::head(log), Instant::now());
        let known = client.seen.lock().clone();
        let tag = known.as_ref().and_then(|known| known.tag.as_deref());
        let (object, tag, changed) = match (self.bucket.get_tagged(&key, tag)?, &known) {
            (Tagged::Unchanged, Some(known)) => {
                (Arc::clone(&known.object), known.tag.clone(), known.changed)
            }
            (Tagged::Unchanged, None) => return Err(err!(Io, "`{key}` came without its value")),
            (Tagged::Missing, _) => (Arc::new(LogObject::empty(log)), None, read),
            (Tagged::Value(bytes, tag), _) => {
                let same = known.as_ref().filter(|known| known.tag.as_ref() == Some(&tag));
                let changed = same.map_or(read, |known| known.changed);
                (Arc::new(LogObject::decode_of(log, &key, bytes)?), Some(tag), changed)
            }
        };
        Ok(self.note(log, SeenHead { object, tag, read, changed }))
    }

    /// Keeps a head for the next call, unless another thread has seen one since this one was asked for.
    fn note(&self, log: &str, head: SeenHead) -> Arc<SeenHead> {
        let (client, head) = (self.client(log), Arc::new(head));
        let mut seen = client.seen.lock();
        // An older head that was read later replaces a newer one: the bucket has been restored.
        let is_behind = |seen: &Arc<SeenHead>| {
            seen.read > head.read && seen.object.version() >= head.object.version()
        };
        if !seen.as_ref().is_some_and(is_behind) {
            *seen = Some(Arc::clone(&head));
        }
        drop(seen);
        head.object.last().inspect(|(seqno, _)| self.watch.announce(log, *seqno));
        head
    }

    /// Puts `object` in the place of `old`, and says whether the bucket agreed.
    fn replace(&self, log: &str, old: &SeenHead, object: LogObject) -> Result<bool> {
        let tag = self.bucket.put_if(&keys::head(log), object.encode()?, old.tag.as_deref())?;
        let (won, now) = (tag.is_some(), Instant::now());
        if won {
            self.note(log, SeenHead { object: Arc::new(object), tag, read: now, changed: now });
        }
        Ok(won)
    }

    /// The head that follows `old` with one more record. If `old` is full, its records are first stored as a segment.
    fn extend(&self, old: &LogObject, offer: Offer, value: Bytes) -> Result<LogObject> {
        let mut head = old.clone();
        if old.records.len() >= self.head_records || old.record_bytes() >= HEAD_BYTES {
            let (range, segment) = head.split_off_segment();
            // A segment that no head names is no record, so its fate leaves no doubt about the commit.
            let stored = self.bucket.put(&keys::segment(&old.log, &range), segment.encode()?);
            stored.map_err(Error::without_doubt)?;
        }
        head.push(offer, value);
        Ok(head)
    }

    /// The records of `head` from `from` on, up to `limit`, or the key of a segment that is gone.
    fn records(&self, head: &LogObject, from: u64, limit: usize) -> Result<Scanned> {
        let (from, mut found) = (from.max(head.first), Vec::new());
        for range in head.segments.iter().filter(|range| range.end > from) {
            if found.len() >= limit {
                break;
            }
            let key = keys::segment(&head.log, range);
            let Some(bytes) = self.bucket.get(&key, 0..u64::from(u32::MAX))? else {
                return Ok(Scanned::Lacks(key));
            };
            let segment = LogObject::decode_of(&head.log, &key, bytes)?;
            if segment.numbers() != *range {
                return Err(head::damaged(&key, "it has other records than its name says"));
            }
            found.extend(segment.records_from(from));
        }
        found.extend(head.records_from(from));
        found.truncate(limit);
        Ok(Scanned::Records(found))
    }
}

enum Scanned {
    Records(Vec<(u64, Bytes)>),
    Lacks(String),
}

impl LogClient {
    /// The last head that was seen, unless that was long ago.
    fn recent(&self) -> Option<Arc<SeenHead>> {
        self.seen.lock().clone().filter(|seen| seen.read.elapsed() < TRUSTED_FOR)
    }
}

/// Lets writers that keep colliding fall out of step.
fn pause_after(race: u32) {
    if race > 1 {
        std::thread::sleep(Duration::from_micros(fastrand::u64(..500 * u64::from(race))));
    }
}

impl Consensus for BucketConsensus {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        Ok(self.read_head(log)?.object.last())
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        let client = self.client(log);
        let mut streak = client.turn.lock();
        streak.give_way();
        // A number that was taken stays taken. One that was out of reach may be the next by now.
        let known = client.recent().filter(|seen| seen.object.next() >= seqno);
        let mut head = known.map_or_else(|| self.read_head(log), Ok)?;
        if head.object.next() != seqno {
            return Ok(false);
        }
        if seqno == 0 && !self.honours_conditions.load(Relaxed) {
            conditions::check(&*self.bucket).map_err(Error::without_doubt)?;
            self.honours_conditions.store(true, Relaxed);
        }
        let offer = Offer { client: self.id, nonce: random(), seqno };
        // A put that was refused may have a twin that has landed, or is still on its way.
        let in_doubt = |error: Error| error.with_kind(ErrorKind::Indeterminate);
        for race in 0..MAX_RACES {
            let started = Instant::now();
            let next = self.extend(&head.object, offer, value.clone());
            match next.and_then(|next| self.replace(log, &head, next)) {
                Ok(true) => {
                    streak.extend(started);
                    return Ok(true);
                }
                Ok(false) => pause_after(race),
                Err(error) if race == 0 => return Err(error),
                Err(error) => return Err(in_doubt(error)),
            }
            head = self.read_head(log).map_err(in_doubt)?;
            if head.object.next() != seqno {
                return head.object.has_won(offer).ok_or_else(|| {
                    err!(
                        Indeterminate,
                        "too many have committed since to tell who won record {seqno}"
                    )
                });
            }
        }
        Err(err!(Indeterminate, "the bucket keeps refusing to replace `{}`", keys::head(log)))
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        // Records never change, so a head that has all that are asked for is as good as the newest.
        let has_all = |seen: &Arc<SeenHead>| {
            from >= seen.object.first && from.saturating_add(limit as u64) <= seen.object.next()
        };
        let mut known = self.client(log).recent().filter(has_all);
        let mut lacked = None;
        for _ in 0..MAX_RACES {
            let head = known.take().map_or_else(|| self.read_head(log), Ok)?;
            match self.records(&head.object, from, limit)? {
                Scanned::Records(records) => return Ok(records),
                // A segment is deleted only after the head has ceased to name it.
                Scanned::Lacks(key) if lacked.as_ref() == Some(&key) => {
                    return Err(head::damaged(&key, "it is missing"));
                }
                Scanned::Lacks(key) => lacked = Some(key),
            }
        }
        Err(err!(Io, "the log was truncated faster than it could be read: try again"))
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        let client = self.client(log);
        let known = client.recent().filter(|seen| seen.object.next() > before);
        let mut head = known.map_or_else(|| self.read_head(log), Ok)?;
        let mut races = 0..MAX_RACES;
        let first = loop {
            let Some(shorter) = head.object.truncated(before) else { break head.object.first };
            let Some(race) = races.next() else {
                return Err(err!(Io, "others keep committing, so the log was not truncated"));
            };
            let first = shorter.first;
            if self.replace(log, &head, shorter)? {
                break first;
            }
            pause_after(race);
            head = self.read_head(log)?;
        };
        // The listing also finds what an earlier truncation left, and the segments of writers that lost.
        let listed = self.bucket.list(&keys::segments(log))?;
        let mut needless =
            listed.iter().filter(|(key, _)| keys::segment_end(key).is_some_and(|end| end <= first));
        needless.try_for_each(|(key, _)| self.bucket.delete(key))
    }

    fn logs(&self) -> Result<Vec<String>> {
        let mut logs = Vec::new();
        for (key, _) in self.bucket.list(keys::HEADS)? {
            if let Some(log) = keys::log_of_head(&key) {
                logs.push(log);
            } else if keys::is_shortened(&key)
                && let Tagged::Value(bytes, _) = self.bucket.get_tagged(&key, None)?
            {
                logs.push(LogObject::decode(&key, bytes)?.log);
            }
        }
        Ok(logs)
    }

    fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        self.watch.wait(log, seqno, timeout.min(self.poll_interval(log)));
    }

    /// Each read is paid for. So the pause grows with the log's silence, and adds at most a quarter to it.
    fn poll_interval(&self, log: &str) -> Duration {
        let silence = self.client(log).seen.lock().as_ref().map(|seen| seen.changed.elapsed());
        (silence.unwrap_or_default() / 4).clamp(POLL, IDLE_POLL)
    }
}

impl fmt::Debug for BucketConsensus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BucketConsensus").field(&self.bucket).finish()
    }
}
