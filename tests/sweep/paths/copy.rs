//! Copies of a store into a bucket. The calls to both are struck.

use std::sync::atomic::Ordering::SeqCst;

use timely_persist::storage::Faults;
use timely_persist::{ErrorKind, SinkStats, Store};

use crate::path::{Output, Path};
use crate::support::{self, append_part};
use crate::sweep::sweep;
use crate::view::{self, Seen, consolidate};

/// The rows of a copy, if it opens. It must then be sound, and have no other parts.
fn seen(bucket: &support::World) -> Option<Seen> {
    let copy = bucket.try_open(Store::builder().read_only(true), &Faults::default()).ok()?;
    let shard = copy.open_shard::<u64>("s").unwrap();
    let verified = shard.verify().unwrap();
    assert!(verified.damage.is_empty() && verified.parts == bucket.parts().len() as u64);
    let batches = shard.snapshot(&shard.latest().unwrap().unwrap()).unwrap().map(Result::unwrap);
    let rows = consolidate(batches.flat_map(|batch| view::lines(batch.rows())).map(|row| (row, 1)));
    Some(Seen { rows, progress: shard.upper().unwrap()[0].into() })
}

#[test]
fn into_a_bucket() {
    sweep(|world| {
        // Each round has a bucket of its own.
        let buckets = [(); 2].map(|()| support::World::default());
        buckets.iter().for_each(|bucket| bucket.in_bucket.store(true, SeqCst));
        let observed = buckets.clone();
        let newest = move || observed.iter().rev().find_map(seen).unwrap_or_default();
        Path::new(move |run| {
            let (bucket, faults) = (&buckets[run.round], world.faults(|_| {}));
            let builder = Store::builder().clock(bucket.clock.clone()).retry_for(run.patience);
            let copied = bucket.try_open(builder.copy_of(run.store), &faults);
            faults.heal();
            match copied {
                // The run before has failed after its last record.
                Err(error) if error.kind() == ErrorKind::Conflict => Ok(SinkStats::default()),
                copied => copied.map(|_| SinkStats::default()),
            }
        })
        .set_up(|round| {
            let (shard, first) = (world.healthy().shard("s").unwrap(), 2 * round as u64);
            (first..first + 2).for_each(|time| append_part(&shard, time, [time]));
        })
        .output(Output::new(newest, |_| view::shard(world, "s").rows))
        .reaches(&["Get", "Put", "CompareAndSet"])
    });
}
