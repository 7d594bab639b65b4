//! What the traced processes do, through the public API, and how they report it.

use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use timely_persist::differential_dataflow::input::Input;
use timely_persist::load::{ExportFormat, Load};
use timely_persist::{
    Appended, BufferOptions, Description, Persist, PersistOptions, Result, Shard, Store, timely,
};

/// The store and the destination of its loads. They share no folder, so that a sync for one does
/// not hide a missing sync for the other.
pub const STORE: &str = "stores/new/data";
pub const LAKE: &str = "lakes/new/lake";

/// The shard that is written, and the one that is deleted.
pub const KEPT: &str = "kept";
pub const DOOMED: &str = "doomed";

/// Starts each report on standard error, where the trace shows it in order with the syncs.
pub const MARKER: &str = "report: ";

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Step {
    /// From here on the store compacts and cleans up by itself, as it does by default.
    Background,
    /// A commit inside the log, by `Shard::append`.
    Inline,
    Part,
    /// So many awaited commits of one sink.
    Sink {
        commits: u64,
        parts: bool,
    },
    Compact,
    Gc,
    CreateDoomed,
    DeleteDoomed,
    Load,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Report {
    Opened,
    /// The kept shard has this upper.
    Committed(u64),
    /// The destination has the times before this one.
    Loaded(u64),
    DoomedCreated,
    DoomedDeleting,
    DoomedDeleted,
    Failed(String),
}

fn report(report: Report) {
    let line = format!("{MARKER}{}\n", serde_json::to_string(&report).unwrap());
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}

/// Each time adds three rows, and retracts one of the time before.
pub fn updates(time: u64) -> impl Iterator<Item = (u64, u64, i64)> {
    let retraction = time.checked_sub(1).map(|before| (10 * before, time, -1));
    (0..3).map(move |row| (10 * time + row, time, 1)).chain(retraction)
}

pub fn upper(shard: &Shard<u64, u64>) -> Result<u64> {
    Ok(shard.upper()?[0])
}

/// Commits the next time as a part, and gives the new upper.
pub fn append_part(shard: &Shard<u64, u64>) -> Result<u64> {
    let time = upper(shard)?;
    let description = Description::between(time, time + 1);
    let options = BufferOptions::default().inline_bytes(0);
    let mut builder = shard.batch_with(description.clone(), &options)?;
    updates(time).try_for_each(|(row, time, diff)| builder.add(&row, time, diff))?;
    assert_eq!(shard.compare_and_append(&[&builder.finish()?], &description)?, Appended::Committed);
    Ok(time + 1)
}

pub fn load(root: &Path, store: &Store) -> Result<()> {
    let load = Load::to(root.join(LAKE).to_str().unwrap()).format(ExportFormat::JsonLines);
    load.run(timely::Config::thread(), store, [KEPT]).map(drop)
}

fn sink(shard: Shard<u64, u64>, commits: u64, parts: bool) -> Result<()> {
    let (first, buffer) = (upper(&shard)?, BufferOptions::default());
    let buffer = if parts { buffer.inline_bytes(0) } else { buffer };
    timely::execute_directly(move |worker| {
        let (mut input, sink) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection::<u64, isize>();
            (input, rows.persist_with(&shard, PersistOptions::default().buffer_options(buffer)))
        });
        for time in first..first + commits {
            input.advance_to(time);
            updates(time).for_each(|(row, _, diff)| input.update(row, diff as isize));
            input.advance_to(time + 1);
            input.flush();
            sink.wait_for(worker, &time)?;
            report(Report::Committed(time + 1));
        }
        Ok(())
    })
}

struct Process<'a> {
    root: &'a Path,
    background: bool,
    open: Option<(Store, Shard<u64, u64>)>,
}

impl Process<'_> {
    fn open(&mut self) -> Result<(Store, Shard<u64, u64>)> {
        if self.open.is_none() {
            let store = Store::builder().background(self.background).open(self.root.join(STORE))?;
            report(Report::Opened);
            self.open = Some((store.clone(), store.shard(KEPT)?));
        }
        Ok(self.open.clone().unwrap())
    }

    fn take(&mut self, step: Step) -> Result<()> {
        if let Step::Background = step {
            (self.background, self.open) = (true, None);
        }
        let (store, shard) = self.open()?;
        match step {
            Step::Background => {}
            Step::Inline => {
                let time = upper(&shard)?;
                shard.append(Description::between(time, time + 1), updates(time))?;
                report(Report::Committed(time + 1));
            }
            Step::Part => report(Report::Committed(append_part(&shard)?)),
            Step::Sink { commits, parts } => sink(shard, commits, parts)?,
            Step::Compact => shard.compact()?,
            Step::Gc => _ = store.gc(Duration::ZERO)?,
            Step::CreateDoomed => {
                append_part(&store.shard(DOOMED)?)?;
                report(Report::DoomedCreated);
            }
            Step::DeleteDoomed => {
                report(Report::DoomedDeleting);
                store.delete_shard(DOOMED)?;
                report(Report::DoomedDeleted);
            }
            Step::Load => {
                let upper = upper(&shard)?;
                load(self.root, &store)?;
                report(Report::Loaded(upper));
            }
        }
        Ok(())
    }
}

/// Takes the steps. One that fails is tried once more, as a user would, and then left out.
pub fn run(root: &Path, steps: &[Step]) {
    let mut process = Process { root, background: false, open: None };
    for step in steps {
        for _ in 0..2 {
            match process.take(*step) {
                Ok(()) => break,
                Err(error) => report(Report::Failed(format!("{step:?}: {error}"))),
            }
        }
    }
}

/// Makes the command for a process that takes `steps`: this binary again, with one test chosen.
pub fn command(steps: &[Step]) -> impl FnOnce(&Path) -> Command {
    move |root| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.args(["--exact", "the_workload_leaves_a_sound_store", "--nocapture"]);
        command.env("POWER_WORKLOAD", serde_json::to_string(&(root, steps)).unwrap());
        command
    }
}

/// The folder and the steps, in a process that [`command`] started.
pub fn orders() -> Option<(std::path::PathBuf, Vec<Step>)> {
    Some(serde_json::from_str(&std::env::var("POWER_WORKLOAD").ok()?).unwrap())
}
