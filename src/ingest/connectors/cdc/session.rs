//! One connection's worth of capturing: check, set up, copy what must be copied, and follow.
//!
//! A session takes all that it knows from the store and the server. So whatever ends one, be it a crash, a lost
//! connection or a table that must be copied again, the next simply starts. Nothing is made on the server
//! before all checks have passed.

use std::collections::BTreeMap;

use super::catalog::{self, TableDefinition};
use super::database::{Database, all_present};
use super::follower::Follower;
use super::halt::Halt;
use super::publication::Publication;
use super::recent::RecentRows;
use super::registry::{self, Registration};
use super::settings::Settings;
use super::shards;
use super::slot::{Slot, gap};
use super::snapshot::{Snapshot, read_line};
use super::state::{CaptureState, SOURCE};
use super::stored::StoredRows;
use super::writer::{TableWriter, batch_bytes};
use crate::error::{ErrorKind, Hint, Result, err};
use crate::ingest::{IngestMode, MultiIngest, Route};
use crate::shard::{Arrow, Shard, Store};
use crate::storage::postgres::Lsn;

/// What one session of a run leaves to the next.
#[derive(Default)]
pub(super) struct RunState {
    pub follows: bool,
    /// Where a run that does not follow ends.
    pub end: Option<Lsn>,
    /// Whether all tables are still to be copied afresh.
    pub afresh: bool,
    /// The tables that are to be copied again, and why.
    pub stale: BTreeMap<String, &'static str>,
    /// Whether a session has reached the server, and whether one has held the lock there.
    pub has_connected: bool,
    pub has_locked: bool,
}

struct Session<'a> {
    settings: &'a Settings,
    store: &'a Store,
    database: &'a Database<'a>,
    registration: Registration,
    slot: Slot<'a>,
    publication: Publication<'a>,
}

pub(super) fn run(settings: &Settings, store: &Store, run: &mut RunState) -> Result<(), Halt> {
    let (database, stream) = Database::connect(settings)?;
    run.has_connected = true;
    if !run.follows && run.end.is_none() {
        run.end = Some(database.present_position()?);
    }
    let tables = database.find_tables()?;
    tables.iter().try_for_each(|table| table.check_server(database.version))?;
    let mut session = Session::lock(settings, store, &database, run)?;
    let (shards, mut ingest) = session.open_shards(&tables)?;
    let saved = session.saved_state(&ingest, run.afresh)?;
    session.set_up(&tables, saved.is_none())?;

    let oids: Vec<_> = tables.iter().map(TableDefinition::oid).collect();
    let query = catalog::query(&oids, &session.publication.name, database.version);
    database.watch(&query)?;
    let mut tables = all_present(catalog::parse(&database.look()?.0, &oids)?)?;
    let mut snapshot = None;
    if !session.to_copy(&tables, saved.as_ref(), run)?.is_empty() {
        let taken = snapshot.insert(session.snapshot(saved.is_none())?);
        tables = taken.definitions(&query, &oids)?;
    }
    // After the definitions were read, so that any later change to the publication shows in them.
    session.publication.check(&tables)?;
    let reasons = session.to_copy(&tables, saved.as_ref(), run)?;
    if let Some(snapshot) = &mut snapshot {
        snapshot.lock(&database, &reasons.keys().map(|at| &tables[*at]).collect::<Vec<_>>())?;
    } else if !reasons.is_empty() {
        return Err(err!(Transient, "a table changed as the capture began").into());
    }

    let (recent_bytes, mut writers) = (ingest.memory_limit() / 3 / tables.len(), Vec::new());
    for (route, (shard, table)) in shards.into_iter().zip(tables).enumerate() {
        shards::check_key(&shard, &table)?;
        let (stored, recent) =
            (StoredRows::new(shard, ingest.read_options()), RecentRows::new(recent_bytes));
        writers.push(TableWriter::new(&mut ingest, route, stored, table, recent)?);
    }
    let (origin, slot) = (database.origin.clone(), session.slot.name.clone());
    let state = saved.unwrap_or(CaptureState { origin, slot, ..CaptureState::default() });
    let start = state.position;
    let mut follower = Follower::new(settings, &database, (stream, ingest), writers, state);
    match snapshot {
        Some(snapshot) => session.copy(&mut follower, snapshot, start, &reasons, run)?,
        None => session.stream(&mut follower, start)?,
    }
    follower.follow(run.end)?;
    Ok(follower.close()?)
}

impl<'a> Session<'a> {
    /// Becomes the only session of its capture.
    fn lock(
        settings: &'a Settings,
        store: &'a Store,
        database: &'a Database<'a>,
        run: &mut RunState,
    ) -> Result<Self> {
        let name = Registration::choose(store, &database.origin, settings)?.slot;
        // After a lost connection, the lock may still be our own.
        database
            .lock(&name, if run.has_locked { ErrorKind::Transient } else { ErrorKind::Conflict })?;
        run.has_locked = true;
        // Whoever had the lock before may have changed it.
        let registration = Registration::choose(store, &database.origin, settings)?;
        if registration.slot != name {
            return Err(err!(Transient, "the slot `{name}` was dropped as the capture began"));
        }
        let publication = Publication { database, name: registration.publication_for(settings)? };
        Ok(Self {
            settings,
            store,
            database,
            registration,
            slot: Slot { database, name },
            publication,
        })
    }

    fn open_shards(
        &self,
        tables: &[TableDefinition],
    ) -> Result<(Vec<Shard<Arrow, u64>>, MultiIngest)> {
        let Self { settings, store, registration, slot, publication, .. } = self;
        shards::check_none_left_out(store, &registration.tables, &settings.tables)?;
        if !registration.owns_slot && slot.exists()? {
            return Err(err!(
                Conflict,
                [other = Hint::Slot],
                "the slot `{0}` was not made for this store, and another reader may depend on it: choose another \
                 name with {other}, or run SELECT pg_drop_replication_slot('{0}')",
                slot.name
            ));
        }
        match publication.exists()? {
            true if registration.owns_publication => {}
            true => publication.check(tables)?,
            false => publication.check_rights(tables)?,
        }
        let open = |(name, table): (&String, _)| shards::open(store, name, table);
        let shards: Vec<_> = settings.tables.iter().zip(tables).map(open).collect::<Result<_>>()?;
        let mut buffer = settings.buffer.clone();
        for shard in &shards {
            if shard.info()?.updates > 0 {
                // All that a second copy retracts and adds must meet in one merge, or it would not cancel.
                buffer = buffer.local_store_bytes(u64::MAX);
            }
        }
        let builder = MultiIngest::builder(store, SOURCE).buffer_options(buffer);
        let routes = shards.iter().map(|shard| Route::new(shard, IngestMode::Append));
        Ok((shards.clone(), routes.fold(builder, |all, route| all.route(route)).start()?))
    }

    /// The state to go on from, with the tables that it covers. There is none if all is to be copied `afresh`.
    /// It fails if the slot cannot go on from there.
    fn saved_state(&mut self, ingest: &MultiIngest, afresh: bool) -> Result<Option<CaptureState>> {
        let committed = ingest.committed();
        let Some(text) = &committed.shared_state else { return Ok(None) };
        let (mut state, origin) = (CaptureState::parse(text)?, &self.database.origin);
        let is_theirs = |own: &Registration| own.origin == *origin && own.slot == state.slot;
        let fault = if state.origin != *origin {
            let server = &self.settings.server;
            Some(format!("the shards were captured from another database than {server}"))
        } else if state.slot != self.slot.name && registry::read(self.store)?.iter().any(is_theirs)
        {
            return Err(err!(
                InvalidInput,
                [slot = Hint::Slot, remove = Hint::DropSlot],
                "these tables are captured through the slot `{}`: leave {slot} out, or use {remove} first",
                state.slot
            ));
        } else if state.slot != self.slot.name || !self.registration.owns_slot {
            Some(format!("the slot `{}` was dropped", state.slot))
        } else if self.registration.lost_position == Some(state.position)
            || self.database.end_of_log()? < state.position
        {
            // The log will grow past that position again, with other transactions.
            self.registration.lost_position = Some(state.position);
            self.registration.save(self.store)?;
            Some(format!(
                "the server's log went back to before the stored position {}",
                state.position
            ))
        } else {
            self.slot.fault(self.slot.idle_status()?.as_ref(), state.position)
        };
        if afresh {
            return Ok(None);
        }
        fault.map_or(Ok(()), |fault| Err(gap(&fault)))?;
        for (name, route) in self.settings.tables.iter().zip(&committed.routes) {
            if !route.shares_state {
                state.tables.remove(name);
            }
        }
        Ok(Some(state))
    }

    /// Notes what is about to be made, and has the publication cover the tables.
    fn set_up(&mut self, tables: &[TableDefinition], needs_slot: bool) -> Result<()> {
        let Self { registration, publication, slot, .. } = self;
        if needs_slot && registration.owns_slot {
            match slot.idle_status()? {
                Some(status) if status.is_suitable => slot.remove()?,
                Some(_) => {
                    return Err(err!(
                        Conflict,
                        "the slot `{}` is now another's: drop it first",
                        slot.name
                    ));
                }
                None => {}
            }
        }
        registration.owns_slot = true;
        registration.owns_publication |= !publication.exists()?;
        registration.publication = Some(publication.name.clone());
        registration.tables.clone_from(&self.settings.tables);
        registration.save(self.store)?;
        if registration.owns_publication { publication.set(tables) } else { Ok(()) }
    }

    /// The places of the tables that must be copied, with the reason for those that have been before.
    fn to_copy(
        &self,
        tables: &[TableDefinition],
        saved: Option<&CaptureState>,
        run: &RunState,
    ) -> Result<BTreeMap<usize, Option<&'static str>>> {
        let mut reasons = BTreeMap::new();
        for (at, (table, name)) in tables.iter().zip(&self.settings.tables).enumerate() {
            match saved.and_then(|saved| saved.tables.get(name)) {
                None => drop(reasons.insert(at, None)),
                Some(known) => {
                    let gap = known.gap_to(table, |oids| self.database.are_empty(oids))?;
                    reasons.extend(gap.or(run.stale.get(name).copied()).map(|why| (at, Some(why))));
                }
            }
        }
        Ok(reasons)
    }

    /// A snapshot of the present, which `makes_slot` for the capture if it has none.
    fn snapshot(&mut self, makes_slot: bool) -> Result<Snapshot> {
        let taken = Snapshot::take(self.database, makes_slot.then_some(&self.slot.name));
        if makes_slot && taken.as_ref().is_err_and(|error| error.kind() == ErrorKind::External) {
            // The server has refused, so a slot of that name is not ours.
            self.registration.owns_slot = false;
            self.registration.save(self.store)?;
        }
        taken
    }

    fn stream(&self, follower: &mut Follower<'_>, position: Lsn) -> Result<()> {
        self.slot.stream(&mut follower.stream, &self.publication.name, position)?;
        self.settings.handle.progress.lock().position = Some(position.to_string());
        Ok(())
    }

    /// Commits all tables as of `snapshot`: some by a copy, and the others by the stream from `start` on.
    fn copy(
        &self,
        follower: &mut Follower<'_>,
        mut snapshot: Snapshot,
        start: Lsn,
        reasons: &BTreeMap<usize, Option<&'static str>>,
        run: &mut RunState,
    ) -> Result<(), Halt> {
        let (position, progress) = (snapshot.position, &self.settings.handle.progress);
        let streams = reasons.len() < follower.writers.len();
        if streams {
            self.stream(follower, start)?;
            follower.read_to_snapshot(position, &Vec::from_iter(reasons.keys().copied()))?;
        }
        for (at, reason) in reasons {
            let (writer, ingest) = (&mut follower.writers[*at], &mut follower.ingest);
            let (name, table) = (writer.name().to_owned(), writer.table.clone());
            reason.inspect(|why| tracing::warn!("table `{name}` is copied again, since {why}"));
            progress.lock().copying = Some(name.clone());
            writer.empty(ingest)?;
            let copied = snapshot.copy(&table, batch_bytes(ingest), |lines| {
                progress.lock().copied_rows += lines.len() as u64;
                writer.add(ingest, |sink| lines.iter().try_for_each(|line| read_line(line, sink)))
            });
            progress.lock().copying = None;
            copied.map_err(|error| error.context(format_args!("cannot copy table `{name}`")))?;
        }
        drop(snapshot);
        follower.commit_snapshot(position)?;
        run.afresh = false;
        run.stale.clear();
        // This stream may have decoded a write to a table from before that was published. Older minor versions
        // of the server then remember it as unpublished, and send none of its later changes.
        if streams { Err(Halt::Renew) } else { Ok(self.stream(follower, position)?) }
    }
}
