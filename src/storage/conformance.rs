//! Checks that a back end keeps the promises of its trait. Run them on your own.
//!
//! Each works under a name of its own, so a back end may be in use meanwhile. Each gives the first
//! broken promise as an [`Internal`](crate::ErrorKind::Internal) error, and passes on any failure of the
//! back end. They cannot check that what was written survives a crash.
//!
//! ```
//! use timely_persist::storage::{MemoryBlob, MemoryConsensus, conformance};
//!
//! conformance::check_blob(&MemoryBlob::default())?;
//! let consensus = MemoryConsensus::default();
//! conformance::check_consensus(|| Ok(consensus.clone()))?;
//! # Ok::<(), timely_persist::Error>(())
//! ```

use std::fmt::Debug;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Blob, Consensus};
use crate::error::{Error, Result, err};

const RACERS: u64 = 4;
const RACED_RECORDS: u64 = 60;

/// Fails, and names the `promise`, unless `actual` is what was `expected`.
pub(crate) fn expect<V: PartialEq + Debug>(promise: &str, actual: V, expected: V) -> Result<()> {
    let brief = |value: &V| format!("{value:?}").chars().take(300).collect::<String>();
    match actual == expected {
        true => Ok(()),
        false => Err(err!(
            Internal,
            "broken promise: {promise}: got {}, not {}",
            brief(&actual),
            brief(&expected)
        )),
    }
}

/// Runs `racer` on several threads at once, each with its own index.
fn race<R: Send>(racer: impl Fn(u64) -> Result<R> + Sync) -> Result<Vec<R>> {
    let racer = &racer;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..RACERS).map(|index| scope.spawn(move || racer(index))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| Error::internal("a back end panicked"))?)
            .collect()
    })
}

/// Checks a [`Blob`], and removes what it wrote.
pub fn check_blob(blob: &impl Blob) -> Result<()> {
    let folder = format!("conformance-{}", uuid::Uuid::new_v4().simple());
    let key = |name: &str| format!("{folder}/{name}");
    let list = |folder: &str| {
        let mut listed = blob.list(folder)?;
        listed.sort();
        Ok::<_, Error>(listed)
    };
    expect("an unknown folder is empty", list(&folder)?, Vec::new())?;
    expect("an unknown key has no value", blob.get(&key("a/1"), 0..1)?, None)?;
    blob.delete(&key("a/1"))?;

    let value = Bytes::from_static(b"0123456789");
    for name in ["a/1", "a/1", "a/deep/2.parquet", "ab/3"] {
        blob.put(&key(name), value.clone())?;
    }
    for (range, expected) in
        [(0..10, 0..10), (3..5, 3..5), (8..99, 8..10), (10..11, 0..0), (50..60, 0..0)]
    {
        expect(
            "a range is cut at the value's end",
            blob.get(&key("a/1"), range)?,
            Some(value.slice(expected)),
        )?;
    }
    expect(
        "several ranges are given in their order",
        (
            blob.get_ranges(&key("a/1"), &[8..99, 1..2, 50..60])?,
            blob.get_ranges(&key("a/0"), &[0..1, 2..3])?,
        ),
        (Some(vec![value.slice(8..), value.slice(1..2), Bytes::new()]), None),
    )?;
    expect(
        "a folder lists all below it, and nothing beside it",
        list(&key("a"))?,
        vec![(key("a/1"), 10), (key("a/deep/2.parquet"), 10)],
    )?;

    let large: Bytes = (0..6_000_000_u32).map(|index| (index % 251) as u8).collect();
    race(|racer| {
        if racer < 2 {
            blob.put(&key("large"), large.clone())?;
        }
        let whole = |_| {
            Ok(blob
                .get(&key("large"), 0..large.len() as u64)?
                .map_or(racer >= 2, |read| read == large))
        };
        expect(
            "a value is there whole or not at all",
            (0..3).map(whole).collect::<Result<Vec<_>>>()?,
            vec![true; 3],
        )
    })?;

    list(&folder)?.iter().try_for_each(|(key, _)| blob.delete(key))?;
    expect(
        "a deleted value is gone",
        (blob.get(&key("a/1"), 0..1)?, list(&folder)?),
        (None, Vec::new()),
    )
}

/// Checks a [`Consensus`], with racing writers. `connect` gives a new client of the same logs each
/// time. A log cannot be removed, so three small ones stay.
pub fn check_consensus<C: Consensus>(connect: impl Fn() -> Result<C> + Sync) -> Result<()> {
    let (consensus, log) = (connect()?, format!("conformance/{} 'é\"%;\\", uuid::Uuid::new_v4()));
    let record = |seqno: u64| {
        (seqno, Bytes::from(vec![seqno as u8; if seqno == 3 { 2 << 20 } else { seqno as usize }]))
    };
    let offer = |seqno: u64| consensus.compare_and_set(&log, seqno, record(seqno).1);
    expect(
        "a new log is empty",
        (consensus.head(&log)?, consensus.scan(&log, 0, 9)?),
        (None, Vec::new()),
    )?;
    consensus.truncate(&log, 5)?;
    expect("a log starts at 0", offer(1)?, false)?;
    for seqno in 0..6 {
        expect(
            "only the next number is taken, once",
            [offer(seqno + 1)?, offer(seqno)?, offer(seqno)?],
            [false, true, false],
        )?;
        expect("the head is the last record", consensus.head(&log)? == Some(record(seqno)), true)?;
    }
    expect(
        "a scan gives records in order, up to its limit",
        consensus.scan(&log, 2, 3)? == [2, 3, 4].map(record),
        true,
    )?;
    expect("a scan past the end is empty", consensus.scan(&log, 6, 9)?, Vec::new())?;
    expect(
        "logs are apart, whatever their case",
        consensus.compare_and_set(&log.to_uppercase(), 0, Bytes::new())?,
        true,
    )?;
    expect("logs are listed", consensus.logs()?.iter().filter(|name| **name == log).count(), 1)?;

    consensus.truncate(&log, 4)?;
    expect(
        "truncation removes just the earlier records",
        consensus.scan(&log, 0, 9)?,
        [4, 5].map(record).to_vec(),
    )?;
    expect("a truncated number is never taken again", [offer(0)?, offer(3)?], [false, false])?;
    consensus.truncate(&log, u64::MAX)?;
    expect("truncation keeps the head", connect()?.scan(&log, 0, usize::MAX)?, vec![record(5)])?;

    let started = Instant::now();
    consensus.wait(&log, 5, Duration::from_millis(10));
    expect("a wait ends at its time-out", started.elapsed() < Duration::from_secs(30), true)?;
    check_races(&connect, &format!("{log} raced"))
}

/// Checks that writers who race for the same numbers, and truncate meanwhile, never both win one.
fn check_races<C: Consensus>(connect: &(impl Fn() -> Result<C> + Sync), log: &str) -> Result<()> {
    let wins = race(|racer| {
        let (consensus, mut wins) = (connect()?, Vec::new());
        loop {
            let next = consensus.head(log)?.map_or(0, |(seqno, _)| seqno + 1);
            expect("a writer sees its own commit", Some(next) > wins.last().copied(), true)?;
            if next >= RACED_RECORDS {
                return Ok(wins);
            }
            if consensus.compare_and_set(log, next, Bytes::from(vec![racer as u8]))? {
                wins.push(next);
                let stored =
                    consensus.scan(log, next, 1)?.into_iter().find(|(seqno, _)| *seqno == next);
                expect(
                    "the winner's record is the one kept",
                    stored.is_none_or(|(_, value)| value[..] == [racer as u8]),
                    true,
                )?;
                consensus.truncate(log, next.saturating_sub(2))?;
            }
        }
    })?;
    let mut wins = wins.concat();
    wins.sort_unstable();
    expect("each number has exactly one winner", wins, (0..RACED_RECORDS).collect())
}
