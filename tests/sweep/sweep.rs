//! Chooses the faults for a path, runs each on a thread of its own, and reports.

use std::io::Write;
use std::sync::{Arc, Once, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::case::{Case, Clean, Outcome};
use crate::path::Path;
use crate::plan::{Aim, Kind, Site, Way};
use crate::world::World;

/// A case that takes this long hangs.
const LIMIT: Duration = Duration::from_secs(120);

/// The name of the threads that run cases.
const CASE_THREAD: &str = "case";

/// The panics of all other threads that the product starts, since it may catch or never join them.
static PANICS: Mutex<Vec<String>> = Mutex::new(Vec::new());

type Make = Arc<dyn Fn(&World) -> Path<'_> + Send + Sync>;

/// Sweeps the path that `make` sets up in a new world. It is named after the calling test.
pub fn sweep(make: impl Fn(&World) -> Path<'_> + Send + Sync + 'static) {
    record_panics();
    let (make, started): (Make, _) = (Arc::new(make), Instant::now());
    let name = std::thread::current().name().unwrap().trim_start_matches("paths::").to_owned();
    let clean = in_new_world(&make, |case| case.clean()).expect("without a fault");
    let mut sweep = Sweep { make, clean: Arc::new(clean), outcomes: Vec::new(), wrong: Vec::new() };
    let mut random = fastrand::Rng::with_seed(crc32fast::hash(name.as_bytes()).into());
    for kind in Kind::all() {
        match std::env::var("SWEEP").as_deref() {
            Ok("full") => sweep.strike_all(kind),
            Ok("quick") | Err(_) => {
                sweep.strike_some(kind, &mut random);
                sweep.strike_named(kind);
            }
            Ok(other) => panic!("SWEEP is quick or full, not `{other}`"),
        }
    }
    // Not `eprintln!`, which the test harness would hide.
    let seconds = started.elapsed().as_secs_f64();
    let line = format!("sweep {name}: {}; {seconds:.1} s\n", sweep.summary());
    std::io::stderr().write_all(line.as_bytes()).unwrap();
    assert!(sweep.wrong.is_empty(), "these faults went wrong:\n{}", sweep.wrong.join("\n"));
    let panics = std::mem::take(&mut *PANICS.lock());
    assert!(panics.is_empty(), "in this path or one beside it: {panics:?}");
}

struct Sweep {
    make: Make,
    clean: Arc<Vec<Clean>>,
    /// Of the faults that struck, and did no harm.
    outcomes: Vec<(Site, Outcome)>,
    wrong: Vec<String>,
}

impl Sweep {
    /// Strikes each call of each round, until a run ends before the call that is aimed at.
    fn strike_all(&mut self, kind: Kind) {
        let usual = self.usual_calls(kind);
        let mut calls: Vec<_> = usual.iter().map(|&count| (count > 0).then_some(0)).collect();
        while calls.iter().any(Option::is_some) {
            let missed = self.strike(kind, &calls);
            for (round, call) in calls.iter_mut().enumerate() {
                // Threads make the number of calls vary, so one short run is not yet the end.
                *call =
                    call.map(|n| n + 1).filter(|&n| missed[round].is_none() || n < usual[round]);
            }
        }
    }

    /// Strikes one call of each round.
    fn strike_some(&mut self, kind: Kind, random: &mut fastrand::Rng) {
        let pick = |count| (count > 0).then(|| random.usize(..count));
        let mut calls: Vec<_> = self.usual_calls(kind).into_iter().map(pick).collect();
        while calls.iter().any(Option::is_some) {
            let last = |made: usize| made.checked_sub(1).expect("a run made no call to strike");
            calls = self.strike(kind, &calls).into_iter().map(|missed| missed.map(last)).collect();
        }
    }

    /// Refuses the calls that the path has named.
    fn strike_named(&mut self, kind: Kind) {
        let all = Arc::clone(&self.clean);
        for (round, clean) in all.iter().enumerate().filter(|_| kind.way == Way::Before) {
            let calls = clean.calls.made.iter().filter(|call| kind.can_strike(call)).enumerate();
            for (n, _) in calls.filter(|(_, call)| clean.always_struck.contains(&&*call.name)) {
                let mut calls = vec![None; all.len()];
                calls[round] = Some(n);
                self.strike(kind, &calls);
            }
        }
    }

    /// For each round, how many calls that `kind` can strike it made without a fault.
    fn usual_calls(&self, kind: Kind) -> Vec<usize> {
        self.clean.iter().map(|round| round.calls.count(kind)).collect()
    }

    /// Strikes the given call of each round. For a round that made too few, gives how many it made.
    fn strike(&mut self, kind: Kind, calls: &[Option<usize>]) -> Vec<Option<usize>> {
        let aims: Vec<_> = calls.iter().map(|call| call.map(|n| Aim { kind, n })).collect();
        let (clean, mut missed) = (Arc::clone(&self.clean), vec![None; calls.len()]);
        match in_new_world(&self.make, move |case| case.strike(&clean, &aims)) {
            Ok(outcomes) => {
                for (round, outcome) in outcomes.into_iter().enumerate() {
                    match outcome {
                        Some(Outcome::Missed(made)) => missed[round] = Some(made),
                        struck => self.outcomes.extend(struck.map(|outcome| (kind.site, outcome))),
                    }
                }
            }
            Err(what) => self.wrong.push(format!("{kind:?} at the calls {calls:?}: {what}")),
        }
        assert!(self.wrong.len() < 20, "these and perhaps more:\n{}", self.wrong.join("\n"));
        missed
    }

    fn summary(&self) -> String {
        let at = |site| self.outcomes.iter().filter(|(own, _)| *own == site).count();
        let failed = self.outcomes.iter().filter(|(_, outcome)| *outcome == Outcome::Failed);
        format!(
            "{} runs struck of about {} (storage {}, disk {}, PostgreSQL {}), of which {} gave an error; {} wrong",
            self.outcomes.len(),
            Kind::all().flat_map(|kind| self.usual_calls(kind)).sum::<usize>(),
            at(Site::Storage),
            at(Site::Disk),
            at(Site::Postgres),
            failed.count(),
            self.wrong.len(),
        )
    }
}

/// Gives what `work` gives, or the message of its panic, or that it hangs.
fn in_new_world<R: Send + 'static>(
    make: &Make,
    work: impl FnOnce(&Case<'_>) -> R + Send + 'static,
) -> Result<R, String> {
    let (make, (sender, receiver)) = (Arc::clone(make), mpsc::channel());
    let thread = std::thread::Builder::new().name(CASE_THREAD.to_owned()).spawn(move || {
        let _done: mpsc::Sender<()> = sender;
        let world = World::new();
        work(&Case { path: make(&world), world: &world })
    });
    if receiver.recv_timeout(LIMIT) == Err(mpsc::RecvTimeoutError::Timeout) {
        return Err("it hangs".to_owned());
    }
    let message = |panic: Box<dyn std::any::Any + Send>| {
        panic.downcast::<String>().map_or_else(|_| "it panicked".to_owned(), |message| *message)
    };
    thread.unwrap().join().map_err(message)
}

fn record_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let thread = std::thread::current();
            if !thread.name().is_some_and(|name| name == CASE_THREAD || name.starts_with("paths::"))
            {
                PANICS.lock().push(panic.to_string());
            }
            print(panic);
        }));
    });
}
