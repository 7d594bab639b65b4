//! Leases: what keeps a live reader's or writer's parts and times from being cleaned up.
//!
//! A lease is an entry in the state. Once it is gone it never comes back, so "the lease is still
//! there" proves that it has been there all along, whatever any clock says.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use differential_dataflow::lattice::Lattice;
use parking_lot::Mutex;
use uuid::Uuid;

use super::core::Core;
use super::state::{Change, Claim, State, part_key};
use crate::batch::PartStore;
use crate::error::{Error, ErrorKind, Result, err};
use crate::threads::spawn;
use crate::time::{Time, frontier};

/// How often the renewer looks for leases that are due, at most.
const TICK: Duration = Duration::from_secs(1);

/// What a lease's holder needs now. The claim in the state follows at the next renewal.
#[derive(Default)]
struct Needs {
    hold: Option<Time>,
    /// The records whose states are being read.
    pins: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Reader,
    Writer,
}

struct Entry {
    core: Arc<Core>,
    id: Uuid,
    needs: Mutex<Needs>,
}

impl Entry {
    /// Renews the lease if it is getting old, or holds back more than it needs to.
    fn renew_if_due(&self) -> Result<()> {
        let now = self.core.storage().now();
        let renewal = |state: &State| {
            let (old, needs) = (state.leases.get(&self.id)?, self.needs.lock());
            let pin =
                old.pin.map(|old| needs.pins.iter().copied().fold(state.seqno, u64::min).max(old));
            let frees_parts = |garbage: &super::state::Garbage| {
                (old.pin < Some(garbage.seqno)) && Some(garbage.seqno) <= pin
            };
            let frees_times =
                needs.hold != old.hold && !frontier::reaches(&state.since, &state.wanted_since);
            let due = now.abs_diff(old.renewed) >= old.duration / 4
                || frees_times
                || state.garbage.iter().any(frees_parts);
            let claim = Claim { renewed: now, pin, hold: needs.hold.clone(), ..old.clone() };
            due.then_some(Change::Lease { id: self.id, claim })
        };
        if renewal(&self.core.log.cached()).is_some() {
            self.core.change(|state| Ok(renewal(state)))?;
        }
        Ok(())
    }
}

/// A lease on a shard, released when it is dropped.
pub(crate) struct Lease(Arc<Entry>);

impl Lease {
    /// Takes a reader's lease, which pins the present parts and holds the time that `hold` picks.
    pub fn read(
        core: &Arc<Core>,
        hold: impl Fn(&State) -> Result<Option<Time>>,
    ) -> Result<Arc<Self>> {
        Self::take(core, Role::Reader, hold)
    }

    fn take(
        core: &Arc<Core>,
        role: Role,
        hold: impl Fn(&State) -> Result<Option<Time>>,
    ) -> Result<Arc<Self>> {
        let context = &core.context;
        let (id, owner) =
            (Uuid::new_v4(), context.presence.as_ref().and_then(|presence| presence.own()));
        let duration = context.lease.as_millis().try_into().unwrap_or(u64::MAX);
        let state = core.change(|state| {
            let (renewed, writes) = (core.storage().now(), role == Role::Writer);
            let pin = (!writes).then_some(state.seqno);
            Ok(Some(Change::Lease {
                id,
                claim: Claim { renewed, duration, owner, writes, pin, hold: hold(state)? },
            }))
        })?;
        let needs = Needs {
            hold: state.leases.get(&id).and_then(|claim| claim.hold.clone()),
            pins: Vec::new(),
        };
        let lease = Arc::new(Self(Arc::new(Entry {
            core: Arc::clone(core),
            id,
            needs: Mutex::new(needs),
        })));
        context.renewer.add(&lease.0)?;
        Ok(lease)
    }

    /// The newest state that has been seen, whose parts stay until the pin is dropped.
    pub fn pin(self: &Arc<Self>) -> Result<Pin> {
        // Under the lock, so that a renewal either sees this pin or started from an older state.
        let mut needs = self.0.needs.lock();
        let state = self.0.core.log.cached();
        needs.pins.push(state.seqno);
        drop(needs);
        let pin = Pin { lease: Arc::clone(self), state };
        if pin.state.leases.contains_key(&self.0.id) { Ok(pin) } else { Err(self.lost()) }
    }

    /// Lets since advance to `time`.
    pub fn advance_hold(&self, time: Option<Time>) {
        let hold = &mut self.0.needs.lock().hold;
        *hold = time.zip(hold.take()).map(|(new, old)| new.join(&old));
    }

    /// Tells a read that outslept its lease from one that met damaged data.
    pub fn explain(&self, error: Error) -> Error {
        match (error.kind() == ErrorKind::Corrupt).then(|| self.0.core.log.current()) {
            Some(Ok(state)) if !state.leases.contains_key(&self.0.id) => self.lost(),
            // Without the log there is no telling.
            Some(Err(unreachable)) => self.0.core.blame(unreachable),
            // The lease stands, so a part that it pins must be there, replaced or not.
            Some(Ok(state)) if state.part_keys().any(|key| error.missing_part() == Some(key)) => {
                super::blame(&self.0.core.name, error)
            }
            _ => self.0.core.blame(error),
        }
    }

    fn lost(&self) -> Error {
        let name = &self.0.core.name;
        err!(
            LeaseLost,
            "shard `{name}`: the reader was silent for longer than its lease; no data is damaged, so read again"
        )
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Entry { core, id, .. } = &*self.0;
        if let Err(error) = core
            .change(|state| Ok(state.leases.contains_key(id).then(|| Change::Release(vec![*id]))))
        {
            tracing::debug!(%error, "left a lease to expire");
        }
    }
}

/// A state whose parts can be read.
pub(crate) struct Pin {
    pub lease: Arc<Lease>,
    pub state: Arc<State>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let pins = &mut self.lease.0.needs.lock().pins;
        if let Some(index) = pins.iter().position(|seqno| *seqno == self.state.seqno) {
            pins.swap_remove(index);
        }
    }
}

/// A place for one writer's uncommitted parts. The lease that guards them is taken when the first is
/// written, and ends when all clones of the result are dropped.
pub(crate) fn stage_parts(core: &Arc<Core>) -> PartStore {
    let (storage, core) = (Arc::clone(core.storage()), Arc::clone(core));
    let (lease, written) = (Mutex::new(None::<Arc<Lease>>), AtomicU64::new(0));
    let next_key = move || {
        let writer = match &mut *lease.lock() {
            Some(lease) => lease.0.id,
            none => none.insert(Lease::take(&core, Role::Writer, |_| Ok(None))?).0.id,
        };
        Ok(part_key(core.id, writer, written.fetch_add(1, Relaxed)))
    };
    PartStore { storage, next_key: Arc::new(next_key) }
}

#[derive(Default)]
struct Held {
    entries: Vec<Weak<Entry>>,
    running: bool,
}

/// Renews a store's leases, on a thread that runs while there are any.
#[derive(Default)]
pub(super) struct Renewer(Arc<Mutex<Held>>);

impl Renewer {
    fn add(&self, entry: &Arc<Entry>) -> Result<()> {
        let context = &entry.core.context;
        let mut held = self.0.lock();
        held.entries.retain(|entry| entry.strong_count() > 0);
        held.entries.push(Arc::downgrade(entry));
        if context.background && !held.running {
            let (renewer, tick) =
                (Self(Arc::clone(&self.0)), (context.lease / 8).clamp(TICK / 100, TICK));
            spawn("persist-leases", move || renewer.run(tick))?;
            held.running = true;
        }
        Ok(())
    }

    fn run(&self, tick: Duration) {
        loop {
            std::thread::sleep(tick);
            self.renew(|_| true);
            let mut held = self.0.lock();
            held.entries.retain(|entry| entry.strong_count() > 0);
            if held.entries.is_empty() {
                held.running = false;
                return;
            }
        }
    }

    /// Brings this process's leases on some shards up to date, and names them.
    pub fn renew(&self, on: impl Fn(&Core) -> bool) -> Vec<Uuid> {
        let entries = self.0.lock().entries.clone();
        let renew = |entry: Arc<Entry>| {
            if let Err(error) = entry.renew_if_due() {
                tracing::debug!(%error, "could not renew a lease");
            }
            entry.id
        };
        entries
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|entry| on(&entry.core))
            .map(renew)
            .collect()
    }
}
