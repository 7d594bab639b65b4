//! How the leader tells all workers what it has committed.
//!
//! The news travels on a broadcast channel and not as a frontier, since it carries counts, and news
//! that was sent must still arrive after a failure has stopped all frontiers. The same channel lets the
//! workers check that they have one shard.
//!
//! It also tells the leader which partially ordered times the users wait for. Inside a loop the input's
//! frontier may never name a later epoch, and the leader completes only epochs that it knows of.

use std::cell::{Cell, RefCell};

use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};
use timely::Bincode;
use timely::communication::Push;
use timely::progress::Antichain;
use timely::scheduling::Activator;
use uuid::Uuid;

use crate::commit::SinkStats;
use crate::time::{Frontier, ShardTime, Time, frontier};

/// Where the shard stands: at the start, and after each commit.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CommitReport {
    /// The shard and any members, each with the version of the schema under which the leader commits.
    pub schemas: Vec<(Uuid, u32)>,
    /// Tells the leader's open store from those of other processes.
    pub opened: Uuid,
    pub durable: Frontier,
    pub stats: SinkStats,
    /// Whether there will be no more commits.
    pub is_last: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum StatusMessage {
    /// The first worker's shard. Workers whose shards have different names may all lack a leader.
    Shard(Uuid),
    Report(CommitReport),
    /// A worker waits for this partially ordered time.
    Awaited(Time),
}

/// What one worker has heard.
pub(super) struct SinkStatus<T> {
    pub durable: RefCell<Antichain<T>>,
    pub stats: Cell<SinkStats>,
    /// The join of the partially ordered times that any worker has waited for.
    pub awaited: RefCell<Option<Time>>,
    /// The operators to schedule whenever `durable` moves.
    pub followers: RefCell<Vec<Activator>>,
    peers: RefCell<Box<dyn Push<Bincode<StatusMessage>>>>,
}

impl<T: ShardTime> SinkStatus<T> {
    pub fn new(peers: Box<dyn Push<Bincode<StatusMessage>>>) -> Self {
        let durable = RefCell::new(Antichain::from_elem(T::minimum()));
        let (stats, awaited, followers) = Default::default();
        Self { durable, stats, awaited, followers, peers: RefCell::new(peers) }
    }

    /// Sends a message to all workers, this one too.
    pub fn broadcast(&self, message: StatusMessage) {
        let mut peers = self.peers.borrow_mut();
        peers.send(message.into());
        peers.done();
    }

    pub fn note_commit(&self, report: &CommitReport) {
        self.durable.replace(frontier::typed(&report.durable));
        self.stats.set(report.stats);
        self.followers.borrow().iter().for_each(Activator::activate);
    }

    pub fn note_awaited(&self, time: &Time) {
        self.awaited.borrow_mut().get_or_insert_default().join_assign(time);
    }
}
