//! Runs processes in a real folder, and replays what they did on the model of a disk.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::disk::{self, Disk, Image, Node};
use crate::trace::{self, Call};
use crate::workload::{MARKER, Report};

/// Calls that change no contents and no entry. Any other that the replay does not know is an error.
const HARMLESS: &[&str] = &[
    "access",
    "close",
    "faccessat",
    "faccessat2",
    "fchmod",
    "fchown",
    "flock",
    "fstat",
    "fstatfs",
    "getcwd",
    "getdents64",
    "lstat",
    "newfstatat",
    "pread64",
    "readlink",
    "readlinkat",
    "stat",
    "statfs",
    "statx",
    "execve",
];

/// SQLite's index of its journal. It is written through a mapping, which no trace shows, and is
/// rebuilt by the first process that opens the database.
fn is_shared_memory(path: &Path) -> bool {
    path.to_string_lossy().ends_with("-shm")
}

struct OpenFile {
    node: Node,
    position: usize,
    appends: bool,
}

/// A disk, and all that the processes on it have reported.
#[derive(Clone)]
pub struct Machine {
    pub disk: Disk,
    pub reports: Vec<Report>,
    /// The syncs that have returned, failed ones included.
    pub syncs: usize,
    pub failed_syncs: usize,
}

impl Machine {
    pub fn new() -> Self {
        Self { disk: Disk::new(), reports: Vec::new(), syncs: 0, failed_syncs: 0 }
    }

    /// Runs a process on what the earlier ones left, synced or not. `command` is given the folder
    /// that stands for the disk. `moment` is called just before each sync returns, and at the end.
    pub fn run(
        &mut self,
        command: impl FnOnce(&Path) -> Command,
        failing: Option<usize>,
        mut moment: impl FnMut(&Self),
    ) -> Vec<Call> {
        let folder = disk::restore(&self.disk.live());
        let root = folder.path().canonicalize().unwrap();
        let calls = trace::run(&command(&root), failing);
        let mut replay = Replay { machine: self, root: &root, open: HashMap::new() };
        let mut changes = Vec::new();
        for call in &calls {
            changes.push(replay.machine.disk.changes());
            if call.is_sync() {
                moment(replay.machine);
                replay.sync(call, changes[call.began]);
            } else if let Some(result) = call.result {
                replay.apply(call, result);
            }
        }
        moment(self);

        let comparable = |mut image: Image| {
            image.retain(|path, _| !is_shared_memory(path));
            image
        };
        let (model, real) = (comparable(self.disk.live()), comparable(disk::capture(&root)));
        let differs = model.keys().chain(real.keys()).find(|at| model.get(*at) != real.get(*at));
        assert_eq!(differs, None, "the model missed a change");
        calls
    }
}

/// The replay of one process.
struct Replay<'a> {
    machine: &'a mut Machine,
    root: &'a Path,
    open: HashMap<usize, OpenFile>,
}

impl Replay<'_> {
    /// The path within the disk that some arguments spell, if it is within the disk.
    fn path(&self, call: &Call, arguments: &[usize]) -> Option<PathBuf> {
        let path: PathBuf = arguments.iter().map(|index| call.path(*index)).collect();
        path.strip_prefix(self.root).ok().map(Path::to_owned)
    }

    fn sync(&mut self, call: &Call, changes: usize) {
        self.machine.syncs += 1;
        if call.result.is_none() {
            self.machine.failed_syncs += 1;
        } else if self.path(call, &[0]).is_some() {
            self.machine.disk.sync(self.open[&call.number(0)].node, changes);
        }
    }

    fn apply(&mut self, call: &Call, result: usize) {
        match call.name.as_str() {
            "open" => self.open(self.path(call, &[0]), &call.arguments[1], result),
            "openat" => self.open(self.path(call, &[0, 1]), &call.arguments[2], result),
            "mkdir" => self.make_folder(self.path(call, &[0])),
            "mkdirat" => self.make_folder(self.path(call, &[0, 1])),
            "unlink" | "rmdir" => self.rename(self.path(call, &[0]), None),
            "unlinkat" => self.rename(self.path(call, &[0, 1]), None),
            "rename" => self.rename(self.path(call, &[0]), self.path(call, &[1])),
            "renameat" | "renameat2" => {
                self.rename(self.path(call, &[0, 1]), self.path(call, &[2, 3]))
            }
            "read" => {
                self.open.entry(call.number(0)).and_modify(|file| file.position += result);
            }
            "write" if call.number(0) == 2 => {
                let line = call.bytes(1);
                let report = line.strip_prefix(MARKER.as_bytes());
                self.machine.reports.extend(report.map(|json| {
                    serde_json::from_slice::<Report>(json).expect("a report is one write")
                }));
            }
            "write" | "pwrite64" | "lseek" | "ftruncate" => {
                if self.path(call, &[0]).is_some() {
                    self.use_file(call, result);
                }
            }
            // A copy of a descriptor is not in `open`, so a write through it fails the test.
            "fcntl" if call.arguments[1].starts_with("F_DUPFD") => _ = self.open.remove(&result),
            "fcntl" => {}
            "mmap" if !call.arguments[2].contains("PROT_WRITE") => {}
            "mmap" if is_shared_memory(&call.path(4)) => {}
            name if HARMLESS.contains(&name) => {}
            name => {
                let path = (0..call.arguments.len()).find_map(|index| self.path(call, &[index]));
                assert_eq!(path, None, "the model does not know what `{name}` does");
            }
        }
    }

    fn open(&mut self, path: Option<PathBuf>, flags: &str, descriptor: usize) {
        self.open.remove(&descriptor);
        let (Some(path), disk) = (path, &mut self.machine.disk) else { return };
        // A file without a name is a probe for write access. A write to it would fail the test.
        if flags.contains("O_TMPFILE") {
            return;
        }
        assert!(!flags.contains("SYNC"), "not modelled: {flags}");
        let node = disk.find(&path).unwrap_or_else(|| disk.create(&path, false));
        if flags.contains("O_TRUNC") {
            disk.resize(node, 0);
        }
        let appends = flags.contains("O_APPEND");
        self.open.insert(descriptor, OpenFile { node, position: 0, appends });
    }

    fn make_folder(&mut self, path: Option<PathBuf>) {
        path.iter().for_each(|path| _ = self.machine.disk.create(path, true));
    }

    fn rename(&mut self, from: Option<PathBuf>, to: Option<PathBuf>) {
        from.iter().for_each(|from| self.machine.disk.rename(from, to.as_deref()));
    }

    fn use_file(&mut self, call: &Call, result: usize) {
        let disk = &mut self.machine.disk;
        let file = self.open.get_mut(&call.number(0)).expect("the model saw the file opened");
        let end = file.appends.then(|| disk.length(file.node));
        match call.name.as_str() {
            "lseek" => file.position = result,
            "ftruncate" => disk.resize(file.node, call.number(1)),
            "pwrite64" => {
                disk.write(file.node, end.unwrap_or(call.number(3)), &call.bytes(1)[..result])
            }
            _ => {
                let at = end.unwrap_or(file.position);
                disk.write(file.node, at, &call.bytes(1)[..result]);
                file.position = at + result;
            }
        }
    }
}
