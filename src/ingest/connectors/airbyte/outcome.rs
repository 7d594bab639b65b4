//! Which streams have succeeded, in a `read` that has exited with 0.
//!
//! The exit status is not enough: connectors go on after a stream fails, and pass over streams that
//! they do not have. To finish such a stream would replace its shard with a part of its rows, or with
//! none. So each stream is judged by what the connector said of it. Old connectors report no statuses
//! at all, and their silence counts as success.

use super::catalog::{AirbyteStream, StreamIndex};
use super::message::Descriptor;
use crate::error::Result;
use crate::ingest::IngestMode;

/// What a `TRACE` message says of a stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StreamStatus {
    Started,
    Complete,
    Incomplete,
    /// The connector has reported an error.
    Failed,
}

/// A status, and the stream that it is of. An error may name none.
pub type StatusReport = (Option<Descriptor>, StreamStatus);

/// What a connector has said so far of each chosen stream.
pub struct StreamOutcomes {
    statuses: Vec<Option<StreamStatus>>,
    /// Whether the stream has had a record or a state of its own.
    was_read: Vec<bool>,
    /// Whether any stream has started or completed, which shows that the connector reports that.
    reports_statuses: bool,
    /// Whether something has failed that is none of the chosen streams, and so may concern any.
    has_general_error: bool,
}

impl StreamOutcomes {
    pub fn new(streams: usize) -> Self {
        Self {
            statuses: vec![None; streams],
            was_read: vec![false; streams],
            reports_statuses: false,
            has_general_error: false,
        }
    }

    pub fn note_read(&mut self, stream: usize) {
        self.was_read[stream] = true;
    }

    /// Takes in a status. A failure stands, whatever follows it.
    pub fn note_status(&mut self, stream: Option<usize>, status: StreamStatus) {
        let is_failure = |status| matches!(status, StreamStatus::Incomplete | StreamStatus::Failed);
        self.reports_statuses |= !is_failure(status);
        match stream {
            Some(own) if self.statuses[own].is_some_and(is_failure) => {}
            Some(own) => self.statuses[own] = Some(status),
            None => self.has_general_error |= is_failure(status),
        }
    }

    /// The streams that have not succeeded, each with what the connector did, as a message says it.
    ///
    /// `discover` finds the streams that the connector has. It is called only before a shard would be
    /// emptied, and is `None` if `streams` were discovered in the first place.
    pub fn failures(
        &self,
        streams: &[AirbyteStream],
        discover: Option<impl Fn() -> Result<StreamIndex>>,
    ) -> Vec<(usize, String)> {
        let mut offered = None;
        let mut failure = |at: usize, stream: &AirbyteStream| {
            let (name, status) = (&stream.descriptor, self.statuses[at]);
            let empties = stream.mode == IngestMode::Overwrite && !self.was_read[at];
            let what = match status {
                Some(StreamStatus::Started) => format!("never completed stream `{name}`"),
                Some(StreamStatus::Incomplete) => format!("left stream `{name}` incomplete"),
                Some(StreamStatus::Failed) => format!("reported an error for stream `{name}`"),
                None if self.has_general_error && !stream.is_incremental() => {
                    format!("reported an error, and did not say that stream `{name}` is complete")
                }
                _ if !empties => return None,
                None if self.reports_statuses => format!("never started stream `{name}`"),
                _ => match offered.get_or_insert_with(|| discover.as_ref().map(|ask| ask())) {
                    Some(Ok(all)) if all.get(name).is_none() => {
                        format!("has no stream `{name}`: take it out of the catalog")
                    }
                    Some(Err(error)) if status.is_none() => {
                        format!("said nothing of stream `{name}`, which it may not have ({error})")
                    }
                    _ => return None,
                },
            };
            Some((at, what))
        };
        streams.iter().enumerate().filter_map(|(at, stream)| failure(at, stream)).collect()
    }
}
