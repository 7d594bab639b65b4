//! Creating, opening, listing and deleting a store's shards.
//!
//! Each name has one log, `shard/NAME`, which is never removed. Creating a shard offers its first state as
//! a record, and then opens whatever won, so processes that race end up with the same shard. Deleting one
//! commits a state that says so, and only then deletes its parts. A later shard of that name continues the
//! same log under a new id, so a writer that slept through all this still loses its compare-and-set.

use std::sync::{Arc, Weak};
use std::time::Duration;

use uuid::Uuid;

use super::core::Core;
use super::gc::{Collected, delete_shard_parts};
use super::home::ShardLog;
use super::log::Log;
use super::logs::LogKind;
use super::state::{Change, State};
use super::{Arrow, RowFormat, Shard, Store};
use crate::batch::Schema;
use crate::codec::{Row, RowCodec, RowType};
use crate::error::{Result, err};
use crate::time::{ShardTime, TimeType};

/// How often creating a shard may lose its record to the clean-up of a deleted one of that name.
const CREATE_ATTEMPTS: usize = 8;

/// What a store has under a name.
enum Found {
    Live(Arc<Core>),
    Deleted(Arc<Log>),
    Nothing,
}

impl Core {
    /// Deletes the shard and its parts. A group's members leave first, and stay as they are.
    pub(crate) fn delete(&self) -> Result<()> {
        self.scheduler.settle();
        self.expire_leases(Duration::ZERO)?;
        self.release_members(|_| true)?;
        self.change(|state| match (state.holds.keys().next(), state.leases.len()) {
            (Some(hold), _) => Err(err!(Conflict, "it has the hold `{hold}`: release that first")),
            _ if !state.members.is_empty() => {
                Err(err!(Conflict, "a shard has just joined it: stop its writer first"))
            }
            (_, 0) => Ok(Some(Change::Delete)),
            (_, leases) => {
                Err(err!(Conflict, "it has {leases} live readers or writers: stop them first"))
            }
        })?;
        delete_shard_parts(self.storage(), &self.log.own, self.id)?;
        self.log.truncate()
    }

    /// Deletes the shard if nothing was ever committed to it, and nobody holds or reads it.
    pub(crate) fn delete_if_unused(&self) -> Result<()> {
        self.scheduler.settle();
        self.change(|state| {
            let unused = state.upper == state.time.start()
                && state.members.is_empty()
                && state.holds.is_empty()
                && state.leases.is_empty();
            Ok(unused.then_some(Change::Delete))
        })
        .map(drop)
    }
}

impl Store {
    /// Opens the shard of `D` rows and `T` times with this name, and creates it on first use.
    ///
    /// If `D` [extends](Row#changing-a-type) the shard's type, the shard changes to `D`, and its old rows
    /// read as the new type.
    ///
    /// A shard of Arrow rows, such as an ingested one, stays as it is, and is read as by
    /// [`read_shard`](Self::read_shard).
    ///
    /// Other types are a [`TypeMismatch`](crate::ErrorKind::TypeMismatch). A name that is empty, is longer
    /// than 1,024 bytes or has a NUL is [`InvalidInput`](crate::ErrorKind::InvalidInput).
    ///
    /// ```
    /// use timely_persist::{Description, ErrorKind, Store};
    ///
    /// let store = Store::in_memory()?;
    /// store.shard::<u32, u64>("ids")?.append(Description::between(0, 1), [(7, 0, 1)])?;
    /// assert_eq!(store.shard::<u64, u64>("ids")?.snapshot(&0)?.next().transpose()?, Some((7, 1)));
    /// assert_eq!(store.shard::<bool, u64>("ids").unwrap_err().kind(), ErrorKind::TypeMismatch);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn shard<D: Row, T: ShardTime>(&self, name: &str) -> Result<Shard<D, T>> {
        self.keyed_shard(name, [""; 0])
    }

    /// Like [`shard`](Self::shard), with some of `D`'s fields as the key: rows are sorted by them
    /// first, and upserts go by them. The fields of a tuple are named `_0`, `_1` and so on.
    ///
    /// A key never changes, so asking for another is a [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    /// A field that `D` lacks is [`InvalidInput`](crate::ErrorKind::InvalidInput).
    ///
    /// ```
    /// use timely_persist::{ErrorKind, Store};
    ///
    /// let store = Store::in_memory()?;
    /// assert_eq!(store.keyed_shard::<(String, u32), u64>("users", ["_1"])?.schema()?.key(), ["_1"]);
    /// let rekeyed = store.keyed_shard::<(String, u32), u64>("users", ["_0"]);
    /// assert_eq!(rekeyed.unwrap_err().kind(), ErrorKind::TypeMismatch);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn keyed_shard<D: Row, T: ShardTime>(
        &self,
        name: &str,
        key: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Shard<D, T>> {
        let blame = |error| super::blame(name, error);
        let codec = RowCodec::<D>::new().map_err(blame)?;
        let schema =
            Schema::new(codec.fields()).and_then(|schema| schema.with_key(key)).map_err(blame)?;
        let wanted = codec.row_type();
        let shard = self.create::<D, T>(LogKind::Shard, name, &schema, Some(wanted))?;
        shard.core.evolve_row_type(&codec)?;
        match D::decoder::<T>(&mut shard.core.layout(), false) {
            Ok(_) => Ok(shard),
            Err(_) if shard.core.last_seen().row_type.is_none() => shard.read_as(),
            Err(error) => Err(blame(error)),
        }
    }

    /// Opens the shard of Arrow rows with this name, and creates it on first use.
    ///
    /// An existing shard gains the columns and wider types that it takes to hold rows of `schema`. A
    /// change that would lose values, another key and another type of time are each a
    /// [`TypeMismatch`](crate::ErrorKind::TypeMismatch). [`Shard::evolve`] has the rules and an example.
    pub fn arrow_shard<T: ShardTime>(
        &self,
        name: &str,
        schema: &Schema,
    ) -> Result<Shard<Arrow, T>> {
        let shard = self.create(LogKind::Shard, name, schema, None)?;
        shard.evolve(schema)?;
        Ok(shard)
    }

    /// Opens an existing shard, whatever its rows are. With [`Time`](crate::Time) as `T`, whatever
    /// its times are too.
    ///
    /// It fails with [`NotFound`](crate::ErrorKind::NotFound) if there is no such shard, and with
    /// [`TypeMismatch`](crate::ErrorKind::TypeMismatch) if its times are not `T`.
    ///
    /// ```
    /// use timely_persist::{ErrorKind, Store, Time};
    ///
    /// let store = Store::in_memory()?;
    /// store.shard::<char, u32>("letters")?;
    /// assert_eq!(store.open_shard::<Time>("letters")?.name(), "letters");
    /// assert_eq!(store.open_shard::<u64>("letters").unwrap_err().kind(), ErrorKind::TypeMismatch);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn open_shard<T: ShardTime>(&self, name: &str) -> Result<Shard<Arrow, T>> {
        Shard::new(self.open_core(LogKind::Shard, name)?)
    }

    /// Like [`open_shard`](Self::open_shard), but gives `None` if there is no such shard.
    ///
    /// ```
    /// let store = timely_persist::Store::in_memory()?;
    /// assert!(store.find_shard::<u64>("orders")?.is_none());
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn find_shard<T: ShardTime>(&self, name: &str) -> Result<Option<Shard<Arrow, T>>> {
        self.find_core(LogKind::Shard, name)?.map(Shard::new).transpose()
    }

    /// The names of the shards, sorted. A shard whose log is damaged is among them.
    ///
    /// It fails with [`Io`](crate::ErrorKind::Io) if the logs cannot be listed. [`Store`] has an example.
    pub fn shard_names(&self) -> Result<Vec<String>> {
        self.names(LogKind::Shard)
    }

    /// Deletes a shard and its parts. Its name can then be used for a new one. A member leaves its group.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) while the shard has holds, readers or
    /// writers, and with [`NotFound`](crate::ErrorKind::NotFound) if there is no such shard. If it fails
    /// while it deletes the parts, [`gc`](Self::gc) deletes the rest.
    ///
    /// ```
    /// use timely_persist::{ErrorKind, Store};
    ///
    /// let store = Store::in_memory()?;
    /// let shard = store.shard::<char, u64>("letters")?;
    /// shard.hold("audit", &0)?;
    /// assert_eq!(store.delete_shard("letters").unwrap_err().kind(), ErrorKind::Conflict);
    /// shard.release_hold("audit")?;
    /// store.delete_shard("letters")?;
    /// assert_eq!(shard.upper().unwrap_err().kind(), ErrorKind::NotFound);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn delete_shard(&self, name: &str) -> Result<()> {
        self.open_core(LogKind::Shard, name)?.delete()
    }

    /// [`Shard::gc`] for every shard, and deletes what is left of deleted shards.
    ///
    /// It stops at the first shard that fails. [`Collected`] has an example.
    pub fn gc(&self, grace: Duration) -> Result<Collected> {
        let mut total = Collected::default();
        for (kind, name) in self.log_names()? {
            match self.find(kind, &name)? {
                Found::Live(core) => {
                    let collected = Shard::<(), crate::Time>::new(core)?.gc(grace)?;
                    total.replaced += collected.replaced;
                    total.orphans += collected.orphans;
                    total.leases += collected.leases;
                }
                Found::Deleted(log) => {
                    total.orphans +=
                        delete_shard_parts(&self.context.storage, &log, log.cached().id)?
                }
                Found::Nothing => {}
            }
        }
        Ok(total)
    }

    /// The shards, groups and jobs, deleted ones too, sorted by kind and name.
    pub(crate) fn log_names(&self) -> Result<Vec<(LogKind, String)>> {
        let storage = &self.context.storage;
        let mut logs = storage.retry("logs", || storage.consensus.logs())?;
        logs.sort();
        let parsed = logs.iter().filter_map(|log| LogKind::parse(log));
        Ok(parsed.map(|(kind, name)| (kind, name.to_owned())).collect())
    }

    /// The names of all that exist of one kind, sorted. Those with a damaged log are among them.
    pub(crate) fn names(&self, kind: LogKind) -> Result<Vec<String>> {
        let exists = |name: &String| matches!(self.find(kind, name), Ok(Found::Live(_)) | Err(_));
        let logs = self.log_names()?.into_iter().filter(|(own, _)| *own == kind);
        Ok(logs.map(|(_, name)| name).filter(exists).collect())
    }

    pub(crate) fn find_core(&self, kind: LogKind, name: &str) -> Result<Option<Arc<Core>>> {
        let Found::Live(core) = self.find(kind, name)? else { return Ok(None) };
        Ok(Some(core))
    }

    /// Fails with a list of those that exist, if this one does not.
    pub(crate) fn open_core(&self, kind: LogKind, name: &str) -> Result<Arc<Core>> {
        if let Some(core) = self.find_core(kind, name)? {
            return Ok(core);
        }
        let names = self.names(kind)?;
        let shown = names.iter().take(20).map(String::as_str).collect::<Vec<_>>().join(", ");
        let others = if names.is_empty() { "none".to_owned() } else { shown };
        Err(err!(NotFound, naming name, "there is no {kind} `{name}`; the store has {others}"))
    }

    /// Reads what the log has under `name`. A shard that is open in this store keeps its [`Core`].
    fn find(&self, kind: LogKind, name: &str) -> Result<Found> {
        let log_name = kind.log_name(name)?;
        let known = self.shards.lock().get(&log_name).and_then(Weak::upgrade);
        if let Some(core) = known.filter(|core| core.state().is_ok()) {
            return Ok(Found::Live(core));
        }
        let blame = |error: crate::Error| error.in_named(kind, name);
        let Some(own) = self.context.logs.open(&log_name).map_err(blame)? else {
            return Ok(Found::Nothing);
        };
        let log = ShardLog::new(name, own, &self.context.logs);
        let mut state = log.cached();
        if state.group.is_some() {
            state = log.current().map_err(blame)?;
        }
        if state.deleted {
            return Ok(Found::Deleted(log.own));
        }
        let mut shards = self.shards.lock();
        shards.retain(|_, core| core.strong_count() > 0);
        let raced =
            shards.get(&log_name).and_then(Weak::upgrade).filter(|core| core.id == state.id);
        let core = raced.unwrap_or_else(|| Core::new(&self.context, kind, name, &state, log));
        shards.insert(log_name, Arc::downgrade(&core));
        Ok(Found::Live(core))
    }

    /// Opens the shard, after creating it with this schema if there is none. Checks its key and times.
    pub(crate) fn create<D, T: ShardTime>(
        &self,
        kind: LogKind,
        name: &str,
        schema: &Schema,
        rows: Option<&RowType>,
    ) -> Result<Shard<D, T>> {
        let mut attempts = 0..CREATE_ATTEMPTS;
        let core = loop {
            let seqno = match self.find(kind, name)? {
                Found::Live(core) => break core,
                _ if attempts.next().is_none() => {
                    return Err(
                        err!(Conflict, naming name, "{kind} `{name}` was deleted as it was created"),
                    );
                }
                // The old shard's parts go first: once the log is the new one's, nothing leads to them.
                Found::Deleted(log) => {
                    delete_shard_parts(&self.context.storage, &log, log.cached().id)?;
                    let last = log.cached();
                    if !last.deleted {
                        continue;
                    }
                    last.seqno + 1
                }
                Found::Nothing => 0,
            };
            let time: TimeType = T::time_type().ok_or_else(|| {
                err!(InvalidInput, "a new {kind} needs an integer or Product time, not Time")
            })?;
            let (schema, rows) = (Arc::new(schema.anew()), rows.cloned().map(Arc::new));
            let state = State::new(Uuid::new_v4(), time, schema, rows);
            Log::create(&self.context.storage, &kind.log_name(name)?, State { seqno, ..state })?;
        };
        let stored = Arc::clone(&core.layout().schema);
        if !schema.key().is_empty() && stored.key() != schema.key() {
            let (stored, wanted) = (stored.key().join(", "), schema.key().join(", "));
            return Err(err!(
                TypeMismatch,
                naming name,
                "shard `{name}` has the key ({stored}), not ({wanted}): a key cannot change"
            ));
        }
        Shard::new(core)
    }
}
