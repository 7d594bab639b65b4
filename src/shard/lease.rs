//! Leases: what keeps a live reader's or writer's parts and times from being cleaned up.
//!
//! A lease is an entry in the state. Once it is gone it never comes back, so "the lease is still
//! there" proves that it has been there all along, whatever any clock says.
//!
//! A reader's lease *pins* a record, so that the parts which are replaced after it stay, and may *hold* a
//! time, so that since stays behind it. A writer's lease gives its id to the parts that it writes, and
//! clean-up spares those. [`renewal`](super::renewal) keeps leases alive, and [`gc`](super::gc) ends those
//! of the dead. A holder whose lease was ended gets `LeaseLost`, and never a wrong answer.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use differential_dataflow::lattice::Lattice;
use parking_lot::Mutex;
use uuid::Uuid;

use super::core::Core;
use super::renewal::{HeldLease, LeaseNeeds};
use super::state::{Change, LeaseTerms, State, part_key};
use crate::batch::PartStore;
use crate::error::{Error, ErrorKind, Result, err};
use crate::time::Time;

#[derive(Clone, Copy, PartialEq)]
enum LeaseRole<'a> {
    /// With the runs that it merges, if any.
    Reader(&'a [Uuid]),
    Writer,
}

/// A lease on a shard, released when it is dropped.
pub(crate) struct Lease {
    core: Arc<Core>,
    held: Arc<HeldLease>,
}

impl Lease {
    /// Takes a reader's lease, which pins the present parts and holds the time that `hold` picks.
    pub fn read(
        core: &Arc<Core>,
        hold: impl Fn(&State) -> Result<Option<Time>>,
    ) -> Result<Arc<Self>> {
        Self::take(core, LeaseRole::Reader(&[]), hold)
    }

    /// Takes a reader's lease that tells others to leave `runs` alone. `None` if another has one of them.
    pub fn merge(core: &Arc<Core>, runs: &[Uuid]) -> Result<Option<Arc<Self>>> {
        let is_taken = Cell::new(false);
        let lease = Self::take(core, LeaseRole::Reader(runs), |state| {
            let taken = state.runs_being_merged(core.storage().now());
            is_taken.set(runs.iter().any(|run| taken.contains(run)));
            if is_taken.get() { Err(err!(Conflict, "its runs are being merged")) } else { Ok(None) }
        });
        if is_taken.get() { Ok(None) } else { lease.map(Some) }
    }

    /// Commits a new lease, and hands it to the renewer.
    fn take(
        core: &Arc<Core>,
        role: LeaseRole<'_>,
        hold: impl Fn(&State) -> Result<Option<Time>>,
    ) -> Result<Arc<Self>> {
        let context = &core.context;
        let (id, owner) =
            (Uuid::new_v4(), context.presence.as_ref().and_then(|presence| presence.own()));
        let duration = context.lease.as_millis().try_into().unwrap_or(u64::MAX);
        let state = core.change(|state| {
            let (renewed, writes) = (core.storage().now(), role == LeaseRole::Writer);
            let pin = (!writes).then_some(state.revision());
            let merges =
                if let LeaseRole::Reader(runs) = role { runs.to_vec() } else { Vec::new() };
            let claim =
                LeaseTerms { renewed, duration, owner, writes, pin, hold: hold(state)?, merges };
            Ok(Some(Change::Lease { id, claim }))
        })?;
        let hold = state.leases.get(&id).and_then(|terms| terms.hold.clone());
        let needs = Mutex::new(LeaseNeeds { hold, pins: Vec::new() });
        let held = Arc::new(HeldLease { id, shard: core.id, log: Arc::clone(&core.log), needs });
        let lease = Arc::new(Self { core: Arc::clone(core), held });
        context.renewer.add(&lease.held, context.lease, context.background)?;
        Ok(lease)
    }

    /// The newest state that has been seen, whose parts stay until the pin is dropped.
    pub fn pin(self: &Arc<Self>) -> Result<Pin> {
        // Under the lock, so that a renewal either sees this pin or started from an older state.
        let mut needs = self.held.needs.lock();
        let state = self.core.log.cached();
        needs.pins.push(state.revision());
        drop(needs);
        let pin = Pin { lease: Arc::clone(self), state };
        if pin.state.leases.contains_key(&self.held.id) { Ok(pin) } else { Err(self.lost()) }
    }

    /// Lets since advance to `time`, or anywhere with `None`. A hold never moves back, nor returns.
    pub fn advance_hold(&self, time: Option<Time>) {
        let hold = &mut self.held.needs.lock().hold;
        *hold = time.zip(hold.take()).map(|(new, old)| new.join(&old));
    }

    /// The error to report for a failed read. A missing part is damage only if this lease still stands.
    pub fn explain(&self, error: Error) -> Error {
        match (error.kind() == ErrorKind::Corrupt).then(|| self.core.log.current()) {
            Some(Ok(state)) if !state.leases.contains_key(&self.held.id) => self.lost(),
            // Without the log there is no telling.
            Some(Err(unreachable)) => self.core.blame(unreachable),
            // The lease stands, so a part that it pins must be there, replaced or not.
            Some(Ok(state)) if state.part_keys().any(|key| error.missing_part() == Some(key)) => {
                super::blame(&self.core.name, error)
            }
            _ => self.core.blame(error),
        }
    }

    fn lost(&self) -> Error {
        let name = &self.core.name;
        err!(
            LeaseLost,
            naming name,
            "shard `{name}`: the reader was silent for longer than its lease; no data is damaged, so read again"
        )
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let (core, id) = (&self.core, &self.held.id);
        if let Err(error) = core
            .change(|state| Ok(state.leases.contains_key(id).then(|| Change::Release(vec![*id]))))
        {
            tracing::debug!(%error, "left a lease to expire");
        }
    }
}

/// A state whose parts are not deleted while this lives, as long as its lease stands.
pub(crate) struct Pin {
    pub lease: Arc<Lease>,
    pub state: Arc<State>,
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        self.lease.held.needs.lock().pins.push(self.state.revision());
        Self { lease: Arc::clone(&self.lease), state: Arc::clone(&self.state) }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let pins = &mut self.lease.held.needs.lock().pins;
        if let Some(index) = pins.iter().position(|seqno| *seqno == self.state.revision()) {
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
            Some(lease) => lease.held.id,
            none => none.insert(Lease::take(&core, LeaseRole::Writer, |_| Ok(None))?).held.id,
        };
        Ok(part_key(core.id, writer, written.fetch_add(1, Relaxed)))
    };
    PartStore { storage, next_key: Arc::new(next_key) }
}
