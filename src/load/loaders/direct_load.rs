//! The settings of a direct load, and the threads that they start: one for each partition.
//!
//! The first worker to build the sink starts the threads, and the others find them through the shared slot.
//! The limits are divided among the partitions, so that none needs a lock to keep to them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::engine::{Engine, EngineSlot};
use super::partition::{DirectLimits, Partition};
use super::{DEFAULT_MEMORY, DEFAULT_PATIENCE, DirectLoaderFactory, check_threads};
use crate::error::{Result, err};

/// A [`DirectLoaderFactory`] and its limits, for [`load_direct`](super::LoadInto::load_direct).
///
/// Make it once in each process, outside of the workers: all that use it, or a clone, share its
/// partitions and limits.
#[must_use]
pub struct DirectLoad<F: DirectLoaderFactory> {
    factory: Arc<F>,
    partitions: usize,
    /// For all partitions together.
    limits: DirectLimits,
    slot: EngineSlot<F::Stream, F::Record>,
}

impl<F: DirectLoaderFactory> DirectLoad<F> {
    /// One partition, and no cap on open loaders.
    pub fn new(factory: F) -> Self {
        let limits =
            DirectLimits { open: usize::MAX, memory: DEFAULT_MEMORY, patience: DEFAULT_PATIENCE };
        Self { factory: Arc::new(factory), partitions: 1, limits, slot: EngineSlot::new() }
    }

    /// How many threads load at once, each its own part of the records.
    pub fn partitions(self, partitions: usize) -> Self {
        Self { partitions, ..self }
    }

    /// How many loaders may be open, shared out among the partitions. It must leave one for each.
    ///
    /// The records of further streams wait in memory, so that batches stay large. When they can wait
    /// no longer, an open loader is finished before theirs is made.
    pub fn max_open_loaders(mut self, count: usize) -> Self {
        self.limits.open = count;
        self
    }

    /// The bytes of records that may wait, or be kept for a retry, before a batch is forced to end.
    /// 256 MiB by default.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.limits.memory = bytes;
        self
    }

    /// How long a batch is tried again after transient errors: two minutes by default. With zero,
    /// accepted records are not kept, and a batch can be larger than memory.
    pub fn retry_for(mut self, patience: Duration) -> Self {
        self.limits.patience = patience;
        self
    }

    pub(super) fn engine(&self) -> Result<Arc<Engine<F::Stream, F::Record>>> {
        let (count, DirectLimits { open, memory, patience }) = (self.partitions, self.limits);
        check_threads(count, "partitions")?;
        if open < count {
            return Err(err!(
                Usage,
                "{count} partitions need an open loader each, and max_open_loaders is {open}: raise it, or use fewer partitions"
            ));
        }
        self.slot.join(|engine| {
            (0..count).try_for_each(|index| {
                let open = open / count + usize::from(index < open % count);
                let limits = DirectLimits { open, memory: memory / count, patience };
                let (factory, health) = (Arc::clone(&self.factory), Arc::clone(&engine.health));
                engine
                    .consume("persist-load", move || Partition::new(factory, index, limits, health))
            })
        })
    }

    pub(super) fn router(&self) -> impl Fn(&F::Record, usize) -> (F::Stream, usize) + use<F> {
        let factory = Arc::clone(&self.factory);
        move |record, partitions| {
            let stream = factory.stream(record);
            let partition = factory.partition(&stream, record, partitions);
            (stream, partition)
        }
    }
}

impl<F: DirectLoaderFactory> Clone for DirectLoad<F> {
    fn clone(&self) -> Self {
        Self { factory: Arc::clone(&self.factory), slot: self.slot.clone(), ..*self }
    }
}

impl<F: DirectLoaderFactory> fmt::Debug for DirectLoad<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DirectLoad")
            .field("partitions", &self.partitions)
            .field("limits", &self.limits)
            .finish_non_exhaustive()
    }
}
