//! Judges a history once all faults have ended.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use timely_persist::storage::Blob;
use timely_persist::{Error, ErrorKind, Result};

use crate::actors::{RACED, REPLICATED, replicated};
use crate::world::World;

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

/// An append to the raced shard, or a read of its upper, between two moments of real time.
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
    pub shard: &'static str,
    pub as_of: u64,
    pub rows: Vec<(u64, i64)>,
}

#[derive(Default)]
pub struct History {
    pub calls: Vec<Call>,
    pub reads: Vec<Read>,
    /// The highest upper that a replica was told is durable.
    pub replicated: u64,
    pub tally: BTreeMap<&'static str, u64>,
}

pub fn accumulate(updates: &[Update], as_of: u64) -> Vec<(u64, i64)> {
    let mut counts = BTreeMap::new();
    updates
        .iter()
        .filter(|update| update.1 <= as_of)
        .for_each(|(row, _, diff)| *counts.entry(*row).or_insert(0) += diff);
    counts.into_iter().filter(|(_, count)| *count != 0).collect()
}

/// Faults may stop an actor, but never with a claim that data is damaged.
pub fn excuse(world: &World, error: &Error) {
    match error.kind() {
        ErrorKind::LeaseLost => world.count("lease lost", 1),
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
    let store = world.open().unwrap();
    let [raced, copies] = [RACED, REPLICATED].map(|name| store.shard::<u64, u64>(name).unwrap());
    store.gc(Duration::from_secs(3600)).unwrap();

    let mut history = world.history.lock();
    let mut parts = BTreeSet::new();
    for (name, shard) in [(RACED, &raced), (REPLICATED, &copies)] {
        let info = shard.info().unwrap();
        assert_eq!((info.leases, shard.verify().unwrap().damage.len()), (0, 0));
        parts.extend(info.parts.into_iter().map(|part| part.path));
        let times = shard.since().unwrap()[0]..shard.upper().unwrap()[0];
        for as_of in times.clone().take(1).chain(times.last()) {
            history.reads.push(Read {
                shard: name,
                as_of,
                rows: shard.snapshot(&as_of).unwrap().collect::<Result<_>>().unwrap(),
            });
        }
    }
    assert_eq!(
        world.blob.list("parts").unwrap().into_iter().map(|(key, _)| key).collect::<BTreeSet<_>>(),
        parts,
        "a leak"
    );

    let last =
        history.reads.iter().rfind(|read| read.shard == RACED).map_or(&[][..], |read| &read.rows);
    let chain = linearize(&history.calls, last, raced.upper().unwrap()[0]);
    let upper = copies.upper().unwrap()[0];
    assert!(upper >= history.replicated, "an acknowledged time is gone");
    let raced_model: Vec<Update> = chain.iter().flat_map(|call| call.updates.clone()).collect();
    let replicated_model: Vec<Update> = (0..upper).flat_map(replicated).collect();
    for read in &history.reads {
        let model = if read.shard == RACED { &raced_model } else { &replicated_model };
        assert_eq!(read.rows, accumulate(model, read.as_of), "{} as of {}", read.shard, read.as_of);
    }
    let reads = history.reads.len() as u64;
    history.tally.insert("read", reads);
}
