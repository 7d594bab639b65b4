//! Copies of a store into a new folder. The original's calls to storage are struck, and the copy's to disk.

use timely_persist::{ErrorKind, SinkStats, Store};

use crate::path::{Output, Path};
use crate::support::append_part;
use crate::sweep::sweep;
use crate::view::{self, Seen, consolidate};
use crate::world::World;

/// The rows of the copy, unless it does not open.
fn seen(world: &World, round: usize) -> Seen {
    let copy = Store::builder().read_only(true).open(world.path(&format!("copy-{round}")));
    let Ok(copy) = copy else { return Seen::default() };
    let shard = copy.open_shard::<u64>("s").unwrap();
    assert!(shard.verify().unwrap().damage.is_empty());
    let batches = shard.snapshot(&shard.latest().unwrap().unwrap()).unwrap().map(Result::unwrap);
    let rows = consolidate(batches.flat_map(|batch| view::lines(batch.rows())).map(|row| (row, 1)));
    Seen { rows, progress: shard.upper().unwrap()[0].into() }
}

#[test]
fn into_a_folder() {
    sweep(|world| {
        let newest = || Some(seen(world, 1)).filter(|seen| !seen.rows.is_empty());
        let copy = move || newest().unwrap_or_else(|| seen(world, 0));
        Path::new(|run| {
            let builder = Store::builder().retry_for(run.patience).copy_of(run.store);
            match builder.open(world.path(&format!("copy-{}", run.round))) {
                // The run before has failed after its last record.
                Err(error) if error.kind() == ErrorKind::Conflict => Ok(SinkStats::default()),
                copied => copied.map(|_| SinkStats::default()),
            }
        })
        .set_up(|round| {
            let shard = world.healthy().shard("s").unwrap();
            (0..2).for_each(|half| {
                append_part(&shard, 2 * round as u64 + half, [round as u64 * 2 + half])
            });
        })
        .output(Output::new(copy, |_| view::shard(world, "s").rows))
        .reaches(&["Get", "CompareAndSet", "pwrite", "fsync"])
    });
}
