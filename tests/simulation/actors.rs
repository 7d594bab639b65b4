//! What the simulated processes do.

use std::time::Duration;

use fastrand::Rng;
use timely_persist::{
    Appended, Arrow, Batch, BufferOptions, Description, ErrorKind, Event, Group, Result, Shard,
    Store,
};

use crate::checker::{Call, Outcome, Read, Update, accumulate, first_column, numbers};
use crate::world::{Actor, Process};
use crate::{columns, groups, jobs, upserts};

/// The shard that every world has.
pub const SHARD: &str = "s";

/// Who writes to the shard.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Workload {
    /// Writers race for each time, with updates of their own.
    Races,
    /// Replicas write the same updates.
    Replicas,
    /// A writer, while the columns change.
    Columns,
    /// Ingests upsert one stream.
    Upserts,
    /// Writers race for each time of a group, while its members leave and join again.
    Groups,
    /// A replica, and copies of a job that reads what it writes.
    Jobs,
}

impl Workload {
    pub fn of(seed: u64) -> Self {
        let all =
            [Self::Races, Self::Replicas, Self::Columns, Self::Upserts, Self::Groups, Self::Jobs];
        all[seed as usize % all.len()]
    }

    /// Whether each process makes its calls to storage in one order, so that a seed replays exactly.
    pub fn is_exact(self) -> bool {
        self != Self::Jobs
    }

    pub fn cast(self) -> Vec<Actor> {
        let own: &[Actor] = match self {
            Self::Races => &[writer, writer],
            Self::Replicas => &[replica, replica],
            Self::Columns => &[columns::writer, columns::widener],
            Self::Upserts => &[upserts::upserter, upserts::upserter],
            Self::Groups => &[writer, writer, groups::mover, groups::guest, groups::comparer],
            Self::Jobs => &[replica, jobs::runner, jobs::runner, jobs::comparer],
        };
        [own, &[reader, listener, compactor, cleaner]].concat()
    }

    /// Opens the shard, and creates it if no writer has yet.
    pub fn open(self, store: &Store) -> Result<Shard<Arrow, u64>> {
        match self {
            Self::Races | Self::Replicas | Self::Groups | Self::Jobs => {
                Ok(store.shard::<u64, u64>(SHARD)?.arrow())
            }
            Self::Columns => columns::open(store),
            Self::Upserts => Ok(upserts::open(store)?.arrow()),
        }
    }
}

/// Options that put a batch in a part, or in the log.
pub fn any_buffer(random: &mut Rng) -> BufferOptions {
    BufferOptions::default().inline_bytes(if random.bool() { 0 } else { 1 << 20 })
}

/// What every replica writes at `time`.
pub fn replicated(time: u64) -> Vec<Update> {
    [(time, time, 1)].into_iter().chain(time.checked_sub(3).map(|old| (old, time, -1))).collect()
}

pub fn write(
    shard: &Shard<u64, u64>,
    description: &Description<u64>,
    updates: &[Update],
    random: &mut Rng,
) -> Result<Batch<u64>> {
    let mut builder = shard.batch_with(description.clone(), &any_buffer(random))?;
    updates.iter().try_for_each(|(row, time, diff)| builder.add(row, *time, *diff))?;
    builder.finish()
}

/// What racing writers append to: the shard, or a group whose members all get the same updates.
struct Destination {
    shards: Vec<Shard<u64, u64>>,
    group: Option<Group<u64>>,
}

impl Destination {
    fn open(process: &Process, store: &Store) -> Result<Self> {
        Ok(match process.world.workload {
            Workload::Groups => {
                let (group, shards) = groups::gather(store)?;
                Self { shards, group: Some(group) }
            }
            _ => Self { shards: vec![store.shard(SHARD)?], group: None },
        })
    }

    fn write(
        &self,
        times: &Description<u64>,
        updates: &[Update],
        random: &mut Rng,
    ) -> Result<Vec<Batch<u64>>> {
        self.shards.iter().map(|shard| write(shard, times, updates, random)).collect()
    }

    fn append(&self, batches: &[Batch<u64>], times: &Description<u64>) -> Result<Appended<u64>> {
        let batches = Vec::from_iter(batches);
        match &self.group {
            Some(group) => group.compare_and_append(&batches, times),
            None => self.shards[0].compare_and_append(&batches, times),
        }
    }
}

/// An upper that was read through a stale view may be any that the shard has had.
fn saw(process: &Process, upper: u64) -> Outcome {
    if process.is_stale() { Outcome::Failed } else { Outcome::Saw(upper) }
}

/// Repeats an append with nothing left of the first call: another store, handle and batch. At times
/// hundreds of readers have come and gone before.
fn repeat_anew(
    process: &Process,
    description: &Description<u64>,
    updates: &[Update],
    random: &mut Rng,
) -> Result<Appended<u64>> {
    if random.u8(..100) == 0 {
        let shard = process.world.open().shard::<u64, u64>(SHARD)?;
        let upper = shard.upper()?;
        (0..270).try_for_each(|_| shard.listen_from(&upper, &Default::default()).map(drop))?;
        process.world.count("crowd of readers", 1);
    }
    let destination = Destination::open(process, &process.open()?)?;
    destination.append(&destination.write(description, updates, random)?, description)
}

fn writer(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let world = &process.world;
    let destination = Destination::open(process, store)?;
    for _ in 0..3 {
        let start = world.now();
        let lower = destination.shards[0].upper()?[0];
        let look = Call {
            start,
            end: world.now(),
            times: lower..lower,
            updates: Vec::new(),
            outcome: saw(process, lower),
        };
        world.history.lock().calls.push(look);

        let times = lower..lower + random.u64(1..3);
        // The first row marks this append as no other.
        let updates = vec![
            (random.u64(1000..), lower, 1),
            (random.u64(..4), random.u64(times.clone()), random.i64(-2..3)),
        ];
        let description = Description::between(times.start, times.end);
        let (batch, start) = (destination.write(&description, &updates, random)?, world.now());
        if random.u8(..6) == 0 {
            process.lose_contact(random);
        }
        let mut appended = destination.append(&batch, &description);
        let in_doubt = |appended: &Result<_>| {
            appended.as_ref().is_err_and(|error| error.kind() == ErrorKind::Indeterminate)
        };
        // Once in doubt, only an answer ends it. Another error is only of the repeat.
        let doubted = in_doubt(&appended);
        let mut batch = Some(batch);
        while in_doubt(&appended) && random.u8(..4) > 0 {
            batch.take_if(|_| random.bool());
            appended = match &batch {
                Some(batch) => destination.append(batch, &description),
                None => repeat_anew(process, &description, &updates, random),
            };
            let untraceable = appended.as_ref().is_err_and(|e| e.to_string().contains("too far"));
            assert!(!untraceable, "readers cost a writer its answer");
            world.count("repeat answered", u64::from(appended.is_ok()));
        }
        let (what, outcome) = match &appended {
            Ok(Appended::Committed) => ("committed", Outcome::Committed),
            Ok(Appended::Mismatch(upper)) => ("mismatch", saw(process, upper[0])),
            Err(_) if doubted => ("in doubt", Outcome::Unknown),
            Err(_) => ("refused", Outcome::Failed),
        };
        world.count(what, 1);
        world.count("group commit", u64::from(destination.group.is_some() && what == "committed"));
        let call = Call { start, end: world.now(), times, updates, outcome };
        world.history.lock().calls.push(call);
        match (&destination.group, appended) {
            (Some(group), Err(error)) if groups::has_left(&error) => {
                destination.shards.iter().try_for_each(|shard| group.add(shard))?
            }
            (_, appended) => appended.map(drop)?,
        }
    }
    Ok(())
}

fn replica(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let world = &process.world;
    let shard = store.shard::<u64, u64>(SHARD)?;
    let mut lower = shard.upper()?[0];
    for _ in 0..2 {
        let upper = lower + random.u64(1..5);
        let updates: Vec<_> = (lower..upper).flat_map(replicated).collect();
        let mut batch = write(&shard, &Description::between(lower, upper), &updates, random)?;
        lower = upper;
        while let Appended::Mismatch(actual) =
            shard.compare_and_append(&[&batch], batch.description())?
        {
            if actual[0] >= upper {
                lower = actual[0];
                break;
            }
            batch = batch.trim(&actual)?;
            world.count("trim", 1);
        }
        world.history.lock().acknowledge(lower);
    }
    Ok(())
}

/// A time that can be read, if there is one within a few looks.
pub fn readable_time(shard: &Shard<Arrow, u64>, random: &mut Rng) -> Result<Option<u64>> {
    for _ in 0..8 {
        let (since, upper) = (shard.since()?[0], shard.upper()?[0]);
        if since < upper {
            return Ok(Some(random.u64(since..upper)));
        }
    }
    Ok(None)
}

/// One of the shards that must equal the model.
fn modelled(process: &Process, store: &Store, random: &mut Rng) -> Result<Shard<Arrow, u64>> {
    match process.world.workload {
        Workload::Groups if random.bool() => Ok(store.shard::<u64, u64>(groups::TWIN)?.arrow()),
        workload => workload.open(store),
    }
}

fn reader(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = modelled(process, store, random)?;
    for _ in 0..2 {
        if let Some(as_of) = readable_time(&shard, random)? {
            let rows = first_column(&shard, as_of)?;
            process.world.history.lock().reads.push(Read { as_of, rows });
        }
    }
    Ok(())
}

fn listener(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = modelled(process, store, random)?;
    let Some(first) = readable_time(&shard, random)? else { return Ok(()) };
    let (mut listener, mut heard) = (shard.subscribe(&first)?, Vec::new());
    for _ in 0..15 {
        match listener.next_timeout(Duration::ZERO)? {
            Some(Event::Updates(batches)) => {
                for batch in batches {
                    let updates = numbers(&batch).into_iter().zip(batch.times()).zip(batch.diffs());
                    heard.extend(updates.map(|((row, time), diff)| (row, time, *diff)));
                }
            }
            Some(Event::Progress(frontier)) => {
                let read = |as_of| Read { as_of, rows: accumulate(&heard, as_of) };
                process.world.history.lock().reads.extend((first..frontier[0]).map(read));
            }
            None => {}
        }
    }
    Ok(())
}

fn compactor(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let mut shard = process.world.workload.open(store)?;
    let has_more = matches!(process.world.workload, Workload::Groups | Workload::Jobs);
    for _ in 0..if has_more { 4 } else { 2 } {
        if has_more && let Some(name) = random.choice(store.shard_names()?) {
            shard = store.open_shard(&name)?;
        }
        if let Some(since) = readable_time(&shard, random)?.filter(|_| random.bool()) {
            shard.downgrade_since(&since)?;
        }
        if random.u8(..4) == 0 { shard.flush() } else { shard.compact() }?;
        process.world.count("compaction", 1);
    }
    Ok(())
}

fn cleaner(process: &Process, store: &Store, _: &mut Rng) -> Result<()> {
    let world = &process.world;
    (0..3).try_for_each(|_| {
        store.gc(Duration::ZERO).map(|collected| world.count("orphan", collected.orphans))
    })
}
