//! Carries a step's updates to its destination, through a loader of either kind.
//!
//! The loader's own retries are off, since they would repeat rows. A failure starts the whole step again.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use timely::dataflow::Stream;

use super::plan::Step;
use crate::error::Result;
use crate::load::{
    Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, InsertLoad, InsertLoader, LoadInto,
    LoadSink, Partitioning, RequestBuilder,
};
use crate::{Time, UpdateBatch};

/// Some of a step's updates, as a [`StepLoader`] is given them.
///
/// A positive diff adds that many copies of its row, and a negative one removes them. No row is both
/// added and removed within a step, so their order does not matter, and neither do their times.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StepUpdates {
    /// The step that they belong to.
    pub step: Arc<Step>,
    /// The rows, with the step's columns.
    pub updates: UpdateBatch<Time>,
}

impl StepUpdates {
    /// About how much memory they take.
    pub fn bytes(&self) -> usize {
        crate::batch::page::bytes(self.updates.rows()) + 8 * self.updates.len()
    }
}

type BuildSink = dyn Fn(Stream<'_, u64, Vec<StepUpdates>>) -> LoadSink<u64> + Send + Sync;

/// How a [`Destination`](super::Destination) takes the updates of its steps; that trait has an example.
/// Any error fails the step.
pub struct StepLoader(pub(super) Box<BuildSink>);

impl StepLoader {
    /// Calls `stage` with each batch of updates, on one thread in each process.
    pub fn from_fn(
        stage: impl Fn(&Step, &UpdateBatch<Time>) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        let stage = Arc::new(stage);
        Self::direct(move |_| Ok(FnLoader(Arc::clone(&stage))))
    }

    /// Gives the updates to loaders that `make` makes, one at a time in each process. Each sees only one
    /// step, and is finished before that commits.
    pub fn direct<L: DirectLoader<StepUpdates> + 'static>(
        make: impl Fn(&Arc<Step>) -> Result<L> + Send + Sync + 'static,
    ) -> Self {
        let load =
            DirectLoad::new(Maker(Box::new(move |step, _| make(step)))).retry_for(Duration::ZERO);
        Self(Box::new(move |updates| updates.load_direct(&load).1))
    }

    /// Gives the updates to builders that `make` makes, given the size that a request should have. Their
    /// requests take about `memory` bytes in all, and are submitted on `executors` threads.
    pub fn insert<B: RequestBuilder<StepUpdates> + 'static>(
        memory: usize,
        executors: usize,
        make: impl Fn(&Arc<Step>, usize) -> B + Send + Sync + 'static,
    ) -> Self {
        let load = InsertLoad::new(Maker(Box::new(move |step, bytes| Ok(make(step, bytes)))))
            .partitioning(Partitioning::Random)
            .executors(executors)
            .memory(memory)
            .estimated_request_bytes(2 << 20)
            .retry_for(Duration::ZERO);
        Self(Box::new(move |updates| updates.load_insert(&load).1))
    }
}

impl fmt::Debug for StepLoader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StepLoader").finish_non_exhaustive()
    }
}

struct FnLoader<F>(Arc<F>);

impl<F: Fn(&Step, &UpdateBatch<Time>) -> Result<()>> DirectLoader<StepUpdates> for FnLoader<F> {
    fn accept(&mut self, some: &StepUpdates) -> Result<Accepted> {
        (self.0)(&some.step, &some.updates).map(|()| Accepted::Incomplete)
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A step as a loader's stream. A sink carries only one step, of which each worker has a copy.
#[derive(Clone)]
struct StepStream(Arc<Step>);

impl PartialEq for StepStream {
    fn eq(&self, other: &Self) -> bool {
        self.0.table == other.0.table
    }
}

impl Eq for StepStream {}

impl std::hash::Hash for StepStream {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.table.hash(state);
    }
}

type Make<L> = dyn Fn(&Arc<Step>, usize) -> Result<L> + Send + Sync;

/// A factory of either kind, from a function that is given the step and a request's size.
struct Maker<L>(Box<Make<L>>);

impl<L: DirectLoader<StepUpdates> + 'static> DirectLoaderFactory for Maker<L> {
    type Record = StepUpdates;
    type Stream = StepStream;
    type Loader = L;

    fn stream(&self, some: &StepUpdates) -> StepStream {
        StepStream(Arc::clone(&some.step))
    }

    fn size(&self, some: &StepUpdates) -> usize {
        some.bytes()
    }

    fn create(&self, step: &StepStream, _: usize) -> Result<L> {
        (self.0)(&step.0, 0)
    }
}

impl<B: RequestBuilder<StepUpdates> + 'static> InsertLoader for Maker<B> {
    type Record = StepUpdates;
    type Stream = StepStream;
    type Builder = B;

    fn stream(&self, some: &StepUpdates) -> StepStream {
        StepStream(Arc::clone(&some.step))
    }

    fn size(&self, some: &StepUpdates) -> usize {
        some.bytes()
    }

    fn create(&self, step: &StepStream, _: usize, max_bytes: usize) -> Result<B> {
        (self.0)(&step.0, max_bytes)
    }
}
