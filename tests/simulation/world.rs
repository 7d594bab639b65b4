//! The scheduler, the faults and the clock.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use timely_persist::storage::{
    Blob, Bytes, Fault, Faults, ManualClock, MemoryBlob, MemoryConsensus, Operation,
};
use timely_persist::{Result, Store};

use crate::checker::History;

pub type Actor = fn(&World, &Store, &mut fastrand::Rng) -> Result<()>;

/// How many times each actor opens the store and acts.
const LIVES: usize = 3;

thread_local! {
    static ACTOR: Cell<Option<usize>> = const { Cell::new(None) };
    /// The number of this actor's coming calls that fail, and how. A crash is an outage without end.
    static OUTAGE: Cell<(u64, Fault)> = const { Cell::new((0, Fault::Refuse)) };
}

/// Lists blobs in the order in which they were written, since their names are random.
#[derive(Clone, Debug, Default)]
pub struct OrderedBlob(MemoryBlob, Arc<Mutex<Vec<String>>>);

impl Blob for OrderedBlob {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.1.lock().push(key.to_owned());
        self.0.put(key, value)
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.0.get(key, range)
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (mut listed, order) = (self.0.list(folder)?, self.1.lock());
        listed.sort_by_key(|(key, _)| order.iter().position(|written| written == key));
        Ok(listed)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.delete(key)
    }
}

struct Schedule {
    random: fastrand::Rng,
    running: Option<usize>,
    /// The actors that have not ended, each with the call before which it sleeps.
    awake_at: Vec<Option<usize>>,
    /// How often a call fails, and how often the turn passes to another actor.
    fault_rate: f64,
    switch_rate: f64,
    trace: Vec<(usize, Operation, Option<Fault>)>,
}

impl Schedule {
    fn pass_turn(&mut self) {
        let now = self.awake_at.iter().flatten().min().map(|first| self.trace.len().max(*first));
        let ready = (0..self.awake_at.len())
            .filter(|actor| self.awake_at[*actor].is_some_and(|at| Some(at) <= now));
        self.running = self.random.choice(ready.collect::<Vec<_>>());
    }
}

pub struct World {
    seed: u64,
    pub blob: OrderedBlob,
    consensus: MemoryConsensus,
    pub faults: Faults,
    pub clock: ManualClock,
    schedule: Mutex<Schedule>,
    turns: [Condvar; 16],
    pub history: Mutex<History>,
}

impl World {
    pub fn new(seed: u64) -> Arc<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        let (fault_rate, switch_rate) =
            ([0.0, 0.02, 0.1][random.usize(..3)], [0.1, 0.4, 1.0][random.usize(..3)]);
        let schedule = Schedule {
            random,
            running: None,
            awake_at: Vec::new(),
            fault_rate,
            switch_rate,
            trace: Vec::new(),
        };
        let (blob, consensus, faults, clock, turns, history) = Default::default();
        Arc::new(Self {
            seed,
            blob,
            consensus,
            faults,
            clock,
            schedule: Mutex::new(schedule),
            turns,
            history,
        })
    }

    pub fn open(&self) -> Result<Store> {
        let builder = Store::builder()
            .background(false)
            .clock(self.clock.clone())
            .retry_for(Duration::from_millis(30));
        builder.open_with(
            self.faults.wrap(self.blob.clone()),
            self.faults.wrap(self.consensus.clone()),
        )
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
        let world = Arc::clone(self);
        self.faults.script(move |operation, _| world.before_call(operation));
        {
            let mut schedule = self.schedule.lock();
            schedule.awake_at = vec![Some(0); cast.len()];
            schedule.pass_turn();
        }
        std::thread::scope(|scope| {
            cast.iter()
                .enumerate()
                .for_each(|(index, actor)| _ = scope.spawn(move || self.live(index, *actor)))
        });
        self.faults.heal();
    }

    fn live(&self, index: usize, actor: Actor) {
        /// Passes the turn on, after a failed assertion too.
        struct Exit<'a>(&'a World, usize);
        impl Drop for Exit<'_> {
            fn drop(&mut self) {
                let mut schedule = self.0.schedule.lock();
                schedule.awake_at[self.1] = None;
                schedule.pass_turn();
                schedule.running.inspect(|next| _ = self.0.turns[*next].notify_one());
            }
        }
        ACTOR.set(Some(index));
        fastrand::seed(self.seed);
        self.turns[index]
            .wait_while(&mut self.schedule.lock(), |schedule| schedule.running != Some(index));
        let (_exit, mut random) =
            (Exit(self, index), fastrand::Rng::with_seed(self.seed * 100 + index as u64));
        for _ in 0..LIVES {
            OUTAGE.set((0, Fault::Refuse));
            if let Err(error) = self.open().and_then(|store| actor(self, &store, &mut random)) {
                crate::checker::excuse(self, &error);
            }
        }
    }

    fn before_call(&self, operation: Operation) -> Option<Fault> {
        let actor = ACTOR.get()?;
        let mut schedule = self.schedule.lock();
        let Schedule { random, fault_rate, switch_rate, .. } = &mut *schedule;
        let (trouble, switch, late) =
            (random.f64() < *fault_rate, random.f64() < *switch_rate, random.usize(..60));
        let any = [
            Fault::Refuse,
            Fault::DiskFull,
            Fault::LoseRequest,
            Fault::LoseReply,
            Fault::LoseReply,
            Fault::ArriveLate(late),
        ];
        let (any, dice, nap) =
            (any[random.usize(..any.len())], random.u8(..20), random.usize(..150));
        let mut sleeps = false;
        let fault = match OUTAGE.get() {
            (left @ 1.., fault) => {
                OUTAGE.set((left - 1, fault));
                Some(fault)
            }
            _ if !trouble => None,
            _ => {
                match dice {
                    0 => {
                        OUTAGE.set((u64::MAX, Fault::Refuse));
                        self.count("crash", 1);
                    }
                    1..4 => OUTAGE.set((4, any)),
                    4..7 => sleeps = true,
                    _ => {}
                }
                (!sleeps).then_some(any)
            }
        };
        schedule.trace.push((actor, operation, fault));
        if sleeps {
            // The others go on for a while, in which all leases run out.
            schedule.awake_at[actor] = Some(schedule.trace.len() + nap);
            self.clock.advance(Duration::from_secs(2 * 3600));
            self.count("pause", 1);
        }
        if switch || sleeps {
            schedule.pass_turn();
            schedule.running.inspect(|next| _ = self.turns[*next].notify_one());
            self.turns[actor].wait_while(&mut schedule, |schedule| schedule.running != Some(actor));
        }
        fault
    }
}
