//! What all shards of one open store share: its back ends, its settings and its threads.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::logs::OpenLogs;
use super::renewal::Renewer;
use crate::batch::BufferOptions;
use crate::storage::{Presence, Storage};
use crate::threads::Pool;

/// How many batches of a store's sinks are written or committed at once. They mostly wait for storage.
const WRITER_THREADS: usize = 32;

/// How many shards are looked after at once, for each class of runs. Merges take turns in any case.
const UPKEEP_THREADS: usize = 4;

/// The threads that all shards of a store share. Writers may wait for upkeep, but not the other way round.
pub(super) struct StoreThreads {
    pub writers: Arc<Pool>,
    /// Where sinks that have ended wait for upkeep, so that they keep no writer waiting.
    pub finishers: Arc<Pool>,
    /// Indexed by [`Class`](super::policy::Class).
    pub upkeep: [Arc<Pool>; 2],
}

impl Default for StoreThreads {
    fn default() -> Self {
        let upkeep = [(); 2].map(|()| Pool::new("persist-compact", UPKEEP_THREADS));
        let [writers, finishers] =
            ["persist-write", "persist-finish"].map(|name| Pool::new(name, WRITER_THREADS));
        Self { writers, finishers, upkeep }
    }
}

/// The settings are those of the `StoreBuilder` methods with the same names.
pub(super) struct StoreContext {
    /// The identity that the blobs and the consensus agree on.
    pub id: uuid::Uuid,
    pub opened: uuid::Uuid,
    pub storage: Arc<Storage>,
    pub logs: Arc<OpenLogs>,
    /// The folder of a store with an embedded log. Buffers spill there by default.
    pub folder: Option<PathBuf>,
    /// Tells which processes are dead. Only a store with an embedded log has all on one machine.
    pub presence: Option<Presence>,
    pub renewer: Renewer,
    pub threads: StoreThreads,
    pub memory: Option<usize>,
    pub lease: Duration,
    pub grace: Duration,
    pub background: bool,
}

impl StoreContext {
    /// The caller's options, with the store's defaults for what they leave open.
    pub fn buffer_options(&self, options: &BufferOptions) -> BufferOptions {
        let mut options = options.clone();
        options.memory = options.memory.or(self.memory);
        options.spill_folder = options.spill_folder.or_else(|| self.folder.clone());
        options
    }
}
