//! The scheduler, the faults and the clock.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex, MutexGuard};
use timely_persist::storage::{
    BucketConsensus, Fault, Faults, ManualClock, MemoryBlob, MemoryConsensus, Operation,
};
use timely_persist::{Result, Store, StoreBuilder};

use crate::actors::Workload;
use crate::back_ends::{OldLogs, OrderedBlob, Stale, View};
use crate::checker::History;
use crate::s3_model::S3Model;

pub type Actor = fn(&Process, &Store, &mut Rng) -> Result<()>;

/// How many times each actor starts a process.
const LIVES: usize = 3;

/// One life of an actor, with all of its threads.
pub struct Process {
    pub world: Arc<World>,
    actor: usize,
    faults: Faults,
    view: View,
}

impl Process {
    pub fn open(&self) -> Result<Store> {
        let blob = self.faults.wrap(self.world.blob.clone());
        let Some(bucket) = &self.world.bucket else {
            return self.world.builder().open_with(blob, self.faults.wrap(self.view.clone()));
        };
        let (world, seed) = (Arc::clone(&self.world), self.world.seed + self.world.now() as u64);
        let model =
            S3Model::new(bucket, &self.faults, seed, 0.04, move |what| world.count(what, 1));
        self.world.builder().open_with(blob, BucketConsensus::new(model).head_records(8))
    }

    /// Makes its next calls fail so that it cannot know what became of them.
    pub fn lose_contact(&self, random: &mut Rng) {
        let faults = [Fault::LoseReply, Fault::LoseRequest, Fault::ArriveLate(random.usize(..12))];
        self.world.schedule.lock().actors[self.actor].outage = (3, faults[random.usize(..3)]);
    }

    /// Whether it reads the log from the past. It may then be told old frontiers, and meet any error.
    pub fn is_stale(&self) -> bool {
        self.view.stale.lock().is_some()
    }
}

#[derive(Clone, Copy)]
struct ActorState {
    /// The call before which it sleeps, or `None` once it has ended.
    awake_at: Option<usize>,
    /// The number of its coming calls that fail, and how. A crash is an outage without end.
    outage: (u64, Fault),
}

struct Schedule {
    random: Rng,
    running: Option<usize>,
    actors: Vec<ActorState>,
    /// How often a call fails, a view goes stale, and the turn passes to another actor.
    fault_rate: f64,
    stale_rate: f64,
    switch_rate: f64,
    /// Before this call, nobody can write a blob or a record.
    disk_full_until: usize,
    /// What a view that goes stale sees.
    standby: OldLogs,
    /// The faults of ended processes, whose last calls may still be on their way.
    ended: Vec<Faults>,
    trace: Vec<(usize, Operation, Option<Fault>)>,
}

impl Schedule {
    fn pass_turn(&mut self) {
        let first = self.actors.iter().filter_map(|actor| actor.awake_at).min();
        let now = first.map(|first| self.trace.len().max(first));
        let ready = (0..self.actors.len())
            .filter(|actor| self.actors[*actor].awake_at.is_some_and(|at| Some(at) <= now));
        self.running = self.random.choice(ready.collect::<Vec<_>>());
    }
}

pub struct World {
    pub seed: u64,
    pub workload: Workload,
    pub blob: OrderedBlob,
    consensus: MemoryConsensus,
    /// Where the log is, in place of `consensus`.
    bucket: Option<MemoryBlob>,
    pub clock: ManualClock,
    schedule: Mutex<Schedule>,
    turns: [Condvar; 16],
    pub history: Mutex<History>,
}

impl World {
    pub fn new(seed: u64) -> Arc<Self> {
        let mut random = Rng::with_seed(seed);
        let bucket = (seed % 5 == 4).then(MemoryBlob::default);
        let mut schedule = Schedule {
            fault_rate: [0.0, 0.02, 0.1][random.usize(..3)],
            stale_rate: [0.0, 0.005, 0.03][random.usize(..3)],
            switch_rate: [0.1, 0.4, 1.0][random.usize(..3)],
            random,
            running: None,
            actors: Vec::new(),
            disk_full_until: 0,
            standby: OldLogs::default(),
            ended: Vec::new(),
            trace: Vec::new(),
        };
        if bucket.is_some() {
            // S3 has no standby.
            schedule.stale_rate = 0.0;
        }
        let (blob, consensus, clock, turns, history) = Default::default();
        Arc::new(Self {
            seed,
            workload: Workload::of(seed),
            blob,
            consensus,
            bucket,
            clock,
            schedule: Mutex::new(schedule),
            turns,
            history,
        })
    }

    fn builder(&self) -> StoreBuilder {
        let builder = Store::builder().background(false).clock(self.clock.clone());
        builder.retry_for(Duration::from_millis(30))
    }

    /// A process without faults, whose calls all come within its caller's turn.
    pub fn open(&self) -> Store {
        let (builder, blob) = (self.builder(), self.blob.clone());
        match self.bucket.clone() {
            Some(bucket) => builder.open_with(blob, BucketConsensus::new(bucket)).unwrap(),
            None => builder.open_with(blob, self.consensus.clone()).unwrap(),
        }
    }

    /// A number that grows with every call to storage, by which operations are ordered in real time.
    pub fn now(&self) -> usize {
        self.schedule.lock().trace.len()
    }

    pub fn trace(&self) -> Vec<(usize, Operation, Option<Fault>)> {
        self.schedule.lock().trace.clone()
    }

    pub fn count(&self, what: &'static str, count: u64) {
        *self.history.lock().tally.entry(what).or_default() += count;
    }

    pub fn run(self: &Arc<Self>, cast: &[Actor]) {
        {
            let mut schedule = self.schedule.lock();
            let fresh = ActorState { awake_at: Some(0), outage: (0, Fault::Refuse) };
            schedule.actors = vec![fresh; cast.len()];
            schedule.pass_turn();
        }
        std::thread::scope(|scope| {
            cast.iter()
                .enumerate()
                .for_each(|(index, actor)| _ = scope.spawn(move || self.live(index, *actor)))
        });
        self.schedule.lock().ended.drain(..).for_each(|faults| faults.heal());
    }

    fn live(self: &Arc<Self>, index: usize, actor: Actor) {
        /// Passes the turn on, after a failed assertion too.
        struct Exit<'a>(&'a World, usize);
        impl Drop for Exit<'_> {
            fn drop(&mut self) {
                let mut schedule = self.0.schedule.lock();
                schedule.actors[self.1].awake_at = None;
                schedule.pass_turn();
                schedule.running.inspect(|next| _ = self.0.turns[*next].notify_all());
                self.0.turns[self.1].notify_all();
            }
        }
        self.await_turn(&mut self.schedule.lock(), index);
        let (_exit, mut random) =
            (Exit(self, index), Rng::with_seed(self.seed * 100 + index as u64));
        for _ in 0..LIVES {
            let view = View { consensus: self.consensus.clone(), stale: Arc::default() };
            let process =
                Process { world: Arc::clone(self), actor: index, faults: Faults::default(), view };
            let (world, view) = (Arc::clone(self), process.view.clone());
            process.faults.script(move |operation, _| world.before_call(index, &view, operation));
            if let Err(error) =
                process.open().and_then(|store| actor(&process, &store, &mut random))
            {
                crate::checker::excuse(&process, &error);
            }
            let mut schedule = self.schedule.lock();
            schedule.actors[index].outage.0 = 0;
            schedule.ended.push(process.faults);
        }
    }

    /// Decides what happens to a call, and lets other actors run before it is made.
    fn before_call(&self, actor: usize, view: &View, operation: Operation) -> Option<Fault> {
        let mut schedule = self.schedule.lock();
        let is_in_turn = schedule.running == Some(actor);
        assert!(
            is_in_turn || !self.workload.is_exact(),
            "two threads of a process call storage at once"
        );
        self.await_turn(&mut schedule, actor);
        if schedule.actors[actor].awake_at.is_none() {
            // A thread has outlived its actor.
            return Some(Fault::Refuse);
        }
        self.age_views(&mut schedule, view);
        let (fault, pauses) = self.choose_fault(&mut schedule, actor, operation);
        schedule.trace.push((actor, operation, fault));
        // The store's pauses between races are random too.
        fastrand::seed(schedule.random.u64(..));
        if pauses {
            // The others go on for a while, in which all leases run out.
            let nap = schedule.random.usize(..150);
            schedule.actors[actor].awake_at = Some(schedule.trace.len() + nap);
            self.clock.advance(Duration::from_secs(2 * 3600));
            self.count("pause", 1);
        }
        if schedule.random.f64() < schedule.switch_rate || pauses {
            schedule.pass_turn();
            schedule.running.inspect(|next| _ = self.turns[*next].notify_all());
            self.await_turn(&mut schedule, actor);
        }
        fault
    }

    /// Waits until it is the actor's turn, or the actor has ended.
    fn await_turn(&self, schedule: &mut MutexGuard<'_, Schedule>, actor: usize) {
        self.turns[actor].wait_while(schedule, |schedule| {
            schedule.running != Some(actor) && schedule.actors[actor].awake_at.is_some()
        });
    }

    /// Now and then the standby catches up, a view goes stale, or a dead process's calls arrive.
    fn age_views(&self, schedule: &mut Schedule, view: &View) {
        let Schedule { random, stale_rate, standby, ended, .. } = schedule;
        if *stale_rate > 0.0 && random.u8(..50) == 0 {
            *standby = OldLogs::of(&self.consensus);
        }
        if random.f64() < *stale_rate {
            *view.stale.lock() = Some(Stale { logs: standby.clone(), writes: random.bool() });
            self.count("stale view", 1);
        }
        if !ended.is_empty() && random.u8(..20) == 0 {
            ended.swap_remove(random.usize(..ended.len())).heal();
        }
    }

    /// The fault of a call, and whether the process is paused before it.
    fn choose_fault(
        &self,
        schedule: &mut Schedule,
        actor: usize,
        operation: Operation,
    ) -> (Option<Fault>, bool) {
        let Schedule { random, fault_rate, actors, disk_full_until, trace, .. } = schedule;
        let outage = &mut actors[actor].outage;
        if outage.0 > 0 {
            outage.0 -= 1;
            return (Some(outage.1), false);
        }
        let needs_space = matches!(operation, Operation::Put | Operation::CompareAndSet);
        if needs_space && trace.len() < *disk_full_until {
            return (Some(Fault::DiskFull), false);
        }
        if random.f64() >= *fault_rate {
            return (None, false);
        }
        let late = Fault::ArriveLate(random.usize(..12));
        let any = [Fault::Refuse, Fault::LoseRequest, Fault::LoseReply, Fault::LoseReply, late];
        let any = any[random.usize(..any.len())];
        match random.u8(..20) {
            0 => {
                *outage = (u64::MAX, Fault::Refuse);
                self.count("crash", 1);
            }
            1..5 => *outage = (random.u64(2..6), any),
            5..8 => return (None, true),
            8 => {
                *disk_full_until = trace.len() + random.usize(..80);
                self.count("full disk", 1);
            }
            _ => {}
        }
        (Some(any), false)
    }
}
