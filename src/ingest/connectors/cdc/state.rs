//! What commits with a capture's rows. It is a stored format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::database::Origin;
use super::fingerprint::Fingerprint;
use crate::error::{Error, Result, err};
use crate::storage::postgres::Lsn;

/// The kind of source, by which a [`MultiIngest`](crate::ingest::MultiIngest) tells our states from others.
pub(super) const SOURCE: &str = "cdc";

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct CaptureState {
    /// The shards have every transaction that committed before this, and no other.
    pub position: Lsn,
    pub slot: String,
    pub origin: Origin,
    /// By the names of the shards.
    pub tables: BTreeMap<String, Fingerprint>,
}

impl CaptureState {
    pub fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text).map_err(
            |cause| err!(TypeMismatch, from cause, "the saved state is not a capture's: {cause}"),
        )
    }

    pub fn text(&self) -> Result<String> {
        serde_json::to_string(self).map_err(Error::internal)
    }
}
