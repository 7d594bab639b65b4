//! What all shards of one open store share: its back ends, its settings and its lease renewer.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::logs::OpenLogs;
use super::renewal::Renewer;
use crate::batch::BufferOptions;
use crate::storage::{Presence, Storage};

/// The settings are those of the `StoreBuilder` methods with the same names.
pub(super) struct StoreContext {
    /// The identity that the blobs and the consensus agree on.
    pub id: uuid::Uuid,
    pub storage: Arc<Storage>,
    pub logs: Arc<OpenLogs>,
    /// The folder of a store with an embedded log. Buffers spill there by default.
    pub folder: Option<PathBuf>,
    /// Tells which processes are dead. Only a store with an embedded log has all on one machine.
    pub presence: Option<Presence>,
    pub renewer: Renewer,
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
