//! Does an operator's I/O away from its worker, behind bounded queues.
//!
//! The operator holds a [`Background`], and the thread a [`Link`]. Each reply schedules the operator, and the
//! thread's error or panic is its last reply. Whichever side goes first closes the queues, which ends any
//! wait of the other. So a failed thread never leaves its operator stuck, nor the other way round.
//!
//! A reader has a thread of its own, since it may wait for others' input. A writer has one of a [`Pool`]'s only
//! while it has commands, and is *parked* in between. It parks under a lock, after seeing that its queue is empty
//! and open. The operator takes that lock after adding to the queue or closing it. So no command is left lying.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use parking_lot::{Condvar, Mutex};
use timely::scheduling::SyncActivator;

use crate::error::{Result, catch_panic, err};
use crate::threads::{Pool, spawn};

/// How many commands can wait, however small they are.
const COMMANDS: usize = 1024;

/// How long a thread that reads from elsewhere is waited for once it has been told to stop.
const READER_PATIENCE: Duration = Duration::from_secs(2);

/// How long a writer keeps its thread for a further command: in a busy pool, and in one with threads to spare.
/// The allocator keeps memory for each thread, so a large sort should not move among them.
const LINGER: [Duration; 2] = [Duration::from_millis(2), Duration::from_secs(2)];

/// The bytes and the commands that wait in a queue. `None` once either side has gone. The queue has no bound of its
/// own, since a bounded channel takes the memory of all its places at once.
struct Gauge(Mutex<Option<(usize, usize)>>, Condvar);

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
    pub activator: Arc<SyncActivator>,
    /// Disconnects when the link is dropped, which is after all else that the thread owned.
    _running: Sender<()>,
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
        let mut queued = self.gauge.0.lock();
        *queued = Some(queued.map(|(total, count)| (total - bytes, count - 1))?);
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

    /// Closes the queue of commands, and makes an error the last reply.
    fn end(self, outcome: Result<()>) {
        self.gauge.close();
        drop(self.commands);
        if let Err(error) = outcome {
            let _ = self.replies.send(Err(error));
            let _ = self.activator.activate();
        }
    }
}

/// What a writer does after a command.
pub(crate) enum AfterCommand<R> {
    GoOn,
    /// It ends with the reply that this gives, on a thread of this pool.
    Finish(Arc<Pool>, Box<dyn FnOnce() -> R + Send>),
}

type CommandHandler<C, R> = Box<dyn FnMut(C, &Link<C, R>) -> Result<AfterCommand<R>> + Send>;

/// Where a writer is while it has no thread.
type ParkedWriter<C, R> = Mutex<Option<PooledWriter<C, R>>>;

struct PooledWriter<C, R> {
    handler: CommandHandler<C, R>,
    link: Link<C, R>,
    pool: Arc<Pool>,
    span: tracing::Span,
}

impl<C: Send + 'static, R: Send + 'static> PooledWriter<C, R> {
    fn resume(self, parked: Arc<ParkedWriter<C, R>>) {
        self.queue(move |writer| writer.take_turn(parked));
    }

    /// Queues `work` for a thread. If there is none to be had, the writer ends with that error.
    fn queue(self, work: impl FnOnce(Self) + Send + 'static) {
        let (pool, replies) = (Arc::clone(&self.pool), self.link.replies.clone());
        let (gauge, activator) = (Arc::clone(&self.link.gauge), Arc::clone(&self.link.activator));
        if let Err(error) = pool.run(move || work(self)) {
            gauge.close();
            let _ = replies.send(Err(error));
            let _ = activator.activate();
        }
    }

    /// Does commands until there are none, or other writers wait for a thread.
    fn take_turn(mut self, parked: Arc<ParkedWriter<C, R>>) {
        let serve = || {
            let _span = self.span.enter();
            while let Some(command) =
                self.link.next_within(LINGER[usize::from(self.pool.has_threads_to_spare())])
            {
                let after = (self.handler)(command, &self.link)?;
                if !matches!(after, AfterCommand::GoOn) || self.pool.is_crowded() {
                    return Ok(after);
                }
            }
            Ok(AfterCommand::GoOn)
        };
        match catch_panic("a writer", serve) {
            Ok(AfterCommand::GoOn) => self.park(parked),
            Ok(AfterCommand::Finish(pool, last)) => Self { pool, ..self }.queue(|writer| {
                let outcome = catch_panic("a writer", || writer.link.reply(last()));
                writer.end(outcome);
            }),
            Err(error) => self.end(Err(error)),
        }
    }

    fn park(self, parked: Arc<ParkedWriter<C, R>>) {
        let mut place = parked.lock();
        let is_open = self.link.check().is_ok();
        if is_open && self.link.commands.is_empty() {
            *place = Some(self);
            return;
        }
        drop(place);
        if is_open { self.resume(parked) } else { self.end(Ok(())) }
    }

    fn end(self, outcome: Result<()>) {
        drop(self.handler);
        self.link.end(outcome);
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
    parked: Arc<ParkedWriter<C, R>>,
}

impl<C: Send + 'static, R: Send + 'static> Background<C, R> {
    /// Has `handler` do each command on a thread of `pool`, until it fails or finishes. It replies at
    /// most once to each, so that its replies need no bound and it never waits for the operator. It is waited
    /// for when this is dropped.
    pub fn writer(
        pool: &Arc<Pool>,
        activator: SyncActivator,
        handler: impl FnMut(C, &Link<C, R>) -> Result<AfterCommand<R>> + Send + 'static,
    ) -> Self {
        let (background, link) = Self::new(activator, unbounded(), Duration::MAX);
        let (handler, pool, span) = (Box::new(handler), Arc::clone(pool), tracing::Span::current());
        *background.parked.lock() = Some(PooledWriter { handler, link, pool, span });
        background
    }

    /// Starts a thread that gets at most `ahead` replies ahead of the operator. It may be stuck on
    /// someone else's input, so it is waited for only briefly.
    pub fn reader(
        name: &'static str,
        activator: SyncActivator,
        ahead: usize,
        work: impl FnOnce(&Link<C, R>) -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let (background, link) = Self::new(activator, bounded(ahead), READER_PATIENCE);
        spawn(name, move || {
            let outcome = catch_panic(name, || work(&link));
            link.end(outcome);
        })?;
        Ok(background)
    }

    fn new(
        activator: SyncActivator,
        (replies, replied): (Sender<Result<R>>, Receiver<Result<R>>),
        patience: Duration,
    ) -> (Self, Link<C, R>) {
        let ((command, commands), (_running, ended)) = (unbounded(), bounded(0));
        let gauge = Arc::new(Gauge(Mutex::new(Some((0, 0))), Condvar::new()));
        let activator = Arc::new(activator);
        let link = Link { commands, replies, gauge: Arc::clone(&gauge), activator, _running };
        let (queues, parked) = (Some((command, replied)), Arc::default());
        (Self { queues, gauge, ended, patience, parked }, link)
    }

    /// Queues a command of `bytes`, first waiting until no more than `limit` are queued. That wait
    /// is the back-pressure. If the thread has failed, the next reply says why.
    pub fn send(&self, command: C, bytes: usize, limit: usize) {
        let mut queued = self.gauge.0.lock();
        let is_full = |(total, count)| total > limit || count >= COMMANDS;
        self.gauge.1.wait_while(&mut queued, |queued| queued.is_some_and(is_full));
        if let (Some((total, count)), Some((commands, _))) = (queued.as_mut(), &self.queues) {
            (*total, *count) = (*total + bytes, *count + 1);
            drop(queued);
            let _ = commands.send((command, bytes));
            let parked = self.parked.lock().take();
            parked.into_iter().for_each(|writer| writer.resume(Arc::clone(&self.parked)));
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
        let parked = self.parked.lock().take();
        drop(parked);
        let _ = self.ended.recv_timeout(self.patience);
    }
}
