//! Finds the files of a table's log, and sums them up to a version.

use std::collections::BTreeMap;

use super::actions::Action;
use super::place::TablePlace;
use super::snapshot::TableSnapshot;
use super::{checkpoint, malformed};
use crate::error::{Result, err};

pub(crate) const LOG_FOLDER: &str = "_delta_log";

/// The path of a version's actions within its table.
pub(crate) fn commit_name(version: u64) -> String {
    format!("{LOG_FOLDER}/{version:020}.json")
}

/// The actions in a file of JSON lines. `None` if it is not there.
fn read_lines(place: &TablePlace, name: &str) -> Result<Option<Vec<Action>>> {
    let Some(bytes) = place.read(name, 0..u64::from(u32::MAX))? else { return Ok(None) };
    let actions: Result<Vec<_>, _> =
        serde_json::Deserializer::from_slice(&bytes).into_iter().collect();
    match actions.map_err(|cause| malformed(name, cause))? {
        // A power loss can leave that of a version which its writer did not sync.
        actions if actions.is_empty() => Err(malformed(name, "it is empty")),
        actions => Ok(Some(actions)),
    }
}

/// The actions of a version. `None` if it is yet to come, or has been cleaned up.
pub(crate) fn read_commit(place: &TablePlace, version: u64) -> Result<Option<Vec<Action>>> {
    read_lines(place, &commit_name(version))
}

/// What a listing of a table's log has found.
pub(crate) struct DeltaLog<'a> {
    place: &'a TablePlace,
    /// `None` if there is no table.
    pub latest: Option<u64>,
    /// The files of each checkpoint that has all its parts, by version.
    checkpoints: BTreeMap<u64, Vec<String>>,
}

impl<'a> DeltaLog<'a> {
    pub fn list(place: &'a TablePlace) -> Result<Self> {
        let (mut latest, mut checkpoints) = (None, BTreeMap::new());
        let mut parts = BTreeMap::<(u64, usize), Vec<String>>::new();
        for name in place.list(LOG_FOLDER)? {
            let words: Vec<&str> = name.split('.').collect();
            let Some(version) = words[0].parse().ok().filter(|_| words[0].len() == 20) else {
                continue;
            };
            let path = format!("{LOG_FOLDER}/{name}");
            match words[1..] {
                ["json"] => latest = latest.max(Some(version)),
                ["checkpoint", "parquet"] | ["checkpoint", _, "parquet" | "json"] => {
                    checkpoints.insert(version, vec![path]);
                }
                ["checkpoint", _, count, "parquet"] => {
                    parts.entry((version, count.parse().unwrap_or(0))).or_default().push(path);
                }
                _ => {}
            }
        }
        let whole = parts.into_iter().filter(|((_, count), files)| files.len() == *count);
        checkpoints.extend(whole.map(|((version, _), files)| (version, files)));
        let latest = latest.max(checkpoints.keys().next_back().copied());
        Ok(Self { place, latest, checkpoints })
    }

    /// Adds the versions after `start`, or after the best checkpoint if that is later, up to `version`. Gives `None`
    /// if the log no longer has them.
    pub fn replay(&self, start: TableSnapshot, version: u64) -> Result<Option<TableSnapshot>> {
        let mut snapshot = start;
        if let Some((&at, files)) = self.checkpoints.range(..=version).next_back()
            && snapshot.version < Some(at)
        {
            snapshot = snapshot.emptied();
            files.iter().try_for_each(|file| self.add_checkpoint(&mut snapshot, file, true))?;
            snapshot.version = Some(at);
        }
        while snapshot.version < Some(version) {
            let Some(actions) = read_commit(self.place, snapshot.next_version())? else {
                return Ok(None);
            };
            snapshot.apply(actions);
        }
        Ok(Some(snapshot))
    }

    /// [`replay`](Self::replay) up to the latest version. Without a table, the snapshot has no version.
    pub fn replay_all(&self, start: TableSnapshot) -> Result<TableSnapshot> {
        let Some(latest) = self.latest else { return Ok(start.emptied()) };
        let start = if start.version > self.latest { start.emptied() } else { start };
        self.replay(start, latest)?.ok_or_else(|| {
            let place = self.place;
            err!(BadData, "the log of the Delta table {place} lacks a version before {latest}")
        })
    }

    fn add_checkpoint(&self, snapshot: &mut TableSnapshot, file: &str, is_top: bool) -> Result<()> {
        let (mut sidecars, is_for_writing) = (Vec::new(), snapshot.is_for_writing);
        let mut add = |mut action: Action| {
            sidecars.extend(action.sidecar.take().filter(|_| is_top));
            snapshot.restore(action);
        };
        if file.ends_with(".json") {
            let actions = read_lines(self.place, file)?.ok_or_else(|| self.place.gone(file))?;
            actions.into_iter().for_each(add);
        } else {
            let read = checkpoint::read(self.place.open(file)?, is_for_writing, &mut add);
            read.map_err(|cause| super::data_file::unreadable(file, cause))?;
        }
        sidecars.into_iter().try_for_each(|sidecar| {
            let name = sidecar.path.rsplit('/').next().unwrap_or_default();
            self.add_checkpoint(snapshot, &format!("{LOG_FOLDER}/_sidecars/{name}"), false)
        })
    }
}
