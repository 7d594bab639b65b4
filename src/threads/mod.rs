//! Starts threads without panicking, and carries their failures back as errors.

mod pool;

use std::thread::{Builder, JoinHandle};

use parking_lot::Mutex;

pub(crate) use self::pool::Pool;
use crate::error::{Error, Result, catch_panic};

/// Starts a named thread within the present tracing span. Fails if the system has no thread to give.
pub(crate) fn spawn<R: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<JoinHandle<R>> {
    let span = tracing::Span::current();
    let thread = Builder::new().name(name.to_owned()).spawn(move || span.in_scope(work));
    thread.map_err(|cause| Error::io("cannot start a thread", cause))
}

/// Does `work` for each of `jobs` on up to `threads` threads, the caller's among them, and gives the
/// results in the order of the jobs. It suits work that mostly waits for storage.
///
/// No job starts after one has failed or panicked, and the first failure is returned.
pub(crate) fn in_parallel<J: Send, R: Send>(
    jobs: Vec<J>,
    threads: usize,
    work: impl Fn(J) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let helpers = threads.min(jobs.len()).saturating_sub(1);
    let (jobs, outcome) = (Mutex::new(jobs.into_iter().enumerate()), Mutex::new(Ok(Vec::new())));
    let next = || jobs.lock().next().filter(|_| outcome.lock().is_ok());
    let serve = || {
        while let Some((index, job)) = next() {
            let result = catch_panic("a thread", || work(job));
            match (&mut *outcome.lock(), result) {
                (Ok(results), Ok(result)) => results.push((index, result)),
                (outcome @ Ok(_), Err(error)) => *outcome = Err(error),
                (Err(_), _) => {}
            }
        }
    };
    std::thread::scope(|scope| {
        // If a thread cannot start, the others do its share.
        (0..helpers).for_each(|_| drop(Builder::new().spawn_scoped(scope, serve)));
        serve();
    });
    let mut results = outcome.into_inner()?;
    results.sort_by_key(|(index, _)| *index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
