//! What other threads can see of a sync, and do to it.
//!
//! The child process is kept here, under a lock, so that it is signalled only while its id is still its
//! own, and so that none starts after a stop.

use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::config::ConnectorConfig;
use crate::commit::SinkStats;
use crate::error::{Error, Result, err};

/// How long a connector gets to end by itself once it has been asked to.
const GRACE: Duration = Duration::from_secs(1);

/// What a sync has done for one stream. The example of [`Airbyte`](super::Airbyte) reads one.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StreamSummary {
    /// The name of its shard.
    pub shard: String,
    /// The records that were read, committed or not.
    pub records: u64,
    /// The size of their messages.
    pub bytes: u64,
    /// Those of them that have something in `_airbyte_meta`.
    pub flagged: u64,
    /// What was committed.
    pub committed: SinkStats,
    /// The saved state as the connector wrote it, but for the config's secrets. For a state that
    /// covers all streams, the stream's own part or else the shared one.
    pub state: Option<String>,
}

#[derive(Default)]
pub(super) struct RunningChild {
    pub stopped: bool,
    /// It has not been waited for, so its id is still its own.
    pub child: Option<Child>,
    /// Holds the files that the child was given.
    pub folder: Option<tempfile::TempDir>,
}

#[derive(Default)]
pub(super) struct HandleState {
    pub running: Mutex<RunningChild>,
    pub config: Mutex<ConnectorConfig>,
    pub summaries: Mutex<Vec<StreamSummary>>,
}

/// Watches or stops an [`Airbyte`](super::Airbyte) connector from another thread. That type's example
/// uses one.
#[derive(Clone, Default)]
pub struct AirbyteHandle(pub(super) Arc<HandleState>);

impl AirbyteHandle {
    /// Ends the connector and all processes that it started, and removes its temporary files. The
    /// call that runs it fails as [`Aborted`](crate::ErrorKind::Aborted).
    pub fn stop(&self) {
        self.0.running.lock().stopped = true;
        self.0.running.lock().end();
        // The caller may exit next, and a new token may be on its way to the disk.
        drop(self.0.config.lock());
    }

    /// What the sync has done so far, or had done when it failed.
    pub fn streams(&self) -> Vec<StreamSummary> {
        self.0.summaries.lock().clone()
    }

    pub(super) fn redact(&self, text: &str) -> String {
        self.0.config.lock().redact(text)
    }
}

impl std::fmt::Debug for AirbyteHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AirbyteHandle").finish_non_exhaustive()
    }
}

impl RunningChild {
    pub fn check(&self) -> Result<()> {
        if self.stopped { Err(err!(Aborted, "the connector was stopped")) } else { Ok(()) }
    }

    /// Writes a file that only this user can reach, and that lasts until the child ends.
    pub fn file(&mut self, name: &str, text: &str) -> Result<PathBuf> {
        let mut write = || {
            let mut builder = tempfile::Builder::new();
            #[cfg(unix)]
            builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
            let folder = match &mut self.folder {
                Some(folder) => folder,
                none => none.insert(builder.prefix("tpersist-airbyte-").tempdir()?),
            };
            let path = folder.path().join(name);
            let mut file = tempfile::NamedTempFile::new_in(folder.path())?.persist(&path)?;
            std::io::Write::write_all(&mut file, text.as_bytes()).map(|()| path)
        };
        write().map_err(|cause| Error::io("cannot write a temporary file; check TMPDIR", cause))
    }

    /// The child's status if it has just ended. What it left running would keep its output open,
    /// and ends with it.
    pub fn reap(&mut self) -> Option<ExitStatus> {
        let child = self.child.as_mut()?;
        let status = child.try_wait().ok()??;
        // A group's id is not given out again while the group has a member.
        signal(child, true);
        self.child = None;
        Some(status)
    }

    /// Asks first, since a program such as `docker run` must pass that on.
    pub fn end(&mut self) {
        let deadline = Instant::now() + GRACE;
        self.child.iter_mut().for_each(|child| signal(child, false));
        while self.child.is_some() && self.reap().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        if let Some(mut child) = self.child.take() {
            signal(&mut child, true);
            let _ = child.kill().and_then(|()| child.wait());
        }
        self.folder = None;
    }
}

/// Signals the process group that `child` leads.
#[cfg(unix)]
fn signal(child: &mut Child, force: bool) {
    use nix::sys::signal::{Signal, killpg};
    if let Ok(id) = child.id().try_into() {
        let signal = if force { Signal::SIGKILL } else { Signal::SIGTERM };
        let _ = killpg(nix::unistd::Pid::from_raw(id), signal);
    }
}

#[cfg(not(unix))]
fn signal(child: &mut Child, _: bool) {
    let _ = child.kill();
}
