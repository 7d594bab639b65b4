//! The work that a stream's planner hands to the workers, and how they do it.
//!
//! A task carries its timestamp, so its records belong to the right checkpoint whichever worker reads them,
//! and whenever. A slice is spooled until it is whole. Its failure is an answer like any other, which lets
//! the planner commit the checkpoints before it first.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::IncrementalStream;
use super::collector::{Collector, PageOutlet};
use super::incremental::read_slice;
use super::ingested::{Ingested, IngestedItem};
use super::setup::RunSetup;
use crate::batch::{Page, Schema, Share, Spool, UpdateBatch, page};
use crate::error::{Error, Result, err};
use crate::ingest::mode::IngestMode;
use crate::shard::checkpoint_text;
use crate::storage::Backoff;

/// Carries a value of any serde type to another process. Timely's own encoding does not describe
/// itself, which many types need, and it panics where it fails.
pub(super) struct Portable<V> {
    value: Result<V>,
    encoded: OnceLock<Result<Bytes>>,
}

impl<V> Portable<V> {
    pub fn new(value: V) -> Self {
        Self { value: Ok(value), encoded: OnceLock::new() }
    }

    pub fn into_inner(self) -> Result<V> {
        self.value
    }
}

fn unportable(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    err!(InvalidInput, from cause, "a slice cannot be sent to another process: {cause}")
}

impl<V: Serialize> Serialize for Portable<V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let encode = || {
            let mut bytes = Vec::new();
            ciborium::into_writer(self.value.as_ref().map_err(Error::clone)?, &mut bytes)
                .map_err(unportable)?;
            Ok(bytes.into())
        };
        self.encoded.get_or_init(encode).serialize(serializer)
    }
}

impl<'de, V: DeserializeOwned> Deserialize<'de> for Portable<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let encoded = Result::<Bytes>::deserialize(deserializer)?;
        let value =
            encoded.clone().and_then(|bytes| ciborium::from_reader(&bytes[..]).map_err(unportable));
        Ok(Self { value, encoded: encoded.into() })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(bound(deserialize = "Slice: DeserializeOwned"))]
pub(super) enum Work<Slice> {
    Slice(Portable<Slice>),
    /// Records that the leader has read.
    Rows(#[serde(with = "page::many")] Vec<Page>),
    Checkpoint(Arc<str>),
    /// Nothing but an answer, in its turn.
    Marker,
}

#[derive(Serialize, Deserialize)]
#[serde(bound(deserialize = "Slice: DeserializeOwned"))]
pub(super) struct StreamTask<Slice> {
    pub time: u64,
    /// Ascends with the order of arrival.
    pub number: u64,
    pub work: Work<Slice>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    /// With the state that a slice's records led to, as JSON.
    Done {
        records: u64,
        derived: Option<Arc<str>>,
    },
    Widen(Portable<Schema>),
    Failed(Error),
}

impl<State> PageOutlet<State> for Spool {
    fn page(&mut self, page: Page) -> Result<()> {
        self.push(page)
    }
}

/// Does a task. Its failure is an answer, so that the checkpoints before it can still commit.
pub(super) fn run<S: IncrementalStream>(
    stream: &S,
    setup: &RunSetup,
    task: StreamTask<S::Slice>,
    emit: &mut dyn FnMut(Vec<Ingested>) -> Result<()>,
) -> Result<Answer> {
    let StreamTask { time, number, work } = task;
    let mut records = 0;
    let mut emit_page = |page: Result<Page>| {
        let (page, layout) = (page?, &setup.layout);
        let len = page.num_rows();
        let updates = UpdateBatch::from_page(
            layout,
            &page::with_times(&page, layout.time.constant(&time.into(), len))?,
        )?;
        let arrival = (setup.mode == IngestMode::Upsert).then_some((number, records));
        records += len as u64;
        emit(vec![Ingested { time, item: IngestedItem::Rows { updates, arrival } }])
    };
    let mut derived = None;
    match work {
        Work::Marker => {}
        Work::Checkpoint(state) => {
            emit(vec![Ingested { time, item: IngestedItem::Checkpoint(state) }])?
        }
        Work::Rows(pages) => pages.into_iter().map(Ok).try_for_each(emit_page)?,
        Work::Slice(slice) => {
            let slice = slice.into_inner()?;
            let mut backoff = Backoff::transient(setup.options.patience);
            // Nothing is emitted before the slice is whole, so that a retry starts clean.
            let spool = loop {
                let mut spool = Spool::new(&Share::sixteenths(setup.options.buffer.clone(), 1));
                let collector =
                    Collector::new(&setup.layout, setup.mode, stream.state(), &mut spool);
                let outcome = read_slice(stream, &slice, &collector);
                let Collector { state, changed, widen, .. } = collector.into_inner();
                match (widen, outcome.map_err(|error| backoff.after(error))) {
                    (Some(schema), _) => return Ok(Answer::Widen(Portable::new(schema))),
                    (None, Err(Err(error))) => return Ok(Answer::Failed(error)),
                    (None, Err(Ok(pause))) => std::thread::sleep(pause),
                    (None, Ok(())) => {
                        derived = changed.then(|| checkpoint_text(&state)).transpose()?;
                        break spool;
                    }
                }
            };
            spool.into_pages().try_for_each(&mut emit_page)?;
        }
    }
    Ok(Answer::Done { records, derived })
}
