use super::*;
use crate::batch::json_field;

#[test]
fn values_keep_their_digits_and_nesting() {
    let sink = read(concat!(
        r#"{"id": 123456789012345678901234567890, "code": "12", "at": "2024-01-02", "x": "é"}"#,
        "\r\n\n",
        r#"{"x": {"a": [1.10, "\u00e9 \""]}, "id": null, "code": "a\nb", "ok": true}"#,
    ));
    let fields = [field("id", "decimal(30,0)"), field("code", "text"), field("at", "date")];
    assert_eq!(sink.fields, [&fields[..], &[json_field("x"), field("ok", "bool")]].concat());
    assert_eq!(sink.rows[0], "123456789012345678901234567890|12|2024-01-02|\"é\"|∅");
    assert_eq!(sink.rows[1], "∅|a\nb|∅|{\"a\":[1.10,\"é \\\"\"]}|true");
}

#[test]
fn a_new_key_is_a_misfit() {
    let parsed = parse_as("{\"a\":1}\n{\"b\":2.5}\n", &FileOptions::new(), &[field("a", "int")]);
    let Ok(Parsed::Misfit { fields, error }) = parsed else { panic!("no misfit") };
    assert_eq!(fields, [field("a", "int"), field("b", "decimal(18,1)")]);
    assert!(error.to_string().starts_with("in, line 2, column \"b\""), "{error}");
}

#[test]
fn a_bad_line_is_named() {
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(200), "]".repeat(200));
    for (line, problem) in [
        ("{\"a\":", "one whole JSON object"),
        ("[1]", "not an object"),
        ("{\"a\":1} x", "trailing characters"),
        ("{\"a\":1,\"a\":2}", "twice"),
        ("{\"a\":\"\\ud800\"}", "surrogate"),
        (&deep, "128 levels"),
    ] {
        assert_refused(format!("{{\"a\":1}}\n{line}\n"), &["in, line 2", problem]);
    }
}

#[test]
fn arrays_and_indented_objects_are_rows() {
    let lines = read("{\"a\":1,\"b\":\"}\\\"]\"}\n{\"a\":2,\"c\":[{}]}\n");
    assert_eq!(lines.rows, ["1|}\"]|∅", "2|∅|[{}]"]);
    let (first, second) =
        ("{\n  \"a\": 1,\n  \"b\": \"}\\\"]\"\n}", "{\"a\": 2,\r\n\"c\": [ {} ]}");
    for text in [
        format!("[{first},{second}]"),
        format!("\u{feff}\n[\n{first},\n{second}\n]\n"),
        format!("{first}\n{second}"),
        format!("[{first}]\n[{second}]\n"),
    ] {
        assert_eq!(read(&text), lines, "{text}");
    }
}

#[test]
fn an_array_is_streamed() {
    let item = format!("{{\"a\":\"{}\"}},", "x".repeat(1000));
    let mut splitter =
        Splitter::open(piped(format!("[{}", item.repeat(4000))), &FileOptions::new(), None, false)
            .unwrap();
    assert!(splitter.next(usize::MAX).unwrap().unwrap().rows() < 2000);
}

#[test]
fn a_broken_array_is_refused() {
    for (text, problem) in [
        ("[{\"a\":1},{\"a\":2}", "truncated"),
        ("[{\"a\":1}]]", "too many"),
        ("[{\"a\":1},\n2]", "line 2"),
        ("[{\"a\":1},\n{\"a\":\ntru}]", "line 3"),
    ] {
        assert_refused(text, &[problem]);
    }
}

#[test]
fn an_object_of_numbered_rows_is_a_table() {
    for (text, rows) in [
        (r#"{"a":{"0":1,"1":2},"b":{"0":"x","1":"y"}}"#, ["1|x", "2|y"]),
        (r#"{"0":{"a":1,"b":"x"},"1":{"a":2,"b":"y"}}"#, ["1|x", "2|y"]),
        (r#"{"a":{"2023":1,"2024":2},"b":{"2023":3}}"#, ["1|3|2023", "2|∅|2024"]),
    ] {
        assert_eq!(read(text).rows, rows);
    }
    assert_eq!(read(r#"{"status":{"200":5,"404":1}}"#).rows.len(), 1);
}
