//! Files that are read on a guess: code pages, escapes, headings, short rows and short years.

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};

use super::*;

#[test]
fn code_pages_are_told_apart() {
    for (encoding, text) in [
        (WINDOWS_1252, "Köln Gießen Düsseldorf"),
        (WINDOWS_1252, "£5"),
        (WINDOWS_1252, "µg"),
        (WINDOWS_1252, "Tromsø"),
        (WINDOWS_1252, "it’s “5 €”"),
        (WINDOWS_1250, "Łódź Kraków"),
        (WINDOWS_1251, "Москва"),
        (SHIFT_JIS, "東京都 ソフト 表示"),
        (GBK, "北京市朝阳区"),
    ] {
        let sink = read(encoding.encode(&format!("id;{text}\r\n1;{text}\r\n")).0);
        assert_eq!((sink.names(), &sink.rows[0]), (vec!["id", text], &format!("1|{text}")));
    }
}

#[test]
fn a_code_page_may_show_late_but_not_beside_utf8() {
    let start = format!("id,city\n{}", format!("1,{}\n", "x".repeat(1000)).repeat(3000));
    assert_eq!(read([start.as_bytes(), b"2,K\xf6ln\n"].concat()).rows[3000], "2|Köln");
    assert_refused(b"id,city\n1,\xc3\xa9\n2,\xe9 \xe9\n", &["line 3", "encoding"]);
    assert_refused(b"id,city\n1,D\x81sseldorf\n", &["line 2", "encoding"]);
}

#[test]
fn backslashes_escape_only_on_evidence() {
    for (text, rows) in [
        ("id\tt\n1\ta\\nb\n2\t\\N\n3\tC:\\\\x\n", &["1|a\nb", "2|∅", r"3|C:\x"][..]),
        ("id,t\n1,\"a \\\"b\\\", c\\\\\"\n", &[r#"1|a "b", c\"#]),
        ("id,t\n1,\"5\\\", wide\"\n2,x\n", &["1|5\", wide", "2|x"]),
        ("id,t\n1,a\\,b\n2,x\n", &["1|a,b", "2|x"]),
        ("id,t\n1,\"C:\\temp\\\"\n2,D:\\new\n", &[r"1|C:\temp\", r"2|D:\new"]),
        ("id\tt\n1\tC:\\temp\n2\t\\\\host\\new\n", &[r"1|C:\temp", r"2|\\host\new"]),
        ("id\tt\n1\t[\"a\\\\b \\\"c\\\"\"]\n", &[r#"1|["a\\b \"c\""]"#]),
    ] {
        assert_eq!(read(text).rows, rows, "{text}");
    }
    let given = |escapes| read_with("id\tt\n1\ta\\tb\n", &FileOptions::new().escapes(escapes));
    assert_eq!(given(Escapes::All).unwrap().rows, ["1|a\tb"]);
    assert_eq!(given(Escapes::None).unwrap().rows, [r"1|a\tb"]);
}

#[test]
fn a_first_row_of_data_is_kept() {
    for text in [
        "00501,Holtsville\n01001,Agawam\n",
        "2024-01-01,a\n2024-01-02,b\n",
        "Ann,1990\nBob,1985\n",
        "a,true\nb,false\n",
        "ann,ann@example.org\nbob,bob@example.org\n",
        "1,alone\n",
    ] {
        let sink = read(text);
        assert_eq!(sink.names(), ["column_1", "column_2"]);
        assert_eq!(sink.rows, Vec::from_iter(text.replace(',', "|").lines()));
    }
    assert_eq!(read("land,2023,2024\na,1,2\n").names(), ["land", "2023", "2024"]);
    assert_eq!(read("\"\",\"1.5\"\n\"7\",2.5\n").names(), ["column_1", "1.5"]);
    assert_refused(",0,1\n0,1.5,2\n1,3,4\n", &["line 1", "header_line(0)"]);
}

#[test]
fn row_names_are_a_column_but_a_stray_comma_makes_none() {
    for text in [
        "\"a\",\"b\"\n\"x\",1,20\n\"y\",3,40\n",
        "\"a\" \"b\"\n\"x\" 1 20\n\"y\" 3 40\n",
        "a\tb\nx\t1\t20\ny\t3\t40\n",
    ] {
        let sink = read(text);
        assert_eq!(sink.names(), ["row_name", "a", "b"]);
        assert_eq!(sink.rows, ["x|1|20", "y|3|40"]);
    }
    assert_refused("id,name\n1,Smith, John\n2,Doe, Jane\n", &["line 2", "3 cells"]);
    assert_refused("id,price\n1,1,50\n2,2,75\n", &["line 2", "3 cells"]);
}

#[test]
fn a_short_row_ends_in_nulls_unless_something_else_is_missing() {
    assert_eq!(read("a,b,c\n1,2,3\n4,5\n6,7,8\n9\n").rows, ["1|2|3", "4|5|∅", "6|7|8", "9|∅|∅"]);
    let start = "id,n,name\n1,2,a\n3,4,b\n5,6,c\n";
    for odd in ["7,8", "7,d\n", "Source: our own\n", "7,8\n9,d\n"] {
        assert_refused(format!("{start}{odd}"), &["cell", "header has 3"]);
    }
    assert_refused(format!("{start}7,8,d,e\n9,9,f\n"), &["line 5", "4 cells"]);
}

#[test]
fn a_title_is_not_taken_for_the_header() {
    for title in ["Sales\n", "Sales, 2024\n", "Sales,\n", "Account,12\nFrom,2024-01-01\n\n"] {
        let sink = read(format!("{title}id,n,m\n1,2,3\n4,5,6\n"));
        assert_eq!((sink.names(), sink.rows.len()), (vec!["id", "n", "m"], 2), "{title}");
    }
    assert_eq!(read("Sales, by day\nid,n\n1,2\n3,4\n").names(), ["id", "n"]);
}

#[test]
fn years_of_two_digits_are_from_1969_to_2068() {
    let sink = read("a,b,c,v\n12/31/69,31.01.68,31-Jan-24,1.2.10\n");
    assert_eq!(sink.rows, ["1969-12-31|2068-01-31|2024-01-31|1.2.10"]);
}
