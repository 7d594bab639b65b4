//! The clock that leases and retries go by.
//!
//! A store is given its clock, so that a test can let a lease run out, or a minute of retries pass, at once.
//! Nothing that orders commits depends on it: only the log does that.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

/// A source of wall-clock time. A wrong clock can cost a reader or writer its lease, never data.
///
/// Give one to [`StoreBuilder::clock`](crate::StoreBuilder::clock). [`ManualClock`] has an example.
pub trait Clock: Debug + Send + Sync + 'static {
    /// The present time.
    fn now(&self) -> SystemTime;

    /// Pauses between two attempts at an operation.
    fn sleep(&self, duration: Duration);
}

#[derive(Debug)]
pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

/// A clock for tests, which moves only when it is advanced or slept on. Clones share their time.
///
/// ```
/// use std::time::Duration;
/// use timely_persist::storage::{ManualClock, MemoryBlob, MemoryConsensus};
/// use timely_persist::{Description, ErrorKind, Store};
///
/// let (blob, log, clock) = (MemoryBlob::default(), MemoryConsensus::default(), ManualClock::default());
/// let builder = Store::builder().clock(clock.clone()).background(false);
/// let shard = builder.clone().open_with(blob.clone(), log.clone())?.shard::<char, u64>("letters")?;
/// shard.append(Description::between(0, 1), [])?;
/// let mut listener = shard.listen(&0)?;
///
/// // An hour later another process takes the silent listener for dead.
/// clock.advance(Duration::from_secs(3600));
/// assert_eq!(builder.open_with(blob, log)?.gc(Duration::ZERO)?.leases, 1);
/// assert_eq!(listener.next_timeout(Duration::ZERO).unwrap_err().kind(), ErrorKind::LeaseLost);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct ManualClock(Arc<Mutex<Duration>>);

impl ManualClock {
    /// Moves the clock forward.
    pub fn advance(&self, duration: Duration) {
        *self.0.lock() += duration;
    }
}

impl Clock for ManualClock {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + *self.0.lock()
    }

    fn sleep(&self, duration: Duration) {
        self.advance(duration);
    }
}
