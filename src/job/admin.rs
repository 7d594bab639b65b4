//! Lists, describes and deletes a store's jobs. None of this needs the job's program.

use std::time::Duration;

use serde::Serialize;

use super::checkpoint::{Binding, JobCheckpoint, STATE_PREFIX};
use super::inputs::release_other_holds;
use super::leader::drop_members;
use crate::error::{Result, err};
use crate::shard::{Group, LogKind, Shard, Store};
use crate::time::{Frontier, Time};

/// Where a job stands.
///
/// ```
/// use timely_persist::{Description, Store, timely};
///
/// let store = Store::in_memory()?;
/// let (letters, job) = (store.shard::<char, u64>("letters")?, store.job("copy")?);
/// timely::execute_directly(move |worker| {
///     job.dataflow(worker, |flow| flow.read::<char>("letters").write("copy"))?.finish(worker)
/// })?;
/// letters.append(Description::between(0, 3), [('a', 0, 1)])?;
///
/// let info = store.job_info("copy")?;
/// assert_eq!((info.outputs, info.inputs[0].lag), (vec!["copy".to_owned()], Some(3)));
/// store.delete_job("copy")?;
/// assert!(store.job_names()?.is_empty() && letters.info()?.holds.is_empty());
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct JobInfo {
    /// The job's name.
    pub name: String,
    /// The version of the code that last committed, unless none has.
    pub version: Option<u64>,
    /// The time of its next step, which is the upper of its outputs.
    pub upper: Vec<Time>,
    /// What its last commit read.
    pub inputs: Vec<JobInputInfo>,
    /// The names of the shards that it writes.
    pub outputs: Vec<String>,
    /// The names of the shards that keep its operators' state.
    pub state: Vec<String>,
    /// The updates stored in those.
    pub state_updates: u64,
    /// Their size as stored.
    pub state_bytes: u64,
    /// The last step that computed afresh, unless that was the first.
    pub recomputed: Option<Recomputed>,
}

/// A step of a job that computed afresh from the whole contents of its inputs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Recomputed {
    /// The time of the step.
    pub time: u64,
    /// Why it could not go on from the stored state, in words.
    pub reason: String,
}

/// How far a job has read one input. [`JobInfo`] has an example.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct JobInputInfo {
    /// The shard's name.
    pub name: String,
    /// The frontier of the times that the job has not read.
    pub read_to: Vec<Time>,
    /// How many complete times it has not read. `None` if the shard has been deleted.
    pub lag: Option<u64>,
}

impl Store {
    /// The names of the jobs, sorted. It fails as [`shard_names`](Self::shard_names) does.
    pub fn job_names(&self) -> Result<Vec<String>> {
        self.names(LogKind::Job)
    }

    /// A job's inputs with their lag, its outputs, and the size of its state. It fails with
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such job. [`JobInfo`] has an example.
    pub fn job_info(&self, name: &str) -> Result<JobInfo> {
        let group = self.job_group(name)?;
        let (checkpoint, _) = group.checkpoint::<JobCheckpoint>()?;
        let members = group.shard.core.member_names()?.into_iter();
        let (state, outputs) = members.partition(|name| name.starts_with(STATE_PREFIX));
        let stored = group.shard.core.last_seen();
        let of_state = stored.members.values().filter(|own| own.name.starts_with(STATE_PREFIX));
        let runs = of_state.flat_map(|own| &own.state.runs);
        let inputs = checkpoint.iter().flat_map(|checkpoint| &checkpoint.inputs);
        Ok(JobInfo {
            name: name.to_owned(),
            version: checkpoint.as_ref().map(|checkpoint| checkpoint.version),
            upper: stored.upper.to_vec(),
            inputs: inputs
                .map(|(name, binding)| self.input_info(name, binding))
                .collect::<Result<_>>()?,
            outputs,
            state,
            state_updates: runs.clone().map(|run| run.updates).sum(),
            state_bytes: runs.map(|run| run.bytes).sum(),
            recomputed: (checkpoint.and_then(|checkpoint| checkpoint.recomputed))
                .map(|(time, reason)| Recomputed { time, reason }),
        })
    }

    fn input_info(&self, name: &str, binding: &Binding) -> Result<JobInputInfo> {
        let core = self.find_core(LogKind::Shard, name)?.filter(|core| core.id == binding.id);
        let lag = core.map(|core| {
            let state = core.last_seen();
            // A sealed shard has no upper, so its newest update is what counts.
            let end = state.latest().map_or_else(Frontier::new, |latest| state.time.after(&latest));
            let span = binding.upper.first().zip(end.first());
            span.map_or(0, |(read, end)| state.time.count_between(read, end))
        });
        Ok(JobInputInfo { name: name.to_owned(), read_to: binding.upper.clone(), lag })
    }

    /// Deletes a job and its state, and releases its holds. Its outputs stay, as shards of their own.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) while the job is running, and with
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such job. After any other failure, repeat it.
    /// [`JobInfo`] has an example.
    pub fn delete_job(&self, name: &str) -> Result<()> {
        let group = self.job_group(name)?;
        let core = &group.shard.core;
        core.expire_leases(Duration::ZERO)?;
        if !core.state()?.leases.is_empty() {
            return Err(err!(Conflict, "{} is running: stop it first", core.title()));
        }
        // This fences off a copy that was only paused, and has lost its lease.
        let claim = core.claim()?;
        // The checkpoint goes first. Others may write to the outputs once they have left, so a job that is
        // started after a deletion that failed must compute afresh.
        core.forget_checkpoint(claim)?;
        drop_members(self, &group, |_| true)?;
        release_other_holds(self, &group, |_| false)?;
        core.delete()
    }

    fn job_group(&self, name: &str) -> Result<Group<u64>> {
        Shard::new(self.open_core(LogKind::Job, name)?).map(|shard| Group { shard })
    }
}
