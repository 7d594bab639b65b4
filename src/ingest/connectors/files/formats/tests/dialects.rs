use super::*;
use crate::ingest::{DateOrder, DecimalSeparator};

const CLEAN: &str =
    "id,name,price,day\n1,Zoë,1234.50,2024-01-02\n2,\"a, \"\"b\"\"\",7.25,2024-02-25\n";

#[test]
fn files_as_people_save_them_equal_the_clean_one() {
    let clean = read(CLEAN);
    assert_eq!(clean.rows, ["1|Zoë|1234.50|2024-01-02", "2|a, \"b\"|7.25|2024-02-25"]);
    let (header, body) = CLEAN.split_at(18);
    let german =
        "id;name;price;day\n1;Zoë;1.234,50;02.01.2024\n2;\"a, \"\"b\"\"\";7,25;25.02.2024\n";
    for text in [
        format!("\u{feff}{CLEAN}"),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace('\n', "\r\r\n"),
        CLEAN.replace('\n', "\n\n,,,\n  \n"),
        CLEAN.replace('\n', ",\n"),
        format!("{header}{}", body.replace('\n', ",\n")),
        format!("{}{CLEAN}", ",,,\n".repeat(500)),
        CLEAN.trim_end().into(),
        format!("{CLEAN}\u{1a}"),
        format!("Sales, by day\n\n{CLEAN}"),
        format!("Sales,,,\n{CLEAN}"),
        format!("# exported\n{CLEAN}"),
        format!("{CLEAN}\u{feff}{header}"),
        CLEAN.replace(",", ", ").replace("a,  ", "a, "),
        CLEAN.replace("2024-01-02", "1/2/2024").replace("2024-02-25", "2/25/2024"),
        CLEAN.replace("1234.50", "\"1234,50\"").replace("7.25", "\"7,25\""),
        german.into(),
        german.replace(';', "\t"),
        format!("sep=:\n{}", german.replace(';', ":")),
    ] {
        assert_eq!(read(&text), clean, "{text:?}");
    }
    let big_endian = CLEAN.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [
        utf16(&format!("\u{feff}{CLEAN}")),
        big_endian,
        gzip(utf16(CLEAN)),
        [gzip(header), gzip(body)].concat(),
        [zstd(header), zstd(body)].concat(),
    ] {
        assert_eq!(read(bytes), clean);
    }
}

#[test]
fn an_ambiguous_file_names_the_option_that_settles_it() {
    let options = FileOptions::new;
    for (bytes, option, options, row) in [
        (
            &b"a,b\n1,Zo\xeb\n2,\xc3\xa9\n"[..],
            "encoding(\"windows-1252\")",
            options().encoding("latin-1"),
            "1|Zoë",
        ),
        (
            b"a,b\n1,01/02/2024\n",
            "DateOrder::DayFirst",
            options().date_order(DateOrder::DayFirst),
            "1|2024-02-01",
        ),
        (
            b"a,b\n1,01-25-24\n",
            "DateOrder::DayFirst",
            options().date_order(DateOrder::MonthFirst),
            "1|2024-01-25",
        ),
        (
            b"a;b\n1;1.234\n",
            "DecimalSeparator::Comma",
            options().decimal_separator(DecimalSeparator::Comma),
            "1|1234",
        ),
        (
            b"a,b\n1,\"1,234\"\n",
            "DecimalSeparator::Comma",
            options().decimal_separator(DecimalSeparator::Point),
            "1|1234",
        ),
        (
            b"a,b\n1,\"1,2\"\n",
            "column_type(\"b\", DataType::Utf8)",
            options().column_type("B", parse_type("text").unwrap()),
            "1|1,2",
        ),
        (b"a,b;c\nx,y;z\n", "delimiter", options().delimiter(';'), "x,y|z"),
        (b"Staff\na,b\nx,y\n", "header_line", options().header_line(2), "x|y"),
        (b"0,1\n2,3\n", "header_line(0)", options().header_line(0), "0|1"),
        (b"a,b\n1,\"x\" y\n", "quoting(false)", options().quoting(false), "1|\"x\" y"),
    ] {
        assert_refused(bytes, &["in, line ", option]);
        assert_eq!(read_with(bytes, &options).unwrap().rows[0], row);
    }
}

#[test]
fn a_bad_row_names_its_line_and_column() {
    let start = "a,b,c\r\n1,\"x\r\ny\",z\r\n\r\n";
    assert_refused(format!("{start}1,x"), &["in, line 5, column \"c\"", "2 cells"]);
    assert_refused(format!("{start}1,x,y,\n1,x,y\n1,x,y\n"), &["in, line 5, column 4", "4 cells"]);
    assert_refused(format!("{start}1,\"x,y\n2,x,y\n"), &["line 5, column \"b\"", "never closed"]);
    assert_refused([start.as_bytes(), b"1,x,\x81\n"].concat(), &["line 5, column \"c\"", "UTF-8"]);
    assert_refused([utf16(start), vec![0, 0xd8], utf16(",x,y")].concat(), &["line 5", "UTF-16LE"]);
}

#[test]
fn a_truncated_archive_is_an_error() {
    for bytes in [gzip(CLEAN), zstd(CLEAN)] {
        for length in 4..bytes.len() {
            assert_refused(&bytes[..length], &["in "]);
        }
    }
}

#[test]
fn blank_and_repeated_names_are_made_distinct() {
    let sink = read(", a ,a,a_2,,\nv,w,x,y,,z\n");
    assert_eq!(sink.names(), ["column_1", "a", "a_3", "a_2", "column_6"]);
}

#[test]
fn text_keeps_na_blanks_and_the_quoted_empty_string() {
    assert_eq!(read("n,t\nNA,NA\n1,\"\"\n2,\n3, x \n").rows, ["∅|NA", "1|", "2|∅", "3| x "]);
}

#[test]
fn tabs_need_no_quoting() {
    assert_eq!(
        read("a\tb\n1\t\"Hi\" she said\n2\t\"open\n").rows,
        ["1|\"Hi\" she said", "2|\"open"]
    );
}

#[test]
fn an_empty_file_has_no_columns() {
    for bytes in ["", "\n\n", "\u{feff}"] {
        assert_eq!(read(bytes), Sink::default());
    }
    assert_eq!(read("a,b").names(), ["a", "b"]);
}

#[test]
fn too_many_columns_are_refused() {
    assert_refused("a,".repeat(20_000), &["line 1", "16384 columns"]);
}

#[test]
fn an_endless_row_is_refused() {
    let reader = Box::new(std::io::Read::chain(&b"a,b\n1,2\n3,\""[..], std::io::repeat(b'x')));
    let input = FileInput::Reader { name: "in".into(), reader };
    let mut splitter = Splitter::open(input, &FileOptions::new(), None, false).unwrap();
    let error = Sink::default().drain(&mut splitter).unwrap_err().to_string();
    assert!(error.contains("line 3") && error.contains("64 MiB"), "{error}");
}
