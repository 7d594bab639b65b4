//! Goes through a table's versions, and cuts each into slices. A checkpoint falls only after a version's last.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::batch::Schema;
use crate::delta::schema::TableLayout;
use crate::delta::{DeltaLog, FileChange, TablePlace, TableSnapshot, read_commit};
use crate::error::{Hint, Result, err};
use crate::ingest::values::widen::with_changes;
use crate::ingest::{CheckpointAfter, NextSlice};

/// A local file is shared among workers in pieces of about this size, as far as its row groups allow.
const SLICE_BYTES: u64 = 8 << 20;

/// How often a table that is followed is asked for its next version.
const FOLLOW_POLL: Duration = Duration::from_millis(500);

/// After so many of those, it is checked that the table has not been replaced or its log cleaned up.
const POLLS_BETWEEN_CHECKS: u32 = 60;

/// What the shard holds. This is a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DeltaState {
    /// Where the table was, and the id in its metadata.
    delta_table: String,
    id: String,
    version: u64,
    /// [`TableSnapshot::fingerprint`] as of that version.
    files: u64,
    /// Whether the next version cannot be taken as a change, so that the table must be read whole.
    pub cannot_go_on: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct DeltaSlice {
    pub layout: Arc<TableLayout>,
    pub changes: Vec<FileChange>,
    /// Which of how many equal shares of each file it is.
    pub share: usize,
    pub shares: usize,
    /// The state after it, if it ends a version.
    pub reached: Option<DeltaState>,
}

impl DeltaSlice {
    pub fn bytes(&self) -> u64 {
        let sizes = self.changes.iter().filter_map(|own| own.sides().next()).map(|file| file.size);
        sizes.fold(0, u64::saturating_add) / self.shares as u64
    }
}

/// The slices of one run.
pub(super) struct VersionPlan {
    place: TablePlace,
    /// The shard's columns.
    schema: Schema,
    /// The table as of the last version that was planned.
    snapshot: TableSnapshot,
    layout: Arc<TableLayout>,
    state: DeltaState,
    queue: VecDeque<NextSlice<DeltaSlice>>,
    /// The version at which the run ends, unless it follows the table, and whether it plans no more.
    last: Option<u64>,
    is_done: bool,
    idle_polls: u32,
}

impl VersionPlan {
    /// Plans the versions after `saved`, or without it the whole of the latest.
    pub fn new(
        place: &TablePlace,
        schema: &Schema,
        saved: Option<&DeltaState>,
        follow: bool,
    ) -> Result<Self> {
        let log = DeltaLog::list(place)?;
        let mut plan = Self {
            place: place.clone(),
            schema: schema.clone(),
            snapshot: TableSnapshot::default(),
            layout: Arc::default(),
            state: saved.cloned().unwrap_or_default(),
            queue: VecDeque::new(),
            last: log.latest.filter(|_| !follow),
            is_done: saved.is_none(),
            idle_polls: 0,
        };
        let started = match saved {
            Some(_) => plan.resume(&log),
            None => plan.take_whole(&log),
        };
        started.map(|()| plan).map_err(|error| error.context(place))
    }

    /// The size of all that the run reads, if that is known at its start.
    pub fn bytes(&self) -> Option<u64> {
        let bytes = |next: &NextSlice<DeltaSlice>| match next {
            NextSlice::Slice(slice, _) => slice.bytes(),
            _ => 0,
        };
        self.is_done.then(|| self.queue.iter().map(bytes).fold(0, u64::saturating_add))
    }

    fn take_whole(&mut self, log: &DeltaLog<'_>) -> Result<()> {
        self.snapshot = log.replay_all(TableSnapshot::default())?;
        let added = |file| FileChange { before: None, after: Some(file) };
        let changes = self.snapshot.files.values().cloned().map(added).collect();
        self.push_version(self.snapshot.layout()?, changes)
    }

    /// Finds the table as it was at the saved version.
    fn resume(&mut self, log: &DeltaLog<'_>) -> Result<()> {
        let DeltaState { delta_table, id, version, files, .. } = self.state.clone();
        let old = match log.latest >= Some(version) {
            true => log.replay(TableSnapshot::default(), version)?,
            false => None,
        };
        if let Some(old) = old.filter(|old| old.metadata.id == id && old.fingerprint == files) {
            (self.layout, self.snapshot) = (Arc::new(old.layout()?), old);
        } else if delta_table == self.place.to_string()
            || log.replay_all(TableSnapshot::default())?.metadata.id == id
        {
            self.give_up("its log no longer has the version that was read last");
        } else {
            return Err(err!(
                Conflict,
                [overwrite = Hint::Overwrite],
                "the shard holds another Delta table, {delta_table}: use another shard, or replace its rows with {overwrite}"
            ));
        }
        Ok(())
    }

    /// Ends the run with a state which says that the table must be read whole.
    fn give_up(&mut self, why: &str) {
        tracing::warn!("{} is compared with the shard as a whole, since {why}", self.place);
        (self.state.cannot_go_on, self.is_done) = (true, true);
        self.push_state();
    }

    fn slice(&self, changes: Vec<FileChange>, share: usize, shares: usize) -> DeltaSlice {
        DeltaSlice { layout: Arc::clone(&self.layout), changes, share, shares, reached: None }
    }

    fn push_state(&mut self) {
        let last = DeltaSlice { reached: Some(self.state.clone()), ..self.slice(Vec::new(), 0, 1) };
        self.queue.push_back(NextSlice::Slice(last, CheckpointAfter::Now));
    }

    /// Queues the slices that take the shard to `self.snapshot`, unless it must widen first.
    fn push_version(&mut self, layout: TableLayout, changes: Vec<FileChange>) -> Result<()> {
        if let Some(wider) = self.wider_schema(&layout)? {
            self.queue.push_back(NextSlice::Widen(wider));
            self.is_done = true;
            return Ok(());
        }
        self.layout = Arc::new(layout);
        // A file that is rewritten keeps most of its rows. They cancel only if one worker has both files.
        let mut partitions = BTreeMap::<_, Vec<FileChange>>::new();
        for change in changes {
            let values = change.sides().next().map(|file| file.partition_values.clone());
            partitions.entry(values).or_default().push(change);
        }
        let mut slices = Vec::new();
        for changes in partitions.into_values() {
            if changes.iter().any(|own| own.after.is_none())
                && changes.iter().any(|own| own.before.is_none())
            {
                slices.push(self.slice(changes, 0, 1));
                continue;
            }
            for change in changes {
                let is_local = matches!(self.place, TablePlace::Folder(_));
                let size = change.sides().next().filter(|_| is_local).map_or(0, |file| file.size);
                let shares = size.div_ceil(SLICE_BYTES).clamp(1, 1024) as usize;
                slices.extend(
                    (0..shares).map(|share| self.slice(vec![change.clone()], share, shares)),
                );
            }
        }
        self.queue
            .extend(slices.into_iter().map(|own| NextSlice::Slice(own, CheckpointAfter::Never)));
        self.state = DeltaState {
            delta_table: self.place.to_string(),
            id: self.snapshot.metadata.id.clone(),
            version: self.snapshot.version.unwrap_or(0),
            files: self.snapshot.fingerprint,
            cannot_go_on: false,
        };
        self.push_state();
        Ok(())
    }

    /// The columns that the shard needs for rows of `layout`, unless it has them.
    fn wider_schema(&self, layout: &TableLayout) -> Result<Option<Schema>> {
        let (stored, mut changes) = (self.schema.fields(), Vec::new());
        for field in layout.fields() {
            let Some(old) = stored.iter().find(|old| old.name() == field.name()) else {
                changes.push(field);
                continue;
            };
            let common = Schema::common_type(old.data_type(), field.data_type())?;
            if common != *old.data_type() || !old.is_nullable() {
                changes.push(field.with_data_type(common));
            }
        }
        (!changes.is_empty()).then(|| Schema::new(with_changes(stored, changes))).transpose()
    }

    /// Queues the next version, or a pause if there is none yet.
    fn plan_next(&mut self) -> Result<()> {
        let version = self.snapshot.next_version();
        if self.last.is_some_and(|last| version > last) {
            self.is_done = true;
            return Ok(());
        }
        let Some(actions) = read_commit(&self.place, version)? else {
            return self.wait_for(version);
        };
        let last_column = self.snapshot.last_column_id();
        let changes = self.snapshot.apply(actions);
        let layout = self.snapshot.layout()?;
        // A column that takes no new id is one that was dropped and is restored. Old files have values for it.
        let is_restored = last_column.is_some()
            && self.snapshot.last_column_id() <= last_column
            && !self.layout.extends(&layout);
        if is_restored || !layout.extends(&self.layout) {
            self.give_up(&format!(
                "version {version} drops, restores, renames or changes a column"
            ));
        } else if self.has_files_of(&changes)? {
            self.push_version(layout, changes)?;
        } else {
            self.give_up(&format!("files of version {version} have been vacuumed"));
        }
        Ok(())
    }

    fn has_files_of(&self, changes: &[FileChange]) -> Result<bool> {
        for file in changes.iter().flat_map(FileChange::sides) {
            let vector = file.deletion_vector.as_ref().map(|own| own.file()).transpose()?.flatten();
            for uri in vector.iter().chain([&file.path]) {
                if !self.place.has(uri)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Deals with a version that the log lacks: it is yet to come, or it has been cleaned up.
    fn wait_for(&mut self, version: u64) -> Result<()> {
        self.idle_polls = (self.idle_polls + 1) % POLLS_BETWEEN_CHECKS;
        if self.last.is_some() || self.idle_polls == 0 {
            let place = self.place.clone();
            let log = DeltaLog::list(&place)?;
            if log.latest >= Some(version) && read_commit(&place, version)?.is_none() {
                self.give_up(&format!("its log no longer has version {version}"));
            } else if log.latest.is_some() || self.last.is_some() {
                self.resume(&log)?;
            }
        }
        if !self.is_done {
            std::thread::sleep(FOLLOW_POLL);
            self.queue.push_back(NextSlice::Idle);
        }
        Ok(())
    }
}

impl Iterator for VersionPlan {
    type Item = Result<NextSlice<DeltaSlice>>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.queue.is_empty() && !self.is_done {
            if let Err(error) = self.plan_next() {
                self.is_done = true;
                return Some(Err(error.context(&self.place)));
            }
        }
        self.queue.pop_front().map(Ok)
    }
}
