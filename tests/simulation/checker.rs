//! Judges a history once all faults have ended.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use timely_persist::arrow_array::cast::AsArray;
use timely_persist::arrow_schema::DataType;
use timely_persist::storage::Blob;
use timely_persist::{Arrow, Error, ErrorKind, Result, Shard};

use crate::actors::{RACED, REPLICATED, replicated};
use crate::world::{Process, World};
use crate::{columns, upserts};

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
    /// For the shards without races, the highest upper that a writer was told is durable.
    pub acknowledged: BTreeMap<&'static str, u64>,
    pub tally: BTreeMap<&'static str, u64>,
}

impl History {
    pub fn acknowledge(&mut self, shard: &'static str, upper: u64) {
        let highest = self.acknowledged.entry(shard).or_default();
        *highest = upper.max(*highest);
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

/// A snapshot's first column as numbers, whatever its type. Rows that ought to cancel stay apart.
pub fn first_column(shard: &Shard<Arrow, u64>, as_of: u64) -> Result<Vec<(u64, i64)>> {
    let mut rows = Vec::new();
    for batch in shard.snapshot(&as_of)? {
        let batch = batch?;
        let texts = arrow_cast::cast(batch.rows().column(0), &DataType::Utf8)?;
        let number = |text: Option<&str>| text.unwrap().split('.').next().unwrap().parse::<u64>();
        let numbers = texts.as_string::<i32>().iter().map(|text| number(text).unwrap());
        rows.extend(numbers.zip(batch.diffs().iter().copied()));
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
    let [raced, _] = [RACED, REPLICATED].map(|name| store.shard::<u64, u64>(name).unwrap());
    store.gc(Duration::from_secs(3600)).unwrap();

    let mut history = world.history.lock();
    let (mut parts, mut verified_parts) = (BTreeSet::new(), 0);
    for name in [RACED, REPLICATED, columns::SHARD, upserts::SHARD] {
        let acknowledged = history.acknowledged.get(name).copied().unwrap_or(0);
        let Ok(shard) = store.open_shard::<u64>(name) else {
            assert_eq!(acknowledged, 0, "{name} is gone");
            continue;
        };
        let (info, verified) = (shard.info().unwrap(), shard.verify().unwrap());
        assert!(info.leases == 0 && verified.damage.is_empty(), "{name}: {verified:?}");
        verified_parts += verified.parts;
        parts.extend(info.parts.into_iter().map(|part| part.path));
        let times = shard.since().unwrap()[0]..shard.upper().unwrap()[0];
        assert!(times.end >= acknowledged, "an acknowledged time of {name} is gone");
        for as_of in times.clone().take(1).chain(times.last()) {
            let rows = first_column(&shard, as_of).unwrap();
            history.reads.push(Read { shard: name, as_of, rows });
        }
    }
    // `info` leaves out the parts of an upsert's tombstones, which `verify` counts.
    let stored: BTreeSet<_> =
        world.blob.list("parts").unwrap().into_iter().map(|(k, _)| k).collect();
    assert!(parts.is_subset(&stored) && stored.len() as u64 == verified_parts, "a leak");

    let last =
        history.reads.iter().rfind(|read| read.shard == RACED).map_or(&[][..], |read| &read.rows);
    let chain = linearize(&history.calls, last, raced.upper().unwrap()[0]);
    let raced_model: Vec<Update> = chain.iter().flat_map(|call| call.updates.clone()).collect();
    for &Read { shard, as_of, ref rows } in &history.reads {
        let expected = match shard {
            RACED => accumulate(&raced_model, as_of),
            upserts::SHARD => upserts::expected(world.seed, as_of),
            _ => accumulate(&(0..=as_of).flat_map(replicated).collect::<Vec<_>>(), as_of),
        };
        assert_eq!(*rows, expected, "{shard} as of {as_of}");
    }
    let reads = history.reads.len() as u64;
    history.tally.insert("read", reads);
}
