//! What the workers of a job tell each other, and above all what a step is to read.
//!
//! A step names the very runs of the inputs and of the state, out of states that the leader has pinned. So all
//! workers read the same updates, whatever is committed or compacted meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::batch::SentRun;
use crate::time::Frontier;

/// What one input has gained since the last step.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct InputWindow {
    pub shard: Uuid,
    /// The version of the newest schema that a run may have.
    pub schema: u32,
    pub from: Frontier,
    pub to: Frontier,
    pub runs: Vec<SentRun>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct JobStep {
    pub time: u64,
    /// Whether it is the first step of this run of the program.
    pub is_first: bool,
    /// By the names of their shards.
    pub inputs: BTreeMap<String, InputWindow>,
    /// The runs of each state's shard. There are none while the job computes afresh.
    pub states: BTreeMap<String, Vec<SentRun>>,
}

/// What a worker's user is waiting for.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Goal {
    CatchUp,
    Follow,
    Finish,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum JobMessage {
    /// To the leader, from the worker with this index.
    Waiting(usize, Goal),
    Step(Arc<JobStep>),
    /// To a worker that waits to catch up.
    CaughtUp,
    /// There will be no more steps.
    End,
    /// To the sender of this many bytes of pages.
    Received(usize),
}
