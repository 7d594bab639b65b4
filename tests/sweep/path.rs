//! What the sweep must know of a path through the product.

use std::time::Duration;

use timely_persist::{Result, SinkStats, Store};

use crate::view::{Rows, Seen};

/// One run of a path, as a process of its own.
pub struct Run<'a> {
    pub store: &'a Store,
    /// From 0. Each round builds on what the earlier ones stored.
    pub round: usize,
    /// How long a source or destination that fails is to be tried again.
    pub patience: Duration,
}

/// A shard or table that a path writes.
pub struct Output<'w> {
    pub observe: Box<dyn Fn() -> Seen + 'w>,
    /// The rows after a round, by a model that does not use the path.
    pub expect: Box<dyn Fn(usize) -> Rows + 'w>,
    pub is_whole: Box<dyn Fn(&Failed<'_>) -> bool + 'w>,
}

/// What a failed run left of an output.
pub struct Failed<'a> {
    pub seen: &'a Seen,
    pub round: usize,
    pub died: bool,
}

impl<'w> Output<'w> {
    /// An output that a run moves in one commit: a failure leaves it as it was, or as it should be.
    pub fn new(observe: impl Fn() -> Seen + 'w, expect: impl Fn(usize) -> Rows + 'w) -> Self {
        Self { observe: Box::new(observe), expect: Box::new(expect), is_whole: Box::new(|_| false) }
    }

    /// Says what else a failure may leave, such as the first of several commits.
    pub fn or_whole_if(self, is_whole: impl Fn(&Failed<'_>) -> bool + 'w) -> Self {
        Self { is_whole: Box::new(is_whole), ..self }
    }
}

type Work<'w> = dyn Fn(&Run<'_>) -> Result<SinkStats> + 'w;

pub struct Path<'w> {
    pub rounds: usize,
    pub background: bool,
    pub set_up: Box<dyn Fn(usize) + 'w>,
    pub run: Box<Work<'w>>,
    pub outputs: Vec<Output<'w>>,
    pub litter: Box<dyn Fn() -> Vec<String> + 'w>,
    pub reaches: Vec<&'static str>,
    pub always_struck: Vec<(usize, &'static str)>,
}

impl<'w> Path<'w> {
    /// A path of two rounds. `run` must resume by itself, since it is run again after a failure.
    pub fn new(run: impl Fn(&Run<'_>) -> Result<SinkStats> + 'w) -> Self {
        Self {
            rounds: 2,
            background: false,
            set_up: Box::new(drop),
            run: Box::new(run),
            outputs: Vec::new(),
            litter: Box::new(Vec::new),
            reaches: Vec::new(),
            always_struck: Vec::new(),
        }
    }

    pub fn rounds(self, rounds: usize) -> Self {
        Self { rounds, ..self }
    }

    /// Lets the store compact and clean up on threads of its own.
    pub fn in_background(self) -> Self {
        Self { background: true, ..self }
    }

    /// Provides a round's input. It is called once before each round, and never struck.
    pub fn set_up(self, set_up: impl Fn(usize) + 'w) -> Self {
        Self { set_up: Box::new(set_up), ..self }
    }

    pub fn output(mut self, output: Output<'w>) -> Self {
        self.outputs.push(output);
        self
    }

    /// Lists what runs have left lying outside of the store. The run after a failure must clear it.
    pub fn litter(self, litter: impl Fn() -> Vec<String> + 'w) -> Self {
        Self { litter: Box::new(litter), ..self }
    }

    /// Has even the quick slice refuse each call of this name in a round. There must be one.
    pub fn always_strike(mut self, round: usize, call: &'static str) -> Self {
        self.always_struck.push((round, call));
        self.reaches(&[call])
    }

    /// What the runs without a fault must get to, so that the sweep cannot turn shallow unnoticed:
    /// the name of a call, `spills`, `parts`, `retractions`, `inline commits` or `several commits`.
    pub fn reaches(mut self, what: &[&'static str]) -> Self {
        self.reaches.extend(what);
        self
    }
}
