//! The options of a sink: its memory, what it does about other writers, and what becomes of history.
//!
//! They are plain values, and are checked against the shard when the sink is built. Only the leader's mode,
//! retention and sealing take effect, since only it commits; each worker's buffer goes by its own.

use timely::progress::Antichain;

use crate::batch::{BufferKind, BufferOptions};
use crate::commit::{CheckpointHook, Mode};

/// How [`persist_with`](crate::Persist::persist_with) writes. Give every worker the same options.
///
/// ```
/// use timely_persist::{BufferKind, PersistOptions};
///
/// let options = PersistOptions::<u64>::default().memory(64 << 20).buffer(BufferKind::Vec).retain(100);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct PersistOptions<T> {
    pub(crate) buffer: BufferOptions,
    pub(crate) mode: Mode,
    pub(crate) seal: bool,
    pub(crate) retain: Option<u64>,
    /// The upper that the shard must have at the start, if any.
    pub(crate) expected: Option<Antichain<T>>,
    pub(crate) on_checkpoint: Option<CheckpointHook>,
    /// The leader's claim to be the only writer, if it has made one.
    pub(crate) claim: Option<uuid::Uuid>,
}

impl<T> Default for PersistOptions<T> {
    fn default() -> Self {
        Self {
            buffer: BufferOptions::default(),
            mode: Mode::default(),
            seal: false,
            retain: None,
            expected: None,
            on_checkpoint: None,
            claim: None,
        }
    }
}

impl<T> PersistOptions<T> {
    /// The memory budget in bytes, for all of this process's workers together. See
    /// [`BufferOptions::memory`].
    pub fn memory(self, bytes: usize) -> Self {
        Self { buffer: self.buffer.memory(bytes), ..self }
    }

    /// The kind of record buffer.
    pub fn buffer(self, kind: BufferKind) -> Self {
        Self { buffer: self.buffer.kind(kind), ..self }
    }

    /// All of the buffer's settings, in place of any that were made before.
    pub fn buffer_options(self, buffer: BufferOptions) -> Self {
        Self { buffer, ..self }
    }

    /// Seals the shard for good when the input ends. By default it stays open, with its upper just
    /// past the newest update.
    pub fn seal(self) -> Self {
        Self { seal: true, ..self }
    }

    /// Keeps only the newest `times` complete times readable, or for a `Product` that many values of
    /// its outermost coordinate. By default all history is kept.
    pub fn retain(self, times: u64) -> Self {
        Self { retain: Some(times), ..self }
    }

    /// Fails with a [`Conflict`](crate::ErrorKind::Conflict) unless the shard is at `upper` when the
    /// sink starts. Use it where the input was positioned by an earlier look at the shard, so that a
    /// commit by an old process in between cannot be spliced into this one's history.
    pub fn resume_at(self, upper: Antichain<T>) -> Self {
        Self { expected: Some(upper), ..self }
    }

    /// Declares that other copies of this dataflow write the very same updates to the shard. Whoever
    /// loses a race leaves out what the winner committed, and goes on.
    pub fn replica(self) -> Self {
        Self { mode: Mode::Replica, ..self }
    }

    /// Makes the shard equal the input collection, whatever it held before and whoever else writes.
    ///
    /// The input must be the whole collection, not just its recent changes. Only the difference is
    /// committed, at the shard's upper or later; times before that stay as they are.
    pub fn self_correcting(self) -> Self {
        Self { mode: Mode::Correct { exclusive: false }, ..self }
    }
}
