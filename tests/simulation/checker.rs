//! Judges a history once all faults have ended.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use timely_persist::arrow_array::cast::AsArray;
use timely_persist::arrow_schema::DataType;
use timely_persist::storage::Blob;
use timely_persist::{Arrow, Error, ErrorKind, Result, Shard, UpdateBatch};

use crate::actors::{Workload, replicated};
use crate::world::{Process, World};
use crate::{groups, jobs, upserts};

pub type Update = (u64, u64, i64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    Committed,
    /// The upper that a read or a lost race gave.
    Saw(u64),
    /// An error that says that nothing happened.
    Failed,
    Unknown,
}

/// An append by a writer that races, or a read of its upper, between two moments of real time.
#[derive(Clone, Debug)]
pub struct Call {
    pub start: usize,
    pub end: usize,
    pub times: Range<u64>,
    pub updates: Vec<Update>,
    pub outcome: Outcome,
}

#[derive(Debug)]
pub struct Read {
    pub as_of: u64,
    pub rows: Vec<(u64, i64)>,
}

#[derive(Default)]
pub struct History {
    pub calls: Vec<Call>,
    pub reads: Vec<Read>,
    /// The rows that were appended to a group's guest.
    pub guest_rows: Vec<(u64, Outcome)>,
    /// The highest upper that a writer was told is durable, where writers do not race.
    acknowledged: u64,
    pub tally: BTreeMap<&'static str, u64>,
}

impl History {
    pub fn acknowledge(&mut self, upper: u64) {
        self.acknowledged = self.acknowledged.max(upper);
    }
}

pub fn accumulate(updates: &[Update], as_of: u64) -> Vec<(u64, i64)> {
    let mut counts = BTreeMap::new();
    updates
        .iter()
        .filter(|update| update.1 <= as_of)
        .for_each(|(row, _, diff)| *counts.entry(*row).or_insert(0) += diff);
    counts.into_iter().filter(|(_, count)| *count != 0).collect()
}

/// A batch's first column as numbers, whatever its type.
pub fn numbers(batch: &UpdateBatch<u64>) -> Vec<u64> {
    let texts = arrow_cast::cast(batch.rows().column(0), &DataType::Utf8).unwrap();
    let number = |text: &str| text.split('.').next().unwrap().parse().unwrap();
    texts.as_string::<i32>().iter().map(|text| number(text.unwrap())).collect()
}

/// A snapshot's [`numbers`] with their counts. Rows that failed to cancel stay apart.
pub fn first_column(shard: &Shard<Arrow, u64>, as_of: u64) -> Result<Vec<(u64, i64)>> {
    let mut rows = Vec::new();
    for batch in shard.snapshot(&as_of)? {
        let batch = batch?;
        rows.extend(numbers(&batch).into_iter().zip(batch.diffs().iter().copied()));
    }
    rows.sort_unstable();
    Ok(rows)
}

/// Faults may stop an actor, but never with a claim that data is damaged.
pub fn excuse(process: &Process, error: &Error) {
    match error.kind() {
        ErrorKind::LeaseLost => process.world.count("lease lost", 1),
        // A log that is behind its parts does look damaged, or like another store's.
        ErrorKind::Corrupt | ErrorKind::WrongStore | ErrorKind::NotFound if process.is_stale() => {}
        ErrorKind::Io | ErrorKind::Indeterminate | ErrorKind::Unreadable | ErrorKind::Conflict => {}
        _ => panic!("{error:?}"),
    }
}

/// The appends that took effect, after checking that all calls fit one order that respects real time.
fn linearize<'a>(calls: &'a [Call], rows: &[(u64, i64)], upper: u64) -> Vec<&'a Call> {
    let landed = |call: &&Call| {
        call.updates.first().is_some_and(|marker| rows.iter().any(|row| row.0 == marker.0))
    };
    for call in calls.iter().filter(|call| call.outcome != Outcome::Unknown) {
        assert_eq!(landed(&call), call.outcome == Outcome::Committed, "a wrong answer: {call:?}");
    }
    let mut chain: Vec<&Call> = calls.iter().filter(landed).collect();
    chain.sort_by_key(|call| call.times.start);
    let ends: Vec<u64> = [0].into_iter().chain(chain.iter().map(|call| call.times.end)).collect();
    assert_eq!(
        chain.iter().map(|call| call.times.start).chain([upper]).collect::<Vec<_>>(),
        ends,
        "the appends are no chain"
    );

    // Each call shows an upper that the shard had at some moment within it.
    let shown = |call: &Call| match call.outcome {
        Outcome::Saw(upper) => Some(upper),
        Outcome::Committed => Some(call.times.end),
        Outcome::Failed | Outcome::Unknown => None,
    };
    for (call, upper) in calls.iter().filter_map(|call| Some((call, shown(call)?))) {
        assert!(
            upper == 0 || chain.iter().any(|by| by.times.end == upper && by.start <= call.end),
            "from nowhere: {call:?}"
        );
        assert!(
            call.updates.is_empty() || upper != call.times.start,
            "a mismatch with what was expected: {call:?}"
        );
        let found = if call.outcome == Outcome::Committed { call.times.start } else { upper };
        let mut earlier =
            calls.iter().filter(|other| other.end <= call.start && other.start < call.start);
        assert!(earlier.all(|other| shown(other) <= Some(found)), "the upper went back: {call:?}");
    }
    chain
}

pub fn check(world: &World) {
    world.clock.advance(Duration::from_secs(24 * 3600));
    let store = world.open();
    let shard = world.workload.open(&store).unwrap();
    match world.workload {
        Workload::Groups => groups::check(world, &store),
        Workload::Jobs => jobs::check(&store),
        _ => {}
    }
    store.gc(Duration::from_secs(3600)).unwrap();

    let mut parts = 0;
    for name in store.shard_names().unwrap() {
        let shard = store.open_shard::<u64>(&name).unwrap();
        let (info, verified) = (shard.info().unwrap(), shard.verify().unwrap());
        assert!(info.leases == 0 && verified.damage.is_empty(), "{name}: {verified:?}");
        parts += verified.parts;
    }
    assert_eq!(world.blob.list("parts").unwrap().len() as u64, parts, "a leak");

    let mut history = world.history.lock();
    let times = shard.since().unwrap()[0]..shard.upper().unwrap()[0];
    assert!(times.end >= history.acknowledged, "an acknowledged time is gone");
    for as_of in times.clone().take(1).chain(times.clone().last()) {
        history.reads.push(Read { as_of, rows: first_column(&shard, as_of).unwrap() });
    }
    let model: Vec<Update> = match world.workload {
        Workload::Races | Workload::Groups => {
            let last = history.reads.last().map_or(&[][..], |read| &read.rows);
            let chain = linearize(&history.calls, last, times.end);
            chain.iter().flat_map(|call| call.updates.clone()).collect()
        }
        _ => (0..times.end).flat_map(replicated).collect(),
    };
    for Read { as_of, rows } in &history.reads {
        let expected = match world.workload {
            Workload::Upserts => upserts::expected(world.seed, *as_of),
            _ => accumulate(&model, *as_of),
        };
        assert_eq!(*rows, expected, "as of {as_of}");
    }
    let reads = history.reads.len() as u64;
    history.tally.insert("read", reads);
}
