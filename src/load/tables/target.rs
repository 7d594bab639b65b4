//! What each built-in destination provides.

use std::fmt::Display;
use std::time::Duration;

use timely::dataflow::Stream;

use super::names::Rules;
use super::progress::{Found, Progress};
use super::step::{Piece, Step, StepStream, Tally};
use crate::error::{Error, Result, err};
use crate::load::{
    DirectLoad, DirectLoader, DirectLoaderFactory, InsertLoad, InsertLoader, LoadSink,
    Partitioning, RequestBuilder,
};

/// A destination. Each process has one, which touches nothing until it is used. Only the leader
/// calls anything but `sink`. It shows as its address, without a password.
pub(super) trait Target: Display + Send + Sync {
    /// Whether other processes than the leader's can write to it.
    fn is_remote(&self) -> bool {
        false
    }

    fn column_rules(&self) -> &'static Rules;

    fn look(&self, shard: &str) -> Result<Found>;

    /// Puts `fence` in place of the one that was found, or fails with [`contended`]. Afterwards no
    /// step under another fence can commit, and what such steps have staged is gone.
    fn claim(&self, shard: &str, found: &Found, fence: &str) -> Result<()>;

    fn begin(&self, step: &Step) -> Result<()>;

    /// Takes a worker's updates. Readers see none of them before the commit.
    fn sink(&self, pieces: Stream<'_, u64, Vec<Piece>>) -> LoadSink<u64>;

    /// Publishes the updates and `progress` together, if the step's fence still stands.
    fn commit(&self, step: &Step, progress: &Progress, tally: Tally) -> Result<()>;

    /// Gives up a step that failed at any point, and the connections that it used.
    fn abandon(&self, step: Option<&Step>);
}

/// The fence is not the expected one. The next look tells whose it is.
pub(super) fn contended() -> Error {
    err!(Transient, "another load has claimed the table")
}

type Make<L> = dyn Fn(&StepStream, usize) -> Result<L> + Send + Sync;

/// A loader of pieces, of either kind, that a function makes.
pub(super) struct Maker<L>(Box<Make<L>>);

pub(super) fn direct<L: DirectLoader<Piece> + 'static>(
    make: impl Fn(&StepStream) -> Result<L> + Send + Sync + 'static,
) -> DirectLoad<Maker<L>> {
    DirectLoad::new(Maker(Box::new(move |step, _| make(step)))).retry_for(Duration::ZERO)
}

/// `make` is given the size that a request should have.
pub(super) fn insert<B: RequestBuilder<Piece> + 'static>(
    memory: usize,
    make: impl Fn(&StepStream, usize) -> B + Send + Sync + 'static,
) -> InsertLoad<Maker<B>> {
    InsertLoad::new(Maker(Box::new(move |step, bytes| Ok(make(step, bytes)))))
        .partitioning(Partitioning::Random)
        .memory(memory / 8)
        .estimated_request_bytes(2 << 20)
        .retry_for(Duration::ZERO)
}

impl<L: DirectLoader<Piece> + 'static> DirectLoaderFactory for Maker<L> {
    type Record = Piece;
    type Stream = StepStream;
    type Loader = L;

    fn stream(&self, piece: &Piece) -> StepStream {
        piece.step.clone()
    }

    fn size(&self, piece: &Piece) -> usize {
        piece.bytes()
    }

    fn create(&self, step: &StepStream, _: usize) -> Result<L> {
        (self.0)(step, 0)
    }
}

impl<B: RequestBuilder<Piece> + 'static> InsertLoader for Maker<B> {
    type Record = Piece;
    type Stream = StepStream;
    type Builder = B;

    fn stream(&self, piece: &Piece) -> StepStream {
        piece.step.clone()
    }

    fn size(&self, piece: &Piece) -> usize {
        piece.bytes()
    }

    fn create(&self, step: &StepStream, _: usize, max_bytes: usize) -> Result<B> {
        (self.0)(step, max_bytes)
    }
}
