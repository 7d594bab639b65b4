//! A thread that does an operator's I/O, behind bounded queues.
//!
//! The operator holds a [`Background`], and the thread a [`Link`]. Each reply schedules the operator, and the
//! thread's error or panic is its last reply. Whichever side goes first closes the queues, which ends any
//! wait of the other. So a failed thread never leaves its operator stuck, nor the other way round.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::{Condvar, Mutex};
use timely::scheduling::SyncActivator;

use crate::error::{Result, catch_panic, err};
use crate::threads::spawn;

/// How many commands can wait, however small they are.
const COMMANDS: usize = 1024;

/// How long a thread that reads from elsewhere is waited for once it has been told to stop.
const READER_PATIENCE: Duration = Duration::from_secs(2);

/// The bytes that wait in a queue. `None` once either side has gone.
struct Gauge(Mutex<Option<usize>>, Condvar);

impl Gauge {
    fn close(&self) {
        *self.0.lock() = None;
        self.1.notify_all();
    }
}

/// The thread's ends of the queues.
pub(crate) struct Link<C, R> {
    commands: Receiver<(C, usize)>,
    replies: Sender<Result<R>>,
    gauge: Arc<Gauge>,
    activator: SyncActivator,
}

impl<C, R> Link<C, R> {
    /// Waits for a command. `None` once the operator has gone.
    pub fn next(&self) -> Option<C> {
        self.taken(self.commands.recv().ok()?)
    }

    pub fn next_within(&self, timeout: Duration) -> Option<C> {
        self.taken(self.commands.recv_timeout(timeout).ok()?)
    }

    /// A command that is waiting already.
    pub fn try_next(&self) -> Option<C> {
        self.taken(self.commands.try_recv().ok()?)
    }

    fn taken(&self, (command, bytes): (C, usize)) -> Option<C> {
        *self.gauge.0.lock().as_mut()? -= bytes;
        self.gauge.1.notify_all();
        Some(command)
    }

    /// Fails once the operator has gone.
    pub fn check(&self) -> Result<()> {
        self.gauge.0.lock().map(drop).ok_or_else(stopped)
    }

    /// Wakes the operator with a reply.
    pub fn reply(&self, reply: R) -> Result<()> {
        self.replies.send(Ok(reply)).map_err(|_| stopped())?;
        self.activator.activate().map_err(|_| stopped())
    }
}

fn stopped() -> crate::Error {
    err!(Aborted, "the dataflow has stopped")
}

type Queues<C, R> = (Sender<(C, usize)>, Receiver<Result<R>>);

/// The operator's ends of the queues. Dropping it stops the thread.
pub(crate) struct Background<C, R> {
    queues: Option<Queues<C, R>>,
    gauge: Arc<Gauge>,
    /// Disconnects when the thread has dropped all that it owned.
    ended: Receiver<()>,
    patience: Duration,
}

impl<C: Send + 'static, R: Send + 'static> Background<C, R> {
    /// Starts a thread that replies at most once to each command, so that its replies need no bound
    /// and it never waits for the operator. It is waited for when this is dropped.
    pub fn writer(
        name: &str,
        activator: SyncActivator,
        work: impl FnOnce(&Link<C, R>) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        Self::start(name, activator, unbounded(), Duration::MAX, work)
    }

    /// Starts a thread that gets at most `ahead` replies ahead of the operator. It may be stuck on
    /// someone else's input, so it is waited for only briefly.
    pub fn reader(
        name: &str,
        activator: SyncActivator,
        ahead: usize,
        work: impl FnOnce(&Link<C, R>) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        Self::start(name, activator, bounded(ahead), READER_PATIENCE, work)
    }

    fn start(
        name: &str,
        activator: SyncActivator,
        (replies, replied): (Sender<Result<R>>, Receiver<Result<R>>),
        patience: Duration,
        work: impl FnOnce(&Link<C, R>) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let ((command, commands), (running, ended)) = (bounded(COMMANDS), bounded(0));
        let gauge = Arc::new(Gauge(Mutex::new(Some(0)), Condvar::new()));
        let (link, what) =
            (Link { commands, replies, gauge: Arc::clone(&gauge), activator }, name.to_owned());
        spawn(name, move || {
            let outcome = catch_panic(&what, || work(&link));
            let Link { commands, replies, gauge, activator } = link;
            gauge.close();
            drop(commands);
            if let Err(error) = outcome {
                let _ = replies.send(Err(error));
                let _ = activator.activate();
            }
            drop(running);
        })?;
        Ok(Self { queues: Some((command, replied)), gauge, ended, patience })
    }

    /// Queues a command of `bytes`, first waiting until no more than `limit` are queued. That wait
    /// is the back-pressure. If the thread has failed, the next reply says why.
    pub fn send(&self, command: C, bytes: usize, limit: usize) {
        let mut queued = self.gauge.0.lock();
        self.gauge.1.wait_while(&mut queued, |queued| queued.is_some_and(|queued| queued > limit));
        if let (Some(total), Some((commands, _))) = (queued.as_mut(), &self.queues) {
            *total += bytes;
            drop(queued);
            let _ = commands.send((command, bytes));
        }
    }

    /// A reply that is waiting, or the thread's failure.
    pub fn poll(&self) -> Result<Option<R>> {
        self.queues.as_ref().and_then(|(_, replies)| replies.try_recv().ok()).transpose()
    }
}

impl<C, R> Drop for Background<C, R> {
    fn drop(&mut self) {
        self.gauge.close();
        self.queues = None;
        let _ = self.ended.recv_timeout(self.patience);
    }
}
