//! One source into several shards, through `MultiIngest`.

use std::sync::Arc;

use arrow_cast::display::array_value_to_string;
use parking_lot::Mutex;
use timely_persist::arrow_array::{RecordBatch, record_batch};
use timely_persist::ingest::IngestMode::{self, Append, Overwrite, Upsert};
use timely_persist::ingest::{Committed, MultiIngest, MultiIngestBuilder, Route};
use timely_persist::storage::{Fault, Operation};
use timely_persist::{Arrow, BufferOptions, Error, ErrorKind, Schema, Shard, Store};

use crate::support::*;

pub fn schema_of(rows: &RecordBatch) -> Schema {
    Schema::new(rows.schema_ref().fields().iter().cloned()).unwrap()
}

/// The latest rows in stored order, each as often as it stands, with `|` between its cells.
pub fn lines(shard: &Shard<Arrow, u64>) -> Vec<String> {
    let mut lines = Vec::new();
    for batch in shard.latest().unwrap().into_iter().flat_map(|at| shard.snapshot(&at).unwrap()) {
        let batch = batch.unwrap();
        for (row, diff) in batch.diffs().iter().enumerate() {
            let cell = |column| array_value_to_string(column, row).unwrap();
            let line = Vec::from_iter(batch.rows().columns().iter().map(|own| cell(own))).join("|");
            lines.extend(std::iter::repeat_n(line, usize::try_from(*diff).unwrap()));
        }
    }
    lines
}

pub fn row(id: i32, value: i32) -> RecordBatch {
    record_batch!(("id", Int32, [id]), ("value", Int32, [value])).unwrap()
}

/// The shard of a route, which is named after its number.
pub fn shard(store: &Store, route: usize) -> Shard<Arrow, u64> {
    let schema = schema_of(&row(0, 0)).with_key(["id"]).unwrap();
    store.arrow_shard(&format!("s{route}"), &schema).unwrap()
}

pub fn builder(store: &Store, modes: &[IngestMode]) -> MultiIngestBuilder {
    let routes = modes.iter().enumerate().map(|(at, mode)| Route::new(&shard(store, at), *mode));
    routes.fold(MultiIngest::builder(store, "test"), MultiIngestBuilder::route)
}

pub fn start(store: &Store, modes: &[IngestMode]) -> MultiIngest {
    builder(store, modes).start().unwrap()
}

pub fn state(text: &str) -> Option<String> {
    Some(text.to_owned())
}

/// Gives the first two routes a state, in either way.
fn checkpoint(ingest: &mut MultiIngest, shared: bool, text: &str) {
    match shared {
        true => ingest.checkpoint_all(state(text)).unwrap(),
        false => (0..2).for_each(|route| ingest.checkpoint(route, state(text)).unwrap()),
    }
}

/// The state that each route would resume from.
pub fn states(committed: &Committed) -> Vec<Option<&str>> {
    let shared = committed.shared_state.as_deref();
    committed
        .routes
        .iter()
        .map(|own| if own.shares_state { shared } else { own.state.as_deref() })
        .collect()
}

#[test]
fn each_mode_commits_with_its_state_and_the_next_run_goes_on() {
    for shared in [false, true] {
        let (store, modes) = (Store::in_memory().unwrap(), [Append, Upsert, Overwrite]);
        for (run, rows) in [("a", [(1, 1), (1, 2), (2, 1)]), ("b", [(2, 1), (3, 1), (1, 0)])] {
            let mut ingest = start(&store, &modes);
            let before = (run == "b").then_some("a");
            assert_eq!(states(&ingest.committed()), [before, before, None]);
            for (id, value) in rows {
                (0..3).for_each(|route| ingest.push(route, &row(id, value)).unwrap());
            }
            ingest.checkpoint(2, state("means nothing to a full refresh")).unwrap();
            checkpoint(&mut ingest, shared, run);
            let committed = ingest.finish().unwrap();
            assert_eq!(states(&committed), [Some(run), Some(run), None]);
            assert_eq!(committed.shared_shard.is_some(), shared);
        }
        assert_eq!(lines(&shard(&store, 0)), ["1|0", "1|1", "1|2", "2|1", "2|1", "3|1"]);
        assert_eq!(lines(&shard(&store, 1)), ["1|0", "2|1", "3|1"]);
        assert_eq!(lines(&shard(&store, 2)), ["1|0", "2|1", "3|1"]);
        assert!(shard(&store, 0).info().unwrap().holds.is_empty());
        assert_eq!(MultiIngest::label("test", &shard(&store, 0)).unwrap().unwrap(), "s0");
    }
}

#[test]
fn a_state_of_one_route_covers_no_other_and_none_resets_it() {
    let store = Store::in_memory().unwrap();
    let mut ingest = start(&store, &[Append, Append]);
    (0..2).for_each(|route| ingest.push(route, &row(1, 1)).unwrap());
    ingest.checkpoint(1, state("one")).unwrap();
    assert_eq!(states(&ingest.stop().unwrap()), [None, Some("one")]);
    assert_eq!([0, 1].map(|route| lines(&shard(&store, route)).len()), [0, 1]);
    let mut ingest = start(&store, &[Append, Append]);
    ingest.checkpoint(1, None).unwrap();
    ingest.stop().unwrap();
    assert_eq!(states(&start(&store, &[Append, Append]).committed()), [None, None]);
}

#[test]
fn an_upsert_goes_by_its_cursor_its_ranks_and_its_deletes() {
    let change = |ids: Vec<i32>, at: Vec<i32>, gone: Vec<bool>| {
        record_batch!(("id", Int32, ids), ("at", Int32, at), ("gone", Boolean, gone)).unwrap()
    };
    let (store, first) =
        (Store::in_memory().unwrap(), change(vec![1, 1, 2], vec![5, 4, 1], vec![false; 3]));
    let shard = store.arrow_shard("s", &schema_of(&first).with_key(["id"]).unwrap()).unwrap();
    let route = Route::new(&shard, Upsert).cursor("at").deleted_when("gone");
    let mut ingest = MultiIngest::builder(&store, "test").route(route).start().unwrap();
    ingest.push(0, &first).unwrap();
    ingest.push_ranked(0, &change(vec![2, 2], vec![2, 2], vec![true, false]), &[9, 8]).unwrap();
    ingest.checkpoint(0, state("a")).and_then(|()| ingest.flush()).unwrap();
    ingest.push(0, &change(vec![2], vec![1], vec![false])).unwrap();
    ingest.finish().unwrap();
    assert_eq!(lines(&shard), ["1|5|false"]);
}

#[test]
fn retractions_cancel_stored_and_open_rows_and_each_checkpoint_has_its_time() {
    for shared in [false, true] {
        let store = Store::in_memory().unwrap();
        let mut ingest = start(&store, &[Append, Upsert]);
        for value in 0..5 {
            (value > 0).then(|| ingest.retract(0, &row(1, value - 1)).unwrap());
            ingest.push(0, &row(1, value)).unwrap();
            ingest
                .push(0, &row(2, value))
                .and_then(|()| ingest.retract(0, &row(2, value)))
                .unwrap();
            checkpoint(&mut ingest, shared, &value.to_string());
            (value == 2).then(|| ingest.flush().unwrap());
        }
        assert_error(ingest.retract(1, &row(1, 1)), ErrorKind::InvalidInput, &["`s1`", "upsert"]);
        let stats = ingest.finish().unwrap().routes[0].stats;
        assert_eq!((stats.updates, stats.retractions), (9, 4));
        for time in 0..5 {
            let rows =
                shard(&store, 0).snapshot(&time).unwrap().map(|all| all.unwrap().rows().clone());
            assert_eq!(Vec::from_iter(rows), [row(1, time as i32)]);
        }
    }
}

#[test]
fn widening_keeps_open_rows_wherever_they_are() {
    let tiny = BufferOptions::default().batch_buffer_bytes(2048).working_buffer_bytes(2048);
    let buffers = [BufferOptions::default(), tiny.clone(), tiny.local_store_bytes(1)];
    // The key becomes text, which changes the order of the rows.
    let wide = |id: i32| {
        record_batch!(
            ("id", Utf8, [id.to_string()]),
            ("value", Int64, [1 << 40]),
            ("note", Utf8, ["new"])
        )
        .unwrap()
    };
    for (spills, buffer) in buffers.into_iter().enumerate() {
        for shared in [false, true] {
            let store = Store::in_memory().unwrap();
            let mut ingest =
                builder(&store, &[Append, Upsert]).buffer_options(buffer.clone()).start().unwrap();
            (0..2).for_each(|route| ingest.push(route, &row(500, 0)).unwrap());
            checkpoint(&mut ingest, shared, "narrow");
            for (value, id) in
                [2, 1].into_iter().flat_map(|value| (0..100).map(move |id| (value, id)))
            {
                (0..2).for_each(|route| ingest.push(route, &row(id, value)).unwrap());
            }
            ingest.retract(0, &row(500, 0)).unwrap();
            assert_error(ingest.push(0, &wide(9)), ErrorKind::InvalidInput, &["`s0`", "`note`"]);
            (0..2).for_each(|route| ingest.widen(route, &schema_of(&wide(9))).unwrap());
            assert_eq!(states(&ingest.committed()), [Some("narrow"); 2]);
            assert_eq!(lines(&shard(&store, 0)), ["500|0|"], "open rows have committed");

            (0..2).for_each(|route| ingest.push(route, &wide(9)).unwrap());
            ingest.retract(0, &row(10, 2)).unwrap();
            checkpoint(&mut ingest, shared, "wide");
            let committed = ingest.stop().unwrap();
            assert!(committed.routes.iter().all(|own| (own.stats.spills > 0) == (spills > 0)));

            let narrow = |value: i32, but: i32| {
                (0..100).filter(move |id| *id != but).map(move |id| format!("{id}|{value}|"))
            };
            let new = [format!("9|{}|new", 1_i64 << 40)];
            let appended = Vec::from_iter(narrow(1, -1).chain(narrow(2, 10)).chain(new.clone()));
            let upserted = Vec::from_iter(narrow(1, 9).chain(new).chain(["500|0|".to_owned()]));
            for (route, mut expected) in [appended, upserted].into_iter().enumerate() {
                let mut stored = lines(&shard(&store, route));
                stored.sort();
                expected.sort();
                assert_eq!(stored, expected, "route {route}, buffer {spills}");
                assert!(shard(&store, route).verify().unwrap().damage.is_empty());
            }
        }
    }
}

#[test]
fn a_widening_that_is_refused_or_needless_changes_nothing() {
    let world = World::default();
    let mut ingest = start(&world.manual(&world.faults), &[Append, Overwrite]);
    (0..2).for_each(|route| ingest.push(route, &row(1, 1)).unwrap());
    let calls = || [Operation::CompareAndSet, Operation::Scan].map(|own| world.faults.calls(own));
    let before = calls();
    ingest.widen(0, &schema_of(&record_batch!(("id", Int16, [1])).unwrap())).unwrap();
    assert_eq!(calls(), before);
    let unfit = schema_of(&record_batch!(("id", Boolean, [true])).unwrap());
    assert_error(ingest.widen(0, &unfit), ErrorKind::TypeMismatch, &["column `id`"]);
    ingest.widen(1, &schema_of(&record_batch!(("note", Utf8, ["new"])).unwrap())).unwrap();
    ingest.finish().unwrap();
    assert_eq!([0, 1].map(|route| lines(&shard(&world.healthy(), route))), [["1|1"], ["1|1|"]]);
}

#[test]
fn stop_and_drop_leave_out_open_rows_and_full_refreshes() {
    for (shared, drops) in [(false, false), (false, true), (true, false), (true, true)] {
        let (store, modes) = (Store::in_memory().unwrap(), [Append, Upsert, Overwrite]);
        let mut ingest = start(&store, &modes);
        (0..3).for_each(|route| ingest.push(route, &row(1, 1)).unwrap());
        checkpoint(&mut ingest, shared, "a");
        (0..3).for_each(|route| ingest.push(route, &row(2, 2)).unwrap());
        if drops {
            eventually("a commit while the source is silent", || {
                ingest.start_commit().unwrap();
                states(&ingest.committed())[..2] == [Some("a"); 2]
            });
            drop(ingest);
        } else {
            ingest.stop().unwrap();
        }
        assert_eq!(
            [0, 1, 2].map(|route| lines(&shard(&store, route)).join(" ")),
            ["1|1", "1|1", ""]
        );
        assert_eq!(states(&start(&store, &modes).stop().unwrap()), [Some("a"), Some("a"), None]);
        assert!(shard(&store, 0).info().unwrap().holds.is_empty());
    }
}

#[test]
fn a_shared_state_that_fails_commits_no_row_and_is_not_acknowledged() {
    let (world, heard) = (World::default(), Arc::new(Mutex::new(Vec::new())));
    let listening = |store: &Store| {
        let heard = Arc::clone(&heard);
        let hear = move |committed: &Committed| {
            heard.lock().push(committed.shared_state.clone());
            Ok(())
        };
        builder(store, &[Append, Append]).on_commit(hear).start().unwrap()
    };
    let mut ingest = listening(&world.store());
    ingest.push(0, &row(1, 1)).unwrap();
    ingest.checkpoint_all(state("a")).and_then(|()| ingest.flush()).unwrap();
    world.faults.script(|call, log| {
        (call == Operation::CompareAndSet && log.contains("_state_")).then_some(Fault::DiskFull)
    });
    ingest.retract(0, &row(1, 1)).and_then(|()| ingest.push(1, &row(2, 2))).unwrap();
    assert_error(
        ingest.checkpoint_all(state("b")).and_then(|()| ingest.flush()),
        ErrorKind::Io,
        &[],
    );
    world.faults.heal();
    // A later state would claim to cover the rows of the failed one.
    assert_error(
        ingest.checkpoint_all(state("c")).and_then(|()| ingest.finish()),
        ErrorKind::Io,
        &[],
    );

    let store = world.healthy();
    let both = || [0, 1].map(|route| lines(&shard(&store, route)).join(" "));
    assert_eq!(both(), ["1|1", ""]);
    listening(&store).stop().unwrap();
    assert_eq!(both(), ["1|1", ""]);
    assert_eq!(*heard.lock(), [None, state("a"), state("a"), state("a")]);
}

#[test]
fn a_failed_acknowledgement_stops_the_ingest_and_its_commit_stands() {
    let store = Store::in_memory().unwrap();
    let deaf = |committed: &Committed| match committed.routes[0].state {
        Some(_) => Err(Error::external("no answer")),
        None => Ok(()),
    };
    let mut ingest = builder(&store, &[Append]).on_commit(deaf).start().unwrap();
    ingest.push(0, &row(1, 1)).and_then(|()| ingest.checkpoint(0, state("a"))).unwrap();
    assert_error(ingest.flush(), ErrorKind::External, &["no answer"]);
    let rest = ingest.push(0, &row(2, 2)).and_then(|()| ingest.finish());
    assert_error(rest, ErrorKind::External, &["no answer"]);
    assert_eq!(lines(&shard(&store, 0)), ["1|1"]);
    assert_error(builder(&store, &[Append]).on_commit(deaf).start(), ErrorKind::External, &[]);
}

#[test]
fn of_two_runs_the_second_to_commit_conflicts_and_leaves_no_row() {
    for (shared, mode) in [(false, Append), (false, Upsert), (true, Append), (true, Upsert)] {
        let (world, modes) = (World::default(), [mode, Append]);
        for round in 0..2 {
            let [mut winner, mut loser] = [(); 2].map(|()| start(&world.healthy(), &modes));
            winner.push(0, &row(round, 1)).unwrap();
            checkpoint(&mut winner, shared, &format!("won {round}"));
            winner.stop().unwrap();
            // Under a shared state, runs conflict even if they write to different shards.
            loser.push(usize::from(shared), &row(9, 9)).unwrap();
            let saved = if shared {
                loser.checkpoint_all(state("lost"))
            } else {
                loser.checkpoint(0, state("lost"))
            };
            assert_error(
                saved.and_then(|()| loser.finish()),
                ErrorKind::Conflict,
                &["another writer"],
            );
        }
        let store = world.healthy();
        assert_eq!(states(&start(&store, &modes).committed()), [Some("won 1"); 2]);
        assert_eq!([0, 1].map(|route| lines(&shard(&store, route)).join(" ")), ["0|1 1|1", ""]);
    }
}

#[test]
fn a_reset_route_is_told_apart_from_those_that_keep_the_shared_state() {
    let store = Store::in_memory().unwrap();
    let mut ingest = start(&store, &[Append, Append]);
    ingest.checkpoint_all(state("a")).and_then(|()| ingest.finish()).unwrap();
    assert_error(
        builder(&store, &[Append]).start(),
        ErrorKind::InvalidInput,
        &["`s1` shares one state"],
    );
    shard(&store, 1).reset_checkpoint().unwrap();
    let committed = start(&store, &[Append, Append, Append]).committed();
    assert_eq!(states(&committed), [Some("a"), None, None]);
    assert_eq!(
        Vec::from_iter(committed.routes.iter().map(|own| own.was_reset)),
        [false, true, false]
    );
}

#[test]
fn misuse_is_refused_and_the_run_goes_on() {
    use ErrorKind::{InvalidInput, TypeMismatch, WrongStore};
    let (store, one) = (Store::in_memory().unwrap(), row(1, 1));
    let mut ingest = start(&store, &[Append, Upsert]);
    for outcome in [
        ingest.push(2, &one),
        ingest.retract(2, &one),
        ingest.widen(2, &schema_of(&one)),
        ingest.checkpoint(2, None),
    ] {
        assert_error(outcome, InvalidInput, &["no route 2"]);
    }
    assert_error(ingest.push_ranked(1, &one, &[1, 2]), InvalidInput, &["2 ranks"]);
    for route in 0..2 {
        let unfit = record_batch!(("id", Boolean, [true])).unwrap();
        assert_error(ingest.push(route, &unfit), TypeMismatch, &["column `id`"]);
        ingest.push(route, &one.slice(0, 0)).and_then(|()| ingest.push(route, &one)).unwrap();
    }
    checkpoint(&mut ingest, false, "a");
    assert_error(ingest.checkpoint_all(state("b")), InvalidInput, &["cannot mix"]);
    assert_eq!(states(&ingest.finish().unwrap()), [Some("a"); 2]);
    assert_eq!([0, 1].map(|route| lines(&shard(&store, route))), [["1|1"]; 2]);

    let (first, elsewhere) = (shard(&store, 0), shard(&Store::in_memory().unwrap(), 1));
    let keyless = store.arrow_shard::<u64>("keyless", &schema_of(&one)).unwrap();
    for (route, kind, words) in [
        (Route::new(&first, Append), InvalidInput, "two routes"),
        (Route::new(&elsewhere, Append), WrongStore, "another store"),
        (Route::new(&keyless, Upsert), InvalidInput, "needs a key"),
        (Route::new(&keyless, Append).deleted_when("value"), InvalidInput, "only an upsert"),
        (Route::new(&shard(&store, 1), Upsert).cursor("when"), InvalidInput, "no column `when`"),
    ] {
        assert_error(builder(&store, &[Append]).route(route).start(), kind, &[words]);
    }
    let foreign = MultiIngest::builder(&store, "other").route(Route::new(&first, Append));
    assert_error(foreign.start(), TypeMismatch, &["`s0`", "another kind of source"]);
}
