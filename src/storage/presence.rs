//! Tells which processes that used a folder are certainly dead, so that their leases need not be waited out.
//!
//! Each process holds a lock on a file of its own, and its leases name that file. The system frees the lock
//! when the process ends, however it ends. A process that cannot lock a file names none, and its leases run
//! out by the clock. A wrong answer, say after the files were deleted by hand, costs a lease and never data.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::OnceLock;

use uuid::Uuid;

#[derive(Debug)]
pub(crate) struct Presence {
    folder: PathBuf,
    /// This process's name and locked file, made for its first lease.
    own: OnceLock<Option<(Uuid, File)>>,
}

impl Presence {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, own: OnceLock::new() }
    }

    /// The name by which others can ask after this process, unless files cannot be locked here.
    pub fn own(&self) -> Option<Uuid> {
        let lock = || {
            let name = Uuid::new_v4();
            // Locked before it has its name, so that nobody finds it unlocked.
            fs::create_dir_all(&self.folder).ok()?;
            let file = tempfile::NamedTempFile::new_in(&self.folder).ok()?;
            file.as_file().try_lock().ok()?;
            Some((name, file.persist(self.path(name)).ok()?))
        };
        self.own.get_or_init(lock).as_ref().map(|(name, _)| *name)
    }

    /// Whether the process with this name has ended. If its file cannot be opened, it may be alive.
    pub fn is_gone(&self, name: Uuid) -> bool {
        match File::open(self.path(name)) {
            Ok(file) => file.try_lock_shared().is_ok(),
            Err(cause) => cause.kind() == std::io::ErrorKind::NotFound,
        }
    }

    /// Removes the files of dead processes. One that stays does no harm.
    pub fn sweep(&self) {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        for name in entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
            if self.is_gone(name) {
                let _ = fs::remove_file(self.path(name));
            }
        }
    }

    fn path(&self, name: Uuid) -> PathBuf {
        self.folder.join(name.to_string())
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        if let Some(Some((name, _))) = self.own.get() {
            let _ = fs::remove_file(self.path(*name));
        }
    }
}
