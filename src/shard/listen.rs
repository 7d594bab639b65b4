//! Following a shard as it grows.
//!
//! A follower reads window after window: the updates from the upper that it saw last to the
//! present one. It finds them by their times, in whatever runs compaction has put them. For that,
//! its lease keeps compaction from advancing any time across the start of the next window. Each window
//! starts where the one before ended, so every update is in exactly one.
//!
//! A [`Follower`] only cuts the windows. A [`Listener`] reads them on the caller's thread, and a
//! dataflow's source shares them out among its workers.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use timely::progress::Antichain;

use super::core::Core;
use super::read::PageReader;
use super::{Lease, Pin, ReadOptions, RowFormat, Shard, State};
use crate::batch::{Scan, Share};
use crate::error::{Result, err};
use crate::time::frontier::{self, join, reaches};
use crate::time::{Frontier, ShardTime, Time};

/// Where a follower starts.
#[derive(Clone, Debug)]
pub(crate) enum Start {
    /// With the contents as of a complete time.
    AsOf(Time),
    /// With the contents as of a time, once it is complete.
    Eventually(Time),
    /// With the updates after a time.
    After(Time),
    /// With the updates at or beyond a frontier, each at its own time.
    From(Frontier),
}

impl Start {
    /// The first window's start, what times are advanced by, and the time to hold.
    fn resolve(&self, state: &State) -> Result<(Frontier, Frontier, Option<Time>)> {
        let start = state.time.start();
        match self {
            Self::AsOf(time) | Self::Eventually(time) | Self::After(time) => {
                if !matches!(self, Self::Eventually(_)) || !state.since.less_equal(time) {
                    state.check_readable(time)?;
                }
                let from =
                    if matches!(self, Self::After(_)) { state.time.after(time) } else { start };
                // With partially ordered times, moving any update could take it across the end of a
                // later window, which is not known yet. So the least time is held.
                let hold = if state.time.is_total() { time.clone() } else { state.time.minimum() };
                Ok((from, Frontier::from_elem(time.clone()), Some(hold)))
            }
            Self::From(from) => match state.time.before(from) {
                Some(hold) if !state.since.less_equal(&hold) => {
                    Err(state.unreadable(&hold, "has been compacted away"))
                }
                hold => Ok((from.clone(), Frontier::new(), hold)),
            },
        }
    }
}

/// The updates between two frontiers, and the state to find them in.
pub(crate) struct Window {
    pub pin: Pin,
    pub from: Frontier,
    pub to: Frontier,
    /// The frontier to which earlier times are moved: the time of the first contents, if any.
    pub advance: Frontier,
}

impl Window {
    /// Narrows a scan of all times to this window.
    pub fn narrow(&self, scan: Scan) -> Scan {
        Scan { from: self.from.clone(), to: self.to.clone(), advance: self.advance.clone(), ..scan }
    }
}

/// Cuts a shard's updates into consecutive [`Window`]s, under a lease that keeps those still to come.
pub(crate) struct Follower {
    core: Arc<Core>,
    lease: Arc<Lease>,
    /// All updates that are not beyond this frontier have been handed out.
    from: Frontier,
    advance: Frontier,
    until: Frontier,
    /// A time that must be complete before anything is handed out. Until then compaction may move
    /// times up to it, across the end of any earlier window.
    awaited: Option<Time>,
}

impl Follower {
    /// Takes the lease, on a state in which `start` can still be read. An empty `until` means no end.
    pub fn start(core: &Arc<Core>, start: &Start, until: Frontier) -> Result<Self> {
        let awaited = match start {
            Start::AsOf(time) | Start::Eventually(time) => Some(time.clone()),
            Start::After(_) | Start::From(_) => None,
        };
        if let Some(time) = awaited.as_ref().filter(|time| until.less_equal(time)) {
            return Err(
                core.blame(err!(Usage, "a read as of {time} must go on until a later time"))
            );
        }
        let resolved = std::cell::Cell::new(None);
        let lease = Lease::read(core, |state| {
            let (from, advance, hold) = start.resolve(state)?;
            resolved.set(Some((from, advance)));
            Ok(hold)
        })?;
        let (from, advance) = resolved.into_inner().unwrap_or_default();
        Ok(Self { core: Arc::clone(core), lease, from, advance, until, awaited })
    }

    /// Whether every update before `until`, or of a sealed shard, has been handed out.
    pub fn is_done(&self) -> bool {
        reaches(&self.from, &self.until)
    }

    /// See [`Core::poll_interval`].
    pub fn poll_interval(&self, usual: Duration) -> Duration {
        self.core.poll_interval(usual)
    }

    /// The next window, which ends at `limit` or before. `None` if there is none within `timeout`.
    pub fn next(&mut self, limit: &Frontier, timeout: Duration) -> Result<Option<Window>> {
        let started = Instant::now();
        loop {
            self.core.state()?;
            let pin = self.lease.pin()?;
            let ends = [&pin.state.upper, &self.until, limit];
            let to: Frontier = ends.into_iter().flat_map(|end| end.iter().cloned()).collect();
            let next = join(&self.from, &to);
            self.awaited.take_if(|time| !pin.state.upper.less_equal(time));
            if next != self.from && self.awaited.is_none() {
                // The pin keeps this window's runs as they are, so times may move on already.
                self.lease.advance_hold(pin.state.time.before(&next));
                let from = std::mem::replace(&mut self.from, next);
                return Ok(Some(Window { pin, from, to, advance: self.advance.clone() }));
            }
            let (revision, left) =
                (pin.state.revision(), timeout.saturating_sub(started.elapsed()));
            if left.is_zero() || self.is_done() {
                return Ok(None);
            }
            drop(pin);
            self.core.log.wait(revision, left);
        }
    }

    /// Checks that stopping now would not pass off a shard with contents as empty.
    pub fn check_started(&self) -> Result<()> {
        let state = self.core.last_seen();
        self.awaited
            .iter()
            .filter(|_| !state.runs.is_empty())
            .try_for_each(|time| state.check_readable(time))
    }

    /// The frontier of the updates that are still to come.
    pub fn frontier(&self) -> &Frontier {
        &self.from
    }
}

/// What a [`Listener`] yields. That type has an example.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event<U, T> {
    /// Updates, consolidated, in the order of their times and then of their rows.
    Updates(Vec<U>),
    /// Every update that is still to come is at or beyond this frontier.
    Progress(Antichain<T>),
}

/// A shard's changes as they commit, from this process or another.
///
/// As an iterator it waits for the next event. It ends after an error, and after the progress event
/// for a sealed shard or for [`ReadOptions::until`]. While it lives, since stays behind it.
///
/// It fails as a [`Snapshot`](crate::Snapshot) does. After [`LeaseLost`](crate::ErrorKind::LeaseLost),
/// [`Shard::listen_from`] resumes from its last progress event, if that history is still kept.
///
/// ```
/// use timely_persist::timely::progress::Antichain;
/// use timely_persist::{Description, Event, Store};
///
/// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
/// shard.append(Description::between(0, 1), [('a', 0, 1)])?;
/// let mut listener = shard.listen(&0)?;
/// shard.append(Description::between(1, 2), [('b', 1, 1)])?;
/// assert_eq!(listener.next().transpose()?, Some(Event::Updates(vec![('b', 1, 1)])));
/// assert_eq!(listener.next().transpose()?, Some(Event::Progress(Antichain::from_elem(2))));
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct Listener<D: RowFormat, T: ShardTime> {
    follower: Option<Follower>,
    options: ReadOptions<T>,
    /// Where the next window must end: a subscription's snapshot is a window of its own.
    limit: Frontier,
    reading: Option<PageReader<D::Update<T>>>,
}

impl<D: RowFormat, T: ShardTime> Listener<D, T> {
    /// The next event, or `None` if there is none within `timeout` or the listener has ended.
    ///
    /// ```
    /// use std::time::Duration;
    /// use timely_persist::{Description, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 1), [])?;
    /// let mut listener = shard.listen(&0)?;
    /// assert_eq!(listener.next_timeout(Duration::from_millis(1))?, None);
    /// assert!(!listener.has_ended());
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Event<D::Update<T>, T>>> {
        let event = self.step(timeout);
        if event.is_err()
            || (self.reading.is_none() && self.follower.as_ref().is_some_and(Follower::is_done))
        {
            (self.follower, self.reading) = (None, None);
        }
        event
    }

    /// Whether no more events will come.
    pub fn has_ended(&self) -> bool {
        self.follower.is_none()
    }

    fn step(&mut self, timeout: Duration) -> Result<Option<Event<D::Update<T>, T>>> {
        let Some(follower) = &mut self.follower else { return Ok(None) };
        let reading = match &mut self.reading {
            Some(reading) => reading,
            idle => {
                let Some(window) = follower.next(&self.limit, timeout)? else { return Ok(None) };
                self.limit.clear();
                let core = Arc::clone(&follower.core);
                let read = || {
                    let (scan, decoder) = self.options.scan_as::<D>(&core, &window.pin.state)?;
                    let mut scan = window.narrow(scan);
                    scan.layout = scan.layout.by_time();
                    let share = Share::join(core.buffer_options(&self.options.buffer));
                    Ok((
                        decoder,
                        scan.counted(window.pin.state.runs.iter().map(|run| &**run), share)?,
                    ))
                };
                let (decoder, pages) = read().map_err(|error| window.pin.lease.explain(error))?;
                idle.insert(PageReader { core, pages, decoder, pin: Some(window.pin) })
            }
        };
        if let Some(updates) = reading.next()? {
            return Ok(Some(Event::Updates(updates)));
        }
        self.reading = None;
        Ok(Some(Event::Progress(frontier::typed(follower.frontier()))))
    }
}

impl<D: RowFormat, T: ShardTime> Iterator for Listener<D, T> {
    type Item = Result<Event<D::Update<T>, T>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_timeout(Duration::MAX).transpose()
    }
}

impl<D: RowFormat, T: ShardTime> fmt::Debug for Listener<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener")
            .field("frontier", &self.follower.as_ref().map(Follower::frontier))
            .finish()
    }
}

impl<D: RowFormat, T: ShardTime> Shard<D, T> {
    /// The changes after `as_of`: what follows on [`snapshot`](Self::snapshot) of the same time.
    ///
    /// A time that is not complete, or is before since, is [`Unreadable`](crate::ErrorKind::Unreadable).
    /// [`Listener`] has an example.
    pub fn listen(&self, as_of: &T) -> Result<Listener<D, T>> {
        self.listen_with(as_of, &ReadOptions::default())
    }

    /// [`listen`](Self::listen), for some columns, keys or times.
    pub fn listen_with(&self, as_of: &T, options: &ReadOptions<T>) -> Result<Listener<D, T>> {
        self.follow(&Start::After(self.core.layout().time.erase(as_of)?), options)
    }

    /// The changes at or beyond `frontier`, which need not be complete. It resumes a listener from
    /// its last progress event, if a [hold](Self::hold) has kept since before that frontier.
    ///
    /// If since has passed the time before the frontier, it fails with
    /// [`Unreadable`](crate::ErrorKind::Unreadable).
    ///
    /// ```
    /// use timely_persist::timely::progress::Antichain;
    /// use timely_persist::{Description, Event, ReadOptions, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 3), [('a', 0, 1), ('b', 1, 1), ('c', 2, 1)])?;
    /// let listener = shard.listen_from(&Antichain::from_elem(1), &ReadOptions::default().until(2))?;
    /// assert_eq!(
    ///     listener.collect::<Result<Vec<_>, _>>()?,
    ///     [Event::Updates(vec![('b', 1, 1)]), Event::Progress(Antichain::from_elem(2))]
    /// );
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn listen_from(
        &self,
        frontier: &Antichain<T>,
        options: &ReadOptions<T>,
    ) -> Result<Listener<D, T>> {
        self.follow(&Start::From(self.core.layout().time.erase_frontier(frontier)?), options)
    }

    /// The contents as of `as_of`, as updates at that time, and then the changes.
    ///
    /// It fails as [`listen`](Self::listen) does.
    ///
    /// ```
    /// use timely_persist::{Description, Event, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// shard.append(Description::between(0, 2), [('a', 0, 1), ('b', 1, 1)])?;
    /// let first = shard.subscribe(&1)?.next().transpose()?;
    /// assert_eq!(first, Some(Event::Updates(vec![('a', 1, 1), ('b', 1, 1)])));
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn subscribe(&self, as_of: &T) -> Result<Listener<D, T>> {
        self.subscribe_with(as_of, &ReadOptions::default())
    }

    /// [`subscribe`](Self::subscribe), for some columns, keys or times.
    ///
    /// Options that end at or before `as_of` are [`InvalidInput`](crate::ErrorKind::InvalidInput).
    pub fn subscribe_with(&self, as_of: &T, options: &ReadOptions<T>) -> Result<Listener<D, T>> {
        self.follow(&Start::AsOf(self.core.layout().time.erase(as_of)?), options)
    }

    fn follow(&self, start: &Start, options: &ReadOptions<T>) -> Result<Listener<D, T>> {
        let state = self.core.state()?;
        let options = options.through(self);
        let check = options.scan_as::<D>(&self.core, &state);
        check.map(drop).map_err(|error| self.core.blame(error))?;
        let limit = match start {
            Start::AsOf(time) => state.time.after(time),
            _ => Frontier::new(),
        };
        let follower =
            Some(Follower::start(&self.core, start, state.time.erase_frontier(&options.until)?)?);
        Ok(Listener { follower, options, limit, reading: None })
    }
}
