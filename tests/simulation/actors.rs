//! What the simulated processes do.

use std::time::Duration;

use fastrand::Rng;
use timely_persist::{
    Appended, Batch, BufferOptions, Description, ErrorKind, Event, Result, Shard, Store,
};

use crate::checker::{Call, Outcome, Read, Update, accumulate};
use crate::world::{Actor, World};

/// Writers race for the first. Replicas write the same updates to the second.
pub const RACED: &str = "raced";
pub const REPLICATED: &str = "replicated";

pub const CAST: [Actor; 8] =
    [writer, writer, replica, replica, reader, listener, compactor, cleaner];

/// What every replica writes at `time`.
pub fn replicated(time: u64) -> Vec<Update> {
    [(time, time, 1)].into_iter().chain(time.checked_sub(3).map(|old| (old, time, -1))).collect()
}

fn any_shard(store: &Store, random: &mut Rng) -> Result<(&'static str, Shard<u64, u64>)> {
    let name = if random.bool() { RACED } else { REPLICATED };
    Ok((name, store.shard(name)?))
}

fn write(
    shard: &Shard<u64, u64>,
    description: &Description<u64>,
    updates: &[Update],
    random: &mut Rng,
) -> Result<Batch<u64>> {
    let options = BufferOptions::default().inline_bytes(if random.bool() { 0 } else { 1 << 20 });
    let mut builder = shard.batch_with(description.clone(), &options)?;
    updates.iter().try_for_each(|(row, time, diff)| builder.add(row, *time, *diff))?;
    builder.finish()
}

fn writer(world: &World, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = store.shard::<u64, u64>(RACED)?;
    for _ in 0..3 {
        let start = world.now();
        let lower = shard.upper()?[0];
        let look = Call {
            start,
            end: world.now(),
            times: lower..lower,
            updates: Vec::new(),
            outcome: Outcome::Saw(lower),
        };
        world.history.lock().calls.push(look);

        let times = lower..lower + random.u64(1..3);
        // The first row marks this append as no other.
        let updates = vec![
            (random.u64(1000..), lower, 1),
            (random.u64(..4), random.u64(times.clone()), random.i64(-2..3)),
        ];
        let description = Description::between(times.start, times.end);
        let (batch, start) = (write(&shard, &description, &updates, random)?, world.now());
        let mut appended = shard.compare_and_append(&[&batch], &description);
        let in_doubt = |appended: &Result<_>| {
            appended.as_ref().is_err_and(|error| error.kind() == ErrorKind::Indeterminate)
        };
        if in_doubt(&appended) && random.bool() {
            appended = shard.compare_and_append(&[&batch], &description);
        }
        let (what, outcome) = match &appended {
            Ok(Appended::Committed) => ("committed", Outcome::Committed),
            Ok(Appended::Mismatch(upper)) => ("mismatch", Outcome::Saw(upper[0])),
            Err(_) if in_doubt(&appended) => ("in doubt", Outcome::Unknown),
            Err(_) => ("refused", Outcome::Failed),
        };
        world.count(what, 1);
        let call = Call { start, end: world.now(), times, updates, outcome };
        world.history.lock().calls.push(call);
        appended.map(drop)?;
    }
    Ok(())
}

fn replica(world: &World, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = store.shard::<u64, u64>(REPLICATED)?;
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
        let mut history = world.history.lock();
        history.replicated = history.replicated.max(lower);
    }
    Ok(())
}

fn readable_time(shard: &Shard<u64, u64>, random: &mut Rng) -> Result<Option<u64>> {
    let (since, upper) = (shard.since()?[0], shard.upper()?[0]);
    Ok((since < upper).then(|| random.u64(since..upper)))
}

fn reader(world: &World, store: &Store, random: &mut Rng) -> Result<()> {
    for _ in 0..3 {
        let (name, shard) = any_shard(store, random)?;
        if let Some(as_of) = readable_time(&shard, random)? {
            let rows = shard.snapshot(&as_of)?.collect::<Result<_>>()?;
            world.history.lock().reads.push(Read { shard: name, as_of, rows });
        }
    }
    Ok(())
}

fn listener(world: &World, store: &Store, random: &mut Rng) -> Result<()> {
    let (name, shard) = any_shard(store, random)?;
    let Some(first) =
        (0..10).find_map(|_| readable_time(&shard, random).transpose()).transpose()?
    else {
        return Ok(());
    };
    let (mut listener, mut heard) = (shard.subscribe(&first)?, Vec::new());
    for _ in 0..20 {
        match listener.next_timeout(Duration::ZERO)? {
            Some(Event::Updates(updates)) => heard.extend(updates),
            Some(Event::Progress(frontier)) => {
                let reads = (first..frontier[0]).map(|as_of| Read {
                    shard: name,
                    as_of,
                    rows: accumulate(&heard, as_of),
                });
                world.history.lock().reads.extend(reads);
            }
            None => {}
        }
    }
    Ok(())
}

fn compactor(world: &World, store: &Store, random: &mut Rng) -> Result<()> {
    for _ in 0..2 {
        let (_, shard) = any_shard(store, random)?;
        if let Some(since) = readable_time(&shard, random)?.filter(|_| random.bool()) {
            shard.downgrade_since(&since)?;
        }
        if random.u8(..4) == 0 { shard.flush() } else { shard.compact() }?;
        world.count("compaction", 1);
    }
    Ok(())
}

fn cleaner(world: &World, store: &Store, _: &mut Rng) -> Result<()> {
    (0..2).try_for_each(|_| {
        store.gc(Duration::ZERO).map(|collected| world.count("orphan", collected.orphans))
    })
}
