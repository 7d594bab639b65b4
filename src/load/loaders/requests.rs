//! The two stages of an insert load.
//!
//! A builder thread always feeds the same queue, and unless the partitioning is random a queue has
//! one executor. So what was accepted in order is submitted in order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::engine::{Consumer, Health, ReceiptClaim, RecordGroup};
use super::{InsertLoader, InsertRequest, RequestBuilder};
use crate::error::{Result, err};
use crate::storage::Backoff;

type Request<L> =
    <<L as InsertLoader>::Builder as RequestBuilder<<L as InsertLoader>::Record>>::Request;

fn retry<R>(
    health: &Health,
    patience: Duration,
    mut attempt: impl FnMut() -> Result<R>,
) -> Result<R> {
    let mut backoff = Backoff::transient(patience);
    health.check()?;
    loop {
        match attempt() {
            Ok(result) => return Ok(result),
            Err(error) => health.pause(backoff.after(error)?)?,
        }
    }
}

pub(super) fn execute<Q: InsertRequest>(
    queue: &Receiver<(Q, Vec<ReceiptClaim>)>,
    health: &Health,
    patience: Duration,
) -> Result<()> {
    for (mut request, claims) in queue {
        retry(health, patience, || request.submit())?;
        drop(request);
        claims.into_iter().for_each(ReceiptClaim::settle);
    }
    Ok(())
}

pub(super) struct OpenRequest<B> {
    builder: B,
    claims: Vec<ReceiptClaim>,
    bytes: usize,
}

/// The builders of one partition.
pub(super) struct Builders<L: InsertLoader> {
    pub loader: Arc<L>,
    pub index: usize,
    pub queue: Sender<(Request<L>, Vec<ReceiptClaim>)>,
    pub health: Arc<Health>,
    pub max_bytes: usize,
    /// The limit on `bytes`, which is the size of all that is in `open`.
    pub memory: usize,
    pub patience: Duration,
    pub open: HashMap<L::Stream, OpenRequest<L::Builder>>,
    pub bytes: usize,
}

impl<L: InsertLoader> Builders<L> {
    fn send(&self, request: Request<L>, claims: Vec<ReceiptClaim>) -> Result<()> {
        self.queue.send((request, claims)).map_err(|_| err!(Aborted, "the load has stopped"))
    }

    fn force(&mut self, stream: &L::Stream) -> Result<()> {
        let Some(OpenRequest { builder, claims, bytes }) = self.open.remove(stream) else {
            return Ok(());
        };
        self.bytes -= bytes;
        self.health.check()?;
        self.send(builder.finish()?, claims)
    }
}

impl<L: InsertLoader> Consumer<L::Stream, L::Record> for Builders<L> {
    fn take(
        &mut self,
        RecordGroup { stream, records, claim }: RecordGroup<L::Stream, L::Record>,
    ) -> Result<()> {
        let sizes: Vec<usize> = records.iter().map(|record| self.loader.size(record)).collect();
        let mut records = records.into_iter();
        while let left @ 1.. = records.len() {
            let create = || self.loader.create(&stream, self.index, self.max_bytes);
            let mut batch = match self.open.remove(&stream) {
                Some(batch) => batch,
                None => {
                    let builder = retry(&self.health, self.patience, create)?;
                    OpenRequest { builder, claims: Vec::new(), bytes: 0 }
                }
            };
            self.bytes -= batch.bytes;
            if !batch.claims.last().is_some_and(|last| last.is_like(&claim)) {
                batch.claims.push(claim.split());
            }
            let request = batch.builder.accept_many(&mut records)?;
            if records.len() == left {
                return Err(err!(InvalidInput, "accept_many took none of {left} records"));
            }
            if let Some(request) = request {
                drop(batch.builder);
                self.send(request, batch.claims)?;
            } else {
                batch.bytes += sizes.iter().rev().take(left).skip(records.len()).sum::<usize>();
                self.bytes += batch.bytes;
                self.open.insert(stream.clone(), batch);
            }
        }
        claim.settle();
        while self.bytes > self.memory
            && let Some((largest, _)) = self.open.iter().max_by_key(|(_, batch)| batch.bytes)
        {
            self.force(&largest.clone())?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let due =
            self.open.iter().filter(|(_, batch)| batch.claims.iter().any(ReceiptClaim::is_due));
        let due: Vec<_> = due.map(|(stream, _)| stream.clone()).collect();
        due.iter().try_for_each(|stream| self.force(stream))
    }
}
