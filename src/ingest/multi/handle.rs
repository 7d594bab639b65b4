//! The public face of an ingest into several shards: it checks the caller's calls, and passes them on.
//!
//! A call that is refused changes nothing, and the run can go on. A failure that may have cost rows is kept,
//! by the [`Intake`] or the [`Pacer`], and then no later state commits: it would claim to cover them.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use arrow_array::RecordBatch;
use serde_json::Value;

use super::intake::Intake;
use super::pace::{OnCommit, Pacer};
use super::route::Route;
use crate::batch::{BufferOptions, Schema};
use crate::commit::{Committed, MemberCheckpoint, Mode, RoundCommitter, upsert};
use crate::error::{Result, err};
use crate::shard::{ReadOptions, Shard, Store, blame};

/// The routes and settings of a [`MultiIngest`], whose example uses one.
#[must_use]
pub struct MultiIngestBuilder {
    store: Store,
    source: String,
    routes: Vec<Route>,
    buffer: BufferOptions,
    on_commit: OnCommit,
}

impl MultiIngestBuilder {
    /// Adds a route. Routes are numbered from 0, in the order in which they are added.
    pub fn route(mut self, route: Route) -> Self {
        self.routes.push(route);
        self
    }

    /// The memory budget of all routes together, and where they spill.
    pub fn buffer_options(self, buffer: BufferOptions) -> Self {
        Self { buffer, ..self }
    }

    /// Calls `acknowledge` with what is durable. That is the moment to tell the source that it can
    /// forget what those states cover.
    ///
    /// It is called within [`start`](Self::start), since a crash may have come before the last call, and
    /// then on another thread after each commit. It is called after a failed one too, which some routes
    /// may have got through, so it can see the same state twice. Its error stops the ingest, and the
    /// commit stands.
    pub fn on_commit(
        self,
        acknowledge: impl FnMut(&Committed) -> Result<()> + Send + 'static,
    ) -> Self {
        Self { on_commit: Box::new(acknowledge), ..self }
    }

    /// Reads the saved states, and repairs a commit that a crash cut short.
    ///
    /// It fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch) if a shard belongs to another
    /// source, with [`WrongStore`](crate::ErrorKind::WrongStore) if it is in another store, and with
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) if a route does not suit its shard, or a shard
    /// that shares a state with these has no route.
    pub fn start(self) -> Result<MultiIngest> {
        let Self { store, source, routes, buffer, mut on_commit } = self;
        let mut names = HashSet::new();
        let open = |route: Route| {
            let name = route.shard.name().to_owned();
            let member = match names.insert(name.clone()) {
                // A shared state names its shards, and the next run looks for them beside it.
                _ if route.shard.core.store_id() != store.id() => {
                    Err(err!(WrongStore, "it is in another store than the ingest"))
                }
                true => route.open(&source, &buffer),
                false => Err(err!(Usage, "it has two routes")),
            };
            member.map_err(|error| blame(&name, error))
        };
        let members: Vec<_> = routes.into_iter().map(open).collect::<Result<_>>()?;
        let options = members.first().map_or(buffer, |member| member.target().options.clone());
        let committer = RoundCommitter::resume(&store, &source, members, &options)?;
        on_commit(&committer.committed())?;
        let intake = Intake::new(&committer.members, &options)?;
        Ok(MultiIngest { intake, pacer: Pacer::start(committer, on_commit)?, shares_state: None })
    }
}

/// Ingests from one source into several shards, exactly once, in bounded memory.
///
/// It suits a source that sends rows and states in one sequence, such as a database's log. Push the
/// rows as they come, and each state after the rows that it covers. A state is any text. It commits
/// with those rows, and the next run finds it in [`committed`](Self::committed). Rows after the last
/// state commit only in [`finish`](Self::finish). `examples/change_log.rs` is a whole source.
///
/// Commits happen on another thread, about once a second while rows keep coming. A failed commit is
/// returned by a later call, and nothing commits after it. Of two runs on one shard, the second to
/// commit fails with a [`Conflict`](crate::ErrorKind::Conflict). Dropping the ingest is like a crash: it
/// waits for the commit that is under way, and the next run goes on from there.
///
/// ```
/// use timely_persist::arrow_array::record_batch;
/// use timely_persist::ingest::{IngestMode, MultiIngest, Route};
/// use timely_persist::{Schema, Store};
///
/// let (store, rows) = (Store::in_memory()?, record_batch!(("id", Int64, [1, 2]))?);
/// let schema = Schema::new(rows.schema().fields().iter().cloned())?;
/// let (orders, refunds) = (store.arrow_shard("orders", &schema)?, store.arrow_shard("refunds", &schema)?);
/// let start = || {
///     let routes = [&orders, &refunds].map(|shard| Route::new(shard, IngestMode::Append));
///     routes.into_iter().fold(MultiIngest::builder(&store, "shop"), |all, one| all.route(one)).start()
/// };
///
/// let mut ingest = start()?;
/// ingest.push(0, &rows)?;
/// ingest.push(1, &rows.slice(0, 1))?;
/// ingest.checkpoint_all(Some("offset 3".to_owned()))?;
/// ingest.push(0, &rows)?; // No state covers these, so they are left out.
/// let committed = ingest.stop()?;
/// assert_eq!((committed.routes[0].stats.updates, committed.routes[1].stats.updates), (2, 1));
///
/// assert_eq!(start()?.committed().shared_state.as_deref(), Some("offset 3"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "checkpoints that still wait commit only in `finish` or `stop`"]
pub struct MultiIngest {
    intake: Intake,
    pacer: Pacer,
    /// Whether this run's states cover all routes, once it has had one.
    shares_state: Option<bool>,
}

impl MultiIngest {
    /// An ingest into shards of `store`. `source` names the kind of source, such as `"kafka"`. It is
    /// stored with the states, so that no source is ever handed another's.
    pub fn builder(store: &Store, source: &str) -> MultiIngestBuilder {
        MultiIngestBuilder {
            store: store.clone(),
            source: source.to_owned(),
            routes: Vec::new(),
            buffer: BufferOptions::default(),
            on_commit: Box::new(|_| Ok(())),
        }
    }

    /// The [label](Route::label) under which `source` has fed `shard`, unless that has no state.
    /// Fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch) if it has another source's.
    pub fn label<D>(source: &str, shard: &Shard<D, u64>) -> Result<Option<Value>> {
        Ok(MemberCheckpoint::of(source, &*shard.core.state()?)?.map(MemberCheckpoint::into_label))
    }

    /// What is durable now. It waits for a commit that is under way.
    pub fn committed(&self) -> Committed {
        self.pacer.committer.lock().committed()
    }

    /// How many bytes of rows are kept in memory before they spill. Batches should be much smaller.
    pub fn memory_limit(&self) -> usize {
        self.intake.limit
    }

    /// Options under which a source reads its shards back within the ingest's own budget.
    pub fn read_options(&self) -> ReadOptions<u64> {
        let mut options = ReadOptions::default();
        options.buffer = self.intake.options().for_compaction();
        options
    }

    /// Where rows spill, for a source that has something of its own to put aside.
    pub fn spill_folder(&self) -> PathBuf {
        self.intake.options().spill_folder.clone().unwrap_or_else(std::env::temp_dir)
    }

    /// Adds rows to a route. Their columns are found by name, and a missing one is null. If they do
    /// not suit the shard, it fails and takes none of them.
    pub fn push(&mut self, route: usize, rows: &RecordBatch) -> Result<()> {
        self.add(route, rows, 1, &[])
    }

    /// Like [`push`](Self::push), for a source that may send an upsert's rows out of order. Of a
    /// key's rows with the same cursor and checkpoint, the one with the highest of `ranks` wins.
    pub fn push_ranked(&mut self, route: usize, rows: &RecordBatch, ranks: &[u64]) -> Result<()> {
        match (rows.num_rows(), ranks.len()) {
            (count, given) if count == given => self.add(route, rows, 1, ranks),
            (count, given) => Err(err!(Usage, "{count} rows cannot have {given} ranks")),
        }
    }

    /// Takes one copy of each row away. An upsert refuses this: it deletes by
    /// [`deleted_when`](Route::deleted_when). Nothing checks that the shard has the rows: where it does
    /// not, their count goes negative.
    pub fn retract(&mut self, route: usize, rows: &RecordBatch) -> Result<()> {
        self.add(route, rows, -1, &[])
    }

    /// Forgets what was pushed to a route, or retracted from it, since its last state. A source calls
    /// this when it learns that those rows no longer count, as when their table is truncated.
    ///
    /// ```
    /// use timely_persist::arrow_array::record_batch;
    /// use timely_persist::ingest::{IngestMode, MultiIngest, Route};
    /// use timely_persist::{Schema, Store};
    ///
    /// let (store, rows) = (Store::in_memory()?, record_batch!(("id", Int64, [1, 2]))?);
    /// let shard = store.arrow_shard("orders", &Schema::new(rows.schema().fields().iter().cloned())?)?;
    /// let route = Route::new(&shard, IngestMode::Append);
    /// let mut ingest = MultiIngest::builder(&store, "shop").route(route).start()?;
    /// ingest.push(0, &rows)?;
    /// ingest.discard(0)?;
    /// ingest.push(0, &rows.slice(0, 1))?;
    /// assert_eq!(ingest.finish()?.routes[0].stats.updates, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn discard(&mut self, route: usize) -> Result<()> {
        self.intake.check_route(route)?;
        self.intake.discard(route)
    }

    fn add(&mut self, route: usize, rows: &RecordBatch, diff: i64, ranks: &[u64]) -> Result<()> {
        self.intake.check_route(route)?;
        self.intake.push(route, rows, diff, ranks)?;
        self.pacer.relieve(&mut self.intake)
    }

    /// Adds columns to a route's shard or widens them, as [`Shard::evolve`] does and with its errors.
    /// Earlier checkpoints commit first. Rows that no state covers yet are kept, under the new columns.
    ///
    /// It does nothing if the shard holds such rows already, so a source may call it for every batch.
    pub fn widen(&mut self, route: usize, schema: &Schema) -> Result<()> {
        self.intake.check_route(route)?;
        if self.intake.holds(route, schema) {
            return Ok(());
        }
        self.flush()?;
        let member = &mut self.pacer.committer.lock().members[route];
        member.shard.evolve(schema)?;
        let mut layout = member.shard.core.layout();
        if let Mode::Upsert(_) = member.committer.mode {
            layout = upsert::staging(&layout)?;
        }
        member.committer.target.layout = layout.clone();
        self.intake.widen(route, layout)
    }

    /// Says that `state` covers all rows of one route so far. `None` resets the state. It has no
    /// effect on a full refresh, and fails if this run has used [`checkpoint_all`](Self::checkpoint_all).
    pub fn checkpoint(&mut self, route: usize, state: Option<String>) -> Result<()> {
        self.intake.check_route(route)?;
        if !self.intake.is_incremental(route) {
            return Ok(());
        }
        self.check_kind_of_state(false)?;
        self.intake.checkpoint(route, state)?;
        self.pacer.relieve(&mut self.intake)
    }

    /// Says that `state` covers the rows of all routes so far, but for full refreshes. It fails if
    /// this run has used [`checkpoint`](Self::checkpoint).
    ///
    /// The state is kept in a shard of its own, `_SOURCE_state_…`, and commits in one record with the rows.
    /// The routes' shards share their upper, so snapshots of several as of one time agree.
    pub fn checkpoint_all(&mut self, state: Option<String>) -> Result<()> {
        self.check_kind_of_state(true)?;
        self.intake.checkpoint_all(state)?;
        self.pacer.relieve(&mut self.intake)
    }

    fn check_kind_of_state(&mut self, shared: bool) -> Result<()> {
        match *self.shares_state.get_or_insert(shared) == shared {
            true => Ok(()),
            false => Err(err!(Usage, "a run cannot mix states of one route with states of all")),
        }
    }

    /// Starts to commit the checkpoints so far, unless a commit is under way, and never waits. Call it
    /// every so often while the source is silent: otherwise they wait for the next row or state.
    pub fn start_commit(&mut self) -> Result<()> {
        self.pacer.offer(&mut self.intake, Duration::ZERO)
    }

    /// Commits the checkpoints so far, and waits until they are durable.
    pub fn flush(&mut self) -> Result<()> {
        self.pacer.flush(&mut self.intake)
    }

    /// Commits all rows, also those after the last state and those of full refreshes. Call it only
    /// when the source has been read to its end without a failure. If a run that resumes from the last
    /// state would send those rows again, give a state after them first, or they will stand twice.
    pub fn finish(self) -> Result<Committed> {
        self.finish_except(&[])
    }

    /// Like [`finish`](Self::finish), for a source that has failed on some routes only. Those commit
    /// their checkpoints and nothing after them, so an overwrite among them keeps its old contents.
    /// It fails if one of `unfinished` is not a route.
    pub fn finish_except(mut self, unfinished: &[usize]) -> Result<Committed> {
        unfinished.iter().try_for_each(|route| self.intake.check_route(*route))?;
        self.intake.finish(unfinished)?;
        self.stop()
    }

    /// Commits the checkpoints so far, and leaves out the rows after them.
    pub fn stop(mut self) -> Result<Committed> {
        self.flush()?;
        // The intake's leases must end before the shards are tidied.
        drop(self.intake);
        let mut committer = self.pacer.committer.lock();
        let committed = committer.committed();
        committer.close().map(|()| committed)
    }
}

impl fmt::Debug for MultiIngest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MultiIngest").finish_non_exhaustive()
    }
}

impl fmt::Debug for MultiIngestBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MultiIngestBuilder").field("routes", &self.routes).finish_non_exhaustive()
    }
}
