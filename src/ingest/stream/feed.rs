//! The thread on which the leading worker consults its stream, and what that tells the planner.
//!
//! A stream may block for any length of time. On its own thread it cannot keep the planner from
//! committing what has been read, or from stopping.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};

use super::checkpoints::{CheckpointAfter, NextSlice, Slices};
use crate::batch::{Page, Schema};
use crate::error::{Result, catch_panic, err};
use crate::threads::spawn;

pub(super) enum FeedMessage<Slice> {
    Slice(Slice, CheckpointAfter),
    Rows(Page),
    /// The saved state after the rows so far, and whether the stream has ended.
    State(Arc<str>, bool),
    Widen(Schema),
    Idle,
    End,
}

pub(super) struct Feed<Slice>(Sender<Result<FeedMessage<Slice>>>);

impl<Slice: Send + 'static> Feed<Slice> {
    pub fn start(
        work: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<Receiver<Result<FeedMessage<Slice>>>> {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        spawn("persist-stream", move || {
            let feed = Self(sender);
            let _ =
                feed.0.send(catch_panic("the stream", || work(&feed)).map(|()| FeedMessage::End));
        })?;
        Ok(receiver)
    }

    /// Waits until the planner can take more. Fails once it has stopped.
    pub fn send(&self, fed: FeedMessage<Slice>) -> Result<()> {
        self.0.send(Ok(fed)).map_err(|_| err!(Aborted, "the ingest has stopped"))
    }

    pub fn send_slices(&self, mut slices: Slices<Slice>) -> Result<()> {
        slices.try_for_each(|next| {
            self.send(match next? {
                NextSlice::Slice(slice, checkpoint) => FeedMessage::Slice(slice, checkpoint),
                NextSlice::Idle => FeedMessage::Idle,
                NextSlice::Widen(schema) => FeedMessage::Widen(schema),
            })
        })
    }
}
