//! Runs asynchronous clients for synchronous callers.
//!
//! Futures run on a private runtime while the caller waits on a plain channel. Unlike `block_on`,
//! that also works on a thread of the caller's own runtime.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

use crate::error::{Error, Result};

static RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
    Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("persist-io")
        .enable_all()
        .build()
});

/// Runs `future` to its end. Fails if the runtime cannot start, or if the future panics.
pub(crate) fn wait<R: Send + 'static>(
    future: impl Future<Output = R> + Send + 'static,
) -> Result<R> {
    let runtime = RUNTIME
        .as_ref()
        .map_err(|cause| Error::io("cannot start I/O threads", cause.to_string()))?;
    let (sender, receiver) = crossbeam_channel::bounded(1);
    runtime.spawn(async move { sender.send(future.await).is_ok() });
    receiver.recv().map_err(|_| Error::internal("an I/O task panicked"))
}
