//! Says whether, and after how long, a failed call is tried again.
//!
//! The kind of an error decides whether. The pauses double, so that a server that is struggling is
//! left in peace, and they add up to a limit, so that no retry loop runs for ever.

use std::time::Duration;

use crate::error::{Error, ErrorKind, Result};

/// Pauses that double, until they add up to a limit.
#[derive(Clone, Debug)]
pub(crate) struct Backoff {
    next: Duration,
    left: Duration,
    retried: &'static [ErrorKind],
}

impl Backoff {
    /// For errors of the `retried` kinds.
    pub fn new(retried: &'static [ErrorKind], patience: Duration) -> Self {
        Self { next: Duration::from_millis(10), left: patience, retried }
    }

    /// For the failures that streams and loaders mark as transient.
    pub fn transient(patience: Duration) -> Self {
        Self::new(&[ErrorKind::Transient], patience)
    }

    /// How long to pause before trying again after `error`, or the error if there is no point.
    pub fn after(&mut self, error: Error) -> Result<Duration> {
        if !self.retried.contains(&error.kind()) || self.left.is_zero() {
            return Err(error);
        }
        let pause = self.next.min(self.left);
        tracing::debug!(%error, ?pause, "retrying");
        self.left -= pause;
        self.next = (self.next * 2).min(Duration::from_secs(2));
        Ok(pause)
    }
}
