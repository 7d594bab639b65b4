//! The settings of an insert load, and the threads and queues that they start.
//!
//! The queues are sized from the memory budget, so that the requests that wait cannot exceed it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::bounded;

use super::engine::{Engine, EngineSlot};
use super::requests::{Builders, execute};
use super::{DEFAULT_MEMORY, DEFAULT_PATIENCE, InsertLoader, check_threads, place};
use crate::error::{Result, err};

/// The most requests that wait in one queue, however small they are.
const MAX_QUEUE: usize = 1024;

/// Which records are accepted and submitted in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Partitioning {
    /// All of a stream.
    #[default]
    ByStream,
    /// Those of a stream that have the same key. Records without a key go anywhere.
    ByPrimaryKey,
    /// None. Only this keeps more executors busy than there are builders.
    Random,
}

#[derive(Clone, Copy, Debug)]
struct InsertSettings {
    builders: usize,
    executors: usize,
    partitioning: Partitioning,
    memory: usize,
    ratio: f64,
    request_bytes: usize,
    patience: Duration,
}

impl InsertSettings {
    /// The number of queues, and of the executors that can be busy.
    fn lanes(&self) -> (usize, usize) {
        let ordered = self.builders.min(self.executors).max(1);
        match self.partitioning {
            Partitioning::Random => (1, self.executors),
            _ => (ordered, ordered),
        }
    }

    fn reserved(&self) -> usize {
        (self.memory as f64 * self.ratio) as usize
    }

    /// The capacity of each queue, and the size of a request. One request is with each builder and
    /// executor. The queues get what is left, and if that is nothing, requests must shrink.
    fn sizes(&self) -> (usize, usize) {
        let (queues, executors) = self.lanes();
        let (busy, fitting) =
            (self.builders.saturating_add(executors), self.reserved() / self.request_bytes.max(1));
        let capacity = (fitting.saturating_sub(busy) / queues).clamp(1, MAX_QUEUE);
        let each = self.reserved() / busy.saturating_add(queues.saturating_mul(capacity));
        (capacity, each.min(self.request_bytes).max(1))
    }
}

/// An [`InsertLoader`] and its limits, for [`load_insert`](super::LoadInto::load_insert).
///
/// Make it once in each process, outside of the workers: all that use it, or a clone, share its
/// threads and limits.
#[must_use]
pub struct InsertLoad<L: InsertLoader> {
    loader: Arc<L>,
    settings: InsertSettings,
    slot: EngineSlot<L::Stream, L::Record>,
}

impl<L: InsertLoader> InsertLoad<L> {
    /// Two builders and two executors, partitioned by stream.
    pub fn new(loader: L) -> Self {
        let settings = InsertSettings {
            builders: 2,
            executors: 2,
            partitioning: Partitioning::default(),
            memory: DEFAULT_MEMORY,
            ratio: 0.5,
            request_bytes: 4 << 20,
            patience: DEFAULT_PATIENCE,
        };
        Self { loader: Arc::new(loader), settings, slot: EngineSlot::new() }
    }

    /// How many threads build requests. Each is one partition.
    pub fn builders(mut self, count: usize) -> Self {
        self.settings.builders = count;
        self
    }

    /// How many threads submit requests.
    pub fn executors(mut self, count: usize) -> Self {
        self.settings.executors = count;
        self
    }

    /// How records are spread over the builders, and so which stay in order.
    pub fn partitioning(mut self, partitioning: Partitioning) -> Self {
        self.settings.partitioning = partitioning;
        self
    }

    /// The memory budget in bytes: 256 MiB by default.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.settings.memory = bytes;
        self
    }

    /// The part of the budget that is for requests, above 0 and up to 1: half by default. The rest
    /// is for the unfinished builders of further streams.
    pub fn memory_ratio(mut self, ratio: f64) -> Self {
        self.settings.ratio = ratio;
        self
    }

    /// How large a request is expected to be: 4 MiB by default.
    pub fn estimated_request_bytes(mut self, bytes: usize) -> Self {
        self.settings.request_bytes = bytes;
        self
    }

    /// How long a request is tried again after transient errors: two minutes by default.
    pub fn retry_for(mut self, patience: Duration) -> Self {
        self.settings.patience = patience;
        self
    }

    /// How many requests can wait in each queue. There is one for each executor, or with
    /// [`Partitioning::Random`] one for all.
    pub fn queue_capacity(&self) -> usize {
        self.settings.sizes().0
    }

    /// The size that is suggested to builders. It is never above the estimate.
    pub fn max_request_bytes(&self) -> usize {
        self.settings.sizes().1
    }

    pub(super) fn engine(&self) -> Result<Arc<Engine<L::Stream, L::Record>>> {
        let InsertSettings { builders, executors, memory, ratio, request_bytes, patience, .. } =
            self.settings;
        check_threads(builders, "builders")?;
        check_threads(executors, "executors")?;
        if !(ratio > 0.0 && ratio <= 1.0 && request_bytes > 0) {
            return Err(err!(
                Usage,
                "memory_ratio must be above 0 and at most 1, and estimated_request_bytes above 0"
            ));
        }
        let ((lanes, executors), (capacity, max_bytes)) =
            (self.settings.lanes(), self.settings.sizes());
        let memory = memory.saturating_sub(self.settings.reserved()) / builders + max_bytes;
        self.slot.join(|engine| {
            let queues: Vec<_> = (0..lanes).map(|_| bounded(capacity)).collect();
            for index in 0..executors {
                engine.spawn(
                    "persist-submit",
                    queues[index % lanes].1.clone(),
                    move |queue, health| execute(queue, health, patience),
                )?;
            }
            (0..builders).try_for_each(|index| {
                let (loader, health) = (Arc::clone(&self.loader), Arc::clone(&engine.health));
                let queue = queues[index % lanes].0.clone();
                engine.consume("persist-build", move || Builders {
                    loader,
                    index,
                    queue,
                    health,
                    max_bytes,
                    memory,
                    patience,
                    open: Default::default(),
                    bytes: 0,
                })
            })
        })
    }

    pub(super) fn router(&self) -> impl Fn(&L::Record, usize) -> (L::Stream, usize) + use<L> {
        let (loader, partitioning) = (Arc::clone(&self.loader), self.settings.partitioning);
        move |record, builders| {
            let stream = loader.stream(record);
            let builder = match partitioning {
                Partitioning::ByStream => Some(place(&stream, builders)),
                Partitioning::ByPrimaryKey => {
                    loader.key(record).map(|key| place((&stream, key), builders))
                }
                Partitioning::Random => None,
            };
            (stream, builder.unwrap_or_else(|| fastrand::usize(..builders)))
        }
    }
}

impl<L: InsertLoader> Clone for InsertLoad<L> {
    fn clone(&self) -> Self {
        Self { loader: Arc::clone(&self.loader), settings: self.settings, slot: self.slot.clone() }
    }
}

impl<L: InsertLoader> fmt::Debug for InsertLoad<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InsertLoad").field("settings", &self.settings).finish_non_exhaustive()
    }
}
