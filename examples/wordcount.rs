//! Counts the words of some files on several workers, durably.
//!
//! ```text
//! cargo run --example wordcount -- STORE FILE...
//! ```
//!
//! Each block of lines is one timestamp, and the place in the files commits with its words. Kill the
//! program at any moment and run it again: it goes on from the last commit, and no word counts twice.
//! `WORKERS` sets the number of workers, and may differ from run to run. For a cluster, run it once
//! on each machine with `PROCESS` set to its number and `HOSTS` to all of their `HOST:PORT`s.

mod common;

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::File;
use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::path::PathBuf;

use timely_persist::differential_dataflow::input::Input;
use timely_persist::timely::worker::Worker;
use timely_persist::{Persist, PersistOptions, Shard, timely};

const LINES_PER_EPOCH: usize = 20_000;

/// How many bytes of each file have been counted.
type Offsets = BTreeMap<String, u64>;

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

fn count(worker: &mut Worker, shard: &Shard<String, u64>, files: &[PathBuf]) -> Outcome<u64> {
    let (offsets, upper) = shard.checkpoint::<Offsets>()?;
    let (mut offsets, mut time) =
        (offsets.unwrap_or_default(), *upper.as_option().ok_or("the shard is sealed")?);
    let (mut lines, sink) = worker.dataflow(|scope| {
        let (input, lines) = scope.new_collection::<String, isize>();
        let words = lines.flat_map(|line| {
            let words = line.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
            words.map(str::to_lowercase).collect::<Vec<_>>()
        });
        // A word's count is the sum of its diffs, which the sink consolidates.
        (input, words.persist_with(shard, PersistOptions::default().resume_at(upper).retain(1)))
    });
    lines.advance_to(time);

    let mut line = Vec::new();
    for path in files {
        let name = path.to_string_lossy().into_owned();
        let mut file = BufReader::new(File::open(path)?);
        let mut offset = file.seek(SeekFrom::Start(offsets.get(&name).copied().unwrap_or(0)))?;
        while !file.fill_buf()?.is_empty() {
            // Every worker reads every line, and takes its share.
            for number in 0..LINES_PER_EPOCH {
                line.clear();
                offset += file.read_until(b'\n', &mut line)? as u64;
                if number % worker.peers() == worker.index() && !line.is_empty() {
                    lines.insert(String::from_utf8_lossy(&line).into_owned());
                }
            }
            offsets.insert(name.clone(), offset);
            if worker.index() == 0 {
                sink.checkpoint(time, &offsets)?;
            }
            lines.advance_to(time + 1);
            lines.flush();
            sink.wait_for(worker, &time)?;
            time += 1;
        }
    }
    drop(lines);
    Ok(sink.finish(worker)?.commits)
}

fn run() -> Outcome<()> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let Some((store, files)) = arguments.split_first().filter(|(_, files)| !files.is_empty())
    else {
        return Err("usage: wordcount STORE FILE...".into());
    };
    let absolute = |path: &PathBuf| {
        path.canonicalize().map_err(|cause| format!("{}: {cause}", path.display()))
    };
    let files = files.iter().map(absolute).collect::<Result<Vec<_>, _>>()?;
    let shard = common::open(store)?.shard::<String, u64>("words")?;

    let words = shard.clone();
    let commits = common::first(timely::execute(common::config()?, move |worker| {
        count(worker, &words, &files)
    })?)?;

    // The snapshot is streamed, so the words need not fit in memory.
    let (mut top, mut total) = (Vec::new(), 0);
    for row in shard.latest()?.map(|time| shard.snapshot(&time)).transpose()?.into_iter().flatten()
    {
        let (word, count) = row?;
        total += count;
        top.insert(top.partition_point(|(other, _)| *other >= count), (count, word));
        top.truncate(10);
    }
    top.iter().for_each(|(count, word)| println!("{count:>10} {word}"));
    println!("{total:>10} words in all, {commits} commits in this run");
    Ok(())
}

fn main() -> std::process::ExitCode {
    common::report(run())
}
