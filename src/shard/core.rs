//! The part of an open shard that does not depend on its Rust types.
//!
//! All handles of one store on one shard share a [`Core`], and so one cached state and one schedule of
//! background work. The other files of this folder add their operations to it. They commit through
//! [`Core::change`], which refuses a shard that was deleted, even if a new one has taken its name.

use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;

use super::context::StoreContext;
use super::home::ShardLog;
use super::log::Attempt;
use super::logs::LogKind;
use super::schedule::Scheduler;
use super::state::{Change, State, parts_folder};
use crate::batch::{BufferOptions, Layout};
use crate::error::{Error, Result, err};
use crate::storage::Storage;
use crate::threads::Pool;
use crate::time::Frontier;
use crate::time::frontier::show;

/// An open shard, or a group: that is a shard without rows, whose state has those of its members. See the [module](self).
pub(crate) struct Core {
    pub name: String,
    pub kind: LogKind,
    /// Tells this shard from earlier and later ones of its name.
    pub id: Uuid,
    pub(super) context: Arc<StoreContext>,
    pub(super) log: Arc<ShardLog>,
    pub(super) scheduler: Scheduler,
    /// The layout that was last asked for, kept so that it is not built for each call.
    layout: Mutex<Arc<Layout>>,
}

impl Core {
    pub(super) fn new(
        context: &Arc<StoreContext>,
        kind: LogKind,
        name: &str,
        state: &State,
        log: ShardLog,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            kind,
            id: state.id,
            context: Arc::clone(context),
            log: Arc::new(log),
            scheduler: Scheduler::default(),
            layout: Mutex::new(Layout::new(Arc::clone(&state.schema), state.time.clone())),
        })
    }

    /// How messages name it.
    pub fn title(&self) -> String {
        self.kind.title(&self.name)
    }

    pub fn store_id(&self) -> Uuid {
        self.context.id
    }

    /// Differs between any two times that a store was opened, in one process or in several.
    pub fn opened_id(&self) -> Uuid {
        self.context.opened
    }

    pub fn storage(&self) -> &Arc<Storage> {
        &self.context.storage
    }

    /// The threads on which the store's sinks write and commit.
    pub fn writer_threads(&self) -> &Arc<Pool> {
        &self.context.threads.writers
    }

    /// The threads on which its sinks wait for their last compaction.
    pub fn finisher_threads(&self) -> &Arc<Pool> {
        &self.context.threads.finishers
    }

    /// Waits a while for a record after the newest that this process has seen.
    pub fn wait(&self, timeout: std::time::Duration) {
        self.log.wait(self.last_seen().revision(), timeout);
    }

    /// How long a follower should now leave between two reads: `usual`, or more where reads are costly.
    pub fn poll_interval(&self, usual: std::time::Duration) -> std::time::Duration {
        self.storage().consensus.poll_interval(&self.log.followed().name).max(usual)
    }

    /// Puts the shard's name in front of an error. A part that is missing and that the shard does not
    /// have is no damage: clean-up took it from a writer that lost its lease, or a reader without one.
    pub fn blame(&self, mut error: Error) -> Error {
        if let Some(key) = self.missing_part(&error) {
            let is_current = |state: &State| {
                state.all_runs().flat_map(|run| &run.parts).any(|part| part.key == key)
            };
            error = match self.log.current() {
                Ok(state) if is_current(&state) => error,
                Ok(_) => err!(
                    LeaseLost,
                    "a part was cleaned up while it was in use without a lease; no data is damaged, so start again"
                ),
                Err(unreachable) => unreachable,
            };
        }
        error.in_named(self.kind, &self.name)
    }

    /// The key of the part of this shard that `error` says is missing, if it says so.
    pub fn missing_part<'a>(&self, error: &'a Error) -> Option<&'a str> {
        error.missing_part().filter(|key| key.starts_with(&parts_folder(self.id)))
    }

    pub fn buffer_options(&self, options: &BufferOptions) -> BufferOptions {
        self.context.buffer_options(options)
    }

    /// The layout of runs under a state's schema.
    pub fn layout_of(&self, state: &State) -> Arc<Layout> {
        let mut layout = self.layout.lock();
        if layout.schema.version() != state.schema.version() && state.id == self.id {
            *layout = Layout::new(Arc::clone(&state.schema), state.time.clone());
        }
        Arc::clone(&layout)
    }

    /// The layout under the newest schema that this process has seen.
    pub fn layout(&self) -> Arc<Layout> {
        self.layout_of(&self.log.cached())
    }

    /// The newest state that this process has seen.
    pub fn last_seen(&self) -> Arc<State> {
        self.log.cached()
    }

    /// The state as of a moment during this call.
    pub fn state(&self) -> Result<Arc<State>> {
        let state = self.log.current().map_err(|error| self.blame(error))?;
        self.check_alive(&state).map(|()| state)
    }

    /// [`state`](Self::state), after completing a move into or out of a group that is half done. If the
    /// state then names a group, it has that group's upper.
    pub fn state_after_move(&self) -> Result<Arc<State>> {
        self.change(|_| Ok(None))
    }

    /// Checks that `state` is of this shard, and that the shard has not been deleted.
    pub(super) fn check_alive(&self, state: &State) -> Result<()> {
        match state.id == self.id && !state.deleted {
            true => Ok(()),
            false => Err(err!(
                NotFound,
                naming & self.name,
                "{} was deleted: open it again to start anew",
                self.title()
            )),
        }
    }

    /// Commits the change that `decide` makes of the latest state, if any, and gives the state after it.
    /// `decide` runs again after each lost race. See [`Log::commit`].
    pub(super) fn change(
        &self,
        decide: impl FnMut(&State) -> Result<Option<Change>>,
    ) -> Result<Arc<State>> {
        self.attempt(&mut Attempt::new(), decide).map(|(state, _)| state)
    }

    /// [`change`](Self::change) as part of `attempt`. Also says whether there was a change.
    pub(super) fn attempt(
        &self,
        attempt: &mut Attempt,
        mut decide: impl FnMut(&State) -> Result<Option<Change>>,
    ) -> Result<(Arc<State>, bool)> {
        let checked = |state: &State| self.check_alive(state).and_then(|()| decide(state));
        self.log.commit(attempt, checked).map_err(|error| self.blame(error))
    }

    /// The error for a writer that expected to be the only one.
    pub(crate) fn overtaken(&self, expected: &Frontier, actual: &Frontier) -> Error {
        let (name, expected) = (self.title(), show(expected));
        match actual.is_empty() {
            true => err!(Sealed, naming & self.name, "{name} is sealed, and takes no more updates"),
            false => err!(
                Conflict,
                naming & self.name,
                "{name} is at {}, not at {expected}: another writer has used it; stop that one, and start again",
                show(actual)
            ),
        }
    }
}

/// Puts a shard's name in front of an error, unless it is there.
pub(crate) fn blame(name: &str, error: Error) -> Error {
    error.in_shard(name)
}
