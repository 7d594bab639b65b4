//! Lets a repeated append learn what became of the first one, whose reply was lost.
//!
//! The process remembers each record that it offered in vain, with a fingerprint of the call. A
//! repeat is then an append like any other. If it finds that the upper has moved, it asks the
//! shard's receipts whether a remembered record with its fingerprint is what moved it.
//!
//! The fingerprint is of the updates, and not of their bytes, which depend on the memory that the
//! writer had. What is remembered belongs to the process and not to a handle, so the shard or the
//! store may be opened anew in between. Two callers with the very same append cannot be told apart,
//! and need not be: the updates are stored once, and just one of the two hears that it committed.

use std::sync::Arc;

use arrow_row::{RowConverter, SortField};
use parking_lot::Mutex;
use twox_hash::XxHash3_64;
use uuid::Uuid;

use super::log::{Unanswered, unknown};
use super::state::State;
use crate::batch::{Page, page};
use crate::error::{Error, ErrorKind, Result, err};
use crate::time::Frontier;

/// A hash of updates: the sum of each row's and time's hash, times its diff. So it depends neither on
/// their order nor on how far they are consolidated.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct UpdatesHash(i128);

impl UpdatesHash {
    pub fn add_page(&mut self, page: &Page) -> Result<()> {
        let rows_and_times = &page.columns()[..page.num_columns() - 1];
        let fields = rows_and_times.iter().map(|array| SortField::new(array.data_type().clone()));
        let encoded = RowConverter::new(fields.collect())?.convert_columns(rows_and_times)?;
        for (update, diff) in encoded.iter().zip(page::diffs(page)) {
            self.add(Self(i128::from(XxHash3_64::oneshot(update.data())) * i128::from(*diff)));
        }
        Ok(())
    }

    /// The hash of the same updates as those of one shard among several.
    pub fn in_shard(self, shard: Uuid) -> Self {
        Self(self.0.wrapping_mul((shard.as_u128() | 1).cast_signed()))
    }

    pub fn add(&mut self, other: Self) {
        self.0 = self.0.wrapping_add(other.0);
    }
}

/// The shard and the times of an append. Of all appends that agree in these, at most one commits.
#[derive(Clone, PartialEq)]
pub(super) struct AppendTimes {
    pub shard: Uuid,
    pub lower: Frontier,
    pub upper: Frontier,
}

/// What tells a repeat from another append of the same times.
#[derive(Clone, Default)]
pub(super) struct Fingerprint {
    pub updates: UpdatesHash,
    /// The shards of the updates, each with the versions of its schema under which they were hashed.
    pub schemas: std::collections::BTreeSet<(Uuid, u32)>,
    pub checkpoint: Option<Arc<str>>,
}

impl Fingerprint {
    /// The schemas of the shards that `other` has updates for too.
    fn schemas_shared_with<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a (Uuid, u32)> {
        self.schemas.iter().filter(|(shard, _)| other.schemas.iter().any(|(own, _)| own == shard))
    }
}

struct AppendInDoubt {
    times: AppendTimes,
    fingerprint: Fingerprint,
    record: Unanswered,
}

/// An entry is added only after a store has been out of reach, and goes once it has been answered.
static IN_DOUBT: Mutex<Vec<AppendInDoubt>> = Mutex::new(Vec::new());

impl AppendTimes {
    /// Remembers a record that was offered for these times without an answer.
    pub fn remember(&self, fingerprint: Fingerprint, record: Unanswered) {
        IN_DOUBT.lock().push(AppendInDoubt { times: self.clone(), fingerprint, record });
    }

    /// Forgets the records for these times, once the one that committed has been reported.
    pub fn forget(&self) {
        IN_DOUBT.lock().retain(|doubt| doubt.times != *self);
    }

    /// Whether an earlier call with this fingerprint committed, given a state with another upper.
    pub fn committed_earlier(&self, fingerprint: &Fingerprint, state: &State) -> Result<bool> {
        let mut in_doubt = IN_DOUBT.lock();
        // Those that are known to have lost need no answer but the mismatch.
        in_doubt.retain(|doubt| doubt.times != *self || doubt.record.landed(state) != Some(false));
        let mut answer = Ok(false);
        for AppendInDoubt { times, fingerprint: earlier, record } in &*in_doubt {
            let same_updates = earlier.updates == fingerprint.updates;
            // The same rows hash differently under another schema, so a difference then proves nothing.
            let comparable = same_updates
                || earlier
                    .schemas_shared_with(fingerprint)
                    .eq(fingerprint.schemas_shared_with(earlier));
            let differs =
                earlier.checkpoint != fingerprint.checkpoint || comparable && !same_updates;
            answer = match record.landed(state) {
                _ if times != self || differs => continue,
                Some(_) if same_updates => {
                    in_doubt.retain(|doubt| doubt.times != *self);
                    return Ok(true);
                }
                Some(_) => Err(unknown(err!(
                    Indeterminate,
                    "an unanswered append of these times has landed, but the columns have changed \
                     since, so it cannot be compared with this one; read the shard to find out"
                ))),
                None => Err(record.untraceable(state)),
            };
        }
        answer
    }

    /// [`ErrorKind::Io`] says that nothing happened, which is not known while an earlier append of
    /// these times is in doubt.
    pub fn keep_in_doubt(&self, error: Error) -> Error {
        let in_doubt = || IN_DOUBT.lock().iter().any(|doubt| doubt.times == *self);
        if error.kind() == ErrorKind::Io && in_doubt() { unknown(error) } else { error }
    }
}
