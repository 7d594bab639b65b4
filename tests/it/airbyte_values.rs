//! Connectors' records: types, values that contradict them, keys and deletes.

use serde_json::{Value, json};

use crate::airbyte_script::*;

fn typed(stream: Value, properties: Value) -> Value {
    with(stream, json!({"json_schema": {"properties": properties}}))
}

/// A JSON column's value, whether the export nests it or quotes it.
fn nested(value: &Value) -> Value {
    value.as_str().map_or(value.clone(), |text| serde_json::from_str(text).unwrap())
}

#[test]
fn values_are_typed_or_kept_and_flagged() {
    let (whole, number, text) =
        (json!({"type": "integer"}), json!({"type": "number"}), json!({"type": "string"}));
    let instant = json!({"type": ["null", "string"], "format": "date-time"});
    let naive = with(instant.clone(), json!({"airbyte_type": "timestamp_without_timezone"}));
    let date = json!({"anyOf": [{"type": "null"}, {"type": "string", "format": "date"}]});
    let time = json!({"type": "string", "airbyte_type": "time_without_timezone"});
    let big = json!({"type": "integer", "airbyte_type": "big_integer"});
    let (object, union) = (json!({"type": "object"}), json!({"type": ["string", "integer"]}));
    let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    // The schema, the value, its cell in CSV, and its flag.
    let cases = [
        (&whole, "9007199254740993", "9007199254740993", ""),
        (&whole, "7.0", "7", ""),
        (&whole, r#""12""#, "12", "converted"),
        (&whole, "1.5", "", "unfit"),
        (&whole, "18446744073709551616", "", "unfit"),
        (&big, "18446744073709551616", "18446744073709551616", ""),
        (&number, "0.30000000000000004", "0.30000000000000004", ""),
        (&number, "0.1234567890123456789012", "0.12345678901234568", "approximate"),
        (&number, "1e999", "", "unfit"),
        (&number, "NaN", "NaN", "converted"),
        (&json!({"type": "boolean"}), "true", "true", ""),
        (&text, r#""\ud83d\ude00\n""#, "😀\n", ""),
        (&text, r#""a\ud800""#, "a\u{fffd}", "approximate"),
        (&text, "5", "5", "converted"),
        (&instant, r#""2024-02-29T12:00:00.5+02:00""#, "2024-02-29T10:00:00.500Z", ""),
        (&instant, r#""2024-02-29 12:00:00""#, "2024-02-29T12:00:00Z", "converted"),
        (&instant, r#""2024-02-29T12:00:00.0000001Z""#, "2024-02-29T12:00:00Z", "approximate"),
        (&instant, r#""2023-02-29T12:00:00Z""#, "", "unfit"),
        (&naive, r#""2024-02-29T12:00:00""#, "2024-02-29T12:00:00", ""),
        (&date, r#""2024-02-29""#, "2024-02-29", ""),
        (&time, r#""23:59:01""#, "23:59:01", ""),
        (&object, r#"{"a": [1e400, "\u0041"]}"#, r#"{"a":[1e400,"A"]}"#, ""),
        (&object, r#"{"a":-Infinity}"#, r#"{"a":"-Infinity"}"#, "approximate"),
        (&union, r#""1""#, r#""1""#, ""),
        (&json!({"$ref": "#/properties/c24"}), &deep, &deep, ""),
        (&whole, "4E+3", "4000", ""),
        (&whole, "-1.50e2", "-150", ""),
        (&whole, "0.05e2", "5", ""),
        (&whole, "1200e-2", "12", ""),
        (&whole, "9.007199254740993e15", "9007199254740993", ""),
        (&whole, "-9.223372036854775808E18", "-9223372036854775808", ""),
        (&whole, "-0.0e99999999999999999999", "0", ""),
        (&whole, r#""1e3""#, "1000", "converted"),
        (&whole, "125e-2", "", "unfit"),
        (&whole, "1e19", "", "unfit"),
        (&whole, "1e9223372036854775807", "", "unfit"),
        (&big, "1.5e30", "1500000000000000000000000000000", ""),
        (&big, "1e38", "", "unfit"),
    ];
    let name = |index| format!("c{index}");
    let columns = cases.iter().enumerate().map(|(index, case)| (name(index), case.0.clone()));
    let script = Script::new(&[typed(appended("a"), columns.collect())]);
    let fields = cases.iter().enumerate().map(|(index, case)| format!(r#""c{index}":{}"#, case.1));
    script.syncs(&[record("a", format!("{{{}}}", fields.collect::<Vec<_>>().join(",")))]);
    let output = script.out("export data a");
    let row = csv::Reader::from_reader(output.as_bytes()).records().next().unwrap().unwrap();
    let flags: Vec<std::collections::HashMap<String, Box<serde_json::value::RawValue>>> =
        serde_json::from_str(&row[cases.len()]).unwrap();
    for (index, (_, value, cell, problem)) in cases.into_iter().enumerate() {
        assert_eq!(&row[index], cell, "{value}");
        let flag = flags.iter().find(|flag| flag["field"].get().trim_matches('"') == name(index));
        assert_eq!(
            flag.map_or("", |flag| flag["problem"].get().trim_matches('"')),
            problem,
            "{value}"
        );
        if let Some(flag) = flag {
            let text =
                flag.get("text").map(|text| serde_json::from_str::<String>(text.get()).unwrap());
            assert_eq!(text.unwrap_or_else(|| flag["value"].get().to_owned()), value);
        }
    }
}

#[test]
fn any_column_name_works() {
    let names = ["", "_time", "_diff", "_arrival", "_airbyte_meta", "a.b", "A.B", "\"ü\"\n", "id"];
    let properties = names.iter().map(|name| (*name, json!({"type": "integer"})));
    let script = Script::new(&[typed(keyed("a"), properties.collect())]);
    for _ in 0..2 {
        script.syncs(&[record("a", names.into_iter().zip(0..).collect::<Value>())]);
    }
    let rows = rows(&script, "a");
    assert_eq!((rows.len(), &rows[0]["_airbyte_meta"]), (1, &Value::Null));
    for (name, value) in names.into_iter().zip(0..) {
        assert_eq!(rows[0][name.replace("_airbyte", "__airbyte")], value);
    }
}

#[test]
fn unchanged_record_writes_nothing_even_if_it_is_flagged() {
    let script = Script::new(&[keyed("a")]);
    script.syncs(&[record_at("a", r#"{"id":1,"x":{"a": 1},"y":2,"at":"soon"}"#, 1)]);
    let flags = json!([
        {"field": "at", "problem": "unfit", "value": "soon"},
        {"field": "x", "problem": "undeclared", "value": {"a": 1}},
        {"field": "y", "problem": "undeclared", "value": 2},
    ]);
    assert_eq!(nested(&rows(&script, "a")[0]["_airbyte_meta"]), flags);
    script.syncs(&[record_at("a", r#"{"y":2,"at":"soon","z":null,"x":{"a":1},"id":1}"#, 2)]);
    let info = script.inspect("data a");
    assert_eq!((&info["updates"], &info["upper"]), (&json!(1), &json!([1])));
}

#[test]
fn records_without_a_usable_key_do_not_replace_each_other() {
    let script = Script::new(&[keyed("a")]);
    let keys = [
        r#""id":"b""#,
        r#""id":"a""#,
        r#""text":"y""#,
        r#""text":"x""#,
        r#""id":"1""#,
        r#""id":1"#,
    ];
    let mut lines = keys.map(|key| record("a", format!("{{{key}}}")));
    for _ in 0..2 {
        script.syncs(&lines);
        assert_eq!(script.inspect("data a")["updates"], 5);
        lines[..4].reverse();
    }
    assert!(script.out("export data a").contains(r#"""problem"":""key"",""value"":""b"""#));
}

#[test]
fn highest_cursor_wins_then_emitted_at_then_arrival() {
    let script = Script::new(&[keyed("a")]);
    let row = |id, at: Option<i64>, emitted_at, text| {
        record_at("a", json!({"id": id, "at": at, "text": text}), emitted_at)
    };
    script.syncs(&[
        row(1, Some(10), 1, Some("wins")),
        row(1, Some(9), 2, None),
        row(1, None, 3, None),
        row(2, Some(1), 2, Some("wins")),
        row(2, Some(1), 1, None),
        row(3, Some(1), 1, Some("zzz")),
        row(3, Some(1), 1, Some("wins")),
        row(4, Some(1), 1, Some("zzz")),
    ]);
    script.syncs(&[record("a", r#"{"id":4,"at":1}"#), row(1, Some(9), 9, None)]);
    let texts: Value = rows(&script, "a").iter().map(|row| row["text"].clone()).collect();
    assert_eq!(texts, json!(["wins", "wins", "wins", null]));
}

#[test]
fn nested_and_undeclared_keys_and_cursors_work() {
    let members =
        json!({"source_defined_primary_key": [["user", "id"]], "default_cursor_field": ["n"]});
    let user = json!({"user": {"type": "object", "properties": {"id": {"type": "integer"}}}});
    let script = Script::new(&[typed(with(appended("a"), members), user)]);
    let row = |id, n| record("a", json!({"user": {"id": id}, "n": n}));
    script.syncs(&[row(1, 10), row(1, 9), row(2, 1)]);
    let found: Value =
        rows(&script, "a").iter().map(|row| json!([row["user.id"], nested(&row["n"])])).collect();
    assert_eq!(found, json!([[1, 10], [2, 1]]));
}

#[test]
fn cdc_delete_retracts_and_an_older_update_does_not_undo_it() {
    let whole = json!({"type": "integer"});
    let columns = json!({"id": whole, "at": whole, "_ab_cdc_deleted_at": {"type": "string", "format": "date-time"}});
    let script = Script::new(&[typed(keyed("a"), columns)]);
    let insert = |id, at| record("a", json!({"id": id, "at": at, "_ab_cdc_deleted_at": null}));
    let delete = |id, at| record("a", json!({"id": id, "at": at, "_ab_cdc_deleted_at": "today"}));
    script.syncs(&[insert(1, 1), insert(2, 1), delete(2, 1), delete(3, 1), insert(3, 1)]);
    assert_eq!(script.ids("a"), [1, 3]);
    script.syncs(&[delete(1, 5)]);
    script.syncs(&[insert(1, 4), insert(2, 2)]);
    assert_eq!(script.ids("a"), [2, 3]);
}

#[test]
fn later_catalog_extends_the_shard() {
    let (whole, text) = (json!({"type": "integer"}), json!({"type": "string"}));
    let script = Script::new(&[typed(
        keyed("a"),
        json!({"id": whole, "at": whole, "gone": text, "n": whole, "m": whole}),
    )]);
    script.syncs(&[record("a", r#"{"id":1,"gone":"x","n":1,"m":1}"#)]);
    let later = json!({"new": text, "id": whole, "at": whole, "n": text, "m": {"type": "number"}});
    script.offers(&[typed(keyed("a"), later)]);
    let said = script.syncs(&[record("a", r#"{"id":2,"new":"y","n":"two","m":2.5}"#)]);
    assert!(said.contains("column `m` stays Integer"), "{said}");
    let rows = rows(&script, "a");
    let cells = |row: &Value| json!([row["gone"], row["new"], row["n"], row["m"]]);
    assert_eq!(cells(&rows[0]), json!(["x", null, "1", 1]));
    assert_eq!(cells(&rows[1]), json!([null, "y", "two", null]));
    assert_eq!(nested(&rows[1]["_airbyte_meta"])[0]["value"], 2.5);
}
