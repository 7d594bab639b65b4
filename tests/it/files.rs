//! `tpersist ingest`.

use std::io::Write;
use std::time::Instant;

use serde_json::json;

use crate::command::Sandbox;
use crate::support::eventually;

/// Rows in key order, some with quoted line breaks, of about 40 bytes each.
pub fn rows(ids: std::ops::Range<u64>) -> String {
    let note = |id: u64| {
        if id.is_multiple_of(7) {
            "\"two\nlines, \"\"quoted\"\"\"".to_owned()
        } else {
            format!("note number {id}")
        }
    };
    ids.map(|id| format!("{id},{}.50,2024-01-{:02},{}\n", id % 100, id % 28 + 1, note(id)))
        .collect()
}

pub const HEADER: &str = "id,price,day,note\n";

/// Ingests `file` through kills at random moments, into one new store after another, and compares
/// each with a run that was not killed. `FILE_KILLS` says how many kills must find work left.
/// `partial` checks what a reader sees after a kill. Gives the sandbox, and the whole export.
fn ingest_through_kills(file: &str, mode: &str, partial: impl Fn(&str)) -> (Sandbox, String) {
    let kills = std::env::var("FILE_KILLS").map_or(4, |kills| kills.parse().unwrap());
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(3));
    sandbox.write("a.csv", file);
    let ingest = |store: &str, workers: u8| {
        let flags = "--key id --checkpoint-rows 2500 --memory 2MiB";
        format!("ingest {store} s a.csv --mode {mode} {flags} --workers {workers}")
    };
    let started = Instant::now();
    sandbox.out(&ingest("unkilled", 2));
    let (mut whole, expected) = (started.elapsed(), sandbox.out("export unkilled s"));
    let (mut killed, mut in_mid_file, mut stores) = (0, 0, 0);
    let enough = |killed, in_mid_file| killed >= kills && in_mid_file > 0;
    while !enough(killed, in_mid_file) {
        stores += 1;
        assert!(stores <= 10 * kills + 10, "the kills never come in mid-file");
        let _ = std::fs::remove_dir_all(sandbox.path("data"));
        let before = killed;
        while !enough(killed, in_mid_file) {
            let mut run = sandbox.spawn(&ingest("data", random.u8(1..5)));
            std::thread::sleep(whole.mul_f64(0.5 * random.f64()));
            let was_alive = run.kill();
            // A kill may come before there is a shard to export.
            let seen = sandbox.try_out("export data s");
            if !was_alive || seen == expected {
                break;
            }
            partial(&seen);
            killed += 1;
            in_mid_file += usize::from(seen.lines().count() > 1);
        }
        // The machine may have been busier when the time was taken.
        whole = whole.mul_f64(if killed == before { 0.5 } else { 1.0 });
        sandbox.out(&ingest("data", 2));
        assert!(sandbox.out("export data s") == expected);
        sandbox.out("verify data");
    }
    println!("{killed} kills of a file ingest ({mode}), over {stores} stores");
    (sandbox, expected)
}

#[test]
fn killed_at_random_an_upsert_ends_as_if_it_had_not_been() {
    let line = |n: u64| format!("{},{n}\n", n % 7000);
    let file = |rows: std::ops::Range<u64>| {
        let mut rows = Vec::from_iter(rows);
        rows.sort_by_key(|n| n % 7000);
        "id,n\n".to_owned() + &rows.into_iter().map(line).collect::<String>()
    };
    let input = "id,n\n".to_owned() + &(0..30_000).map(line).collect::<String>();
    let (_, exported) = ingest_through_kills(&input, "upsert", |seen| {
        let numbers = seen.lines().filter_map(|row| row.split_once(',')?.1.parse::<u64>().ok());
        if let Some(last) = numbers.max() {
            assert!(seen == file(last.saturating_sub(6999)..last + 1), "not as of row {last}");
        }
    });
    assert!(exported == file(23_000..30_000));
}

#[test]
fn killed_at_random_it_resumes_with_any_number_of_workers() {
    let file = HEADER.to_owned() + &rows(0..60_000);
    let (sandbox, exported) =
        ingest_through_kills(&file, "append", |seen| assert!(file.starts_with(seen)));
    assert!(exported == file);
    let before = sandbox.inspect("data s");
    sandbox.says("ingest data s a.csv --key id --workers 3", 0, &["nothing new"]);
    assert_eq!(sandbox.inspect("data s")["upper"], before["upper"]);
    sandbox.out("gc data --grace 0s");
    let folder = sandbox.path("data").join(before["parts"][0]["path"].as_str().unwrap());
    assert_eq!(
        folder.parent().unwrap().read_dir().unwrap().count(),
        sandbox.inspect("data s")["parts"].as_array().unwrap().len()
    );
    sandbox.out("verify data");
}

#[test]
fn na_is_null_only_among_numbers_and_dates() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "n,day,code\n1,2024-01-01,NA\nNA,NULL,\n,2024-01-02,\"\"\n");
    sandbox.out("ingest data s a.csv --buffer vec");
    assert_eq!(
        sandbox.out("export data s --null ~"),
        "n,day,code\n~,~,~\n~,2024-01-02,\"\"\n1,2024-01-01,NA\n"
    );
}

#[test]
fn a_bad_row_is_named_and_only_earlier_checkpoints_commit() {
    let sandbox = Sandbox::new();
    let good: String = (0..25).map(|n| format!("{n},{n}\n")).collect();
    sandbox.write("a.csv", format!("id,n\n{good}25,many\n26,26\n"));
    sandbox.says(
        "ingest data s a.csv --type n=int --checkpoint-rows 10",
        1,
        &["a.csv", "line 27", "\"n\"", "many"],
    );
    assert_eq!(
        (&sandbox.inspect("data s")["updates"], &sandbox.inspect("data s")["upper"]),
        (&json!(20), &json!([2]))
    );
    sandbox.says("ingest data s a.csv", 1, &["line 27"]);
    sandbox.write("a.csv", format!("id,n\n{good}25,25\n26,26\n"));
    sandbox.says("ingest data s a.csv", 0, &["7 updates"]);
}

#[test]
fn a_grown_file_continues_and_a_rewritten_one_is_noticed() {
    let sandbox = Sandbox::new();
    sandbox.write("in/a.csv", "id\n1\n");
    sandbox.write("in/.hidden", "\0");
    sandbox.out("ingest in/data s in");
    sandbox.append("in/a.csv", "2\n");
    sandbox.write("in/more/b.jsonl", "{\"id\":3}\n");
    sandbox.says("ingest in/data s ./in/../in/a.csv in", 0, &["2 updates"]);
    sandbox.write("in/a.csv", "id\n7\n2\n9\n");
    sandbox.says("ingest in/data s in", 1, &["a.csv was rewritten"]);
    sandbox.says(
        "ingest in/data s in --mode overwrite",
        0,
        &["3 updates (1 retraction)", "1 commit"],
    );
    sandbox.says("ingest in/data s in --mode overwrite", 0, &["nothing new"]);
    assert_eq!(
        (sandbox.out("export in/data s").as_str(), &sandbox.inspect("in/data s")["upper"]),
        ("id\n2\n3\n7\n9\n", &json!([3]))
    );
    sandbox.out("reset in/data s");
    sandbox.says("ingest in/data s in", 0, &["4 updates"]);
}

/// Case I8.
#[test]
fn a_failed_overwrite_leaves_the_old_contents() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,n\n1,1\n");
    sandbox.write("b.csv", "id,n\n2,2\n3,3\n4,4,4\n");
    sandbox.write("empty.csv", "id,n\n");
    sandbox.out("ingest data s a.csv");
    sandbox.says("ingest data s b.csv --mode overwrite --checkpoint-rows 1", 1, &["line 4"]);
    assert_eq!(sandbox.out("export data s"), "id,n\n1,1\n");
    sandbox.out("ingest data s empty.csv --mode overwrite");
    assert_eq!(sandbox.out("export data s"), "id,n\n");
}

#[test]
fn columns_come_go_and_widen() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,size,gone\n1,5,x\n");
    sandbox.write("b.csv", "New,SIZE,id\nyes,2.5,2\n");
    sandbox.out("ingest data s a.csv b.csv --key id");
    assert_eq!(sandbox.out("export data s"), "id,size,gone,New\n1,5.0,x,\n2,2.5,,yes\n");
    sandbox.write("c.csv", "id,size\n3,2024-01-01\n");
    sandbox.says("ingest data s c.csv --type size=date", 1, &["`size`"]);
    assert_eq!(sandbox.inspect("data s")["updates"], 2);
}

/// Numbers in many spellings, and far down a value that makes the column text.
fn late_text() -> String {
    let code = |id: usize| match id {
        120_000 => "1.25",
        150_000 => "n/k",
        _ => ["7", "NA", "12"][id % 3],
    };
    (0..150_010).fold("id,code,padding\n".to_owned(), |file, id| {
        file + &format!("{id},{},some more text\n", code(id))
    })
}

#[test]
fn a_late_value_that_does_not_fit_still_imports_every_cell_as_written() {
    let (sandbox, file) = (Sandbox::new(), late_text());
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(file.as_bytes()).unwrap();
    sandbox.write("a.csv.gz", packed.finish().unwrap());
    sandbox.out("ingest data s a.csv.gz --key id --checkpoint-rows 25000");
    assert!(sandbox.out("export data s") == file);

    let mut piped =
        sandbox.spawn("ingest data piped - --key id --checkpoint-rows 25000 --mode upsert");
    piped.0.stdin.take().unwrap().write_all(file.as_bytes()).unwrap();
    assert!(piped.0.wait().unwrap().success() && sandbox.out("export data piped") == file);
}

/// With case I7.
#[test]
fn upsert_goes_by_cursor_then_arrival_whatever_the_workers() {
    let first = "id,v,name,gone\n1,5,old,\n2,5,kept,\n3,5,first,\n3,5,second,\n4,5,x,\n4,5,x,true\n5,5,x,true\n5,5,back,\n6,1,same,\n";
    for (workers, rows) in [(1, 0), (4, 1), (3, 2)] {
        let sandbox = Sandbox::new();
        let upsert = |name: &str, contents: &str| {
            sandbox.write(name, contents);
            let flags = "--key id --cursor v --mode upsert --deleted-when gone";
            sandbox.says(
                &format!(
                    "ingest data s {name} {flags} --workers {workers} --checkpoint-rows {rows}"
                ),
                0,
                &[],
            )
        };
        upsert("a.csv", first);
        let summary = upsert(
            "b.csv",
            "id,v,name,gone\n1,6,new,\n2,4,older,\n2,,no cursor,\n4,4,older than the delete,\n6,1,same,\n",
        );
        assert!(summary.contains("2 updates (1 retraction)"), "{summary}");
        assert_eq!(
            sandbox.out("export data s --columns id,name"),
            "id,name\n1,new\n2,kept\n3,second\n5,back\n6,same\n"
        );
        sandbox.out("compact data s");
        upsert("c.csv", "id,v,name,gone\n4,4,still older,\n1,7,,true\n");
        assert_eq!(sandbox.out("export data s --columns id"), "id\n2\n3\n5\n6\n");
    }
}

#[test]
fn follow_takes_whole_lines_and_new_files_and_a_second_ingester_fences_it() {
    let sandbox = Sandbox::new();
    sandbox.write("in/a.csv", "id\n1\n2");
    let mut follower = sandbox.spawn("ingest data s in --follow");
    eventually("the first row", || sandbox.try_out("export data s") == "id\n1\n");
    sandbox.append("in/a.csv", "2\n");
    sandbox.write("in/b.csv", "id\n3\n");
    eventually("the other rows", || sandbox.try_out("export data s") == "id\n1\n3\n22\n");
    sandbox.write("c.csv", "id\n4\n");
    sandbox.out("ingest data s c.csv");
    sandbox.append("in/a.csv", "5\n");
    assert_eq!(follower.0.wait().unwrap().code(), Some(1));
    sandbox.says("ingest data s in c.csv", 0, &["1 update,"]);
}

#[test]
fn a_slow_pipe_commits_what_it_has() {
    let sandbox = Sandbox::new();
    let mut piped = sandbox.spawn("ingest data s -");
    writeln!(piped.0.stdin.as_ref().unwrap(), "{{\"id\":1}}").unwrap();
    eventually("the first row", || sandbox.try_out("export data s") == "id\n1\n");
    writeln!(piped.0.stdin.take().unwrap(), "{{\"id\":2,\"tags\":[1]}}").unwrap();
    assert!(piped.0.wait().unwrap().success());
    assert_eq!(
        sandbox.out("export data s --format jsonl"),
        "{\"id\":1,\"tags\":null}\n{\"id\":2,\"tags\":[1]}\n"
    );
}

#[test]
fn a_zero_of_any_type_marks_no_row_as_deleted_and_a_cursor_stays_a_number() {
    let sandbox = Sandbox::new();
    let upsert = |name| {
        format!("ingest data s {name} --key id --mode upsert --cursor v --deleted-when gone")
    };
    sandbox.write("a.csv", "id,v,gone\n1,9,0.0\n2,9,1.0\n");
    sandbox.write("b.csv", "id,v,gone\n1,pending,0.0\n");
    sandbox.out(&upsert("a.csv"));
    sandbox.says(&upsert("b.csv"), 1, &["b.csv, line 2", "pending"]);
    assert_eq!(sandbox.out("export data s"), "id,v,gone\n1,9,0.0\n");
}

#[test]
fn a_column_that_becomes_text_does_not_undo_later_upserts() {
    for first_mode in ["append", "upsert"] {
        let sandbox = Sandbox::new();
        sandbox.write("a.csv", "id,n,name\n1,NA,old\n2,5,two\n");
        sandbox.out(&format!("ingest data s a.csv --key id --mode {first_mode}"));
        let mut piped = sandbox.spawn("ingest data s - --mode upsert");
        piped.0.stdin.take().unwrap().write_all(b"id,n,name\n1,7,new\n").unwrap();
        assert!(piped.0.wait().unwrap().success());
        sandbox.write("b.csv", "id,n,name\n3,many,three\n");
        sandbox.says(&format!("ingest data s b.csv --mode {first_mode}"), 0, &["became text"]);
        assert_eq!(sandbox.out("export data s"), "id,n,name\n1,7,new\n2,5,two\n3,many,three\n");
    }
}

#[test]
fn a_pipe_that_must_widen_after_another_ingester_is_a_conflict() {
    let sandbox = Sandbox::new();
    let mut piped = sandbox.spawn("ingest data s -");
    writeln!(piped.0.stdin.as_ref().unwrap(), "{{\"id\":1}}").unwrap();
    eventually("the first row", || sandbox.try_out("export data s") == "id\n1\n");
    sandbox.write("a.csv", "id\n2\n");
    sandbox.out("ingest data s a.csv");
    writeln!(piped.0.stdin.take().unwrap(), "{{\"id\":3,\"new\":1}}").unwrap();
    assert_eq!(
        (piped.0.wait().unwrap().code(), sandbox.out("export data s")),
        (Some(1), "id\n1\n2\n".to_owned())
    );
}
