//! The checkpoint of an ingested shard, as it is stored.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::overlap::SavedOverlap;
use crate::error::{Result, err};
use crate::shard::{State, checkpoint_text};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Saved<S> {
    /// The stream's own.
    pub state: S,
    /// The cursor field that the state goes by.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub overlap: Option<SavedOverlap>,
}

impl<S: DeserializeOwned> Saved<S> {
    pub fn of(shard: &State) -> Result<Option<Self>> {
        shard.checkpoint.as_deref().map(serde_json::from_str).transpose().map_err(|cause| {
            err!(TypeMismatch, from cause, "its saved state is of another kind of source ({cause}): use another shard, or reset the state")
        })
    }
}

impl<S: Serialize> Saved<S> {
    pub fn text(&self) -> Result<Arc<str>> {
        checkpoint_text(self)
    }
}
