//! Keeps this process's leases alive, and lets go of what their holders no longer need.
//!
//! A holder changes only its [`LeaseNeeds`], in memory, so that moving on costs it no commit. One
//! thread for each store copies the needs into the log when that frees something, or when a quarter of
//! the lease's duration has passed. Needs only ever shrink, so terms that lag behind them keep too
//! much, and never too little.
//!
//! A renewal is decided on a state that has the lease. So it cannot bring back one that has ended.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use uuid::Uuid;

use super::home::ShardLog;
use super::log::Attempt;
use super::state::{Change, Garbage, LeaseTerms, State};
use crate::error::Result;
use crate::threads::spawn;
use crate::time::{Time, frontier};

/// The longest pause between two looks at the leases.
const TICK: Duration = Duration::from_secs(1);

/// What a lease's holder needs now. The terms in the state follow at the next renewal.
pub(super) struct LeaseNeeds {
    /// The time that since and compaction must stay behind.
    pub hold: Option<Time>,
    /// The revisions whose states are being read.
    pub pins: Vec<u64>,
}

/// A lease of this process, as its holder and the [`Renewer`] share it.
pub(super) struct HeldLease {
    pub id: Uuid,
    pub shard: Uuid,
    pub log: Arc<ShardLog>,
    pub needs: Mutex<LeaseNeeds>,
}

impl HeldLease {
    /// Renews the lease if it is getting old, or holds back more than it needs to.
    fn renew_if_due(&self) -> Result<()> {
        let now = self.log.storage().now();
        let renewal = |state: &State| {
            let (old, needs) = (state.leases.get(&self.id)?, self.needs.lock());
            let pin = old
                .pin
                .map(|old| needs.pins.iter().copied().fold(state.revision(), u64::min).max(old));
            let frees_parts =
                |garbage: &Garbage| (old.pin < Some(garbage.seqno)) && Some(garbage.seqno) <= pin;
            let frees_times =
                needs.hold != old.hold && !frontier::reaches(&state.since, &state.wanted_since);
            let due = now.abs_diff(old.renewed) >= old.duration / 4
                || frees_times
                || state.garbage.iter().any(frees_parts);
            let claim = LeaseTerms { renewed: now, pin, hold: needs.hold.clone(), ..old.clone() };
            due.then_some(Change::Lease { id: self.id, claim })
        };
        if renewal(&self.log.cached()).is_some() {
            self.log.commit(&mut Attempt::new(), |state| Ok(renewal(state)))?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct LeaseList {
    leases: Vec<Weak<HeldLease>>,
    thread_runs: bool,
}

/// Renews a store's leases, on a thread that runs while there are any.
#[derive(Clone, Default)]
pub(super) struct Renewer(Arc<Mutex<LeaseList>>);

impl Renewer {
    /// Adds a lease of this `duration`. Without `background`, only [`renew`](Self::renew) renews it.
    pub fn add(&self, lease: &Arc<HeldLease>, duration: Duration, background: bool) -> Result<()> {
        let mut list = self.0.lock();
        list.leases.retain(|lease| lease.strong_count() > 0);
        list.leases.push(Arc::downgrade(lease));
        if background && !list.thread_runs {
            let (renewer, tick) = (self.clone(), (duration / 8).clamp(TICK / 100, TICK));
            spawn("persist-leases", move || renewer.run(tick))?;
            list.thread_runs = true;
        }
        Ok(())
    }

    fn run(&self, tick: Duration) {
        loop {
            std::thread::sleep(tick);
            self.renew(|_| true);
            let mut list = self.0.lock();
            list.leases.retain(|lease| lease.strong_count() > 0);
            if list.leases.is_empty() {
                list.thread_runs = false;
                return;
            }
        }
    }

    /// Renews the leases that are due on the shards whose ids `on` accepts. Gives the ids of all this
    /// process's leases on them. A renewal that fails is left for the next call.
    pub fn renew(&self, on: impl Fn(Uuid) -> bool) -> Vec<Uuid> {
        let leases = self.0.lock().leases.clone();
        let renew = |lease: Arc<HeldLease>| {
            if let Err(error) = lease.renew_if_due() {
                tracing::debug!(%error, "could not renew a lease");
            }
            lease.id
        };
        leases.iter().filter_map(Weak::upgrade).filter(|lease| on(lease.shard)).map(renew).collect()
    }
}
