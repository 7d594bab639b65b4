//! What a stream's source operator emits.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};

use crate::batch::UpdateBatch;
use crate::dataflow::input::{Convert, Intake};
use crate::dataflow::{SinkInput, upsert};
use crate::error::Result;
use crate::shard::Arrow;

#[derive(Clone, Debug)]
pub(super) enum Item {
    Rows {
        updates: UpdateBatch<u64>,
        /// For an upsert: each row's place in the order of arrival, and a number for the first row
        /// that orders rows of the same place.
        arrival: Option<(ArrayRef, u64)>,
    },
    Checkpoint(Arc<str>),
}

/// Some records of a stream, or its state, on their way from a
/// [`stream_source`](super::stream_source) to a sink.
#[derive(Clone, Debug)]
pub struct Ingested {
    pub(super) time: u64,
    pub(super) item: Item,
}

impl Ingested {
    /// The timestamp: the number of the checkpoint that this belongs to.
    pub fn time(&self) -> u64 {
        self.time
    }

    /// The records as they were read, unless this is a state.
    pub fn rows(&self) -> Option<&RecordBatch> {
        match &self.item {
            Item::Rows { updates, .. } => Some(updates.rows()),
            Item::Checkpoint(_) => None,
        }
    }
}

impl SinkInput<u64> for Vec<Ingested> {
    type Rows = Arrow;
}

impl Convert<u64> for Vec<Ingested> {
    type Pending = ();

    fn convert(&mut self, _: &[u64], (): &mut (), intake: &mut Intake<u64>) -> Result<()> {
        for Ingested { time, item } in self.drain(..) {
            match item {
                Item::Checkpoint(state) => intake.checkpoints.push((time, state)),
                Item::Rows { updates, arrival: None } => {
                    intake.pages.push(updates.to_page(&intake.layout)?)
                }
                Item::Rows { updates, arrival: Some((arrival, first)) } => {
                    intake.pages.push(upsert::stage(
                        &intake.layout,
                        updates.rows(),
                        &time.into(),
                        arrival,
                        first,
                    )?);
                }
            }
        }
        Ok(())
    }
}
