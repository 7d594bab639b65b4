//! Connectors' states: that they commit with their rows, whatever crashes.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde_json::{Value, json};
use timely_persist::arrow_array::cast::AsArray;
use timely_persist::arrow_array::types::Int64Type;
use timely_persist::storage::{Fault, Faults, Operation};
use timely_persist::{BufferOptions, ErrorKind, Store};

use crate::airbyte_script::*;
use crate::support::{World, assert_error, eventually};

#[test]
fn every_kind_of_state_comes_back_byte_for_byte() {
    let blob = r#"{"z": 1.10, "big":123456789012345678901234567890,"a":NaN, "s":"\ud800\u00e9"}"#;
    let states = [
        format!(
            r#"{{"type":"STREAM", "stream":{{"stream_descriptor":{{"name":"a"}},"stream_state":{blob}}},"new":1}}"#
        ),
        format!(r#"{{"type":"GLOBAL","global":{{"shared_state":{blob}}}}}"#),
        format!(r#"{{"data":{blob}}}"#),
    ];
    let resets =
        [own("a", Value::Null), json!({"type": "GLOBAL", "global": null}), json!({"data": null})];
    for (state, reset) in states.iter().zip(resets) {
        let script = Script::new(&[appended("a"), keyed("b")]);
        script.syncs(&[id("a", 1), message(state), id("a", 2)]);
        // A run without a state leaves the saved one.
        script.syncs(&[id("a", 3)]);
        let is_legacy = state.starts_with(r#"{"data""#);
        let file = if is_legacy { blob.to_owned() } else { format!("[{state}]") };
        assert_eq!(script.saved_state(), file);
        script.syncs(&[message(reset)]);
        assert_eq!(script.saved_state(), "");
        assert_eq!(script.ids("a"), [1, 2, 3]);
    }
}

#[test]
fn only_a_legacy_state_comes_back_bare() {
    let data = json!({"data": {"at": 1}});
    for (state, is_bare) in
        [(json!({"type": "LEGACY"}), true), (own("a", json!({})), false), (global(1), false)]
    {
        let (script, state) = (Script::new(&[appended("a")]), with(state, data.clone()));
        script.syncs(&[message(&state)]);
        let file = if is_bare { data["data"].clone() } else { json!([state]) };
        assert_eq!(script.saved_state(), file.to_string());
    }
}

#[test]
fn source_stats_count_the_records_since_the_last_state() {
    let counted =
        |state, count: f64| message(with(state, json!({"sourceStats": {"recordCount": count}})));
    let of = |stream, count| counted(own(stream, json!({})), count);
    let script = Script::new(&[appended("a"), appended("b")]);
    let lines = [
        id("a", 1),
        id("b", 1),
        of("a", 1.0),
        id("b", 2),
        of("a", 0.0),
        of("b", 2.0),
        id("a", 2),
        of("a", 1.0),
    ];
    assert!(!script.syncs(&lines).contains("counted"));

    // A stream that is read in full has states of its own, which count its records.
    let script = Script::new(&[appended("a"), full("f")]);
    let lines = |last| [id("f", 1), of("f", 1.0), id("a", 1), counted(global(1), last)];
    script.prints(&lines(2.0), "");
    script.says(SYNC, 1, &["counted 2 records before a state of all streams, and 1 came"]);
    assert!(!script.syncs(&lines(1.0)).contains("counted"));
    assert_eq!(script.ids("a"), [1]);
}

#[test]
fn one_streams_state_does_not_commit_anothers_rows() {
    let script = Script::new(&[appended("a"), appended("b")]);
    script
        .prints(&[id("a", 1), state("a", 1), id("a", 2), id("b", 1), state("b", 1)], "kill -9 $$");
    script.says(SYNC, 1, &[]);
    assert_eq!((script.ids("a"), script.ids("b")), (vec![1], vec![1]));
    let both = json!([own("a", json!({"at": 1})), own("b", json!({"at": 1}))]);
    assert_eq!(script.saved_state(), both.to_string());
}

#[test]
fn legacy_state_gives_way_to_states_of_streams() {
    let script = Script::new(&[appended("a"), appended("b")]);
    script.syncs(&[id("a", 1), message(json!({"data": {"a": 1}}))]);
    let then = format!("sleep 0.3; echo '{}'; sleep 0.3", state("b", 2));
    script.prints(&[state("a", 2), id("a", 2)], &then);
    script.says(SYNC, 0, &[]);
    let both = json!([own("a", json!({"at": 2})), own("b", json!({"at": 2}))]);
    assert_eq!(script.saved_state(), both.to_string());
    assert_eq!(script.ids("a"), [1, 2]);
}

#[test]
fn shared_state_never_moves_on_without_one_of_its_streams() {
    let script = Script::new(&[appended("a"), appended("b"), full("c")]);
    let part = |name| own(name, json!({"at": 1}))["stream"].clone();
    let state = |parts: &[Value]| json!({"type": "GLOBAL", "global": {"shared_state": 1, "stream_states": parts}});
    script.syncs(&[id("a", 1), id("c", 1), message(state(&["a", "b", "c"].map(part)))]);
    // A full refresh that resumed would overwrite its shard with only the remainder.
    assert_eq!(script.saved_state(), json!([state(&["a", "b"].map(part))]).to_string());
    script.says(&format!("{SYNC} --stream a"), 1, &["shard `b`", "sync it too"]);
    script.out("reset data b");
    assert_eq!(script.saved_state(), json!([state(&[part("a")])]).to_string());
    script.prints(&[], "");
    script.says(&format!("{SYNC} --stream a"), 0, &[]);
    assert_eq!(script.ids("a"), [1]);
}

#[test]
fn second_run_on_the_same_shards_is_fenced() {
    for checkpoint in [|at| state("a", at), |at| message(global(at))] {
        let script = Script::new(&[appended("a")]);
        let lines = [id("a", 2), checkpoint(2)];
        let then =
            format!("until [ -e go ]; do sleep 0.02; done; printf '%s\\n' '{}'", lines.join("' '"));
        script.prints(&[id("a", 1), checkpoint(1)], &format!("{then}; exit"));
        let store = Store::open(script.path("data")).unwrap();
        let connection = script.airbyte().connect().unwrap();
        let airbyte = script.airbyte();
        std::thread::scope(|scope| {
            let first = scope.spawn(|| connection.sync(&store));
            eventually("a commit", || {
                let decided = |name: &String| {
                    let saved = store.open_shard::<u64>(name).unwrap().checkpoint::<Value>();
                    saved.unwrap().0.is_some_and(|saved| saved["state"].is_string())
                };
                store.shard_names().unwrap().iter().any(decided)
            });
            // A new file, since the first connector is reading the old one.
            std::fs::remove_file(script.path("then")).unwrap();
            script.prints(&lines, "");
            let second = airbyte.connect().unwrap().sync(&store);
            script.write("go", "");
            second.unwrap();
            assert_error(first.join().unwrap(), ErrorKind::Conflict, &["another writer"]);
        });
        assert_eq!(script.ids("a"), [1, 2]);
    }
}

/// The ids of a shard, each as often as it counts.
fn stored_ids(store: &Store, name: &str) -> Vec<i64> {
    let Ok(shard) = store.open_shard::<u64>(name) else { return Vec::new() };
    let mut ids = Vec::new();
    for batch in shard.latest().unwrap().into_iter().flat_map(|time| shard.snapshot(&time).unwrap())
    {
        let batch = batch.unwrap();
        let column = batch.rows().column(0).as_primitive::<Int64Type>().values();
        for (id, count) in column.iter().zip(batch.diffs()) {
            ids.extend(std::iter::repeat_n(id, usize::try_from(*count).unwrap()));
        }
    }
    ids
}

#[test]
fn global_state_commits_with_all_of_its_rows_or_none_after_a_crash_at_any_step() {
    const STREAMS: [&str; 3] = ["a", "b", "c"];
    let script = Script::new(&[appended("a"), appended("b"), keyed("c")]);
    for at in 1..=3 {
        let lines = STREAMS.map(|stream| id(stream, at)).join("\n");
        script.write(&format!("slice{at}"), format!("{lines}\n{}\n", message(global(at))));
    }
    let resume = r#"at=$(tr -cd 0-9 <got-state); at=${at:-0}
        while [ $at -lt $LAST ]; do at=$((at + 1)); cat slice$at; done"#;
    script.prints(&[], resume);
    let sync =
        |store: &Store, last: &str| script.airbyte().env("LAST", last).connect()?.sync(store);
    for earlier in ["0", "1"] {
        for step in 0.. {
            let world = World::default();
            sync(&world.healthy(), earlier).unwrap();
            let faults = Faults::default();
            let store = world.manual(&faults);
            let writes = AtomicUsize::new(0);
            faults.script(move |operation, _| {
                let done =
                    writes.fetch_add(usize::from(operation == Operation::CompareAndSet), SeqCst);
                (done >= step).then_some(Fault::Refuse)
            });
            if sync(&store, "3").is_ok() {
                assert!(step > 0);
                break;
            }
            let store = world.healthy();
            let before = STREAMS.map(|stream| stored_ids(&store, stream));
            let summaries = sync(&store, "3").unwrap();
            let saved = script.read("got-state").matches(char::is_numeric).collect::<String>();
            let saved: i64 = saved.parse().unwrap_or(0);
            assert_eq!(before, STREAMS.map(|_| Vec::from_iter(1..=saved)), "step {step}");
            for stream in STREAMS {
                assert_eq!(stored_ids(&store, stream), [1, 2, 3], "step {step}, {stream}");
                assert!(store.open_shard::<u64>(stream).unwrap().info().unwrap().holds.is_empty());
            }
            assert!(summaries.iter().all(|stream| stream.committed.retractions == 0));
        }
    }
}

#[test]
fn spilled_rows_agree_with_a_model() {
    let script = Script::new(&[keyed("k"), appended("a"), full("f")]);
    let (store, mut random) = (Store::in_memory().unwrap(), fastrand::Rng::with_seed(3));
    let (mut winners, mut all) = (std::collections::BTreeMap::new(), Vec::new());
    let options = BufferOptions::default().memory(1 << 20).local_store_bytes(400 << 10);
    for run in 0..3 {
        let (mut lines, mut fresh) = (Vec::new(), Vec::new());
        for number in 0..4000 {
            let (id, at) = (random.i64(run * 500..2000), random.i64(0..4));
            let data = json!({"id": id, "at": at, "text": format!("{run}-{number:080}")});
            lines.extend(["k", "a", "f"].map(|stream| record(stream, &data)));
            lines.extend((number % 1500 == 0).then(|| message(global(number))));
            if winners.get(&id).is_none_or(|old: &Value| old["at"].as_i64() <= Some(at)) {
                winners.insert(id, data);
            }
            fresh.push(id);
        }
        script.prints(&lines, "");
        script.airbyte().buffer_options(options.clone()).connect().unwrap().sync(&store).unwrap();
        all.extend(&fresh);
        all.sort_unstable();
        fresh.sort_unstable();
        assert_eq!((stored_ids(&store, "a"), stored_ids(&store, "f")), (all.clone(), fresh));
        let shard = store.open_shard::<u64>("k").unwrap();
        let mut expected = winners.values().map(|row| row["text"].as_str());
        for batch in shard.snapshot(&shard.latest().unwrap().unwrap()).unwrap() {
            let batch = batch.unwrap();
            let texts = batch.rows().column(2).as_string::<i32>();
            texts.iter().for_each(|text| assert_eq!(Some(text), expected.next()));
        }
        assert_eq!(expected.next(), None);
    }
}

#[test]
fn no_state_commits_whose_rows_a_failed_spill_lost() {
    let script = Script::new(&[keyed("k")]);
    let lines = |ids: std::ops::Range<i64>, odd: i64| -> Vec<String> {
        // Scattered keys make a round read the whole shard, so the next checkpoints pile up.
        let row = |at: i64| json!({"id": at * 7919 % 20_000 * 2 + odd, "text": "x".repeat(100)});
        let checkpoint = |at: i64| (at % 10 == 9).then(|| state("k", at + 1));
        ids.flat_map(|at| [Some(record("k", row(at))), checkpoint(at)]).flatten().collect()
    };
    let small = BufferOptions::default().memory(8 << 20);
    for full_disk in [true, false] {
        let (world, faults) = (World::default(), Faults::default());
        script.prints(&lines(0..20_000, 0), "");
        script.airbyte().connect().unwrap().sync(&world.healthy()).unwrap();

        let options = match full_disk {
            true => small.clone().spill_folder(script.path("config.json")),
            false => small.clone().local_store_bytes(1),
        };
        // Only the thread that takes in rows is refused, so a commit would still succeed.
        let reader = std::thread::current().id();
        faults.script(move |operation, _| {
            let staging = operation == Operation::Put && std::thread::current().id() == reader;
            staging.then_some(Fault::Refuse)
        });
        let store = world.manual(&faults);
        script.prints(&lines(0..20_000, 1), "");
        let connection = script.airbyte().buffer_options(options).connect().unwrap();
        assert_error(connection.sync(&store), ErrorKind::Io, &[]);

        let store = world.healthy();
        script.prints(&[], "");
        script.airbyte().connect().unwrap().sync(&store).unwrap();
        let saved: Value = serde_json::from_str(&script.read("got-state")).unwrap();
        let covered = saved[0]["stream"]["stream_state"]["at"].as_u64().unwrap() as usize;
        let new = stored_ids(&store, "k").iter().filter(|id| *id % 2 == 1).count();
        assert_eq!(new, covered, "full disk: {full_disk}");
    }
}

#[test]
fn a_large_upsert_whose_late_part_fails_commits_nothing() {
    let script = Script::new(&[keyed("k")]);
    let row = |id: i64| record("k", json!({"id": id, "text": format!("{id:01000}")}));
    script.prints(&(0..12_000).map(row).collect::<Vec<_>>(), "");
    // How many parts there are depends on how the connector's output arrives.
    for allowed in (0..).step_by(4) {
        let (world, faults, puts) = (World::default(), Faults::default(), AtomicUsize::new(0));
        let store = world.manual(&faults);
        let before = faults.calls(Operation::Put);
        faults.script(move |operation, _| {
            let late = operation == Operation::Put && puts.fetch_add(1, SeqCst) >= allowed;
            late.then_some(Fault::DiskFull)
        });
        let airbyte = script.airbyte().buffer_options(BufferOptions::default().part_bytes(1));
        let synced = airbyte.connect().unwrap().sync(&store);
        let ids = stored_ids(&world.healthy(), "k");
        if faults.calls(Operation::Put) - before <= allowed {
            synced.unwrap();
            assert!(ids.into_iter().eq(0..12_000) && allowed >= 8, "{allowed} parts");
            break;
        }
        assert_error(synced, ErrorKind::Io, &["no space left"]);
        assert_eq!(ids, [0; 0]);
    }
}
