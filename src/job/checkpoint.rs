//! What a job stores: its checkpoint, and the names of its state's shards and of its holds.
//!
//! All of this is a stored format. The checkpoint is JSON, and commits in the record of each step.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::time::Time;

/// What the names of all shards with operators' state start with.
pub(super) const STATE_PREFIX: &str = "_job/";

/// The name of the shard that keeps an operator's state. `form` says what kind of operator it is, and the type
/// of its rows. A change to either gives another shard, so the old state stays whole until the new commits.
pub(super) fn state_shard(job: &str, operator: &str, form: &str) -> String {
    let hash = twox_hash::XxHash3_64::oneshot(format!("{} {form}", job.len()).as_bytes());
    format!("{}{operator}-{hash:016x}", state_prefix(job))
}

/// What the names of one job's state start with. So may those of another job, if a name has a slash.
pub(super) fn state_prefix(job: &str) -> String {
    format!("{STATE_PREFIX}{job}/")
}

/// A hold on the job's own group that only serves as a note: the job may hold shards that its checkpoint does not
/// read. It is placed before a job holds new inputs, and released once all needless holds are.
pub(super) const STRAY_HOLDS: &str = "stray holds";

/// The name of the hold that keeps an input's history for a job.
pub(super) fn hold_name(job: &str) -> String {
    crate::shard::LogKind::Job.hold_name(job)
}

/// How far a job has read an input.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Binding {
    pub id: Uuid,
    pub upper: Vec<Time>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct JobCheckpoint {
    pub version: u64,
    /// The ids of the outputs and of the state's shards, by their names.
    pub written: BTreeMap<String, Uuid>,
    pub inputs: BTreeMap<String, Binding>,
    /// When the job last computed afresh, and why, unless that was its first start.
    pub recomputed: Option<(u64, String)>,
}

impl JobCheckpoint {
    /// Why a program that would store `wanted` cannot go on from this checkpoint, if it cannot.
    pub fn obstacle(&self, wanted: &Self) -> Option<String> {
        let inputs =
            |own: &Self| own.inputs.iter().map(|(name, input)| (name.clone(), input.id)).collect();
        if self.version != wanted.version {
            return Some(format!("its version was {}, and is {}", self.version, wanted.version));
        }
        difference(&inputs(self), &inputs(wanted), "reads")
            .or_else(|| difference(&self.written, &wanted.written, "writes"))
    }
}

fn difference(
    old: &BTreeMap<String, Uuid>,
    new: &BTreeMap<String, Uuid>,
    uses: &str,
) -> Option<String> {
    let name = new.keys().chain(old.keys()).find(|name| old.get(*name) != new.get(*name))?;
    Some(match (old.contains_key(name), new.contains_key(name)) {
        (true, true) => format!("shard `{name}` was deleted and made anew"),
        _ if name.starts_with(STATE_PREFIX) => {
            "the names or types of its operators have changed".to_owned()
        }
        (true, false) => format!("it no longer {uses} shard `{name}`"),
        _ => format!("it now {uses} shard `{name}`"),
    })
}
