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
