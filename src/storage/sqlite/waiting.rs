//! Waiting for another process's lock on the log, and saying which process that is.
//!
//! SQLite lets one process write at a time. One that is stopped in mid-commit (Ctrl-Z, a debugger, a
//! frozen container) therefore holds up every shard of the store, and only its user can help that.

use std::path::Path;
use std::time::{Duration, Instant};

/// How long one statement waits for the lock.
pub(super) const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a wait goes unmentioned.
const QUIET_FOR: Duration = Duration::from_secs(2);

/// A busy handler for SQLite. It gets the number of earlier tries for the same lock, pauses, and
/// says whether to try again.
pub(super) fn busy_handler(path: &Path) -> impl FnMut(i32) -> bool + Send + 'static {
    let (path, mut started, mut warned) = (path.to_owned(), Instant::now(), false);
    move |tries| {
        if tries == 0 {
            (started, warned) = (Instant::now(), false);
        }
        if !warned && started.elapsed() >= QUIET_FOR {
            tracing::warn!("waiting for the log {}: {}", path.display(), lock_holder(&path));
            warned = true;
        }
        std::thread::sleep(Duration::from_millis(1 << tries.clamp(0, 5)));
        started.elapsed() < BUSY_TIMEOUT
    }
}

/// Who holds the lock on the log at `path`, and what to do about it.
pub(super) fn lock_holder(path: &Path) -> String {
    let Some(process) = locking_process(path) else {
        return "another process holds its lock; if that one is stopped, resume or end it".into();
    };
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    match status.lines().any(|line| line.starts_with("State:") && line.contains("stop")) {
        true => format!("process {process} holds its lock and is stopped; resume or end it"),
        false => format!("process {process} holds its lock"),
    }
}

/// The process with a write lock on the database or on its index, where SQLite keeps most locks.
#[cfg(target_os = "linux")]
fn locking_process(path: &Path) -> Option<u32> {
    use std::os::unix::fs::MetadataExt;
    let files = [super::files::beside(path, "-shm"), path.to_owned()];
    let inodes: Vec<u64> = files.iter().flat_map(std::fs::metadata).map(|m| m.ino()).collect();
    // A line is like `1: POSIX ADVISORY WRITE 4711 fe:00:1234 120 120`, where 1234 is the inode.
    std::fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        let [_, "POSIX", _, "WRITE", process, file, ..] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let inode = file.rsplit(':').next()?.parse().ok()?;
        process.parse().ok().filter(|process| *process != 0 && inodes.contains(&inode))
    })
}

#[cfg(not(target_os = "linux"))]
fn locking_process(_: &Path) -> Option<u32> {
    None
}
