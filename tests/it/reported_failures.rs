//! A failure that a handle has returned is over: the worker's next dataflow starts clean.

use std::sync::Barrier;

use timely_persist::differential_dataflow::input::Input;
use timely_persist::load::{Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, LoadInto};
use timely_persist::timely::worker::Worker;
use timely_persist::{
    Description, ErrorKind, Persist, PersistOptions, ReadOptions, Result, Shard, Store,
    persist_source,
};

use crate::support::*;

type Update = (u64, u64, isize);

/// A destination that takes everything.
struct Discard;

impl DirectLoaderFactory for Discard {
    type Record = Update;
    type Stream = ();
    type Loader = Discard;

    fn stream(&self, _: &Update) {}

    fn size(&self, _: &Update) -> usize {
        size_of::<Update>()
    }

    fn create(&self, (): &(), _: usize) -> Result<Discard> {
        Ok(Discard)
    }
}

impl DirectLoader<Update> for Discard {
    fn accept(&mut self, _: &Update) -> Result<Accepted> {
        Ok(Accepted::Incomplete)
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// A shard whose source fails as of time 0.
fn unreadable(store: &Store) -> Shard<u64, u64> {
    let shard = store.shard("unreadable").unwrap();
    shard.append(Description::between(0, 3), [(1, 0, 1)]).unwrap();
    shard.downgrade_since(&2).unwrap();
    shard
}

fn poll(worker: &mut Worker, check: impl Fn() -> Result<()>) -> Result<()> {
    eventually("the failure is reported", || {
        worker.step();
        check().is_err()
    });
    check()
}

#[test]
fn a_source_failure_that_any_call_has_returned_spares_the_next_dataflow() {
    for (count, way) in [1, 3].into_iter().flat_map(|count| (0..9).map(move |way| (count, way))) {
        let store = Store::in_memory().unwrap();
        let (input, output) = (unreadable(&store), store.shard::<u64, u64>("output").unwrap());
        let (load, barrier) = (DirectLoad::new(Discard), Barrier::new(count));
        workers(count, move |worker| {
            let (source, sink, loading) = worker.dataflow(|scope| {
                let (rows, source) = persist_source(scope, &input, 0, ReadOptions::default());
                (source, rows.clone().persist(&output), rows.load_direct(&load).1)
            });
            barrier.wait();
            let reported = match way {
                0 => poll(worker, || source.check()),
                1 => poll(worker, || sink.check()),
                2 => poll(worker, || loading.check()),
                3 => source.wait_for(worker, &0),
                4 => sink.wait_for(worker, &0),
                5 => loading.wait_for(worker, &0),
                6 => source.finish(worker),
                7 => sink.finish(worker).map(drop),
                _ => loading.finish(worker),
            };
            assert_error(reported, ErrorKind::Unreadable, &["unreadable"]);
            let (sink, loading) = worker.dataflow(|scope| {
                let rows = scope.new_collection_from([7]).1;
                (rows.clone().persist(&output), rows.load_direct(&load).1)
            });
            let outcomes = (sink.finish(worker).map(drop), loading.finish(worker));
            assert!(matches!(outcomes, (Ok(()), Ok(()))), "way {way}: {outcomes:?}");
        });
    }
}

#[test]
fn a_loader_whose_dataflow_failed_does_not_stop_the_next_load() {
    let output = Store::in_memory().unwrap().shard::<u64, u64>("output").unwrap();
    let load = DirectLoad::new(Discard);
    workers(1, move |worker| {
        let (mut input, sink, failed) = worker.dataflow(|scope| {
            let (input, rows) = scope.new_collection();
            (input, rows.clone().persist(&output), rows.load_direct(&load).1)
        });
        idle(worker);
        input.insert(1);
        input.flush();
        drop(sink);
        assert_error(failed.check(), ErrorKind::Aborted, &["without calling finish"]);
        drop((input, failed));
        let next = worker
            .dataflow::<u64, _, _>(|scope| scope.new_collection_from([7]).1.load_direct(&load).1);
        next.finish(worker).unwrap();
    });
}

#[test]
fn a_source_failure_that_a_later_dataflow_has_returned_does_not_come_back() {
    for _ in 0..40 {
        let store = Store::in_memory().unwrap();
        let (input, output) = (unreadable(&store), store.shard::<u64, u64>("output").unwrap());
        workers(4, move |worker| {
            let _source =
                worker.dataflow(|scope| persist_source(scope, &input, 0, ReadOptions::default()).1);
            let (_input, sink) = sink_into(worker, &output, PersistOptions::default());
            assert_error(sink.finish(worker), ErrorKind::Unreadable, &["unreadable"]);
            let (_, next) = sink_into(worker, &output, PersistOptions::default());
            next.finish(worker).unwrap();
        });
    }
}
