//! Connectors as processes: modes, failures, configs and many streams.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::airbyte_script::*;
use crate::support::eventually;

#[test]
fn each_stream_gets_its_best_mode() {
    let script = Script::new(&[keyed("users"), appended("events"), full("plans")]);
    let batch =
        |n| ["users", "events", "plans"].map(|stream| [id(stream, 1), id(stream, n)]).concat();
    script.syncs(&batch(2));
    script.prints(&[batch(3), vec![state("users", 7)]].concat(), "");
    script.says(SYNC, 0, &["ROWS", "BYTES", r#"{"at":7}"#, "6 rows from 3 streams"]);
    assert_eq!(script.ids("users"), [1, 2, 3]);
    assert_eq!(script.ids("events"), [1, 1, 2, 3]);
    assert_eq!(script.ids("plans"), [1, 3]);
    let info = script.inspect("data users");
    assert_eq!((&info["key"], &info["inline_updates"]), (&json!(["id"]), &json!(0)));
}

#[test]
fn spec_streams_and_catalog_are_printed_without_a_store() {
    let script = Script::new(&[keyed("users"), full("plans")]);
    assert!(script.out("airbyte --connector 'sh connector' --spec").contains("airbyte_secret"));
    let streams = script.out(&format!("{SYNC} --streams"));
    assert!(streams.contains("users   incremental   upsert     id   at"), "{streams}");
    let catalog = script.out(&format!("{SYNC} --discover --stream plans"));
    script.says(&format!("{SYNC} --stream nope"), 1, &["no stream `nope`", "users, plans"]);
    script.says("airbyte --connector 'sh connector' --config config.json", 2, &["STORE"]);
    script.says("airbyte data --connector ./nope --config config.json", 1, &["cannot run"]);
    let refusal = json!({"type": "CONNECTION_STATUS", "connectionStatus": {"status": "FAILED", "message": "bad host"}});
    let accepted = script.read("check.out");
    script.write("check.out", refusal.to_string());
    script.says(SYNC, 1, &["bad host"]);
    assert!(!script.path("data").exists());

    script.write("check.out", accepted);
    script.write("catalog.json", catalog);
    script.prints(&[id("plans", 1), id("users", 1)], "");
    script.says(&format!("{SYNC} --catalog catalog.json --prefix p_"), 0, &["left out", "users"]);
    assert_eq!(script.ids("p_plans"), [1]);
}

#[test]
fn catalog_sets_modes_and_the_sources_cursor_comes_first() {
    let script = Script::new(&[]);
    let entry = |stream, mode| json!({"stream": stream, "sync_mode": "incremental", "destination_sync_mode": mode, "cursor_field": ["text"], "primary_key": [["id"]]});
    let fixed = with(appended("fixed"), json!({"source_defined_cursor": true}));
    let streams = [
        entry(fixed, "append_dedup"),
        entry(appended("free"), "append_dedup"),
        entry(keyed("log"), "append"),
        entry(keyed("all"), "overwrite"),
    ];
    script.write("catalog.json", json!({"streams": streams}).to_string());
    let both = |s| {
        [record(s, r#"{"id":1,"at":2,"text":"a"}"#), record(s, r#"{"id":1,"at":1,"text":"b"}"#)]
    };
    script
        .prints(&[["fixed", "free", "log"].map(both).concat(), vec![state("all", 1)]].concat(), "");
    for _ in 0..2 {
        script.says(&format!("{SYNC} --catalog catalog.json"), 0, &[]);
    }
    assert_eq!(rows(&script, "fixed")[0]["text"], "a");
    assert_eq!(rows(&script, "free")[0]["text"], "b");
    assert_eq!(script.ids("log"), [1; 4]);
    assert_eq!(script.read("got-state"), "", "an overwrite must start from nothing");
}

#[test]
fn failure_keeps_earlier_checkpoints_and_nothing_after_them() {
    let error =
        json!({"type": "TRACE", "trace": {"type": "ERROR", "error": {"message": "quota spent"}}});
    let status = json!({"stream_descriptor": {"name": "a"}, "status": "INCOMPLETE"});
    let incomplete =
        json!({"type": "TRACE", "trace": {"type": "STREAM_STATUS", "stream_status": status}});
    let miscounted =
        message(with(own("a", json!({})), json!({"sourceStats": {"recordCount": 2.0}})));
    let later = state("a", 2);
    let cases = [
        (format!("echo '{error}'; exit 3"), "quota spent"),
        ("echo 'Traceback: oops' >&2; exit 1".into(), "Traceback: oops"),
        (r#"printf '{"type":"RECORD","rec'; kill -9 $$"#.into(), "SIGKILL"),
        (r#"printf '{"ty'"#.into(), "line 4"),
        (
            format!(
                r#"echo '{{"type":"RECORD","record":{{"stream":"a","data":{{"id":}}}}}}'; echo '{later}'"#
            ),
            "line 4",
        ),
        (format!("echo 'retrying{}'; echo '{later}'", id("a", 3)), "line 4"),
        (format!("echo '{}'; echo '{later}'", record("a", "[1]")), "an object as data"),
        (format!("printf '{}\\n'", record("a", r#"{"text":"\377"}"#)), "UTF-8"),
        (format!("echo '{incomplete}'"), "incomplete"),
        (format!("echo '{miscounted}'"), "counted 2 records"),
        (format!("echo '{}'", message(global(1))), "mixed"),
        ("sleep 600".into(), "silent"),
        ("exec >&-; sleep 600".into(), "silent"),
    ];
    for (then, words) in cases {
        let script = Script::new(&[appended("a")]);
        script.prints(&[id("a", 1), state("a", 1), id("a", 2)], &then);
        let timeout = if words == "silent" { "2s" } else { "1m" };
        script.says(&format!("{SYNC} --timeout {timeout}"), 1, &[words]);
        assert_eq!(script.ids("a"), [1], "{then}");
        assert!(script.saved_state().contains(r#"{"at":1}"#), "{then}");
    }
}

#[test]
fn failed_overwrite_leaves_the_old_contents() {
    let script = Script::new(&[full("a")]);
    script.syncs(&[id("a", 1)]);
    script.prints(&[id("a", 2), state("a", 1), message(global(1))], "exit 1");
    script.says(SYNC, 1, &[]);
    assert_eq!(script.ids("a"), [1]);
    let upper = script.inspect("data a")["upper"].clone();
    script.syncs(&[id("a", 1)]);
    assert_eq!(script.inspect("data a")["upper"], upper);
    script.syncs(&[]);
    assert_eq!(script.ids("a"), [0; 0]);
}

fn status(stream: &str, word: &str) -> String {
    let status = json!({"stream_descriptor": {"name": stream}, "status": word});
    json!({"type": "TRACE", "trace": {"type": "STREAM_STATUS", "stream_status": status}})
        .to_string()
}

fn error(stream: Option<&str>) -> String {
    let stream = stream.map(|name| json!({"name": name}));
    let error = json!({"message": "quota spent", "stream_descriptor": stream});
    json!({"type": "TRACE", "trace": {"type": "ERROR", "error": error}}).to_string()
}

#[test]
fn stream_that_has_not_succeeded_overwrites_nothing_even_on_exit_0() {
    let script = Script::new(&[full("a"), full("b")]);
    script.syncs(&[id("a", 1), id("a", 2)]);
    let [started, running, complete, incomplete] =
        ["STARTED", "RUNNING", "COMPLETE", "INCOMPLETE"].map(|word| status("a", word));
    let (row, own_error, general_error) = (id("a", 1), error(Some("a")), error(None));
    let cases = [
        (vec![&started, &row], "never completed stream `a`"),
        (vec![&running], "never completed stream `a`"),
        (vec![&started, &complete, &started, &row], "never completed stream `a`"),
        (vec![&row, &incomplete, &complete], "left stream `a` incomplete"),
        (vec![&started, &row, &own_error, &complete], "error for stream `a`\n  quota spent"),
        (vec![&row, &general_error], "did not say that stream `a` is complete\n  quota spent"),
        (vec![], "never started stream `a`"),
    ];
    for ((lines, words), n) in cases.into_iter().zip(0..) {
        let sound = [status("b", "STARTED"), id("b", n), status("b", "COMPLETE")];
        script.prints(&Vec::from_iter(lines.into_iter().cloned().chain(sound)), "");
        script.says(SYNC, 1, &[words]);
        assert_eq!((script.ids("a"), script.ids("b")), (vec![1, 2], vec![n]), "{words}");
    }
    let said = script.syncs(&[started, general_error, complete, status("b", "COMPLETE")]);
    assert!(said.contains("quota spent") && script.ids("a").is_empty(), "{said}");
}

#[test]
fn stream_that_the_connector_no_longer_has_overwrites_nothing() {
    let script = Script::new(&[full("a"), full("b")]);
    script.write("catalog.json", script.out(&format!("{SYNC} --discover")));
    script.syncs(&[id("a", 1)]);
    let sync = format!("{SYNC} --catalog catalog.json");
    script.offers(&[full("b")]);
    for statuses in [vec![], vec![status("a", "COMPLETE"), status("b", "COMPLETE")]] {
        script.prints(&[vec![id("b", 1)], statuses].concat(), "");
        script.says(&sync, 1, &["has no stream `a`"]);
    }
    script.prints(&[id("b", 2)], "");
    script.write("discover.out", "");
    script.says(&sync, 1, &["said nothing of stream `a`", "gave no catalog"]);
    assert_eq!((script.ids("a"), script.ids("b")), (vec![1], vec![2]));
    // A stream that is there and has no records is empty.
    script.offers(&[full("a"), full("b")]);
    script.says(&sync, 0, &[]);
    assert_eq!(script.ids("a"), [0; 0]);
}

#[test]
fn failed_stream_holds_back_the_last_records_of_those_that_share_its_state() {
    for (checkpoint, kept) in [(state("a", 1), vec![1]), (message(global(1)), vec![])] {
        let script = Script::new(&[appended("a"), appended("b")]);
        script.prints(&[id("a", 1), checkpoint, id("a", 2), id("b", 1), error(Some("a"))], "");
        script.says(SYNC, 1, &["error for stream `a`"]);
        assert_eq!((script.ids("a"), script.ids("b")), (vec![1], kept));
    }
}

#[test]
fn logs_and_unknown_messages_do_not_stop_a_sync() {
    let mut script = Script::new(&[appended("a")]);
    script.0.environment.push(("TPERSIST_LOG".into(), "info".into()));
    let lines = [
        "starting up",
        "",
        "{'python': 'dict'}",
        "[1]",
        r#"{"type":"FUTURE","x":1}"#,
        r#"{"type":"LOG","log":{"level":"WARN","message":"slow down"}}"#,
        "{\"record\": {\"data\": {\"id\": 1}, \"new\": [], \"stream\": \"a\"}, \"type\": \"RECORD\"}\r",
    ];
    // What it leaves running holds its output open, and the last line has no end.
    script.prints(&lines.map(String::from), &format!("sleep 600 & printf '{}'", id("a", 2)));
    script.says(SYNC, 0, &["starting up", "WARN connector: slow down"]);
    assert_eq!(script.ids("a"), [1, 2]);
}

#[test]
fn a_filter_that_outlives_the_connector_is_heard_out() {
    let script = Script::new(&[full("a")]);
    script.prints(&[id("a", 1)], &format!("(sleep 0.3; echo '{}') &", id("a", 2)));
    script.says(SYNC, 0, &[]);
    assert_eq!(script.ids("a"), [1, 2]);
}

#[test]
fn interrupt_ends_the_connector_and_its_children() {
    let script = Script::new(&[appended("a")]);
    let then = r#"trap '' TERM; ls -ld "$(dirname "$5")" >mode; echo "$5" >file; sleep 600 & echo $! >pid; wait"#;
    script.prints(&[id("a", 1), state("a", 1), id("a", 2)], then);
    let mut running = script.spawn(SYNC);
    eventually("a child", || script.read("pid").ends_with('\n'));
    eventually("a commit", || script.ids("a") == [1]);
    Command::new("sh").args(["-c", &format!("kill -INT {}", running.0.id())]).status().unwrap();
    assert_eq!(running.0.wait().unwrap().code(), Some(130));
    eventually("its end", || {
        let ps = Command::new("ps").args(["-o", "stat=", "-p", script.read("pid").trim()]).output();
        matches!(ps.unwrap().stdout.trim_ascii().first(), None | Some(b'Z'))
    });
    assert!(script.read("mode").starts_with("drwx------"));
    assert!(!std::path::Path::new(script.read("file").trim()).exists());
    assert_eq!(script.ids("a"), [1]);
}

#[test]
fn changed_config_is_kept_and_secrets_are_hidden() {
    let mut script = Script::new(&[appended("a")]);
    script.0.environment.push(("TPERSIST_LOG".into(), "trace".into()));
    script.write("config.json", r#"{"pin":"old s3cret","host":"example","big":123456789012345678901234,"url":"db://me:s3cret2@h/x"}"#);
    let permissions = std::fs::Permissions::from_mode(0o640);
    std::fs::set_permissions(script.path("config.json"), permissions).unwrap();
    let change =
        json!({"type": "CONNECTOR_CONFIG", "connectorConfig": {"config": {"pin": "new-s3cret"}}});
    let lines = [
        json!({"type": "CONTROL", "control": change}).to_string(),
        "GET example?pin=old%20s3cret or new-s3cret, s3cret2".into(),
        id("a", 1),
        state("a", 1),
    ];
    script.prints(&lines, "echo 'refused old s3cret' >&2; exit 1");
    let said = script.says(SYNC, 1, &["GET example?pin=****", "refused ****"]);
    assert!(!said.contains("s3cret"), "{said}");
    let mode = script.path("config.json").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o640);
    script.syncs(&[]);
    let config = script.read("got-config");
    assert!(config.contains("new-s3cret") && config.contains("123456789012345678901234"));
    let grep = Command::new("grep").args(["-r", "s3cret"]).arg(script.path("data")).output();
    assert_eq!(grep.unwrap().status.code(), Some(1));
}

#[test]
fn any_name_works_and_namespaces_do_not_collide() {
    let long = "é".repeat(2000);
    let names = [
        ("a.b", None),
        ("b", Some("a")),
        ("b", Some("c")),
        ("../ü /x", None),
        ("", None),
        ("\0", None),
        (&long, None),
    ];
    let streams = names.map(|(name, space)| with(appended(name), json!({"namespace": space})));
    let script = Script::new(&streams);
    let line = |((name, space), id): (&(&str, Option<&str>), i64)| {
        json!({"type": "RECORD", "record": {"stream": name, "namespace": space, "data": {"id": id}}}).to_string()
    };
    script.prints(&names.iter().zip(0..).map(line).collect::<Vec<_>>(), "");
    let store = timely_persist::Store::open(script.path("data")).unwrap();
    let sync = || -> Vec<String> {
        let summaries = script.airbyte().connect().unwrap().sync(&store).unwrap();
        summaries.into_iter().map(|summary| summary.shard).collect()
    };
    let shards = sync();
    assert_eq!([&shards[0], &shards[2], &shards[3]], ["a.b", "c.b", "../ü /x"]);
    script.offers(&streams.into_iter().rev().collect::<Vec<Value>>());
    assert!(sync().iter().rev().eq(&shards));
    shards.iter().zip(0..).for_each(|(shard, id)| assert_eq!(script.ids(shard), [id, id]));
}

#[test]
fn hundreds_of_interleaved_streams_share_a_small_budget() {
    let names: Vec<_> = (0..200).map(|number| format!("s{number}")).collect();
    let kinds = [keyed, appended, full];
    let streams: Vec<_> = names.iter().enumerate().map(|(n, name)| kinds[n % 3](name)).collect();
    let (script, mut random) = (Script::new(&streams), fastrand::Rng::with_seed(7));
    let (mut lines, mut expected) = (Vec::new(), vec![0; names.len()]);
    for id in 0..12_000 {
        let stream = random.usize(..names.len());
        lines.push(record(&names[stream], json!({"id": id, "text": "x".repeat(400)})));
        expected[stream] += 1;
        lines.extend((id % 100 == 0).then(|| state(&names[stream], id)));
    }
    script.prints(&lines, "");
    // Too few files for each stream to have one.
    let command = format!("ulimit -n 100; exec \"$0\" {SYNC} --memory 8MiB --workers 3");
    let mut limited = Command::new("sh");
    limited.args(["-c", &command, env!("CARGO_BIN_EXE_tpersist")]).current_dir(script.path(""));
    let output = limited.env_remove("TPERSIST_CONSENSUS").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let store = timely_persist::Store::open(script.path("data")).unwrap();
    for (name, expected) in names.iter().zip(expected) {
        assert_eq!(store.open_shard::<u64>(name).unwrap().info().unwrap().updates, expected);
    }
}

#[test]
fn a_shard_that_no_connector_made_is_left_alone() {
    let script = Script::new(&[appended("users")]);
    let store = timely_persist::Store::open(script.path("data")).unwrap();
    let shard = store.shard::<String, u64>("users").unwrap();
    shard.append(timely_persist::Description::between(0, 1), [("kept".to_owned(), 0, 1)]).unwrap();
    script.says(SYNC, 1, &["no connector made", "--prefix"]);
    assert_eq!(crate::support::contents(&shard, 0).len(), 1);
}
