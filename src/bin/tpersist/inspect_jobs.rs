//! How `tpersist inspect` shows groups and jobs.

use indicatif::HumanBytes;
use timely_persist::GroupInfo;
use timely_persist::job::{JobInfo, JobInputInfo};

use crate::describe::frontier;
use crate::output::{count, printable, table};

fn list(names: &[String]) -> String {
    names.iter().map(|name| printable(name)).collect::<Vec<_>>().join(", ")
}

fn lag(input: &JobInputInfo) -> String {
    let name = printable(&input.name);
    match input.lag {
        None => format!("{name} (deleted)"),
        Some(0) => format!("{name} (up to date)"),
        Some(times) => format!("{name} ({} behind)", count(times, "time")),
    }
}

pub fn groups(groups: &[GroupInfo]) -> String {
    let row = |group: &GroupInfo| {
        vec![printable(&group.name), frontier(&group.upper), list(&group.members)]
    };
    let header = ["GROUP", "UPPER", "SHARDS"].map(String::from).to_vec();
    table(&[header].into_iter().chain(groups.iter().map(row)).collect::<Vec<_>>(), &[1])
}

pub fn group(group: &GroupInfo) -> String {
    let mut facts = vec![
        ["Group".to_owned(), printable(&group.name)],
        ["Upper".to_owned(), frontier(&group.upper)],
        ["Shards".to_owned(), list(&group.members)],
    ];
    facts.extend(
        group.checkpoint.iter().map(|state| ["Checkpoint".to_owned(), printable(state.get())]),
    );
    table(&facts.into_iter().map(Vec::from).collect::<Vec<_>>(), &[])
}

pub fn jobs(jobs: &[JobInfo]) -> String {
    let row = |job: &JobInfo| {
        let (state, inputs) = (HumanBytes(job.state_bytes).to_string(), job.inputs.iter().map(lag));
        let inputs = inputs.collect::<Vec<_>>().join(", ");
        vec![printable(&job.name), frontier(&job.upper), state, list(&job.outputs), inputs]
    };
    let header = ["JOB", "UPPER", "STATE", "WRITES", "READS"].map(String::from).to_vec();
    table(&[header].into_iter().chain(jobs.iter().map(row)).collect::<Vec<_>>(), &[1, 2])
}

pub fn job(job: &JobInfo) -> String {
    let version =
        job.version.map_or_else(|| "none has committed yet".to_owned(), |own| own.to_string());
    let state = format!("{}, {}", count(job.state_updates, "update"), HumanBytes(job.state_bytes));
    let mut facts =
        vec![("Job", printable(&job.name)), ("Version", version), ("Upper", frontier(&job.upper))];
    facts.extend(job.inputs.iter().map(|input| ("Reads", lag(input))));
    facts.extend([("Writes", list(&job.outputs)), ("State", state)]);
    facts.extend(job.state.iter().map(|shard| ("", printable(shard))));
    let recomputed = job
        .recomputed
        .iter()
        .map(|step| format!("at time {}: {}", step.time, printable(&step.reason)));
    facts.extend(recomputed.map(|when| ("Computed afresh", when)));
    table(
        &facts.into_iter().map(|(name, fact)| vec![name.to_owned(), fact]).collect::<Vec<_>>(),
        &[],
    )
}
