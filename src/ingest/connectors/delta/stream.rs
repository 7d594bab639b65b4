//! The stream, and how a worker reads a slice.

use crate::batch::Schema;
use crate::delta::actions::FileAction;
use crate::delta::{DataFile, FileChange, TablePlace};
use crate::error::Result;
use crate::ingest::{Checkpoints, IncrementalStream, IngestProgress, Records};
use crate::shard::Arrow;

use super::versions::{DeltaSlice, DeltaState, VersionPlan};

#[derive(Clone)]
pub(super) struct DeltaStream {
    place: TablePlace,
    /// The shard's columns.
    schema: Schema,
    follow: bool,
    progress: IngestProgress,
    /// There is none in an overwrite, which reads the table whole.
    state: Option<DeltaState>,
}

impl DeltaStream {
    pub fn new(
        place: &TablePlace,
        schema: Schema,
        follow: bool,
        progress: &IngestProgress,
    ) -> Self {
        Self { place: place.clone(), schema, follow, progress: progress.clone(), state: None }
    }

    /// Pushes what `change` does to the rows in one of `slice.shares` equal shares of its file.
    fn read_change(
        &self,
        change: &FileChange,
        slice: &DeltaSlice,
        records: &mut Records<'_, Self>,
    ) -> Result<()> {
        let Some(action) = change.sides().next() else { return Ok(()) };
        let deleted =
            |side: &Option<_>| side.as_ref().map(|own| FileAction::deleted_rows(own, &self.place));
        // For the rows to retract and those to insert: some positions, and whether it is those or all others.
        let (retracted, inserted) =
            match (deleted(&change.before).transpose()?, deleted(&change.after).transpose()?) {
                (Some(before), Some(after)) => {
                    (Some((&after - &before, true)), Some((before - after, true)))
                }
                (before, after) => (before.map(|set| (set, false)), after.map(|set| (set, false))),
            };
        let file = DataFile::open(&self.place, action)?;
        let bound = |share: usize| file.row_groups() * share / slice.shares;
        file.read(&slice.layout, bound(slice.share)..bound(slice.share + 1), |rows| {
            if let Some((set, inside)) = &retracted {
                records.retract_batch(&rows.select(set, *inside)?, |_| {})?;
            }
            let Some((set, inside)) = &inserted else { return Ok(()) };
            records.push_batch(&rows.select(set, *inside)?, |_| {})
        })
    }
}

impl IncrementalStream for DeltaStream {
    type Record = Arrow;
    type State = DeltaState;
    type Slice = DeltaSlice;

    fn is_resumable(&self) -> bool {
        true
    }

    fn state(&self) -> DeltaState {
        self.state.clone().unwrap_or_default()
    }

    fn set_state(&mut self, state: DeltaState) {
        self.state = Some(state);
    }

    fn finish_slice(&mut self, slice: &DeltaSlice, _: Option<DeltaState>) {
        self.state = slice.reached.clone().or(self.state.take());
        let (done, total) = self.progress.bytes();
        self.progress.set_bytes(done + slice.bytes(), total);
    }

    fn checkpoints(&mut self) -> Result<Checkpoints<DeltaSlice>> {
        let plan = VersionPlan::new(&self.place, &self.schema, self.state.as_ref(), self.follow)?;
        self.progress.set_bytes(0, plan.bytes());
        Ok(Checkpoints::planned(plan))
    }

    fn read(&self, slice: &DeltaSlice, records: &mut Records<'_, Self>) -> Result<()> {
        let read = slice.changes.iter().try_for_each(|own| self.read_change(own, slice, records));
        read.map_err(|error| error.context(&self.place))
    }
}
