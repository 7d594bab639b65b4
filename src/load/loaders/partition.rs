//! One partition of a direct load: the life of its loaders, their cap, and retries.
//!
//! Each stream has a backlog of the records that are not durable yet, with their claims. A claim is settled
//! only when a batch with all of its records has ended. After a transient error a new loader is fed from the
//! backlog's start, which is why delivery is at least once.

use std::collections::{HashMap, HashSet, VecDeque};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::engine::{Consumer, Health, ReceiptClaim, RecordGroup};
use super::{DirectLoader, DirectLoaderFactory};
use crate::error::{Result, catch_panic, err};
use crate::storage::Backoff;

#[derive(Clone, Copy, Debug)]
pub(super) struct DirectLimits {
    pub open: usize,
    pub memory: usize,
    pub patience: Duration,
}

/// A loader that is closed exactly once, whichever way it goes.
struct OpenLoader<L: DirectLoader<R>, R> {
    loader: L,
    closed: bool,
    records: PhantomData<fn(R)>,
}

impl<L: DirectLoader<R>, R> OpenLoader<L, R> {
    fn close(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.closed, true) {
            return Ok(());
        }
        catch_panic("a loader", || {
            self.loader.close();
            Ok(())
        })
    }
}

impl<L: DirectLoader<R>, R> Drop for OpenLoader<L, R> {
    fn drop(&mut self) {
        let _ = self.close();
    }
}

/// The records of one stream that are not durable yet. They are numbered as they arrive.
struct Backlog<F: DirectLoaderFactory> {
    open: Option<OpenLoader<F::Loader, F::Record>>,
    records: VecDeque<F::Record>,
    bytes: usize,
    /// The number of the first of `records`, and of the first that the loader has not seen.
    first: usize,
    unseen: usize,
    /// Each with the number that follows its last record.
    claims: VecDeque<(usize, ReceiptClaim)>,
}

impl<F: DirectLoaderFactory> Backlog<F> {
    fn new() -> Self {
        let (records, claims) = (VecDeque::new(), VecDeque::new());
        Self { open: None, records, bytes: 0, first: 0, unseen: 0, claims }
    }

    fn push(&mut self, factory: &F, records: Vec<F::Record>, claim: ReceiptClaim) {
        self.bytes += records.iter().map(|record| factory.size(record)).sum::<usize>();
        self.records.extend(records);
        if let Some((_, covered)) = self.claims.pop_back_if(|(_, last)| last.is_like(&claim)) {
            covered.settle();
        }
        self.claims.push_back((self.first + self.records.len(), claim));
    }

    /// Lets go of the records that the loader has seen.
    fn forget(&mut self, factory: &F) {
        let seen = self.records.drain(..self.unseen - self.first);
        self.bytes = self.bytes.saturating_sub(seen.map(|record| factory.size(&record)).sum());
        self.first = self.unseen;
    }

    /// Ends the batch, whose records are durable.
    fn complete(&mut self, factory: &F) -> Result<()> {
        self.open.take().map_or(Ok(()), |mut open| open.close())?;
        self.forget(factory);
        while let Some((_, claim)) = self.claims.pop_front_if(|(end, _)| *end <= self.first) {
            claim.settle();
        }
        Ok(())
    }

    /// Gives all unseen records to loaders, and finishes the last of those if `finish`.
    fn feed(
        &mut self,
        factory: &F,
        create: impl Fn() -> Result<F::Loader>,
        finish: bool,
    ) -> Result<()> {
        while self.unseen < self.first + self.records.len() {
            let open = match &mut self.open {
                Some(open) => open,
                none => none.insert(OpenLoader {
                    loader: create()?,
                    closed: false,
                    records: PhantomData,
                }),
            };
            let unseen = &self.records.make_contiguous()[self.unseen - self.first..];
            match open.loader.accept_many(unseen)? {
                None => self.unseen += unseen.len(),
                Some(taken) if (1..=unseen.len()).contains(&taken) => {
                    self.unseen += taken;
                    self.complete(factory)?;
                }
                Some(taken) => {
                    let given = unseen.len();
                    return Err(err!(InvalidInput, "accept_many took {taken} of {given} records"));
                }
            }
        }
        if let Some(open) = self.open.as_mut().filter(|_| finish) {
            open.loader.finish()?;
            self.complete(factory)?;
        }
        Ok(())
    }
}

pub(super) struct Partition<F: DirectLoaderFactory> {
    factory: Arc<F>,
    index: usize,
    limits: DirectLimits,
    health: Arc<Health>,
    streams: HashMap<F::Stream, Backlog<F>>,
    /// The streams that have a loader.
    open: HashSet<F::Stream>,
    bytes: usize,
}

impl<F: DirectLoaderFactory> Partition<F> {
    pub fn new(factory: Arc<F>, index: usize, limits: DirectLimits, health: Arc<Health>) -> Self {
        let (streams, open) = (HashMap::new(), HashSet::new());
        Self { factory, index, limits, health, streams, open, bytes: 0 }
    }

    fn has_room_for(&self, stream: &F::Stream) -> bool {
        self.open.len() < self.limits.open || self.open.contains(stream)
    }

    fn largest<'a>(&self, streams: impl Iterator<Item = &'a F::Stream>) -> Option<F::Stream> {
        streams.max_by_key(|stream| self.streams.get(stream).map(|backlog| backlog.bytes)).cloned()
    }

    /// Feeds a stream that there is room for, and starts its batch again after a transient error.
    fn feed(&mut self, stream: &F::Stream, finish: bool) -> Result<()> {
        let Some(backlog) = self.streams.get_mut(stream) else { return Ok(()) };
        let (factory, patience) = (&*self.factory, self.limits.patience);
        let create = || self.health.check().and_then(|()| factory.create(stream, self.index));
        let (mut backoff, mut failing) = (Backoff::transient(patience), backlog.first);
        self.health.check()?;
        self.bytes -= backlog.bytes;
        while let Err(error) = backlog.feed(factory, create, finish) {
            (backlog.open, backlog.unseen) = (None, backlog.first);
            if std::mem::replace(&mut failing, backlog.first) != backlog.first {
                backoff = Backoff::transient(patience);
            }
            self.health.pause(backoff.after(error)?)?;
        }
        if patience.is_zero() {
            backlog.forget(factory);
        }
        if backlog.open.is_none() {
            self.streams.remove(stream);
            self.open.remove(stream);
        } else {
            self.bytes += backlog.bytes;
            if !self.open.contains(stream) {
                self.open.insert(stream.clone());
            }
        }
        Ok(())
    }

    /// Makes all of a stream's records durable.
    fn force(&mut self, stream: &F::Stream) -> Result<()> {
        if !self.has_room_for(stream)
            && let Some(other) = self.largest(self.open.iter())
        {
            self.feed(&other, true)?;
        }
        self.feed(stream, true)
    }
}

impl<F: DirectLoaderFactory> Consumer<F::Stream, F::Record> for Partition<F> {
    fn take(
        &mut self,
        RecordGroup { stream, records, claim }: RecordGroup<F::Stream, F::Record>,
    ) -> Result<()> {
        let backlog = self.streams.entry(stream.clone()).or_insert_with(Backlog::new);
        self.bytes -= backlog.bytes;
        backlog.push(&self.factory, records, claim);
        self.bytes += backlog.bytes;
        if self.has_room_for(&stream) {
            self.feed(&stream, false)?;
        }
        while self.bytes > self.limits.memory
            && let Some(largest) = self.largest(self.streams.keys())
        {
            self.force(&largest)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let is_due = |backlog: &Backlog<F>| backlog.claims.iter().any(|(_, claim)| claim.is_due());
        let due = self.streams.iter().filter(|(_, backlog)| is_due(backlog));
        let mut due: Vec<_> = due.map(|(stream, _)| stream.clone()).collect();
        // The open ones first, which makes room for the rest.
        due.sort_by_key(|stream| !self.open.contains(stream));
        due.iter().try_for_each(|stream| self.force(stream))
    }
}
