//! A model of a file system that keeps only what POSIX promises.
//!
//! A file's contents are durable once the file is synced. An entry in a folder, be it made, renamed
//! or removed, is durable once that folder is synced. A rename happens whole or not at all.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use fastrand::Rng;

/// A file or folder, whatever its names are.
pub type Node = usize;

/// A name in a folder.
type Entry = (Node, String);

const ROOT: Node = 0;
const SECTOR: usize = 512;

/// What a disk holds, by relative path. A folder has no bytes.
pub type Image = BTreeMap<PathBuf, Option<Vec<u8>>>;

/// Which of the changes that were not synced reach the disk all the same.
#[derive(Clone, Copy, Debug)]
pub enum Survivors {
    Nothing,
    /// Every change to a folder, and none to a file: the worst case for a deletion or a rename.
    Entries,
    /// Some of each, chosen by this seed, with some writes torn.
    Random(u64),
}

#[derive(Clone)]
enum Change {
    /// Creates (no `from`), removes (no `to`) or renames.
    Move {
        node: Node,
        from: Option<Entry>,
        to: Option<Entry>,
    },
    Write {
        file: Node,
        at: usize,
        bytes: Rc<[u8]>,
    },
    Resize {
        file: Node,
        length: usize,
    },
}

impl Change {
    fn is_synced_with(&self, synced: Node) -> bool {
        match self {
            Self::Move { from, to, .. } => from.iter().chain(to).any(|entry| entry.0 == synced),
            Self::Write { file, .. } | Self::Resize { file, .. } => *file == synced,
        }
    }
}

#[derive(Clone, Default)]
struct Tree {
    entries: BTreeMap<Entry, Node>,
    contents: HashMap<Node, Vec<u8>>,
}

impl Tree {
    fn apply(&mut self, change: &Change) {
        match change {
            Change::Move { node, from, to } => {
                from.iter().for_each(|from| _ = self.entries.remove(from));
                self.entries.extend(to.iter().map(|to| (to.clone(), *node)));
            }
            Change::Write { file, at, bytes } => self.write(*file, *at, bytes),
            Change::Resize { file, length } => self.at_least(*file, *length).truncate(*length),
        }
    }

    fn at_least(&mut self, file: Node, length: usize) -> &mut Vec<u8> {
        let contents = self.contents.entry(file).or_default();
        contents.extend_from_slice(&vec![0; length.saturating_sub(contents.len())]);
        contents
    }

    fn write(&mut self, file: Node, at: usize, bytes: &[u8]) {
        self.at_least(file, at + bytes.len())[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// Writes only the start of `bytes`, or makes room for all and writes only some sectors.
    fn tear(&mut self, file: Node, at: usize, bytes: &[u8], random: &mut Rng) {
        if random.bool() {
            return self.write(file, at, &bytes[..random.usize(..=bytes.len())]);
        }
        let end = at + bytes.len();
        self.at_least(file, end);
        for sector in (at / SECTOR..end.div_ceil(SECTOR)).filter(|_| random.bool()) {
            let (first, last) = (at.max(sector * SECTOR), end.min((sector + 1) * SECTOR));
            self.write(file, first, &bytes[first - at..last - at]);
        }
    }
}

/// Every change since the disk was empty, and which of them are durable.
#[derive(Clone)]
pub struct Disk {
    is_folder: Vec<bool>,
    changes: Vec<(Change, bool)>,
    /// What running processes see.
    live: Tree,
}

impl Disk {
    pub fn new() -> Self {
        Self { is_folder: vec![true], changes: Vec::new(), live: Tree::default() }
    }

    pub fn find(&self, path: &Path) -> Option<Node> {
        path.iter().try_fold(ROOT, |folder, name| {
            self.live.entries.get(&(folder, name.to_str()?.to_owned())).copied()
        })
    }

    fn entry(&self, path: &Path) -> Entry {
        let folder = self.find(path.parent().unwrap());
        let folder = folder.unwrap_or_else(|| panic!("the model has no folder for {path:?}"));
        (folder, path.file_name().unwrap().to_str().unwrap().to_owned())
    }

    fn change(&mut self, change: Change) {
        self.live.apply(&change);
        self.changes.push((change, false));
    }

    pub fn create(&mut self, path: &Path, is_folder: bool) -> Node {
        let node = self.is_folder.len();
        self.is_folder.push(is_folder);
        self.change(Change::Move { node, from: None, to: Some(self.entry(path)) });
        node
    }

    /// Gives `from` the name `to`, or removes it.
    pub fn rename(&mut self, from: &Path, to: Option<&Path>) {
        let node = self.find(from).unwrap_or_else(|| panic!("the model has no {from:?}"));
        let (from, to) = (Some(self.entry(from)), to.map(|to| self.entry(to)));
        self.change(Change::Move { node, from, to });
    }

    pub fn write(&mut self, file: Node, at: usize, bytes: &[u8]) {
        self.change(Change::Write { file, at, bytes: bytes.into() });
    }

    pub fn resize(&mut self, file: Node, length: usize) {
        self.change(Change::Resize { file, length });
    }

    pub fn length(&self, file: Node) -> usize {
        self.live.contents.get(&file).map_or(0, Vec::len)
    }

    /// How many changes there have been.
    pub fn changes(&self) -> usize {
        self.changes.len()
    }

    /// Completes a sync of `node` that began when there were `changes` changes.
    pub fn sync(&mut self, node: Node, changes: usize) {
        for (change, durable) in &mut self.changes[..changes] {
            *durable |= change.is_synced_with(node);
        }
    }

    /// What is left when the processes die and the machine runs on.
    pub fn live(&self) -> Image {
        self.image(&self.live)
    }

    pub fn after_power_loss(&self, survivors: Survivors) -> Image {
        let (mut tree, mut random) = (Tree::default(), Rng::with_seed(0));
        // The chances that a change to a folder, and one to a file, survive.
        let [entries, writes] = match survivors {
            Survivors::Nothing => [0.0, 0.0],
            Survivors::Entries => [1.0, 0.0],
            Survivors::Random(seed) => {
                random.seed(seed);
                [(); 2].map(|()| [0.1, 0.5, 0.9, 1.0][random.usize(..4)])
            }
        };
        for (change, durable) in &self.changes {
            let chance = if matches!(change, Change::Move { .. }) { entries } else { writes };
            if *durable || random.f64() < chance {
                tree.apply(change);
            } else if let Change::Write { file, at, bytes } = change
                && random.f64() < chance
            {
                tree.tear(*file, *at, bytes, &mut random);
            }
        }
        self.image(&tree)
    }

    fn image(&self, tree: &Tree) -> Image {
        let (mut image, mut folders) = (Image::new(), vec![(ROOT, PathBuf::new())]);
        while let Some((folder, path)) = folders.pop() {
            for ((_, name), node) in tree.entries.iter().filter(|(entry, _)| entry.0 == folder) {
                let bytes = || tree.contents.get(node).cloned().unwrap_or_default();
                image.insert(path.join(name), (!self.is_folder[*node]).then(bytes));
                folders.extend(self.is_folder[*node].then(|| (*node, path.join(name))));
            }
        }
        image
    }
}

/// A new folder that holds `image`. It is in memory if possible, where syncs cost nothing.
pub fn restore(image: &Image) -> tempfile::TempDir {
    let root = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    for (path, bytes) in image {
        match bytes {
            Some(bytes) => fs::write(root.path().join(path), bytes).unwrap(),
            None => fs::create_dir(root.path().join(path)).unwrap(),
        }
    }
    root
}

/// What a real folder holds.
pub fn capture(root: &Path) -> Image {
    let (mut image, mut folders) = (Image::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let bytes = path.is_file().then(|| fs::read(&path).unwrap());
            image.insert(path.strip_prefix(root).unwrap().to_owned(), bytes);
            folders.extend(path.is_dir().then_some(path));
        }
    }
    image
}
