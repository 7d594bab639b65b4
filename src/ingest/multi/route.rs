//! Where one of a source's streams goes, and what its rows do there.
//!
//! A [`Route`] is only a description. Opening it reads the shard's state once, for both the saved checkpoint
//! and the upper that the first commit expects. So a run never commits on top of a state that it has not seen.

use serde_json::Value;

use crate::batch::BufferOptions;
use crate::commit::upsert::{self, UpsertRules};
use crate::commit::{Committer, Member, MemberCheckpoint, Target};
use crate::error::{Result, err};
use crate::ingest::mode::IngestMode;
use crate::shard::{Arrow, Shard};

/// One of the shards of a [`MultiIngest`](super::MultiIngest), and what rows do to it.
///
/// ```
/// use timely_persist::ingest::{IngestMode, Route};
///
/// let store = timely_persist::Store::in_memory()?;
/// let shard = store.keyed_shard::<(i64, i64, bool), u64>("orders", ["_0"])?;
/// let route = Route::new(&shard, IngestMode::Upsert).cursor("_1").deleted_when("_2");
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Route {
    pub(super) shard: Shard<Arrow, u64>,
    mode: IngestMode,
    rules: UpsertRules,
    incremental: bool,
    label: Value,
}

impl Route {
    /// A route to `shard`. An upsert needs a shard with a key; a row whose whole key is null then
    /// replaces only an equal row. An overwrite is a [full refresh](Self::full_refresh).
    pub fn new<D>(shard: &Shard<D, u64>, mode: IngestMode) -> Self {
        Self {
            shard: shard.arrow(),
            mode,
            rules: UpsertRules { null_keys_differ: true, ..UpsertRules::default() },
            incremental: mode != IngestMode::Overwrite,
            label: shard.name().into(),
        }
    }

    /// In an upsert, the column whose highest value wins among the rows of a key.
    pub fn cursor(mut self, column: impl Into<String>) -> Self {
        self.rules.cursor = Some(column.into());
        self
    }

    /// In an upsert, the column that deletes a row's key. See
    /// [`IngestOptions::deleted_when`](crate::ingest::IngestOptions::deleted_when).
    pub fn deleted_when(mut self, column: impl Into<String>) -> Self {
        self.rules.deleted = Some(column.into());
        self
    }

    /// Says that the stream is read from its start in every run. It has no state, and its rows commit
    /// only in [`finish`](super::MultiIngest::finish).
    pub fn full_refresh(self) -> Self {
        Self { incremental: false, ..self }
    }

    /// What the source calls the stream, if not by its shard's name. It is stored with the first
    /// commit, and [`MultiIngest::label`](super::MultiIngest::label) gives it back.
    pub fn label(self, label: Value) -> Self {
        Self { label, ..self }
    }

    /// Checks the route against its shard, and starts to write there.
    pub(super) fn open(self, source: &str, options: &BufferOptions) -> Result<Member> {
        let Self { shard, mode, rules, incremental, label } = self;
        let state = shard.core.state()?;
        let saved = MemberCheckpoint::of(source, &state)?;
        let mut target = Target::new(&shard.core, &state, options);
        if mode == IngestMode::Upsert {
            state.schema.positions(&rules.cursor)?;
            state.schema.positions(&rules.deleted)?;
            target.layout = upsert::staging(&target.layout)?;
        } else if rules.deleted.is_some() {
            return Err(err!(Usage, "only an upsert can delete rows"));
        }
        let saved = saved.unwrap_or_else(|| MemberCheckpoint::blank(source, label));
        Ok(Member {
            committer: Committer::new(target, mode.commits(rules)),
            shard,
            saved,
            incremental,
        })
    }
}
