//! All that lasts from one run of a path to the next: a store, a disk, and perhaps a database.

use std::cell::{OnceCell, RefCell};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use timely_persist::storage::{Fault, Faults, Operation};
use timely_persist::{Arrow, Result, Shard, Store};

use crate::disk::Disk;
use crate::plan::{Call, Plan, Site, Way};
use crate::proxy::Database;
use crate::support;

pub struct World {
    pub plan: Arc<Plan>,
    pub back_ends: support::World,
    disk: Disk,
    database: OnceCell<Database>,
    healthy: OnceCell<Store>,
    /// Kept open, so that each look reads only the new records of their logs.
    shards: RefCell<Vec<Shard<Arrow, u64>>>,
}

impl World {
    pub fn new() -> Self {
        let plan = Arc::default();
        let (back_ends, database, healthy, shards) = Default::default();
        Self { disk: Disk::new(&plan), plan, back_ends, database, healthy, shards }
    }

    /// A place for a file. A run's calls to it are struck.
    pub fn path(&self, name: &str) -> PathBuf {
        self.disk.path().join(name)
    }

    /// The world's schema on the server at `port`. A run's calls to its URL are struck.
    pub fn database(&self, port: u16) -> &Database {
        self.database.get_or_init(|| Database::new(port, &self.plan))
    }

    /// The store, without faults, for setting up and observing.
    pub fn healthy(&self) -> &Store {
        self.healthy.get_or_init(|| self.back_ends.healthy())
    }

    /// The shards of the [`healthy`](Self::healthy) store.
    pub fn shards(&self) -> Vec<Shard<Arrow, u64>> {
        let shards = open_shards(self.healthy());
        self.shards.replace(shards.clone());
        shards
    }

    /// `text` without the names that differ from world to world.
    pub fn anonymous(&self, text: &str) -> String {
        let text = text.replace(self.disk.path().to_str().unwrap(), "DISK");
        match self.database.get() {
            Some(own) => text.replace(&own.address, "SERVER").replace(&own.schema, "SCHEMA"),
            None => text,
        }
    }

    /// Faults for back ends, whose calls then follow the plan. `watch` is called before each, with its key.
    pub fn faults(&self, watch: impl Fn(&str) + Send + Sync + 'static) -> Faults {
        let (faults, plan) = (Faults::default(), Arc::clone(&self.plan));
        faults.script(move |operation, key| {
            watch(key);
            let name = format!("{operation:?}");
            let reads = matches!(operation, Operation::Get | Operation::List | Operation::Scan);
            Some(match plan.decide(Call { site: Site::Storage, name, has_effect: !reads })? {
                Way::Before | Way::DeadBefore => Fault::Refuse,
                Way::After | Way::ReplyLost | Way::DeadAfter => Fault::LoseReply,
                Way::Late => Fault::ArriveLate(2),
            })
        });
        faults
    }

    /// Runs `work` as a process of its own, whose calls to storage follow the plan. `watch` is
    /// called before each of them, with its key.
    pub fn process<R>(
        &self,
        patience: Duration,
        background: bool,
        watch: impl Fn(&str) + Send + Sync + 'static,
        work: impl FnOnce(&Store) -> Result<R>,
    ) -> Result<R> {
        let faults = self.faults(watch);
        let clock = self.back_ends.clock.clone();
        let builder = Store::builder().clock(clock).background(background).retry_for(patience);
        let store = self.back_ends.try_open(builder, &faults);
        let outcome = store.and_then(|store| work(&store));
        // Late calls arrive. Threads that are still at work end with their process.
        faults.heal();
        faults.script(|_, _| Some(Fault::Refuse));
        outcome
    }
}

pub fn open_shards(store: &Store) -> Vec<Shard<Arrow, u64>> {
    store.shard_names().unwrap().iter().map(|name| store.open_shard(name).unwrap()).collect()
}
