use super::*;

#[test]
fn columns_match_in_any_order_and_case() {
    let fields = [field("id", "int"), field("gone", "date"), field("code", "text")];
    let Parsed::Rows(batch) = parse_as(" Code ,ID\n12,7\n", &FileOptions::new(), &fields).unwrap()
    else {
        panic!("a misfit")
    };
    assert_eq!(printed(&batch), ["7|∅|12"]);
}

#[test]
fn a_misfit_widens_all_that_the_chunk_needs() {
    let known = [field("a", "int"), field("b", "date"), field("c", "int")];
    let text = "c,b,a,d\n1,2024-01-02,1,true\n2,soon,1.5,false\n";
    let Parsed::Misfit { fields, error } = parse_as(text, &FileOptions::new(), &known).unwrap()
    else {
        panic!("no misfit")
    };
    let wider =
        [field("a", "decimal(20,1)"), field("b", "text"), field("c", "int"), field("d", "bool")];
    assert_eq!(fields, wider);
    assert!(error.to_string().starts_with("in, line 3, column \"b\": \"soon\""), "{error}");
}

#[test]
fn a_given_type_is_never_widened() {
    let options = FileOptions::new().column_type("a", parse_type("int").unwrap());
    let error = parse_as("a\n1\nx\n", &options, &[field("a", "int")]).unwrap_err();
    assert!(error.to_string().starts_with("in, line 3, column \"a\": \"x\""), "{error}");
}

#[test]
fn the_end_of_a_long_file_is_sampled() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let row = format!("1,01/02/2024,{}\n", "x".repeat(500));
    std::fs::write(&file, format!("a,b,c\n{}1.5,01/25/2024,x\n", row.repeat(6000))).unwrap();
    let input = FileInput::Path(file.path().into());
    let mut sink = Sink::default();
    let mut splitter = Splitter::open(input, &FileOptions::new(), None, false).unwrap();
    sink.drain(&mut splitter).unwrap();
    assert_eq!(sink.rows.len(), 6001);
    assert!(sink.rows[0].starts_with("1.0|2024-01-02|"));
    let size = file.as_file().metadata().unwrap().len();
    assert_eq!(splitter.progress(), (size, Some(size)));
}

#[test]
fn spelling_notes_only_the_columns_that_print_differently() {
    let text = "a,b,c\n1.50,1.5,NA\n,2.25,1\n";
    let mut splitter = Splitter::open(piped(text), &FileOptions::new(), None, false).unwrap();
    let fields = splitter.columns(&[]).unwrap();
    let (mut notes, mut merged) = (Spelling::default(), Spelling::default());
    let chunk = splitter.next(10).unwrap().unwrap();
    assert_eq!(chunk.rows(), 2);
    chunk.parse(&fields, &mut notes).unwrap();
    merged.merge(&notes);
    assert_eq!(["a", "b", "c"].map(|name| merged.is_respelled(name)), [false, true, true]);
}
