//! What a job's operators and its handle share on one worker.
//!
//! Messages from other workers end up here, and wake the operators. They travel on a channel of their own and
//! not as a stream, since most of them go against the flow of the data.
//!
//! Timely's channels have no bound. So each worker counts the bytes that it has sent and that nobody has taken
//! yet, and its operators emit nothing while those are too many. Taking pages never waits for another worker,
//! so this cannot deadlock.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use timely::Bincode;
use timely::communication::Push;
use timely::dataflow::Scope;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::scheduling::Activator;

use super::step::{Goal, JobMessage, JobStep};
use super::turn::Turn;
use crate::batch::{Budget, BufferOptions};
use crate::dataflow::failure::FailureState;
use crate::error::{Result, catch_panic};
use crate::shard::{Core, LogKind};
use crate::storage::Storage;

pub(super) struct JobContext {
    pub name: String,
    pub storage: Arc<Storage>,
    pub options: BufferOptions,
    /// Keeps the cache of lookups from step to step.
    pub budget: Arc<Budget>,
    pub turn: Rc<Turn>,
    pub failure: Rc<FailureState>,
    pub index: usize,
    pub peers: usize,
    /// The outputs and the state's shards, once they are open.
    pub written: RefCell<Vec<Arc<Core>>>,
    /// The latest step.
    pub step: RefCell<Option<Arc<JobStep>>>,
    pub has_caught_up: Cell<bool>,
    pub has_ended: Cell<bool>,
    /// On the leader, what each worker waits for.
    pub goals: RefCell<Vec<Option<Goal>>>,
    unreceived_bytes: Cell<usize>,
    operators: RefCell<Vec<Activator>>,
    workers: RefCell<Vec<Box<dyn Push<Bincode<JobMessage>>>>>,
}

impl JobContext {
    /// Adds the operator that receives the messages.
    pub fn new(
        scope: Scope<'_, u64>,
        name: &str,
        storage: &Arc<Storage>,
        options: BufferOptions,
    ) -> Rc<Self> {
        let (failure, worker) = (FailureState::of(scope), scope.worker());
        let builder = OperatorBuilder::new("Job messages".to_owned(), scope);
        let (workers, mut messages) = worker.allocate::<Bincode<JobMessage>>(
            worker.new_identifier(),
            builder.operator_info().address,
        );
        let context = Rc::new(Self {
            name: name.to_owned(),
            storage: Arc::clone(storage),
            turn: Rc::new(Turn::new(options.budget_bytes() / 64 / scope.peers())),
            budget: Budget::shared(&options),
            options,
            failure,
            index: scope.index(),
            peers: scope.peers(),
            written: RefCell::default(),
            step: RefCell::default(),
            has_caught_up: Cell::new(false),
            has_ended: Cell::new(false),
            goals: RefCell::new(vec![None; scope.peers()]),
            unreceived_bytes: Cell::new(0),
            operators: RefCell::default(),
            workers: RefCell::new(workers),
        });
        let own = Rc::clone(&context);
        builder.build_reschedule(|_| {
            move |_| {
                while let Some(message) = messages.recv() {
                    own.receive(message.payload);
                }
                !own.has_ended.get()
            }
        });
        context
    }

    fn receive(&self, message: JobMessage) {
        match message {
            JobMessage::Waiting(worker, goal) => {
                return self.goals.borrow_mut()[worker] = Some(goal);
            }
            JobMessage::CaughtUp => return self.has_caught_up.set(true),
            JobMessage::Step(step) => {
                self.turn.reset();
                *self.step.borrow_mut() = Some(step);
            }
            JobMessage::End => self.has_ended.set(true),
            JobMessage::Received(bytes) => {
                let was_congested = self.is_congested();
                self.unreceived_bytes.update(|sent| sent.saturating_sub(bytes));
                if !was_congested {
                    return;
                }
            }
        }
        self.operators.borrow().iter().for_each(Activator::activate);
    }

    pub fn send(&self, worker: usize, message: JobMessage) {
        let channel = &mut self.workers.borrow_mut()[worker];
        channel.send(message.into());
        channel.done();
    }

    pub fn broadcast(&self, message: &JobMessage) {
        (0..self.peers).for_each(|worker| self.send(worker, message.clone()));
    }

    /// Has an operator scheduled for each step, at the end, and when it may emit again.
    pub fn watch(&self, operator: Activator) {
        self.operators.borrow_mut().push(operator);
    }

    pub fn count_sent(&self, bytes: usize) {
        self.unreceived_bytes.update(|sent| sent + bytes);
    }

    /// Whether operators must wait for other workers to take what this one has sent.
    pub fn is_congested(&self) -> bool {
        self.unreceived_bytes.get() > self.options.budget_bytes() / 16 / self.peers
    }

    /// Runs `work` unless the job has failed. An error or a panic fails it on all workers, and since the
    /// sink then releases no capability, nothing of the step commits.
    pub fn guard(&self, what: &str, work: impl FnOnce() -> Result<()>) -> bool {
        let place = |mut error: crate::Error| {
            // A part of the state that is missing may only have been cleaned up, after a long pause.
            let written = self.written.borrow();
            if let Some(core) = written.iter().find(|core| core.missing_part(&error).is_some()) {
                error = core.blame(error);
            }
            error.in_named(LogKind::Job, &self.name)
        };
        self.failure.guard(|| catch_panic(what, work).map_err(place))
    }
}
