//! Runs a path without a fault, or with one, and judges what comes of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use timely_persist::{Error, ErrorKind, Result, SinkStats};

use crate::path::{Failed, Path, Run};
use crate::plan::{Aim, Calls, Site};
use crate::view::Seen;
use crate::world::{World, open_shards};

const PATIENCE: Duration = Duration::from_secs(20);

/// A round that had no fault.
pub struct Clean {
    pub calls: Calls,
    /// The names of the calls that the quick slice always strikes.
    pub always_struck: Vec<&'static str>,
    outputs: Vec<Seen>,
    holds: Vec<String>,
}

/// What came of a fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The run ended after this many of the calls that were aimed at, too few to be struck.
    Missed(usize),
    Survived,
    Failed,
}

/// A path in its own new world.
pub struct Case<'w> {
    pub world: &'w World,
    pub path: Path<'w>,
}

impl Case<'_> {
    /// Runs all rounds without a fault, and checks them against the path's model.
    pub fn clean(&self) -> Vec<Clean> {
        let (mut total, inline) = (SinkStats::default(), Arc::new(AtomicBool::new(false)));
        let mut rounds = Vec::new();
        for round in 0..self.path.rounds {
            (self.path.set_up)(round);
            let (back_ends, inline) = (self.world.back_ends.clone(), Arc::clone(&inline));
            // Inline runs may be gone by the end of the run, but only after the put of a part.
            let watch = move |key: &str| {
                if key.starts_with("parts/") {
                    let mut shards = open_shards(&back_ends.healthy()).into_iter();
                    inline.fetch_or(shards.any(|s| s.info().unwrap().inline_updates > 0), SeqCst);
                }
            };
            let (stats, calls) = self.run(round, None, watch);
            total += stats.expect("a run without a fault");
            let outputs = self.observe();
            for (output, seen) in self.path.outputs.iter().zip(&outputs) {
                assert!(!seen.rows.is_empty() && !seen.progress.is_null(), "{seen:?}");
                assert_eq!(seen.rows, (output.expect)(round), "round {round} against the model");
            }
            let always_struck = self.path.always_struck.iter().filter(|(own, _)| *own == round);
            let always_struck = always_struck.map(|(_, call)| *call).collect();
            rounds.push(Clean { calls, always_struck, outputs, holds: self.holds() });
        }
        self.check_store("without a fault");

        let counted = [
            ("spills", total.spills > 0),
            ("parts", total.parts > 0),
            ("retractions", total.retractions > 0),
            ("several commits", total.commits > 1),
            ("inline commits", inline.load(SeqCst)),
        ];
        let calls = rounds.iter().flat_map(|round| &round.calls.made).map(|call| &*call.name);
        let counted = counted.into_iter().filter_map(|(what, is_so)| is_so.then_some(what));
        let reached: BTreeSet<_> = calls.chain(counted).collect();
        assert!(!self.path.outputs.is_empty(), "the path has no output");
        for what in &self.path.reaches {
            assert!(reached.contains(what), "the path does not reach {what}, only {reached:?}");
        }
        rounds
    }

    /// Goes through the rounds, and strikes each that has an aim. Panics if anything is amiss.
    ///
    /// One world serves all rounds, which halves the work: a round that has recovered must be as good
    /// a start for the next as one that had no fault.
    pub fn strike(&self, clean: &[Clean], aims: &[Option<Aim>]) -> Vec<Option<Outcome>> {
        let last = aims.iter().rposition(Option::is_some).expect("there is no aim");
        let mut outcomes = vec![None; aims.len()];
        for (round, aim) in aims.iter().enumerate().take(last + 2) {
            (self.path.set_up)(round);
            match aim {
                Some(aim) => outcomes[round] = Some(self.strike_round(clean, round, *aim)),
                None => {
                    self.run(round, None, |_| {}).0.expect("a run without a fault");
                    assert_eq!(self.observe(), clean[round].outputs, "round {round}, not struck");
                }
            }
        }
        outcomes
    }

    /// Strikes a call, runs the round again, and compares what each run leaves with `clean`.
    fn strike_round(&self, clean: &[Clean], round: usize, aim: Aim) -> Outcome {
        let (outcome, calls) = self.run(round, Some(aim), |_| {});
        let Some(struck) = &calls.struck else {
            outcome.expect("a run that no fault struck");
            return Outcome::Missed(calls.count(aim.kind));
        };
        let story =
            format!("round {round}: `{}` was struck, and the run gave {outcome:?}", struck.name);
        let (seen, wanted) = (self.observe(), &clean[round]);
        match &outcome {
            Ok(_) => assert_eq!(seen, wanted.outputs, "{story}"),
            Err(error) => {
                assert!(!aim.kind.patient, "{story}, though it was to try again");
                assert!(is_clear(error, aim), "{story}, which does not tell what happened");
                for (at, (output, seen)) in self.path.outputs.iter().zip(&seen).enumerate() {
                    let before = round.checked_sub(1).map(|round| clean[round].outputs[at].clone());
                    let whole = *seen == before.unwrap_or_default()
                        || *seen == wanted.outputs[at]
                        || (output.is_whole)(&Failed { seen, round, died: aim.kind.way.kills() });
                    assert!(whole, "{story}, and left no whole commit in output {at}: {seen:?}");
                }
            }
        }

        let again = self.run(round, None, |_| {}).0;
        assert!(again.is_ok(), "{story}; the next run gave {again:?}");
        assert_eq!(self.observe(), wanted.outputs, "{story}; after the next run");
        assert_eq!(self.holds(), wanted.holds, "{story}; the holds after the next run");
        assert_eq!((self.path.litter)(), [""; 0], "{story}; litter after the next run");
        self.check_store(&story);
        if outcome.is_ok() { Outcome::Survived } else { Outcome::Failed }
    }

    fn run(
        &self,
        round: usize,
        aim: Option<Aim>,
        watch: impl Fn(&str) + Send + Sync + 'static,
    ) -> (Result<SinkStats>, Calls) {
        let patient = aim.is_some_and(|aim| aim.kind.patient);
        let patience = if patient { PATIENCE } else { Duration::ZERO };
        self.world.plan.start(aim);
        let outcome = self.world.process(patience, self.path.background, watch, |store| {
            (self.path.run)(&Run { store, round, patience })
        });
        (outcome, self.world.plan.stop())
    }

    fn observe(&self) -> Vec<Seen> {
        self.path.outputs.iter().map(|output| (output.observe)()).collect()
    }

    fn holds(&self) -> Vec<String> {
        let shards = self.world.shards();
        let holds = shards.iter().flat_map(|shard| shard.info().unwrap().holds);
        holds.map(|(name, time)| format!("{} at {time}", self.world.anonymous(&name))).collect()
    }

    /// Once all leases have run out, clean-up must leave exactly the parts that count, undamaged.
    fn check_store(&self, story: &str) {
        self.world.back_ends.clock.advance(Duration::from_secs(24 * 3600));
        let mut parts = 0;
        self.world.healthy().gc(Duration::ZERO).unwrap();
        for shard in self.world.shards() {
            assert_eq!(shard.info().unwrap().leases, 0, "{story}; leases of `{}`", shard.name());
            let verified = shard.verify().unwrap();
            assert!(verified.damage.is_empty(), "{story}; {:?}", verified.damage);
            parts += verified.parts as usize;
        }
        assert_eq!(
            self.world.back_ends.parts().len(),
            parts,
            "{story}; blobs against parts after gc"
        );
    }
}

/// Whether an error passes the fault on, and blames neither the data, the user nor another writer.
fn is_clear(error: &Error, aim: Aim) -> bool {
    use ErrorKind::{External, Indeterminate, Io, Transient};
    // SQLite cannot tell a failed read from damage, so the message has to offer both.
    let message =
        error.to_string().to_lowercase().replace("malformed, or the disk failed", "i/o error");
    let says = |words: &[&str]| words.iter().any(|word| message.contains(word));
    let causes: &[&str] = match aim.kind.site {
        // Whatever the dead process called next has failed too.
        _ if aim.kind.way.kills() => &[""],
        Site::Storage => &["injected fault"],
        Site::Disk => &["input/output error", "i/o error", "unable to open"],
        Site::Postgres => &["injected fault", "connection"],
    };
    matches!(error.kind(), Io | Indeterminate | Transient | External)
        && says(causes)
        && !says(&["corrupt", "damage", "malformed", "checksum", "panic"])
}
