//! One of the shards that a source feeds together, and the checkpoint that it keeps for that source.
//!
//! The checkpoint is a stored format. For a source called `airbyte` it is
//!
//! ```text
//! {"airbyte_stream": LABEL, "state": "TEXT", "group": {"shard": …, "round": …, …}}
//! ```
//!
//! The name of its first field tells one kind of source from another, and `state` and `group` may be absent.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use uuid::Uuid;

use super::committer::{Commit, Committer, Mode};
use super::pending::PendingRows;
use super::target::{Target, shared_runs};
use crate::batch::Run;
use crate::error::{Result, err};
use crate::shard::{Append, Arrow, Shard, State, checkpoint_text};
use crate::time::Frontier;

/// Says that a [shared state](super::shared_state) covers a member, if that names the same round for it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct RoundTag {
    /// The name of the state's shard, which is never used twice.
    pub shard: String,
    pub round: Uuid,
    /// Only format 1 has these two: the member's round before this one, and the lower and upper of this
    /// one's rows, if they were appended.
    pub before: Option<Uuid>,
    pub appended: Option<(u64, u64)>,
}

/// What a member's shard keeps as its checkpoint.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct MemberCheckpoint {
    /// One entry: `SOURCE_stream`, with what the source calls this stream.
    #[serde(flatten)]
    label: Map<String, Value>,
    /// The stream's own state. As a string it comes back byte for byte.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<RoundTag>,
}

impl MemberCheckpoint {
    /// The checkpoint of a shard that has none yet.
    pub fn blank(source: &str, label: Value) -> Self {
        let label = Map::from_iter([(format!("{source}_stream"), label)]);
        Self { label, state: None, group: None }
    }

    /// The checkpoint in `state`, if any. Fails if another kind of source wrote it.
    pub fn of(source: &str, state: &State) -> Result<Option<Self>> {
        let Some(text) = &state.checkpoint else { return Ok(None) };
        let is_ours = |saved: &Self| saved.label.keys().eq([&format!("{source}_stream")]);
        let saved = serde_json::from_str(text).ok().filter(is_ours);
        saved.map(Some).ok_or_else(|| {
            err!(
                TypeMismatch,
                "its saved state is of another kind of source: use another shard, or reset the state"
            )
        })
    }

    /// Whether the two stand for other positions of the source.
    pub fn differs(&self, other: &Self) -> bool {
        self.state != other.state || self.group != other.group
    }

    pub fn into_label(self) -> Value {
        self.label.into_iter().next().map_or(Value::Null, |(_, label)| label)
    }
}

/// A writer of one of the shards, and the checkpoint that it has last committed.
pub(crate) struct Member {
    pub shard: Shard<Arrow, u64>,
    pub committer: Committer,
    pub saved: MemberCheckpoint,
    /// Whether its states count. Otherwise all of its rows commit at the end, or none.
    pub incremental: bool,
}

impl Member {
    pub fn target(&self) -> &Target {
        &self.committer.target
    }

    /// Whether its rows are simply added, so that the same rows again would stand twice.
    pub fn appends(&self) -> bool {
        self.committer.mode == Mode::Exclusive
    }

    /// Commits `rows`, whose times are before `upper`, with `saved` as the checkpoint. Nothing is
    /// written if that would change nothing.
    pub fn commit(&mut self, rows: PendingRows, upper: u64, saved: MemberCheckpoint) -> Result<()> {
        let (lower, text) = (self.target().next_time()?, checkpoint_text(&saved)?);
        if self.appends() && rows.is_empty() && !self.target().changes(&Some(Arc::clone(&text))) {
            return Ok(());
        }
        let newest = lower.max(upper.saturating_sub(1));
        self.committer.commit(Commit {
            rows,
            upper: self.target().upper.clone(),
            closed: true,
            newest: Some(newest.into()),
            checkpoint: Some((newest.into(), text)),
        })?;
        if self.target().next_time()? > lower {
            self.saved = saved;
        }
        Ok(())
    }

    /// Commits `runs` as they are, whatever the mode, with `saved` as the checkpoint. It takes one time.
    pub fn amend(&mut self, runs: &[Run], saved: MemberCheckpoint) -> Result<()> {
        let upper = Frontier::from_elem((self.target().next_time()? + 1).into());
        let (runs, checkpoint) = (shared_runs(runs), Some(checkpoint_text(&saved)?));
        self.committer.target.append_alone(Append {
            upper,
            runs,
            checkpoint,
            ..Append::default()
        })?;
        self.saved = saved;
        Ok(())
    }
}
