//! Wakes those who wait for a log to grow.
//!
//! A back end announces each record that it learns of. The newest number is kept, so a record that comes
//! between a reader's last look and its wait is not missed. A wake-up is only a hint to read the log again.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// How often a reader looks for commits that nothing tells it of.
pub(super) const POLL: Duration = Duration::from_millis(50);

/// The newest record that is known of in each log.
#[derive(Debug, Default)]
pub(super) struct Watch {
    heads: Mutex<HashMap<String, u64>>,
    grew: Condvar,
}

impl Watch {
    /// Notes that `log` has record `seqno`, and wakes all who wait.
    pub fn announce(&self, log: &str, seqno: u64) {
        let mut heads = self.heads.lock();
        match heads.get_mut(log) {
            Some(head) => *head = seqno.max(*head),
            None => drop(heads.insert(log.to_owned(), seqno)),
        }
        self.grew.notify_all();
    }

    /// Waits for a record after `seqno`, for `timeout` but at most an hour, so that the deadline cannot
    /// overflow.
    pub fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        let deadline = Instant::now() + timeout.min(Duration::from_secs(3600));
        let stale =
            |heads: &mut HashMap<String, u64>| heads.get(log).is_none_or(|head| *head <= seqno);
        self.grew.wait_while_until(&mut self.heads.lock(), stale, deadline);
    }
}
