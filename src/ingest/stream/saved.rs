//! The checkpoint of an ingested shard, as it is stored.
//!
//! This is a stored format: its fields keep their names. Unknown fields are refused, so that the checkpoint
//! of another kind of source is an error, and is never taken for a state.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::overlap::SavedOverlap;
use crate::error::{Result, err};
use crate::shard::{Shard, State, checkpoint_text};

/// What an ingest keeps as its shard's checkpoint.
///
/// A stream is handed its state as a run starts. This is for a look before that, say to check that
/// the shard was filled from the same place.
///
/// ```
/// use timely_persist::ingest::SavedState;
///
/// let shard = timely_persist::Store::in_memory()?.shard::<u64, u64>("numbers")?;
/// assert!(SavedState::<u64>::read(&shard)?.is_none());
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct SavedState<S> {
    /// The stream's own state.
    pub state: S,
    /// The cursor field that the state goes by.
    pub cursor: Option<String>,
}

impl<S: DeserializeOwned> SavedState<S> {
    /// What `shard` has, if anything. Fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch) if
    /// that is not an ingest's state of the type `S`.
    pub fn read<D>(shard: &Shard<D, u64>) -> Result<Option<Self>> {
        let stored = IngestCheckpoint::of(&*shard.core.state()?);
        let stored = stored.map_err(|error| shard.core.blame(error))?;
        Ok(stored.map(|IngestCheckpoint { state, cursor, .. }| Self { state, cursor }))
    }
}

/// A [`SavedState`] as it is stored.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct IngestCheckpoint<S> {
    pub state: S,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overlap: Option<SavedOverlap>,
}

impl<S: DeserializeOwned> IngestCheckpoint<S> {
    pub fn of(shard: &State) -> Result<Option<Self>> {
        shard.checkpoint.as_deref().map(Self::parse).transpose()
    }

    pub fn parse(checkpoint: &str) -> Result<Self> {
        serde_json::from_str(checkpoint).map_err(|cause| {
            err!(TypeMismatch, from cause, "its saved state is of another kind of source ({cause}): use another shard, or reset the state")
        })
    }
}

impl<S: Serialize> IngestCheckpoint<S> {
    pub fn text(&self) -> Result<Arc<str>> {
        checkpoint_text(self)
    }
}
