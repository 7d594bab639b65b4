//! The names of a store's logs, and the logs that this process has open.
//!
//! All members of a group commit to one log. They share one [`Log`] for it, so that they take turns
//! instead of racing, and each sees what the others have committed without a read.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::log::Log;
use crate::error::{Result, err};
use crate::storage::Storage;

const MAX_NAME_BYTES: usize = 1024;

/// What a log is of. Each kind has names of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogKind {
    Shard,
    Group,
    /// The group of a job's state and outputs.
    Job,
}

impl LogKind {
    /// The name of the log of the shard, group or job called `name`.
    pub(crate) fn log_name(self, name: &str) -> Result<String> {
        if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains('\0') {
            return Err(err!(Usage, "a {self}'s name has 1 to {MAX_NAME_BYTES} bytes, and no NUL"));
        }
        Ok(format!("{self}/{name}"))
    }

    /// The inverse of [`log_name`](Self::log_name).
    pub(crate) fn parse(log: &str) -> Option<(Self, &str)> {
        let (prefix, name) = log.split_once('/')?;
        let kinds = [Self::Shard, Self::Group, Self::Job];
        Some((kinds.into_iter().find(|kind| kind.to_string() == prefix)?, name))
    }

    /// The name of the holds by which the job called `name` keeps the history of its inputs.
    pub(crate) fn hold_name(self, name: &str) -> String {
        format!("{self} {name}")
    }

    /// How messages name the shard, group or job called `name`.
    pub(crate) fn title(self, name: &str) -> String {
        format!("{self} `{name}`")
    }
}

/// These words start the names of logs, so they never change.
impl fmt::Display for LogKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Shard => "shard",
            Self::Group => "group",
            Self::Job => "job",
        })
    }
}

/// The logs of one store that are in use, by name.
pub(super) struct OpenLogs {
    storage: Arc<Storage>,
    logs: Mutex<HashMap<String, Weak<Log>>>,
}

impl OpenLogs {
    pub fn new(storage: &Arc<Storage>) -> Self {
        Self { storage: Arc::clone(storage), logs: Mutex::default() }
    }

    /// The log of this name, read up to its end. `None` if it has no record.
    pub fn open(&self, name: &str) -> Result<Option<Arc<Log>>> {
        let known = self.logs.lock().get(name).and_then(Weak::upgrade);
        if let Some(log) = known {
            return log.current().map(|_| Some(log));
        }
        let Some(log) = Log::open(&self.storage, name)?.map(Arc::new) else { return Ok(None) };
        let mut logs = self.logs.lock();
        logs.retain(|_, log| log.strong_count() > 0);
        if let Some(raced) = logs.get(name).and_then(Weak::upgrade) {
            drop(logs);
            return raced.current().map(|_| Some(raced));
        }
        logs.insert(name.to_owned(), Arc::downgrade(&log));
        Ok(Some(log))
    }
}
