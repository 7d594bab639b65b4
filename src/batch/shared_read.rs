//! Lets several workers read the net changes of the same runs, each a part of them.
//!
//! One worker pins a state and sends its runs to the others, so all divide the same list in the same way,
//! whatever is committed or compacted meanwhile. Runs of insertions alone are read side by side. If any has a
//! retraction, one worker merges them all, so that no row is seen which came and went within the read.

use std::sync::Arc;

use bytes::Bytes;
use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};

use super::{BufferOptions, Pages, Run, Scan, Share};
use crate::error::Result;
use crate::time::Frontier;

/// A run that can be sent to another process. A [`Run`] by itself leaves out its inline bytes.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "(Arc<Run>, Bytes)", into = "(Arc<Run>, Bytes)")]
pub(crate) struct SentRun(pub Arc<Run>);

impl SentRun {
    /// Those of `runs` that may have updates at or beyond `from`.
    pub fn beyond(runs: &[Arc<Run>], from: &Frontier) -> Vec<Self> {
        runs.iter().filter(|run| !run.span.none_beyond(from)).cloned().map(Self).collect()
    }
}

impl From<(Arc<Run>, Bytes)> for SentRun {
    fn from((mut run, inline): (Arc<Run>, Bytes)) -> Self {
        Arc::make_mut(&mut run).inline = inline;
        Self(run)
    }
}

impl From<SentRun> for (Arc<Run>, Bytes) {
    fn from(SentRun(run): SentRun) -> Self {
        let inline = run.inline.clone();
        (run, inline)
    }
}

impl Scan {
    /// The scan with all updates at one time, so that each row comes once, with its net change.
    pub fn at_one_time(self, runs: &[SentRun]) -> Self {
        let greatest = runs.iter().map(|run| &run.0.span.greatest);
        let last = greatest.fold(self.layout.time.minimum(), |last, time| last.join(time));
        Self { advance: Frontier::from_elem(last), ..self }
    }

    /// One worker's part of the net changes in `runs`, within the budget of `options`.
    ///
    /// `turn` is told how many readers fit into that budget. It gives this worker's number among the
    /// readers, if it is one, and how many there are in all. Reader 0 makes the merge, if it takes one.
    pub fn shared(
        self,
        runs: &[SentRun],
        options: &BufferOptions,
        turn: impl FnOnce(usize) -> (Option<usize>, usize),
    ) -> Result<Pages> {
        let whole = || runs.iter().map(|run| &*run.0);
        let (memory, largest) = (
            options.budget_bytes(),
            whole().flat_map(|run| &run.parts).map(|part| part.memory).max(),
        );
        let page_bytes = (memory / 256).clamp(4 << 10, 512 << 10);
        let (turn, readers) = turn(memory / 2 / (largest.unwrap_or(0) as usize + 8 * page_bytes));
        if whole().any(|run| run.retractions > 0) {
            return match turn {
                Some(0) => self.at_one_time(runs).counted(whole(), Share::join(options.clone())),
                _ => Ok(Box::new(std::iter::empty())),
            };
        }
        let split = |run: &Run| match run.is_inline() {
            true => vec![run.clone()],
            false => run.parts.iter().map(|part| run.only(part)).collect(),
        };
        let pieces = whole().flat_map(split).enumerate();
        let own: Vec<_> = pieces.filter(|(at, _)| Some(at % readers) == turn).collect();
        let scan = Self { threads: 0, ..self };
        Ok(Box::new(own.into_iter().flat_map(move |(_, run)| scan.source(&run, page_bytes).pages)))
    }
}
