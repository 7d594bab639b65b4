//! What the leader of a load and its workers share, and what it tells them to do.
//!
//! An order names the very runs to read, out of a state that the leader has pinned. So all workers read the
//! same updates, whatever is committed or compacted meanwhile, and need no look at the log of their own.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::destination::Destination;
use super::options::{Loaded, StepOptions};
use super::plan::Step;
use crate::batch::SentRun;
use crate::error::Result;
use crate::shard::{Arrow, Shard, State};
use crate::time::{Frontier, Time};

/// A step, and where its updates are.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StepWindow {
    pub shard: String,
    /// As JSON, since a schema does not pass through timely's encoding.
    pub step: String,
    pub from: Frontier,
    pub runs: Vec<SentRun>,
}

impl StepWindow {
    pub fn new(shard: &str, step: &Step, state: &State, from: Frontier) -> Result<Self> {
        Ok(Self {
            shard: shard.to_owned(),
            step: step.to_json()?,
            runs: SentRun::beyond(&state.runs, &from),
            from,
        })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Order {
    Load(StepWindow),
    Done(Vec<Loaded>),
}

/// One run of a load, in one process.
pub(crate) struct LoadRun {
    pub options: StepOptions,
    pub destination: Arc<dyn Destination>,
    pub shards: Vec<Shard<Arrow, Time>>,
    /// The workers of each process, if there are several processes.
    pub threads: Option<usize>,
}
