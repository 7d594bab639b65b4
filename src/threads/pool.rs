//! A limited number of threads, for the work of any number of shards.
//!
//! A thread starts when a task finds none free, and ends once it has been idle for a while. So an idle store has no
//! threads. Tasks start in the order in which they came. A task must not wait for another of the same pool, which
//! might never get a thread.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::Builder;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::error::{Error, Result, catch_panic};

/// How long a thread waits for a task before it ends.
const IDLE_FOR: Duration = Duration::from_millis(500);

type PoolTask = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct PoolState {
    waiting: VecDeque<PoolTask>,
    threads: usize,
    idle: usize,
    /// The threads that do not count towards the limit for now.
    excused: usize,
}

pub(crate) struct Pool {
    name: &'static str,
    max_threads: usize,
    state: Mutex<PoolState>,
    task_added: Condvar,
}

impl Pool {
    pub fn new(name: &'static str, max_threads: usize) -> Arc<Self> {
        Arc::new(Self { name, max_threads, state: Mutex::default(), task_added: Condvar::new() })
    }

    /// Queues a task. It fails only if the pool has no thread, and the system none to give.
    pub fn run(self: &Arc<Self>, task: impl FnOnce() + Send + 'static) -> Result<()> {
        let mut state = self.state.lock();
        if state.waiting.len() >= state.idle {
            self.add_thread(&mut state)?;
        }
        state.waiting.push_back(Box::new(task));
        self.task_added.notify_one();
        Ok(())
    }

    fn add_thread(self: &Arc<Self>, state: &mut PoolState) -> Result<()> {
        if state.threads < self.max_threads + state.excused {
            let pool = Arc::clone(self);
            match Builder::new().name(self.name.to_owned()).spawn(move || pool.serve()) {
                Ok(_) => state.threads += 1,
                Err(cause) if state.threads == 0 => {
                    return Err(Error::io("cannot start a thread", cause));
                }
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// Calls a user's function, which may wait for anything, other tasks included. So the pool may have one thread
    /// more meanwhile.
    pub fn excuse<R>(self: &Arc<Self>, call: impl FnOnce() -> Result<R>) -> Result<R> {
        let mut state = self.state.lock();
        state.excused += 1;
        if state.waiting.len() > state.idle {
            // Tasks wait only in a pool that has a thread, so this cannot fail.
            let _ = self.add_thread(&mut state);
        }
        let outcome = MutexGuard::unlocked(&mut state, || catch_panic("a callback", call));
        state.excused -= 1;
        outcome
    }

    /// Whether at most half of the threads that it may have are taken.
    pub fn has_threads_to_spare(&self) -> bool {
        let state = self.state.lock();
        state.threads - state.idle <= self.max_threads / 2
    }

    /// Whether tasks wait because all threads are taken. One that runs for long should then queue up anew.
    pub fn is_crowded(&self) -> bool {
        let state = self.state.lock();
        state.threads >= self.max_threads && state.waiting.len() > state.idle
    }

    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            while let Some(task) = state.waiting.pop_front() {
                // Tasks report their own panics. This only keeps the thread, which is counted.
                let run = || {
                    task();
                    Ok(())
                };
                let _ = MutexGuard::unlocked(&mut state, || catch_panic(self.name, run));
            }
            state.idle += 1;
            let waited = self.task_added.wait_for(&mut state, IDLE_FOR);
            state.idle -= 1;
            if waited.timed_out() && state.waiting.is_empty() {
                state.threads -= 1;
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn an_excused_task_can_wait_for_a_later_one() {
        let (pool, (sender, receiver)) = (Pool::new("test", 1), crossbeam_channel::unbounded());
        let (own, (done, outcome)) = (Arc::clone(&pool), crossbeam_channel::unbounded());
        let wait = move || receiver.recv().map_err(Error::internal);
        pool.run(move || done.send(own.excuse(wait).unwrap()).unwrap()).unwrap();
        pool.run(move || sender.send(7).unwrap()).unwrap();
        assert_eq!(outcome.recv_timeout(Duration::from_secs(60)), Ok(7));
    }

    #[test]
    fn all_tasks_run_on_few_threads_though_some_panic() {
        let (pool, (done, threads)) = (Pool::new("test", 3), crossbeam_channel::unbounded());
        for number in 0..200 {
            let done = done.clone();
            let task = move || {
                done.send(std::thread::current().id()).unwrap();
                assert!(number % 50 > 0, "a task panics on purpose");
            };
            pool.run(task).unwrap();
        }
        drop(done);
        let threads: Vec<_> = threads.iter().collect();
        assert_eq!(threads.len(), 200);
        assert!(HashSet::<_>::from_iter(threads).len() <= 3);
    }
}
