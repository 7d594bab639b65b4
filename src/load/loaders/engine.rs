//! A load's threads, their queues, and the receipts that lead back to the workers.
//!
//! A worker has one [`Receipt`] for each timestamp, and every group of records carries a [`ReceiptClaim`]
//! on it. A claim is settled only by a call, after its records are durable. One that is dropped by
//! a failure or a panic stays open for ever, and so does its timestamp.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::{Condvar, Mutex};
use timely::scheduling::SyncActivator;

use crate::error::{Error, Result, catch_panic, err};

/// How many containers of records can wait for one thread.
const QUEUE: usize = 8;

/// How many waiting messages may go before a flush, so that a slow destination gets larger batches.
const FLUSH_DELAY: usize = 256;

pub(super) struct Receipt {
    open: AtomicUsize,
    /// Set once the input has passed the timestamp, so that its records must not wait any longer.
    due: AtomicBool,
    worker: Arc<SyncActivator>,
}

impl Receipt {
    pub fn new(worker: &Arc<SyncActivator>) -> Arc<Self> {
        Arc::new(Self { open: 0.into(), due: false.into(), worker: Arc::clone(worker) })
    }

    pub fn claim(self: &Arc<Self>) -> ReceiptClaim {
        self.open.fetch_add(1, SeqCst);
        ReceiptClaim(Arc::clone(self))
    }

    pub fn fall_due(&self) {
        self.due.store(true, SeqCst);
    }

    pub fn is_settled(&self) -> bool {
        self.open.load(SeqCst) == 0
    }
}

pub(super) struct ReceiptClaim(Arc<Receipt>);

impl ReceiptClaim {
    pub fn is_due(&self) -> bool {
        self.0.due.load(SeqCst)
    }

    pub fn is_like(&self, other: &ReceiptClaim) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// One more claim on the same receipt.
    pub fn split(&self) -> ReceiptClaim {
        self.0.claim()
    }

    pub fn settle(self) {
        if self.0.open.fetch_sub(1, SeqCst) == 1 && self.is_due() {
            let _ = self.0.worker.activate();
        }
    }
}

/// Some records of one stream and timestamp, in order. Never empty.
pub(super) struct RecordGroup<K, R> {
    pub stream: K,
    pub records: Vec<R>,
    pub claim: ReceiptClaim,
}

pub(super) enum LoaderMessage<K, R> {
    Records(Vec<RecordGroup<K, R>>),
    /// Some receipts have fallen due.
    Flush,
}

/// What a thread does with its messages.
pub(super) trait Consumer<K, R> {
    fn take(&mut self, group: RecordGroup<K, R>) -> Result<()>;

    /// Ends every batch that has a claim which is due.
    fn flush(&mut self) -> Result<()>;
}

/// Whether a load is still running, for all of its threads and workers.
#[derive(Default)]
pub(super) struct Health {
    ended: Mutex<Option<Error>>,
    changed: Condvar,
    workers: Mutex<Vec<Weak<SyncActivator>>>,
}

impl Health {
    pub fn check(&self) -> Result<()> {
        self.ended.lock().clone().map_or(Ok(()), Err)
    }

    /// Sleeps, unless the load ends first.
    pub fn pause(&self, pause: Duration) -> Result<()> {
        self.changed.wait_while_for(&mut self.ended.lock(), |ended| ended.is_none(), pause);
        self.check()
    }

    /// Wakes this worker when the load fails.
    pub fn watch(&self, worker: &Arc<SyncActivator>) {
        let mut workers = self.workers.lock();
        workers.retain(|worker| worker.strong_count() > 0);
        workers.push(Arc::downgrade(worker));
    }

    pub fn end(&self, error: Error) {
        self.ended.lock().get_or_insert(error);
        self.changed.notify_all();
        self.workers
            .lock()
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|worker| _ = worker.activate());
    }
}

/// The threads of a load. Dropping it stops them, and waits until their loaders are closed.
pub(super) struct Engine<K, R> {
    pub queues: Vec<Sender<LoaderMessage<K, R>>>,
    pub health: Arc<Health>,
    threads: Vec<JoinHandle<()>>,
}

impl<K: Send + 'static, R: Send + 'static> Engine<K, R> {
    /// Starts a thread whose failure ends the load. `state` outlives the report of that failure, so
    /// that whoever finds one of its queues closed also finds the cause.
    pub fn spawn<S: Send + 'static>(
        &mut self,
        name: &str,
        mut state: S,
        work: impl FnOnce(&mut S, &Health) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let health = Arc::clone(&self.health);
        self.threads.push(crate::threads::spawn(name, move || {
            if let Err(error) = catch_panic("a loader", || work(&mut state, &health)) {
                health.end(error);
            }
        })?);
        Ok(())
    }

    /// Adds a queue, and a thread that feeds it to the consumer that `make` gives.
    pub fn consume<C: Consumer<K, R>>(
        &mut self,
        name: &str,
        make: impl FnOnce() -> C + Send + 'static,
    ) -> Result<()> {
        let (sender, receiver) = bounded(QUEUE);
        self.queues.push(sender);
        self.spawn(name, receiver, |receiver, health| serve(receiver, health, make()))
    }
}

fn serve<K, R>(
    messages: &Receiver<LoaderMessage<K, R>>,
    health: &Health,
    mut consumer: impl Consumer<K, R>,
) -> Result<()> {
    let mut flush_within = None;
    for message in messages {
        health.check()?;
        match message {
            LoaderMessage::Records(groups) => {
                groups.into_iter().try_for_each(|new| consumer.take(new))?
            }
            LoaderMessage::Flush => _ = flush_within.get_or_insert(FLUSH_DELAY),
        }
        flush_within = flush_within.map(|left| left - 1);
        if flush_within.take_if(|left| *left == 0 || messages.is_empty()).is_some() {
            consumer.flush()?;
        }
    }
    Ok(())
}

impl<K, R> Drop for Engine<K, R> {
    fn drop(&mut self) {
        self.health.end(err!(Aborted, "the load has stopped"));
        self.queues.clear();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

/// Where the workers of a process find their engine.
pub(super) struct EngineSlot<K, R>(Arc<Mutex<Weak<Engine<K, R>>>>);

impl<K, R> EngineSlot<K, R> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    /// The running engine, or a new one whose threads `start` adds.
    pub fn join(
        &self,
        start: impl FnOnce(&mut Engine<K, R>) -> Result<()>,
    ) -> Result<Arc<Engine<K, R>>> {
        let mut slot = self.0.lock();
        if let Some(engine) = slot.upgrade().filter(|engine| engine.health.check().is_ok()) {
            return Ok(engine);
        }
        let mut engine = Engine { queues: Vec::new(), health: Arc::default(), threads: Vec::new() };
        start(&mut engine)?;
        let engine = Arc::new(engine);
        *slot = Arc::downgrade(&engine);
        Ok(engine)
    }
}

impl<K, R> Clone for EngineSlot<K, R> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}
