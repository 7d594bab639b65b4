//! [`ChangeCapture`]: what to capture, and the calls that do it, session after session.

use std::time::Duration;

use super::database::Database;
use super::halt::Halt;
use super::handle::{CaptureHandle, CaptureProgress};
use super::publication::Publication;
use super::registry::{self, Registration};
use super::session::{self, RunState};
use super::settings::Settings;
use super::slot::Slot;
use crate::batch::BufferOptions;
use crate::commit::SinkStats;
use crate::error::{ErrorKind, Hint, Result, err};
use crate::shard::Store;
use crate::storage::Backoff;
use crate::storage::postgres::Server;

/// How long a server is tried that has never answered, since its address may be mistyped.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// How long a lost server is tried by default: by a run that is to end, and by one that follows.
const PATIENCE: Duration = Duration::from_secs(60);
const FOLLOWING_PATIENCE: Duration = Duration::from_secs(3600);

/// The failures after which a new session may succeed. A process loses its leases when it is suspended.
const RETRIED: &[ErrorKind] = &[ErrorKind::Transient, ErrorKind::LeaseLost];

/// Captures every change to some tables of PostgreSQL, into a shard for each.
///
/// The first run copies the tables, and later ones read the server's log from where the last one stopped. The
/// shards commit as one, and each of their times is the tables' contents between two transactions. A run may
/// be killed at any moment. The server needs `wal_level = logical`, and the role `REPLICATION`.
///
/// The capture makes a publication and a replication slot. **The slot keeps the server's log until it is
/// read,** so call [`drop_slot`](Self::drop_slot) when the capture is no longer wanted.
///
/// ```no_run
/// use timely_persist::Store;
/// use timely_persist::ingest::ChangeCapture;
///
/// let store = Store::open("data")?;
/// let capture = ChangeCapture::new("postgres://app@db.example/shop")?.table("orders").table("sales.items");
/// let stats = capture.run(&store)?;
/// println!("{} updates, up to {:?}", stats.updates, capture.handle().progress().position);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// The shards stay right as of their last commit, and each message says what to do.
///
/// - [`NotFound`](ErrorKind::NotFound): there is no such table.
/// - [`InvalidInput`](ErrorKind::InvalidInput): a table or the publication does not suit, or a table of an
///   earlier run is left out.
/// - [`External`](ErrorKind::External): the server's settings or the role's privileges do not suffice.
/// - [`Conflict`](ErrorKind::Conflict): another capture is running, or the slot is lost, advanced or another's.
/// - [`TypeMismatch`](ErrorKind::TypeMismatch): a shard is another source's, or cannot follow its table.
/// - [`Transient`](ErrorKind::Transient): the server stayed out of reach.
#[derive(Clone, Debug)]
#[must_use]
pub struct ChangeCapture(Settings);

impl ChangeCapture {
    /// A capture from the database at `postgres://…`, which is completed as libpq would. Nothing is opened
    /// yet, so this fails only for a bad URL.
    pub fn new(url: &str) -> Result<Self> {
        if !Server::is_url(url) {
            return Err(err!(
                Usage,
                "changes are captured from postgres://USER@HOST:PORT/DATABASE"
            ));
        }
        Ok(Self(Settings {
            server: Server::parse(url)?.primary(),
            tables: Vec::new(),
            slot: None,
            publication: None,
            afresh: false,
            retain: None,
            buffer: BufferOptions::default(),
            retry_for: None,
            handle: CaptureHandle::default(),
        }))
    }

    /// Adds the table `name` or `schema.name`, without quotes. Its shard has the same name. A table that
    /// earlier runs did not have is copied, and joins the others.
    pub fn table(mut self, name: impl Into<String>) -> Self {
        self.0.tables.push(name.into());
        self
    }

    /// Names the replication slot, which the capture makes. By default it is `tpersist_` and random digits.
    pub fn slot(self, name: impl Into<String>) -> Self {
        Self(Settings { slot: Some(name.into()), ..self.0 })
    }

    /// Names the publication, by default after the slot. One that exists is used and never changed.
    pub fn publication(self, name: impl Into<String>) -> Self {
        Self(Settings { publication: Some(name.into()), ..self.0 })
    }

    /// Has each run start by copying all tables again, with a new slot. The shards get only the difference,
    /// in one commit. A run that fails before that commit must be repeated with this setting.
    pub fn afresh(self, afresh: bool) -> Self {
        Self(Settings { afresh, ..self.0 })
    }

    /// Keeps only the history of about the last `times` commits. By default all is kept.
    pub fn retain(self, times: u64) -> Self {
        Self(Settings { retain: Some(times), ..self.0 })
    }

    /// The memory budget, and where rows spill.
    pub fn buffer_options(self, buffer: BufferOptions) -> Self {
        Self(Settings { buffer, ..self.0 })
    }

    /// How long a lost server is tried again: by default a minute, or an hour when following.
    pub fn retry_for(self, patience: Duration) -> Self {
        Self(Settings { retry_for: Some(patience), ..self.0 })
    }

    /// What watches and stops this capture and its clones.
    pub fn handle(&self) -> CaptureHandle {
        self.0.handle.clone()
    }

    /// Checks that a first run could capture the tables, and changes nothing. Call it before creating a store,
    /// so that a mistake leaves nothing behind.
    pub fn check(&self) -> Result<()> {
        self.0.check_names()?;
        self.with_database(|database| {
            let tables = database.find_tables()?;
            let name = self.0.publication.as_ref().or(self.0.slot.as_ref());
            let publication =
                Publication { database, name: name.map_or("tpersist", |own| own).into() };
            match name.is_some() && publication.exists()? {
                true => publication.check(&tables),
                false => publication.check_rights(&tables),
            }
        })
    }

    /// Captures all that was committed before the call, and gives what that added to the shards. If it is
    /// [stopped](CaptureHandle::stop) before, it fails with [`Aborted`](ErrorKind::Aborted).
    pub fn run(&self, store: &Store) -> Result<SinkStats> {
        self.capture(store, false)
    }

    /// Captures changes as they are committed, until it is [stopped](CaptureHandle::stop).
    pub fn follow(&self, store: &Store) -> Result<SinkStats> {
        self.capture(store, true)
    }

    fn capture(&self, store: &Store, follows: bool) -> Result<SinkStats> {
        let settings = &self.0;
        settings.check_names()?;
        let patience =
            settings.retry_for.unwrap_or(if follows { FOLLOWING_PATIENCE } else { PATIENCE });
        *settings.handle.progress.lock() = CaptureProgress::default();
        let mut run = RunState { follows, afresh: settings.afresh, ..RunState::default() };
        let (mut first, mut later) = (self.first_backoff(), None);
        while !settings.handle.is_stopped() {
            let commits = settings.handle.progress().stats.commits;
            let outcome = session::run(settings, store, &mut run);
            // Only progress renews the patience, or a failure that comes back would be tried for ever.
            if settings.handle.progress().stats.commits > commits {
                later = None;
            }
            let error = match outcome {
                Ok(()) => return Ok(settings.handle.progress().stats),
                Err(Halt::Stale { table, why }) => {
                    run.stale.insert(table, why);
                    continue;
                }
                Err(Halt::Renew) => continue,
                Err(Halt::Failed(error))
                    if error.kind() == ErrorKind::Aborted && settings.handle.is_stopped() =>
                {
                    break;
                }
                Err(Halt::Failed(error)) => error,
            };
            let is_news = run.has_connected && later.is_none();
            let backoff = match run.has_connected {
                true => later.get_or_insert_with(|| Backoff::new(RETRIED, patience)),
                false => &mut first,
            };
            let pause = backoff.after(error.clone())?;
            if is_news {
                tracing::warn!("trying again: {error}");
            }
            std::thread::sleep(pause);
        }
        if follows {
            Ok(settings.handle.progress().stats)
        } else {
            Err(err!(Aborted, "the capture was stopped"))
        }
    }

    /// Removes the slot and the publication that this capture has made, and gives the slot's name. The shards
    /// stay, and can be captured again [`afresh`](Self::afresh).
    ///
    /// The capture is the one with this slot or these tables, or else the store's only one of this database.
    /// If there is none it fails with [`NotFound`](ErrorKind::NotFound), and while it runs with
    /// [`Conflict`](ErrorKind::Conflict). After any other failure, repeat the call.
    pub fn drop_slot(&self, store: &Store) -> Result<String> {
        self.0.check_names()?;
        self.with_database(|database| {
            database.lock(&self.registration(store, database)?.slot, ErrorKind::Conflict)?;
            let registration = self.registration(store, database)?;
            let slot = Slot { database, name: registration.slot.clone() };
            if registration.owns_slot && slot.idle_status()?.is_some_and(|own| own.is_suitable) {
                slot.remove()?;
            }
            if let Some(name) =
                registration.publication.clone().filter(|_| registration.owns_publication)
            {
                Publication { database, name }.remove()?;
            }
            registration.forget(store).map(|()| slot.name)
        })
    }

    fn registration(&self, store: &Store, database: &Database<'_>) -> Result<Registration> {
        let (mut all, Settings { server, slot, tables, .. }) = (registry::read(store)?, &self.0);
        all.retain(|own| own.origin == database.origin);
        let found = match (&all[..], slot, &tables[..]) {
            ([only], None, []) => Some(only),
            (_, None, _) => {
                all.iter().find(|own| own.tables.iter().any(|name| tables.contains(name)))
            }
            (_, Some(slot), _) => all.iter().find(|own| own.slot == *slot),
        };
        let slots: Vec<_> = all.iter().map(|own| format!("`{}`", own.slot)).collect();
        found.cloned().ok_or_else(|| match slots.is_empty() {
            true => err!(NotFound, "the store has made no slot in {server}"),
            false => err!(
                NotFound,
                [slot = Hint::Slot],
                "name one of the store's slots in {server} with {slot}: {}",
                slots.join(", ")
            ),
        })
    }

    fn first_backoff(&self) -> Backoff {
        Backoff::transient(self.0.retry_for.map_or(FIRST_PATIENCE, |own| own.min(FIRST_PATIENCE)))
    }

    fn with_database<R>(&self, work: impl Fn(&Database<'_>) -> Result<R>) -> Result<R> {
        let mut backoff = self.first_backoff();
        loop {
            match Database::connect(&self.0).and_then(|(database, _)| work(&database)) {
                Err(error) => std::thread::sleep(backoff.after(error)?),
                done => return done,
            }
        }
    }
}
