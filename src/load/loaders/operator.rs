//! The operator that hands records to a load's threads, and acknowledges them with its frontier.
//!
//! Its output's frontier is the least of its input's, and of the times whose [`Receipt`]s are not settled.
//! When the input passes a time, the threads are told to end the batches that hold its records. After a
//! failure the operator keeps its capabilities, so nothing more is acknowledged.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::rc::Rc;
use std::sync::Arc;

use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::dataflow::operators::{CapabilitySet, Probe};
use timely::dataflow::{ProbeHandle, Stream};
use timely::progress::frontier::MutableAntichain;
use timely::progress::{Antichain, Timestamp};
use timely::scheduling::SyncActivator;

use super::engine::{Engine, LoaderMessage, Receipt, RecordGroup};
use super::sink::LoadSink;
use crate::dataflow::failure::{EndGate, WriterHandle};
use crate::dataflow::split_frontier;
use crate::error::{Error, Result, catch_panic, err};

struct Router<T: Timestamp, K, R> {
    engine: Arc<Engine<K, R>>,
    activator: Arc<SyncActivator>,
    /// By their stamps, the receipts for which more records may come, and the others.
    open: BTreeMap<Vec<T>, Arc<Receipt>>,
    due: Vec<(Vec<T>, Arc<Receipt>)>,
    /// The times of all of those.
    unsettled: MutableAntichain<T>,
    input: Antichain<T>,
}

impl<T: Timestamp, K: Eq + Hash, R> Router<T, K, R> {
    fn send(&self, queue: usize, message: LoaderMessage<K, R>) -> Result<()> {
        // This wait is the back-pressure.
        self.engine.queues[queue].send(message).map_err(|_| {
            self.engine.health.check().err().unwrap_or_else(|| Error::internal("a loader is gone"))
        })
    }

    fn route(
        &mut self,
        stamp: &[T],
        records: &mut Vec<R>,
        route: &impl Fn(&R, usize) -> (K, usize),
    ) -> Result<()> {
        let count = self.engine.queues.len();
        let mut queues: Vec<HashMap<K, Vec<R>>> = (0..count).map(|_| HashMap::new()).collect();
        for record in records.drain(..) {
            let (stream, queue) = route(&record, count);
            let streams = queues.get_mut(queue).ok_or_else(|| {
                err!(
                    InvalidInput,
                    "the partitioner chose partition {queue}: it must be below {count}"
                )
            })?;
            streams.entry(stream).or_default().push(record);
        }
        let receipt = Arc::clone(self.open.entry(stamp.to_vec()).or_insert_with(|| {
            self.unsettled.update_iter(stamp.iter().map(|time| (time.clone(), 1)));
            Receipt::new(&self.activator)
        }));
        for (queue, streams) in queues.into_iter().enumerate().filter(|(_, all)| !all.is_empty()) {
            let group = |(stream, records)| RecordGroup { stream, records, claim: receipt.claim() };
            self.send(queue, LoaderMessage::Records(streams.into_iter().map(group).collect()))?;
        }
        Ok(())
    }

    /// Forces out what `input` has passed, and gives the frontier of what is not durable.
    fn advance(&mut self, input: Antichain<T>) -> Result<Antichain<T>> {
        self.engine.health.check()?;
        if input != self.input {
            let passed = |stamp: &Vec<T>| {
                input.is_empty() || stamp.iter().any(|time| !input.less_equal(time))
            };
            let known = self.due.len();
            self.due.extend(self.open.extract_if(.., |stamp, _| passed(stamp)));
            self.due[known..].iter().for_each(|(_, receipt)| receipt.fall_due());
            if self.due[known..].iter().any(|(_, receipt)| !receipt.is_settled()) {
                (0..self.engine.queues.len())
                    .try_for_each(|to| self.send(to, LoaderMessage::Flush))?;
            }
            self.input = input;
        }
        let settled = self.due.extract_if(.., |(_, receipt)| receipt.is_settled());
        self.unsettled.update_iter(settled.flat_map(|(stamp, _)| stamp).map(|time| (time, -1)));
        Ok(self.input.iter().chain(self.unsettled.frontier().iter()).cloned().collect())
    }

    fn is_done(&self) -> bool {
        self.input.is_empty() && self.due.is_empty()
    }
}

/// Follows the frontier of `input`, but closes only once `gate` has opened on every worker. A worker
/// that gives up closes its inputs too, and half an epoch must not be forced out or acknowledged.
fn await_end<'scope, T: Timestamp>(
    input: Stream<'scope, T, Vec<()>>,
    gate: Rc<EndGate<T>>,
) -> Stream<'scope, T, Vec<()>> {
    let scope = input.scope();
    let mut builder = OperatorBuilder::new("Load end".to_owned(), scope);
    let (_, output) = builder.new_output();
    let mut input = builder.new_input_connection(input, Pipeline, []);
    gate.watch(scope.activator_for(builder.operator_info().address));
    builder.build(move |capabilities| {
        let mut held = CapabilitySet::from(capabilities);
        move |frontiers| {
            input.for_each(|_, _| {});
            let may_end =
                || held.iter().any(|held| gate.may_end(std::slice::from_ref(held.time())));
            if !frontiers[0].is_empty() || may_end() {
                held.downgrade(frontiers[0].frontier().iter());
            }
        }
    });
    output
}

/// Builds a sink on `engine`. Given the number of queues, `route` picks a record's stream and queue.
pub(super) fn build<'scope, T: Timestamp, K: Eq + Hash + 'static, R: 'static>(
    records: Stream<'scope, T, Vec<R>>,
    name: &str,
    engine: Result<Arc<Engine<K, R>>>,
    route: impl Fn(&R, usize) -> (K, usize) + 'static,
) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
    let (scope, probe) = (records.scope(), ProbeHandle::new());
    let (records, frontier) = split_frontier(records);
    let sink =
        LoadSink { handle: WriterHandle::new(scope, "a load".to_owned()), probe: probe.clone() };
    let gate = Rc::clone(&sink.handle.gate);
    let (ended, failure) = (await_end(frontier, Rc::clone(&gate)), Rc::clone(&gate.failure));

    let mut builder = OperatorBuilder::new(name.to_owned(), scope);
    let (_, acknowledged) = builder.new_output::<Vec<()>>();
    let mut records = builder.new_input_connection(records, Pipeline, []);
    let mut ended = builder.new_input_connection(ended, Pipeline, []);
    let address = builder.operator_info().address;
    let activator = Arc::new(scope.worker().sync_activator_for(address.to_vec()));
    let mut running = engine.map_err(|error| failure.fail(error)).ok().map(|engine| {
        engine.health.watch(&activator);
        // At once, and not when this operator next runs: the other workers of this process may be
        // waiting for room in a queue, and the next dataflow must not join these threads.
        let (health, gate) = (Arc::clone(&engine.health), Rc::downgrade(&gate));
        failure.on_failure(move |error| {
            if gate.upgrade().is_some_and(|gate| !gate.is_done()) {
                health.end(error);
            }
        });
        let (unsettled, input) = (MutableAntichain::new(), Antichain::from_elem(T::minimum()));
        Router { engine, activator, open: BTreeMap::new(), due: Vec::new(), unsettled, input }
    });
    builder.build(move |capabilities| {
        let mut held = CapabilitySet::from(capabilities);
        move |frontiers| {
            ended.for_each(|_, _| {});
            records.for_each(|message, records| {
                if let Some(router) = &mut running {
                    let stamp = message.stamp().elements();
                    failure
                        .guard(|| catch_panic("a loader", || router.route(stamp, records, &route)));
                }
            });
            let Some(router) = &mut running else { return };
            let input = frontiers.iter().flat_map(|input| input.frontier().to_vec()).collect();
            let healthy = failure.guard(|| {
                held.try_downgrade(router.advance(input)?.iter()).map_err(Error::internal)
            });
            if healthy && router.is_done() {
                running = None;
                gate.set_done();
            } else if !healthy {
                running = None;
            }
        }
    });
    (acknowledged.probe_with(&probe), sink)
}
