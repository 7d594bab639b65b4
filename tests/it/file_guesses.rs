//! What `tpersist ingest` says when it guesses, and how guessed types treat keys and cursors.

use crate::command::Sandbox;

/// Ingests one file into a new shard. Gives the warnings and the export.
#[track_caller]
fn ingest(name: &str, contents: impl AsRef<[u8]>, flags: &str) -> (Vec<String>, String) {
    let sandbox = Sandbox::new();
    sandbox.write(name, contents);
    let said = sandbox.says(&format!("ingest data s {name} {flags}"), 0, &[]);
    let warnings = said.lines().filter(|line| line.contains("WARN")).map(String::from).collect();
    (warnings, sandbox.out("export data s"))
}

#[test]
fn each_guess_is_said_once() {
    for (name, contents, words) in [
        ("a.csv", &b"Sales\nid,n\n1,2\n"[..], "a title"),
        ("a.csv", b"Report,Q1\nid,n\n1,2\n3,4\n", "--header-line 2"),
        ("a.csv", b"1,a\n2,b\n", "no header"),
        ("a.csv", b"Ann,2000\nBob,1500\n", "--header-line 0"),
        ("a.csv", b"\"x\"\n\"a\",1\n\"b\",2\n", "row_name"),
        ("a.csv", b"id,city\n1,K\xf6ln\n", "Köln"),
        ("a.csv", b"a,b,c\n1,2,3\n4,5\n6,7\n", "line 3"),
        ("a.csv", b"id,day\n1,1/25/24\n", "1969 to 2068"),
        ("a.csv", b"name,n\na,1\nb,2\nTotal sales,3\n", "line 4 looks like a total"),
        ("a.csv", b"name,n\na,1\nb,2\n,3\n", "line 4 looks like a total"),
        ("a.tsv", b"id\tnote\n1\t\\N\n", "reading backslashes as escapes"),
        ("a.tsv", b"id\tpath\n1\tC:\\temp\n", "keeping its backslashes"),
        ("a.json", br#"{"items":[{"a":1},{"a":2}]}"#, "one row"),
        ("a.json", br#"{"a":[1,2],"b":[3,4]}"#, "one row"),
    ] {
        let (warnings, _) = ingest(name, contents, "");
        assert!(matches!(&warnings[..], [one] if one.contains(words)), "{words}: {warnings:?}");
    }
    assert_eq!(ingest("a.csv", "name,2023,2024\nTotally,1,2\nb,3,4\nSumatra,5,6\n", "").0, [""; 0]);
}

#[test]
fn keys_with_a_fraction_stay_apart() {
    let upsert = "--key v --mode upsert";
    let versions = "v,name\n1.1,a\n1.10,b\n";
    assert_eq!(ingest("a.csv", versions, upsert), (Vec::new(), versions.to_owned()));
    // JSON says that these are numbers, and so the same.
    assert_eq!(
        ingest("a.jsonl", "{\"v\":1.1,\"n\":1}\n{\"v\":1.10,\"n\":2}\n", upsert).1,
        "v,n\n1.10,2\n"
    );
    assert!(ingest("a.csv", "v,name\n1,a\nNA,b\n,c\n", upsert).0[0].contains("--type v=text"));

    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "v,name\n1,old\n2,two\n");
    sandbox.write("b.csv", format!("{versions}1,new\n"));
    sandbox.out(&format!("ingest data s a.csv {upsert}"));
    sandbox.out(&format!("ingest data s b.csv {upsert}"));
    assert_eq!(sandbox.out("export data s"), "v,name\n1,new\n1.1,a\n1.10,b\n2,two\n");
}

#[test]
fn a_cursor_gets_its_type_from_its_first_value() {
    for null in ["", "NA"] {
        let sandbox = Sandbox::new();
        for (run, rev) in [null, "9", "10", "9", null].into_iter().enumerate() {
            sandbox.write(&format!("{run}.csv"), format!("id,rev,run\n1,{rev},{run}\n"));
            sandbox.out(&format!("ingest data s {run}.csv --key id --mode upsert --cursor rev"));
        }
        assert_eq!(sandbox.out("export data s --columns rev,run"), "rev,run\n10,2\n");
    }
}

#[test]
fn a_cursor_that_may_be_misordered_is_pointed_out() {
    let warnings = |old: &str, new: &str, flags: &str| {
        let flags = format!("--key id --mode upsert --cursor v {flags}");
        ingest("a.csv", format!("id,v\n1,{old}\n1,{new}\n"), &flags).0.concat()
    };
    assert!(warnings("v9", "v10", "").contains("letter by letter"));
    assert!(warnings("1.9", "1.10", "").contains("versions"));
    assert_eq!(warnings("v9", "v10", "--type v=text") + &warnings("1.9", "1.95", ""), "");
}

#[test]
fn a_delete_that_loses_is_pointed_out() {
    let sandbox = Sandbox::new();
    let upsert = |name: &str, contents: &str| {
        sandbox.write(name, contents);
        let flags = "--key id --mode upsert --cursor v --deleted-when gone";
        sandbox.says(&format!("ingest data s {name} {flags}"), 0, &[])
    };
    let back_again = upsert("a.csv", "id,v,gone\n1,5,\n2,5,\n3,5,true\n4,1,true\n4,2,\n");
    let deleted_twice = upsert("b.csv", "id,v,gone\n3,4,true\n");
    assert!(!back_again.contains("WARN") && !deleted_twice.contains("WARN"));
    assert!(upsert("c.csv", "id,gone\n1,true\n2,true\n").contains("key (1) and 1 more"));
    assert!(upsert("d.csv", "id,v,gone\n5,2,\n5,1,true\n").contains("key (5) was not applied"));
    assert_eq!(sandbox.out("export data s --columns id"), "id\n1\n2\n4\n5\n");
}

#[test]
fn a_json_array_that_is_written_anew_with_more_items_goes_on() {
    let sandbox = Sandbox::new();
    sandbox.write("a.json", "[\n  {\"n\": \"2024-01-31 10:00\"}\n]\n");
    sandbox.out("ingest data s a.json");
    sandbox.write("a.json", "[\n  {\"n\": \"2024-01-31 10:00\"},\n  {\"n\": \"soon\"}\n]\n");
    sandbox.out("ingest data s a.json");
    assert_eq!(sandbox.out("export data s"), "n\n2024-01-31 10:00\nsoon\n");
    sandbox.write("a.json", "[]");
    sandbox.out("ingest data s a.json --mode overwrite");
    assert_eq!(sandbox.out("export data s"), "n\n");
}

#[test]
fn later_files_have_a_header_only_if_the_first_had() {
    let sandbox = Sandbox::new();
    sandbox.write("numbers.csv", "1,a\n2,b\n");
    sandbox.write("words.csv", "NA,c\nNA,d\n");
    sandbox.write("named.csv", "id,name\n3,e\n");
    sandbox.out("ingest data s numbers.csv words.csv");
    sandbox.says("ingest data s named.csv", 1, &["looks like a header", "--header-line 0"]);
    assert_eq!(sandbox.out("export data s"), "column_1,column_2\n,c\n,d\n1,a\n2,b\n");
    sandbox.says("ingest data t named.csv numbers.csv", 1, &["looks like data"]);
}
