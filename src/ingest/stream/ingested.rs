//! What a stream's source operator emits.
//!
//! Records and states travel in one stream, each with its timestamp, and the sink commits a state in the
//! record that completes its time. An upsert's rows also carry their order of arrival, which would otherwise
//! be lost among the workers.

use std::sync::Arc;

use arrow_array::{RecordBatch, UInt64Array};

use crate::batch::UpdateBatch;
use crate::commit::upsert;
use crate::dataflow::sink::{Convert, Converted, SinkInput};
use crate::error::Result;
use crate::shard::Arrow;

#[derive(Clone, Debug)]
pub(super) enum IngestedItem {
    Rows {
        updates: UpdateBatch<u64>,
        /// For an upsert: the number of the task, and that of the first row within it.
        arrival: Option<(u64, u64)>,
    },
    Checkpoint(Arc<str>),
}

/// Some records of a stream, or its state, on their way from a
/// [`stream_source`](super::stream_source) to a sink. Its example prints them.
#[derive(Clone, Debug)]
pub struct Ingested {
    pub(super) time: u64,
    pub(super) item: IngestedItem,
}

impl Ingested {
    /// The timestamp: the number of the checkpoint that this belongs to.
    pub fn time(&self) -> u64 {
        self.time
    }

    /// The records as they were read, unless this is a state.
    pub fn rows(&self) -> Option<&RecordBatch> {
        match &self.item {
            IngestedItem::Rows { updates, .. } => Some(updates.rows()),
            IngestedItem::Checkpoint(_) => None,
        }
    }
}

impl SinkInput<u64> for Vec<Ingested> {
    type Rows = Arrow;
}

impl Convert<u64> for Vec<Ingested> {
    type Pending = ();

    fn convert(&mut self, _: &[u64], (): &mut (), converted: &mut Converted<u64>) -> Result<()> {
        for Ingested { time, item } in self.drain(..) {
            match item {
                IngestedItem::Checkpoint(state) => converted.checkpoints.push((time, state)),
                IngestedItem::Rows { updates, arrival: None } => {
                    converted.pages.push(updates.to_page(&converted.layout)?)
                }
                IngestedItem::Rows { updates, arrival: Some((arrival, first)) } => {
                    let order = [
                        UInt64Array::from_value(arrival, updates.len()),
                        UInt64Array::from_iter_values(first..first + updates.len() as u64),
                    ];
                    let page =
                        upsert::stage(&converted.layout, updates.rows(), &time.into(), order)?;
                    converted.pages.push(page);
                }
            }
        }
        Ok(())
    }
}
