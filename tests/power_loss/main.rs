//! Power loss on a folder store, and on a folder that it is loaded into.
//!
//! Real processes run a [`workload`] under `strace`. Their calls are replayed on a model of a
//! [`disk`], which knows at each moment what has been synced. What a power loss would leave is
//! written to a new folder, and must pass the [`check`]. `POWER=full` tries many more moments.

#![cfg(target_os = "linux")]

mod check;
mod disk;
mod machine;
mod trace;
mod workload;

use std::collections::HashMap;

use disk::Survivors;
use machine::Machine;
use workload::Step::{self, *};
use workload::{Report, command};

/// Makes every kind of folder, and replaces a part.
const SHORT: &[Step] = &[Inline, Part, Compact, Load];

const LONG: &[Step] = &[
    Inline,
    Part,
    CreateDoomed,
    Sink { commits: 2, parts: false },
    Load,
    Sink { commits: 1, parts: true },
    Compact,
    DeleteDoomed,
    Gc,
    Load,
];

/// The next process. It starts with clean-up, which acts on whatever the last one left unsynced.
const NEXT: &[Step] = &[Gc, Part, Load];

const BOTH: &[Survivors] = &[Survivors::Nothing, Survivors::Entries];

fn is_full() -> bool {
    match std::env::var("POWER").as_deref() {
        Ok("full") => true,
        Ok("quick") | Err(_) => false,
        Ok(other) => panic!("POWER is `quick` or `full`, not `{other}`"),
    }
}

/// Cuts the power, and counts how often.
#[derive(Default)]
struct Outages {
    checked: usize,
    /// How many reports there were at the last cut.
    reports: usize,
}

impl Outages {
    /// Checks the disk that each of `fixed` leaves, and `seeds` random ones.
    fn cut(&mut self, machine: &Machine, fixed: &[Survivors], seeds: u64, story: &str) {
        let (sync, mut seen) = (machine.syncs + 1, Vec::new());
        let random = (0..seeds).map(|seed| Survivors::Random(1000 * sync as u64 + seed));
        for survivors in fixed.iter().copied().chain(random) {
            let image = machine.disk.after_power_loss(survivors);
            if seen.contains(&image) {
                continue;
            }
            if let Err(error) = check::check(disk::restore(&image).path(), &machine.reports) {
                let kept = disk::restore(&image).keep();
                panic!(
                    "{story}, power lost before sync {sync}, keeping {survivors:?}: {error}\n\
                     The disk is in {kept:?}. Reported: {:?}",
                    machine.reports
                );
            }
            self.checked += 1;
            seen.push(image);
        }
        self.reports = machine.reports.len();
    }

    /// Cuts the power after a fault that came when `fault` syncs had returned: at the next sync, and
    /// whenever something has been acknowledged. A full run goes on for some more syncs.
    fn cut_after_fault(&mut self, machine: &Machine, fault: usize, story: &str) {
        let acknowledged = machine.reports.len() != self.reports;
        match is_full() {
            true if acknowledged || machine.syncs < fault + 16 => self.cut(machine, BOTH, 1, story),
            false if acknowledged => self.cut(machine, &[Survivors::Nothing], 0, story),
            false if machine.syncs == fault => self.cut(machine, &[Survivors::Entries], 0, story),
            _ => {}
        }
    }
}

/// Runs a process with no fault, in which no step may fail.
fn run(machine: &mut Machine, steps: &[Step], moment: impl FnMut(&Machine)) -> Vec<trace::Call> {
    let before = machine.reports.len();
    let calls = machine.run(command(steps), None, moment);
    let reports = &machine.reports[before..];
    assert!(reports.contains(&Report::Opened), "the workload did not run");
    assert!(!reports.iter().any(|report| matches!(report, Report::Failed(_))), "{reports:?}");
    calls
}

/// This is also where the traced processes start.
#[test]
fn the_workload_leaves_a_sound_store() {
    if let Some((root, steps)) = workload::orders() {
        return workload::run(&root, &steps);
    }
    let root = disk::restore(&disk::Image::new());
    workload::run(root.path(), LONG);
    let mut reports = vec![Report::Committed(5), Report::Loaded(5), Report::DoomedDeleted];
    check::check(root.path(), &reports).unwrap();
    reports.push(Report::Committed(7));
    assert_eq!(check::check(root.path(), &reports).unwrap_err().to_string(), "lost: Committed(7)");
}

#[test]
fn a_power_loss_at_any_sync_keeps_all_that_was_acknowledged() {
    let (mut machine, mut outages) = (Machine::new(), Outages::default());
    let (fixed, seeds) = if is_full() { (BOTH, 20) } else { (&BOTH[..1], 1) };
    for steps in [LONG, NEXT] {
        run(&mut machine, steps, |machine| outages.cut(machine, fixed, seeds, "no fault"));
    }
    if is_full() {
        // Enough for a snapshot of the log, compaction beside commits, and SQLite's checkpoint.
        let sinks = [Sink { commits: 20, parts: true }, Sink { commits: 400, parts: false }];
        let steps = [Background, sinks[0], sinks[1], Load];
        run(&mut machine, &steps, |machine| outages.cut(machine, BOTH, 2, "in the background"));
    }
    println!("power loss: {} syncs, {} disks checked", machine.syncs, outages.checked);
}

#[test]
fn a_failed_sync_is_made_again_before_anything_rests_on_it() {
    fail_each_sync(&Machine::new(), if is_full() { LONG } else { SHORT });
}

/// SQLite makes a new journal for a store that was closed, and ignores an error from the sync of
/// its entry. Unlike in a new store, no blob is written that would sync the folder by chance.
#[test]
fn a_failed_sync_loses_no_commit_to_a_store_that_is_opened_again() {
    let mut machine = Machine::new();
    run(&mut machine, &[Inline], |_| {});
    fail_each_sync(&machine, &[Inline, Inline, Part]);
}

/// Takes `steps` from `start` once for each sync that they make, with that sync failing.
fn fail_each_sync(start: &Machine, steps: &[Step]) {
    let mut outages = Outages::default();
    let mut syncs = HashMap::new();
    for call in run(&mut start.clone(), steps, |_| {}).iter().filter(|call| call.is_sync()) {
        *syncs.entry(call.thread).or_insert(0) += 1;
    }
    let mut failed = 0;
    for failing in 1..=syncs.into_values().max().unwrap() {
        let (mut machine, mut fault) = (start.clone(), None);
        let story = format!("sync {failing} of each thread failed");
        let mut moment = |machine: &Machine| match machine.failed_syncs {
            0 => outages.reports = machine.reports.len(),
            _ => outages.cut_after_fault(machine, *fault.get_or_insert(machine.syncs), &story),
        };
        machine.run(command(steps), Some(failing), &mut moment);
        if is_full() || machine.reports.iter().any(|report| matches!(report, Report::Failed(_))) {
            run(&mut machine, NEXT, &mut moment);
        }
        failed += machine.failed_syncs;
    }
    assert!(failed > 0, "strace made no sync fail");
    println!("failed syncs: {failed}, {} disks checked", outages.checked);
}

/// A process that dies leaves all that it wrote, synced or not, and the next one starts on that.
/// The model gives this state at every sync, which a signal from `strace` cannot: that counts the
/// syncs of each thread apart, and the first thread to reach the number ends them all.
#[test]
fn what_a_dead_process_left_unsynced_is_synced_before_anything_rests_on_it() {
    let (mut deaths, mut outages) = (Vec::new(), Outages::default());
    let steps = if is_full() { LONG } else { SHORT };
    run(&mut Machine::new(), steps, |machine| deaths.push(machine.clone()));
    // A sync changes nothing that the next process sees, so the earliest death is the worst.
    deaths.dedup_by_key(|machine| (machine.disk.changes(), machine.reports.len()));
    let count = deaths.len();
    for mut machine in deaths {
        let fault = machine.syncs;
        let story = format!("a process died at sync {}", fault + 1);
        outages.reports = machine.reports.len();
        run(&mut machine, NEXT, |machine| outages.cut_after_fault(machine, fault, &story));
    }
    println!("deaths: {count}, {} disks checked", outages.checked);
}

#[test]
fn an_awaited_small_commit_takes_one_sync() {
    for commits in [vec![Inline; 30], vec![Sink { commits: 30, parts: false }]] {
        // For each sync, the upper that had been acknowledged before it.
        let mut uppers = Vec::new();
        run(&mut Machine::new(), &[&[Background], &commits[..]].concat(), |machine| {
            if let Some(Report::Committed(upper @ ..30)) = machine.reports.last() {
                uppers.push(*upper);
            }
        });
        assert_eq!(uppers, Vec::from_iter(1..30), "{:?}", commits[0]);
    }
}

#[cfg(feature = "cli")]
#[test]
fn an_export_that_has_ended_survives_a_power_loss() {
    let mut machine = Machine::new();
    run(&mut machine, &[Inline], |_| {});
    let export = |root: &std::path::Path| {
        let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_tpersist"));
        command.arg("export").arg(root.join(workload::STORE)).arg(workload::KEPT);
        command.arg("--output").arg(root.join("stores/out.csv"));
        command
    };
    let exported = |machine: &Machine, survivors| {
        machine
            .disk
            .after_power_loss(survivors)
            .remove(std::path::Path::new("stores/out.csv"))
            .flatten()
    };
    let whole = b"value\n0\n1\n2\n".to_vec();
    machine.run(export, None, |machine| {
        assert!(
            (0..20)
                .filter_map(|seed| exported(machine, Survivors::Random(seed)))
                .all(|file| file == whole)
        );
    });
    assert_eq!(exported(&machine, Survivors::Nothing), Some(whole));
}

#[cfg(feature = "cli")]
#[test]
fn a_store_on_a_read_only_medium_is_read_without_a_sync() {
    let mut machine = Machine::new();
    run(&mut machine, &[Inline, Part], |_| {});
    let root = disk::restore(&machine.disk.live());
    // The mount is in a namespace that ends with the script.
    let script = r#"mount --bind -o ro "$1" "$1" && "$0" export "$1/$2" "$3" | grep -qx 12"#;
    let mut unshare = std::process::Command::new("unshare");
    unshare.args(["--map-root-user", "--mount", "sh", "-c", script]);
    unshare.arg(env!("CARGO_BIN_EXE_tpersist")).arg(root.path());
    unshare.args([workload::STORE, workload::KEPT]);
    assert!(!trace::run(&unshare, None).iter().any(trace::Call::is_sync));
}
