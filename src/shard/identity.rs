//! A store's identity, kept with its blobs and in its consensus.
//!
//! Clean-up against another store's log would delete every part, so a mismatched pair is refused.
//! Creation takes three steps, and whoever comes after a crash completes them: record 0 proposes an
//! identity, the blob repeats it, and record 1 says that the blob has been written.
//!
//! A copy makes the same steps, and fills the store before the last. Its first record says so, and then nobody
//! but another copy completes it.

use bytes::Bytes;
use uuid::Uuid;

use crate::error::{Hint, Result, err};
use crate::storage::Storage;

/// The name of both the blob and the log.
pub(crate) const IDENTITY: &str = "timely-persist-store";

/// The log in which a process notes that it takes over a creation. Its records mean nothing.
const TAKEOVERS: &str = "timely-persist-store-takeovers";

const FORMAT: u32 = 1;

/// What the record of an unfinished copy starts with. The identity follows, and then a random token.
const COPYING: &str = "copying ";

/// One line: the format, the identity, and the checksum of those two.
fn encode(id: Uuid) -> Bytes {
    let line = format!("{FORMAT} {id}");
    format!("{line} {:08x}\n", crc32fast::hash(line.as_bytes())).into()
}

fn decode(bytes: &[u8]) -> Result<Uuid> {
    let damaged = || {
        err!(Corrupt, "the store's identity, `{IDENTITY}`, is damaged: restore it from a backup")
    };
    let text = str::from_utf8(bytes).map_err(|_| damaged())?;
    let (line, checksum) = text.trim_end().rsplit_once(' ').ok_or_else(damaged)?;
    if u32::from_str_radix(checksum, 16) != Ok(crc32fast::hash(line.as_bytes())) {
        return Err(damaged());
    }
    match line.split_once(' ').ok_or_else(damaged)? {
        (format, id) if format == FORMAT.to_string() => id.parse().map_err(|_| damaged()),
        (format, _) => Err(err!(
            NewerFormat,
            "the store has format {format}, and this version reads {FORMAT}: upgrade"
        )),
    }
}

/// Checks the format that a store's blob names, before anything else of the store is touched.
pub(super) fn check_format(bytes: &[u8]) -> Result<()> {
    decode(bytes).map(drop)
}

/// Gives the store's identity. A store that has none yet gets one if `create` is set.
pub(super) fn establish(storage: &Storage, create: bool) -> Result<Uuid> {
    let mismatch = |how: &str| {
        err!(
            WrongStore,
            "the blobs and the consensus are not of one store: {how}; check the location and the consensus, which must be the pair that was created together"
        )
    };
    let read_blob = || storage.get(IDENTITY, 0..4096)?.map(|bytes| decode(&bytes)).transpose();
    let mut has_proposed = false;
    // Each turn finds the creation one step further on.
    for _ in 0..4 {
        // The blob is written after record 0 and before record 1, so it is read on both sides.
        let before = read_blob()?;
        let head = storage.head(IDENTITY)?;
        let Some((step, record)) = head else {
            if before.is_some() {
                return Err(err!(
                    WrongStore,
                    [consensus = Hint::Consensus],
                    "the blobs and the consensus are not of one store: the consensus is empty, but the blobs are not; \
                     if the store's log is in PostgreSQL, name its database with {consensus}, and otherwise name none"
                ));
            }
            if !create {
                return Err(err!(NotFound, "there is no store here: check the location"));
            }
            has_proposed =
                storage.compare_and_set(IDENTITY, 0, &encode(Uuid::new_v4()), &mut false)?;
            continue;
        };
        if record.starts_with(COPYING.as_bytes()) {
            return Err(err!(
                Conflict,
                "it is a copy that is unfinished: wait for it, or make it again"
            ));
        }
        let id = decode(&record)?;
        match (before.map_or_else(read_blob, |id| Ok(Some(id)))?, step) {
            (Some(other), _) if other != id => {
                return Err(mismatch(&format!("they name {other} and {id}")));
            }
            (Some(_), 1..) => return Ok(id),
            (None, 1..) => {
                return Err(mismatch(&format!(
                    "the consensus is that of {id}, and the blobs name none"
                )));
            }
            (_, 0) => {
                if !has_proposed {
                    sync_proposal(storage, &record)?;
                }
                storage.put(IDENTITY, &record)?;
                storage.compare_and_set(IDENTITY, 1, &record, &mut false)?;
            }
        }
    }
    Err(err!(Io, "the consensus did not keep the store's identity: check that it is durable"))
}

/// Makes another process's record 0 durable. SQLite shows the commit of a process that died before its sync, and a
/// power loss would then leave the blob without a log. Any later commit to the same database syncs it.
fn sync_proposal(storage: &Storage, record: &Bytes) -> Result<()> {
    // Each number that is taken was won by a process on the same way, so this ends.
    let mut seqno = 0;
    while !storage.compare_and_set(TAKEOVERS, seqno, record, &mut false)? {
        let last = storage.head(TAKEOVERS)?.filter(|(last, _)| *last >= seqno);
        seqno =
            last.ok_or_else(|| {
                err!(Io, "the consensus refused a record that it does not have: try again")
            })?
            .0 + 1;
    }
    Ok(())
}

/// One try at filling a new store with a copy. A later try in the same place fences it off.
pub(super) struct UnfinishedCopy {
    id: Uuid,
    /// The record of the identity's log by which it began.
    seqno: u64,
}

fn overtaken() -> crate::Error {
    err!(Conflict, "another process is making a store here: copy to another place")
}

impl UnfinishedCopy {
    /// Fails unless `storage` is empty, or has an unfinished copy.
    pub fn begin(storage: &Storage) -> Result<Self> {
        let occupied = || err!(Conflict, "there is a store here already: copy to another place");
        let named = storage.get(IDENTITY, 0..4096)?;
        let (seqno, id) = match storage.head(IDENTITY)? {
            None => (0, Uuid::new_v4()),
            Some((last, record)) => {
                let text = str::from_utf8(&record).ok().and_then(|text| text.strip_prefix(COPYING));
                let id = text.and_then(|text| text.split(' ').next()?.parse().ok());
                (last + 1, id.ok_or_else(occupied)?)
            }
        };
        if named.is_some_and(|named| named != encode(id)) {
            return Err(occupied());
        }
        Self::write(storage, IDENTITY, seqno, &format!("{COPYING}{id} {}", Uuid::new_v4()).into())?;
        storage.put(IDENTITY, &encode(id)).map(|()| Self { id, seqno })
    }

    pub fn is_retry(&self) -> bool {
        self.seqno > 0
    }

    /// Checks that no later try has begun.
    pub fn check(&self, storage: &Storage) -> Result<()> {
        storage
            .head(IDENTITY)?
            .filter(|(last, _)| *last == self.seqno)
            .map(drop)
            .ok_or_else(overtaken)
    }

    /// Stores a record of a copy, and fails if another has its number.
    pub fn write(storage: &Storage, log: &str, seqno: u64, record: &Bytes) -> Result<()> {
        let is_stored = storage.compare_and_set(log, seqno, record, &mut false)?
            || storage.scan(log, seqno, 1)? == [(seqno, record.clone())];
        if is_stored { Ok(()) } else { Err(overtaken()) }
    }

    /// Makes the copy a store like any other.
    pub fn finish(self, storage: &Storage) -> Result<()> {
        Self::write(storage, IDENTITY, self.seqno + 1, &encode(self.id))
    }
}
