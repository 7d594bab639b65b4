//! Spreads a source's work over all workers, with flow control.
//!
//! A planner on one worker's thread hands out tasks and moves the frontier. Every worker runs its
//! tasks on a thread of its own, emits their output, and then answers each. The planner takes the
//! answers in order, and stays only a few tasks ahead of the oldest one that is missing. So a slow
//! worker holds all others back, and timely's unbounded channels never fill.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use timely::dataflow::channels::pact::Exchange;
use timely::dataflow::operators::CapabilitySet;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::{Scope, Stream};
use timely::progress::{Antichain, Timestamp};
use timely::{Bincode, ExchangeData};

use crate::dataflow::background::{Background, Link};
use crate::dataflow::failure::FailureState;
use crate::error::{Error, Result, err};

/// How many tasks may be unanswered, for each worker.
const TASKS_AHEAD: usize = 3;

/// How many containers a worker's thread may have ready.
const OUTPUTS_AHEAD: usize = 2;

/// What the planner's thread tells its operator.
enum PlannerMessage<T, Task> {
    Assign { worker: usize, number: u64, task: Task },
    Advance(Antichain<T>),
}

/// How a planner, on its own thread, hands tasks to the workers and moves the source's frontier.
///
/// Each task's answer comes back in the order of the tasks, together with the `Keep` that the planner
/// gave with it and that never leaves this thread. Every call fails once the dataflow has stopped.
pub(crate) struct TaskQueue<'a, T, Task, Answer, Keep> {
    link: &'a Link<(u64, Answer), PlannerMessage<T, Task>>,
    /// The tasks whose answers have not been taken: what was kept, and the answer once it came.
    open: VecDeque<(Keep, Option<Answer>)>,
    taken: u64,
    /// The worker that got the last task, and the number of workers.
    turn: usize,
    peers: usize,
}

impl<T, Task, Answer, Keep> TaskQueue<'_, T, Task, Answer, Keep> {
    /// Whether an answer must be taken before another task is handed out.
    pub fn is_full(&self) -> bool {
        self.open.len() >= (TASKS_AHEAD * self.peers).min(1000)
    }

    /// Whether every answer has been taken.
    pub fn is_idle(&self) -> bool {
        self.open.is_empty()
    }

    /// Hands a task to the next worker in turn. Its output may be at any time beyond the frontier.
    ///
    /// Equal shares keep the workers' buffers filling in step, so that they spill at the same time
    /// and none waits for another.
    pub fn assign(&mut self, task: Task, keep: Keep) -> Result<()> {
        self.turn = (self.turn + 1) % self.peers;
        self.assign_again(task, keep)
    }

    /// Hands a task that is no real work to the worker that got the last one.
    pub fn assign_again(&mut self, task: Task, keep: Keep) -> Result<()> {
        let (worker, number) = (self.turn, self.taken + self.open.len() as u64);
        self.open.push_back((keep, None));
        self.link.reply(PlannerMessage::Assign { worker, number, task })
    }

    /// Fails once the dataflow has stopped.
    pub fn check(&self) -> Result<()> {
        self.link.check()
    }

    /// Promises that later tasks' output is beyond `frontier`.
    pub fn advance(&self, frontier: Antichain<T>) -> Result<()> {
        self.link.reply(PlannerMessage::Advance(frontier))
    }

    /// The answer to the oldest task, if there is one and it comes within `timeout`.
    pub fn answer(&mut self, timeout: Duration) -> Result<Option<(Keep, Answer)>> {
        let mut next = self.link.try_next();
        loop {
            while let Some((number, answer)) = next {
                self.open[(number - self.taken) as usize].1 = Some(answer);
                next = self.link.try_next();
            }
            self.link.check()?;
            if let Some((keep, Some(answer))) =
                self.open.pop_front_if(|(_, answer)| answer.is_some())
            {
                self.taken += 1;
                return Ok(Some((keep, answer)));
            }
            next = if self.open.is_empty() { None } else { self.link.next_within(timeout) };
            if next.is_none() {
                return self.link.check().map(|()| None);
            }
        }
    }

    /// The answer to the oldest task if it is there, or if waiting for it is the only way on.
    pub fn due_answer(&mut self) -> Result<Option<(Keep, Answer)>> {
        self.answer(if self.is_full() { Duration::MAX } else { Duration::ZERO })
    }
}

/// What a worker's thread tells its operator: a task's output, and then its number and answer.
enum RunnerMessage<Out, Answer> {
    Output(Vec<Out>),
    Done(u64, Answer),
}

/// Builds a source from `planner`, which runs on worker `leader`, and `runner`, which runs tasks.
/// The stream ends when the planner returns and all tasks are done, and never after an error.
pub(crate) fn dispatch<'scope, T, Task, Answer, Keep, Out>(
    scope: Scope<'scope, T>,
    name: &str,
    leader: usize,
    planner: impl FnOnce(&mut TaskQueue<'_, T, Task, Answer, Keep>) -> Result<()> + Send + 'static,
    runner: impl FnMut(Task, &mut dyn FnMut(Vec<Out>) -> Result<()>) -> Result<Answer> + Send + 'static,
) -> Stream<'scope, T, Vec<Out>>
where
    T: Timestamp,
    Task: ExchangeData,
    Answer: ExchangeData,
    Out: Send + 'static,
{
    let (failure, worker, peers) = (FailureState::of(scope), scope.worker(), scope.peers());
    failure.note_source();
    let mut builder = OperatorBuilder::new(format!("{name} planner"), scope);
    let (mut output, tasks) = builder.new_output::<Vec<(usize, u64, Task)>>();
    let address = builder.operator_info().address;
    let (mut senders, mut answers) =
        worker.allocate::<Bincode<(u64, Answer)>>(worker.new_identifier(), Rc::clone(&address));
    let plan = move |link: &Link<_, _>| {
        let mut plan = TaskQueue { link, open: VecDeque::new(), taken: 0, turn: leader, peers };
        planner(&mut plan)?;
        while plan.answer(Duration::MAX)?.is_some() {}
        plan.advance(Antichain::new())
    };
    let start = || {
        Background::reader("persist-plan", worker.sync_activator_for(address.to_vec()), 1024, plan)
    };
    let mut thread = (scope.index() == leader)
        .then(start)
        .and_then(|started| started.map_err(|e| failure.fail_source(e)).ok());
    let (is_leader, own_failure) = (scope.index() == leader, Rc::clone(&failure));
    builder.build(move |capabilities| {
        let mut held = CapabilitySet::from(if is_leader { capabilities } else { Vec::new() });
        move |_| {
            let mut step = |thread: &Background<_, _>| {
                own_failure.check()?;
                while let Some(Bincode { payload }) = answers.recv() {
                    thread.send(payload, 0, usize::MAX);
                }
                while let Some(step) = thread.poll()? {
                    match step {
                        PlannerMessage::Assign { worker, number, task } => {
                            output.activate().give(&held, &mut vec![(worker, number, task)])
                        }
                        PlannerMessage::Advance(frontier) => {
                            held.try_downgrade(frontier.iter()).map_err(Error::internal)?
                        }
                    }
                }
                Ok(held.is_empty())
            };
            thread.take_if(|thread| {
                step(thread).map_err(|error| own_failure.fail_source(error)) != Ok(false)
            });
        }
    });
    let mut to_leader = senders.swap_remove(leader);
    run_tasks(tasks, name, failure, runner, move |answer| {
        to_leader.send(answer.into());
        to_leader.done();
    })
}

/// The operator that runs each worker's tasks. It holds a task's capability until that is done.
fn run_tasks<
    'scope,
    T: Timestamp,
    Task: ExchangeData,
    Answer: Send + 'static,
    Out: Send + 'static,
>(
    tasks: Stream<'scope, T, Vec<(usize, u64, Task)>>,
    name: &str,
    failure: Rc<FailureState>,
    mut runner: impl FnMut(Task, &mut dyn FnMut(Vec<Out>) -> Result<()>) -> Result<Answer>
    + Send
    + 'static,
    mut answer: impl FnMut((u64, Answer)) + 'static,
) -> Stream<'scope, T, Vec<Out>> {
    let scope = tasks.scope();
    let mut builder = OperatorBuilder::new(name.to_owned(), scope);
    let mut tasks =
        builder.new_input(tasks, Exchange::new(|(worker, ..): &(usize, u64, Task)| *worker as u64));
    let (mut output, stream) = builder.new_output::<Vec<Out>>();
    let address = builder.operator_info().address;
    let serve = move |link: &Link<(u64, Task), RunnerMessage<Out, Answer>>| {
        while let Some((number, task)) = link.next() {
            let answer =
                runner(task, &mut |container| link.reply(RunnerMessage::Output(container)))?;
            link.reply(RunnerMessage::Done(number, answer))?;
        }
        Ok(())
    };
    let started = Background::reader(
        "persist-source",
        scope.worker().sync_activator_for(address.to_vec()),
        OUTPUTS_AHEAD,
        serve,
    );
    let (mut thread, activator) =
        (started.map_err(|error| failure.fail_source(error)).ok(), scope.activator_for(address));
    failure.open();
    builder.build(move |_| {
        // The capabilities of the tasks that are not done, in the order in which they run.
        let mut held = VecDeque::new();
        move |frontiers| {
            tasks.for_each(|message, tasks| {
                for (_, number, task) in tasks.drain(..) {
                    held.push_back(message.retain_stamp(0));
                    if let Some(thread) = &thread {
                        thread.send((number, task), 0, usize::MAX);
                    }
                }
            });
            let mut step = |thread: &Background<_, _>| {
                failure.check()?;
                // Only so much at a time, so that the operators downstream get their turn.
                for _ in 0..2 * OUTPUTS_AHEAD {
                    match (thread.poll()?, held.front()) {
                        (None, _) => return Ok(held.is_empty() && frontiers[0].is_empty()),
                        (Some(RunnerMessage::Output(mut container)), Some(held)) => {
                            output.activate().give(held, &mut container)
                        }
                        (Some(RunnerMessage::Done(number, reply)), Some(_)) => {
                            held.pop_front();
                            answer((number, reply));
                        }
                        (Some(_), None) => return Err(err!(Internal, "output without a task")),
                    }
                }
                activator.activate();
                Ok(false)
            };
            match thread.as_ref().map(&mut step) {
                None | Some(Ok(false)) => return,
                Some(Ok(true)) => failure.close(),
                Some(Err(error)) => failure.fail_source(error),
            }
            thread = None;
        }
    });
    stream
}
