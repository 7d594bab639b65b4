//! Watches and stops a capture from another thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::commit::SinkStats;

/// How far a [`ChangeCapture`](super::ChangeCapture) has come in its latest run. [`CaptureHandle`] has an
/// example.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CaptureProgress {
    /// The table that is being copied, if one is.
    pub copying: Option<String>,
    /// The rows that copies have read.
    pub copied_rows: u64,
    /// The streamed transactions that are durable.
    pub transactions: u64,
    /// The position in the server's log up to which all is durable, such as `16/B374D848`.
    pub position: Option<String>,
    /// How much the server had logged beyond that, at the last commit.
    pub lag_bytes: u64,
    /// How long the oldest transaction of the last commit had waited to become durable.
    pub lag: Duration,
    /// The updates of all shards, and the commits of their group.
    pub stats: SinkStats,
}

/// Watches a [`ChangeCapture`](super::ChangeCapture), and stops it. Clones stand for the same capture.
///
/// ```
/// use timely_persist::ingest::ChangeCapture;
///
/// let capture = ChangeCapture::new("postgres://app@db.example/shop")?.table("orders");
/// let handle = capture.handle();
/// assert_eq!(handle.progress().position, None);
/// handle.stop();
/// capture.follow(&timely_persist::Store::in_memory()?)?; // returns at once
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct CaptureHandle {
    pub(super) progress: Arc<Mutex<CaptureProgress>>,
    pub(super) stop: Arc<AtomicBool>,
}

impl CaptureHandle {
    /// The progress as of now.
    pub fn progress(&self) -> CaptureProgress {
        self.progress.lock().clone()
    }

    /// Has the capture end soon, and for good. What it has not committed is left to the next one.
    pub fn stop(&self) {
        self.stop.store(true, Relaxed);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.stop.load(Relaxed)
    }
}
