//! The commands that read and tend a store.

use std::io::{BufRead, BufReader, Read};

use serde_json::json;
use timely_persist::timely::order::Product;
use timely_persist::{Description, Store};

use crate::command::Sandbox;
use crate::support::*;

/// A shard `data s` with one row at each of the times 0 to 2.
fn three_times() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,name\n3,c\n1,a\n2,b\n");
    sandbox.says("ingest data s a.csv --key id --checkpoint-rows 1", 0, &["3 updates"]);
    sandbox
}

#[test]
fn inspect_has_the_agreed_fields() {
    let sandbox = three_times();
    let info = sandbox.inspect("data s");
    assert_eq!(
        (&info["since"], &info["updates"], &info["key"]),
        (&json!([0]), &json!(3), &json!(["id"]))
    );
    assert_eq!(
        (&info["columns"][1]["name"], &info["columns"][1]["type"]),
        (&json!("name"), &json!("Utf8"))
    );
    let part = &info["parts"][0];
    assert_eq!(
        (&part["updates"], &part["bytes"], &info["upper"]),
        (&json!(3), &info["bytes"], &json!([3]))
    );
    assert_eq!(
        sandbox.path("data").join(part["path"].as_str().unwrap()).metadata().unwrap().len(),
        part["bytes"]
    );
    assert!(
        sandbox.out("inspect data s").contains("key 1")
            && sandbox.out("inspect data").contains("SHARD")
    );
}

#[test]
fn history_can_be_read_until_it_is_given_up() {
    let sandbox = three_times();
    assert_eq!(sandbox.out("export data s --as-of 1"), "id,name\n1,a\n3,c\n");
    assert_eq!(
        sandbox.out("tail data s --from 1 --until 2"),
        "{\"row\":{\"id\":1,\"name\":\"a\"},\"time\":1,\"diff\":1}\n"
    );
    sandbox.out("hold data s audit --at 1");
    sandbox.says("compact data s --since 2", 0, &["since stays at 1"]);
    assert!(sandbox.out("inspect data s").contains("audit at 1"));
    sandbox.says("export data s --as-of 0", 1, &["times 1 to 2"]);
    assert_eq!(sandbox.out("tail data s --until 2").matches("\"time\":1").count(), 2);
    sandbox.out("hold data s audit --release");
    assert_eq!(sandbox.inspect("data s")["since"], json!([2]));
    sandbox.says("delete data s", 2, &["--yes"]);
    sandbox.out("delete data s --yes");
    assert_eq!(sandbox.inspect("data"), json!([]));
}

#[test]
fn tail_follows_another_process_and_a_killed_one_holds_nothing() {
    let sandbox = three_times();
    let mut tail = sandbox.spawn("tail data s --from 2");
    let mut lines = BufReader::new(tail.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().contains("\"b\""));
    sandbox.append("a.csv", "4,d\n");
    sandbox.out("ingest data s a.csv");
    assert!(lines.next().unwrap().contains("\"d\""));
    drop(tail);
    sandbox.out("compact data s --since 3");
    assert_eq!(
        (&sandbox.inspect("data s")["since"], &sandbox.inspect("data s")["leases"]),
        (&json!([3]), &json!(0))
    );
}

#[test]
fn counts_and_any_times_are_exported_without_the_rust_types() {
    let sandbox = Sandbox::new();
    let p = Product::<u64, u32>::new;
    let shard =
        Store::open(sandbox.path("data")).unwrap().shard::<(String, Vec<u8>, f64), _>("s").unwrap();
    let row = |text: &str, float| (text.to_owned(), vec![1, 2], float);
    let updates = [(row("=1+1", f64::NAN), p(0, 0), 2), (row("", 0.5), p(0, 3), -1)];
    shard.append(Description::new(at(p(0, 0)), at(p(1, 0))), updates).unwrap();
    assert_eq!(sandbox.out("export data s --as-of 0,1 --format jsonl").lines().count(), 2);
    sandbox.says("export data s", 1, &["-1", "diffs"]);
    let csv = sandbox.out("export data s --diffs --spreadsheet");
    assert!(
        csv.starts_with("_0,_1,_2,_diff\n\"\",")
            && csv.contains(",0.5,-1\n\"'=1+1\",")
            && csv.ends_with(",NaN,2\n"),
        "{csv}"
    );
    assert!(
        sandbox
            .out("tail data s --until 1,0")
            .contains("\"_2\":\"NaN\"},\"time\":[0,0],\"diff\":2}")
    );
    sandbox.says("export data s --as-of 0", 1, &["Product<u64, u32>"]);
}

#[test]
fn a_failed_export_leaves_the_old_file_and_verify_names_the_damage() {
    let sandbox = three_times();
    sandbox.out("export data s --output out.parquet");
    assert!(sandbox.out("verify data").contains("s: ok"));
    let part = sandbox.inspect("data s")["parts"][0]["path"].as_str().unwrap().to_owned();
    sandbox.write(&format!("data/{part}"), "garbage");
    sandbox.says("verify data s", 1, &[&part]);
    sandbox.says("export data s --output out.parquet", 1, &[&part]);
    sandbox.out("ingest data copy out.parquet");
    assert_eq!(sandbox.out("export data copy"), "id,name\n1,a\n2,b\n3,c\n");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let sandbox = Sandbox::new();
    let shard = Store::open(sandbox.path("data")).unwrap().shard::<u64, u64>("s").unwrap();
    shard.append(Description::between(0, 1), [(1, 0, 1 << 40)]).unwrap();
    let mut export = sandbox.command("export data s");
    let mut export = export
        .stdout(std::process::Stdio::piped())
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    export.stdout.take().unwrap().read_exact(&mut [0; 100]).unwrap();
    let output = export.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn inspect_speaks_of_types_and_sources_as_the_manual_does() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "名前,\"a,b\",at,price\nx,1.50,2024-05-01,2.5\n");
    sandbox.out("ingest data s a.csv --key '\"a,b\",名前' --mode upsert --cursor at");
    let shown = sandbox.out("inspect data s");
    for line in [
        "Source  1 file, upserted by at\n",
        "State   1 row read of /",
        "\n名前    text ",
        "\nprice   decimal(",
        "\nat      date\n",
    ] {
        assert!(shown.contains(line), "{shown}");
    }
    assert_eq!(sandbox.out("export data s --columns '\"a,b\"'"), "\"a,b\"\n1.50\n");
}

#[test]
fn every_help_has_an_example() {
    let sandbox = Sandbox::new();
    let help = sandbox.out("--help");
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line.split_whitespace().next())
        .filter(|name| *name != "help")
        .collect();
    assert!(commands.len() >= 10);
    for command in commands {
        assert!(
            sandbox.out(&format!("{command} --help")).contains(&format!("\n  tpersist {command} ")),
            "{command}"
        );
    }
    assert!(sandbox.out("completions bash").contains("checkpoint-rows"));
}
