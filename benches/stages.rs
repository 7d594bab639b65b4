//! The inner stages, each on its own in memory: `cargo bench --features files`.

use std::hint::black_box;
use std::io::Cursor;

use criterion::{Criterion, Throughput};
use timely_persist::ingest::{Files, IngestOptions};
use timely_persist::{BufferKind, BufferOptions, Description, Result, Shard, Store, timely};

const ROWS: u64 = 200_000;

type Row = (u64, String, i64);

fn rows() -> Vec<Row> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..ROWS)
        .map(|_| {
            (random.u64(..), format!("value {}", random.u32(..1_000_000)), random.i64(0..1000))
        })
        .collect()
}

/// A shard of `runs` sorted runs.
fn shard_of(rows: &[Row], runs: usize) -> Result<Shard<Row, u64>> {
    let shard = Store::builder()
        .background(false)
        .open_with(
            timely_persist::storage::MemoryBlob::default(),
            timely_persist::storage::MemoryConsensus::default(),
        )?
        .shard("s")?;
    for (time, run) in (0..).zip(rows.chunks(rows.len() / runs)) {
        shard.append(
            Description::between(time, time + 1),
            run.iter().map(|row| (row.clone(), time, 1)),
        )?;
    }
    Ok(shard)
}

fn main() -> Result<()> {
    let (mut criterion, rows) = (Criterion::default().configure_from_args(), rows());
    let mut group = criterion.benchmark_group("stages");
    group.throughput(Throughput::Elements(ROWS)).sample_size(10);

    let empty = shard_of(&rows[..1], 1)?;
    for (kind, memory) in
        [BufferKind::Arrow, BufferKind::Vec].into_iter().flat_map(|kind| [(kind, 256), (kind, 2)])
    {
        let write = || {
            let mut builder = empty.batch_with(
                Description::between(1, 2),
                &BufferOptions::default().kind(kind).memory(memory << 20),
            )?;
            rows.iter().try_for_each(|row| builder.add(row, 1, 1))?;
            builder.finish()
        };
        drop(write()?);
        group.bench_function(format!("sort and write, {kind:?} in {memory} MiB"), |bencher| {
            bencher.iter(write)
        });
    }
    for runs in [1, 16] {
        let shard = shard_of(&rows, runs)?;
        let read = || {
            shard
                .arrow()
                .snapshot(&(runs as u64 - 1))?
                .try_for_each(|batch| batch.map(|batch| drop(black_box(batch))))
        };
        read()?;
        group.bench_function(format!("read and merge {runs} runs"), |bencher| bencher.iter(read));
    }
    let shard = shard_of(&rows, 1)?;
    group.bench_function("read as Rust values", |bencher| {
        bencher.iter(|| shard.snapshot(&0).map(Iterator::count))
    });

    let csv = rows
        .iter()
        .fold("a,b,c\n".to_owned(), |csv, (a, b, c)| csv + &format!("{},{b},{c}\n", a / 2));
    let ingest = || {
        let files = Files::new([""; 0]).reader("rows", Cursor::new(csv.clone()));
        files.ingest(timely::Config::thread(), &Store::in_memory()?, "s", &IngestOptions::default())
    };
    ingest()?;
    group.bench_function("parse CSV, sort and write", |bencher| bencher.iter(ingest));
    group.finish();
    Ok(())
}
