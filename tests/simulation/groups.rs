//! A group whose members leave and join again, while writers race to append to it.
//!
//! Every append gives the same updates to the shard and to its twin, so the two must agree at every time. A guest
//! is a member only now and then, and is written alone in between.

use fastrand::Rng;
use timely_persist::{Appended, Description, Error, ErrorKind, Group, Result, Shard, Store};

use crate::actors::{SHARD, readable_time, write};
use crate::checker::{Outcome, Read, first_column};
use crate::world::{Process, World};

pub const TWIN: &str = "t";
const GUEST: &str = "guest";

type Members = Vec<Shard<u64, u64>>;

/// Opens the group, and has the shard and its twin join it.
pub fn gather(store: &Store) -> Result<(Group<u64>, Members)> {
    let (group, shards) = (store.group("g")?, vec![store.shard(SHARD)?, store.shard(TWIN)?]);
    shards.iter().try_for_each(|shard| group.add(shard))?;
    Ok((group, shards))
}

/// Whether an append to the group was refused because one of its shards is no member.
pub fn has_left(error: &Error) -> bool {
    error.kind() == ErrorKind::InvalidInput && error.to_string().contains("is not in group")
}

/// A removal by a process that has died may arrive late, so the shard may have left already.
fn remove(process: &Process, group: &Group<u64>, name: &str) -> Result<()> {
    match group.remove(name) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.map(|()| process.world.count("member left", 1)),
    }
}

pub fn mover(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    for _ in 0..2 {
        let (group, shards) = gather(store)?;
        let shard = &shards[random.usize(..2)];
        remove(process, &group, shard.name())?;
        if random.bool() {
            shard.compact()?;
        }
    }
    Ok(())
}

pub fn guest(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let (group, shard) = (store.group::<u64>("g")?, store.shard::<u64, u64>(GUEST)?);
    for _ in 0..2 {
        remove(process, &group, GUEST)?;
        // It stays behind the group, whose upper then moves only by the writers' appends.
        let time = shard.upper()?[0];
        if time < group.upper()?[0] {
            let (times, row) = (Description::between(time, time + 1), random.u64(..));
            let batch = write(&shard, &times, &[(row, time, 1)], random)?;
            let appended = shard.compare_and_append(&[&batch], &times);
            let outcome = match &appended {
                Ok(Appended::Committed) => Outcome::Committed,
                Err(error) if error.kind() == ErrorKind::Indeterminate => Outcome::Unknown,
                _ => Outcome::Failed,
            };
            process.world.count("append between stays", u64::from(outcome == Outcome::Committed));
            process.world.history.lock().guest_rows.push((row, outcome));
            match appended {
                // The request to join of a process that has died has arrived.
                Err(error) if error.to_string().contains("only together") => {}
                appended => appended.map(drop)?,
            }
        }
        group.add(&shard)?;
    }
    Ok(())
}

/// A time that is complete in one member must be so in the other, with the same contents.
pub fn comparer(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let mut shards = [SHARD, TWIN].map(|name| store.shard::<u64, u64>(name).map(|own| own.arrow()));
    random.shuffle(&mut shards);
    let [first, second] = shards;
    let (first, second) = (first?, second?);
    for _ in 0..3 {
        let Some(as_of) = readable_time(&first, random)? else { continue };
        let (earlier, later) = (first.upper()?[0], second.upper()?[0]);
        assert!(earlier <= later || process.is_stale(), "a member is behind the other");
        let rows = first_column(&first, as_of)?;
        assert_eq!(rows, first_column(&second, as_of)?, "the members as of {as_of}");
        process.world.history.lock().reads.push(Read { as_of, rows });
        process.world.count("members compared", 1);
    }
    Ok(())
}

/// Adds the twin's contents at every time to the reads, and checks the guest's.
pub fn check(world: &World, store: &Store) {
    let (group, shards) = gather(store).unwrap();
    let (twin, upper) = (shards[1].arrow(), group.upper().unwrap());
    assert!(shards.iter().all(|shard| shard.upper().unwrap() == upper));
    let mut history = world.history.lock();
    for as_of in twin.since().unwrap()[0]..upper[0] {
        history.reads.push(Read { as_of, rows: first_column(&twin, as_of).unwrap() });
    }

    let guest = store.shard::<u64, u64>(GUEST).unwrap().arrow();
    let rows =
        guest.latest().unwrap().map_or_else(Vec::new, |at| first_column(&guest, at).unwrap());
    for (row, outcome) in history.guest_rows.iter().filter(|own| own.1 != Outcome::Unknown) {
        assert_eq!(rows.contains(&(*row, 1)), *outcome == Outcome::Committed, "the guest's {row}");
    }
    assert!(rows.iter().all(|(_, count)| *count == 1), "the guest has {rows:?}");
}
