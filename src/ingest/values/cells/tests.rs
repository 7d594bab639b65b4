use arrow_cast::display::array_value_to_string;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ingest::parse_type;
use crate::ingest::values::style::{Miss, Style};
use arrow_schema::Field;
use std::ops::Range;

/// Cells as written, with room after them for the fast paths' wide loads.
struct WrittenCell {
    data: String,
    spans: Vec<Range<usize>>,
    fast: bool,
}

fn written(cells: &[&str]) -> WrittenCell {
    let mut end = 0;
    let spans = cells.iter().map(|cell| {
        end += cell.len();
        end - cell.len()..end
    });
    WrittenCell { data: cells.concat() + "12345678", spans: spans.collect(), fast: true }
}

impl Cells for WrittenCell {
    fn len(&self) -> usize {
        self.spans.len()
    }

    fn data(&self) -> &[u8] {
        self.data.as_bytes()
    }

    fn verbatim(&self) -> impl Iterator<Item = Option<Range<usize>>> {
        self.spans.iter().map(|span| (self.fast && !span.is_empty()).then(|| span.clone()))
    }

    fn cell(&self, row: usize) -> Cell<'_> {
        match &self.data[self.spans[row].clone()] {
            "" => Cell::ABSENT,
            text => Cell { text: text.into(), kind: CellKind::Written },
        }
    }
}

/// The printed values, and whether they were respelled.
fn read(cells: &WrittenCell, field: &Field, given: bool) -> Result<(Vec<String>, bool), Miss> {
    let (reading, mut respelled) = (Reading { style: Style::default(), given }, false);
    let array = convert(cells, field, reading, &mut respelled).map_err(|refusal| refusal.miss)?;
    let printed = (0..array.len()).map(|row| array_value_to_string(&array, row).unwrap());
    Ok((printed.collect(), respelled))
}

fn field(data_type: &str) -> Field {
    Field::new("x", parse_type(data_type).unwrap(), true)
}

#[test]
fn guesses_are_the_narrowest_type_that_changes_no_value() {
    for (cells, expected) in [
        (&["1", "-9223372036854775808", "NA", "", "NULL"][..], "int"),
        (&["1", "9223372036854775808"], "decimal(19,0)"),
        (&["1.50", "2", "0.125"], "decimal(18,3)"),
        (&["12345678901234567.891"], "decimal(22,3)"),
        (&["123456789012345678901234567890123456789"], "text"),
        (&["0.30000000000000004", "1.5"], "float"),
        (&["1e-5", "NaN", "2"], "float"),
        (&["1e-5", "9007199254740993"], "decimal(24,5)"),
        (&["1e999"], "text"),
        (&["1", "007"], "text"),
        (&["+4912345"], "text"),
        (&["12E3"], "text"),
        (&["555 123 456"], "text"),
        (&["(1)"], "text"),
        (&["1.2.10"], "text"),
        (&["NA"], "text"),
        (&["TRUE", "false"], "bool"),
        (&["true", "1"], "text"),
        (&["2024-02-29", "1 Mar 2024"], "date"),
        (&["2023-02-29"], "text"),
        (&["2024-01-02", "2024-01-02 03:04"], "timestamp"),
        (&["2024-01-02T03:04:05+01:00"], "timestamptz"),
        (&["2024-01-02T03:04:05Z", "2024-01-02T03:04:05"], "text"),
        (&["2024-01-02T03:04:05.123456789"], "Timestamp(ns)"),
    ] {
        let guess = Shape::Empty.with(&written(cells), Style::default()).field("x");
        assert_eq!(guess, field(expected), "{cells:?}");
    }
}

#[test]
fn widening_holds_all_that_the_old_type_could() {
    for (from, cell, expected) in [
        ("int32", "3000000000", "int"),
        ("int", "0.25", "decimal(21,2)"),
        ("int", "NaN", "text"),
        ("decimal(18,2)", "0.125", "decimal(22,3)"),
        ("decimal(38,2)", "0.125", "text"),
        ("float", "9007199254740993", "text"),
        ("date", "2024-01-02 03:04", "timestamp"),
        ("date", "2024-01-02 03:04Z", "text"),
        ("timestamp", "2024-01-02T03:04:05.123456789", "text"),
    ] {
        let cells = written(&[cell]);
        assert_eq!(read(&cells, &field(from), false), Err(Miss::Unfit), "{cell} in {from}");
        let wider = Shape::of_type(field(from).data_type()).with(&cells, Style::default());
        assert_eq!(wider.field("x"), field(expected), "{cell} in {from}");
    }
}

#[test]
fn other_spellings_give_the_same_value_and_are_noted() {
    for (data_type, expected, spellings) in [
        (
            "decimal(9,2)",
            "-1234.50",
            "-1234.5|-1,234.50|−1'234.5| -1234.50|(1,234.50)|1234.50-|-1.2345e3",
        ),
        ("int", "", "NA|NULL| |#N/A"),
        ("int", "0", "-0|0.0"),
        ("float", "0.5", ".5|0.50|5e-1"),
        ("bool", "true", "TRUE|True"),
        (
            "date",
            "2024-01-25",
            "25/01/2024|1/25/2024|25.1.2024|2024/1/25|25-JAN-2024|January 25, 2024",
        ),
        ("timestamp", "2024-01-25T00:04:00", "2024-01-25 00:04|1/25/2024 12:04:00 AM"),
        ("timestamptz", "2024-01-25T00:04:00Z", "2024-01-24 23:04-01|2024-01-25 00:04:00.0 UTC"),
    ] {
        let result = |cell| read(&written(&[cell]), &field(data_type), false);
        assert_eq!(result(expected), Ok((vec![expected.into()], false)));
        for spelling in spellings.split('|') {
            assert_eq!(result(spelling), Ok((vec![expected.into()], true)), "{spelling}");
        }
    }
}

#[test]
fn a_given_type_admits_more_spellings() {
    for (data_type, cell, expected) in [
        ("int", "+007", "7"),
        ("float", "9007199254740993", "9007199254740992.0"),
        ("float32", "0.123456789", "0.12345679"),
        ("bool", "Y", "true"),
        ("date", "20240125", "2024-01-25"),
        ("timestamptz", "2024-01-25 10:00", "2024-01-25T10:00:00Z"),
    ] {
        let result =
            |given| read(&written(&[cell]), &field(data_type), given).map(|(cells, _)| cells);
        assert_eq!((result(true), result(false)), (Ok(vec![expected.into()]), Err(Miss::Unfit)));
    }
    assert_eq!(read(&written(&["1.005"]), &field("decimal(9,2)"), true), Err(Miss::Unfit));
    assert_eq!(read(&written(&["10:30:00"]), &field("time"), true).unwrap().0, ["10:30:00"]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn fast_paths_agree_with_the_general_parsers(
        cell in "-?[0-9]{0,20}(\\.[0-9]{1,3})?|[-0-9./:é]{1,9}|\
                 [0-9]{4}-[01][0-9]-[0-3][0-9](T[0-2][0-9]:[0-6][0-9]:[0-6][0-9]Z?)?",
    ) {
        for data_type in ["int", "int16", "decimal(12,2)", "date", "timestamp", "timestamptz"] {
            let slow = WrittenCell { fast: false, ..written(&[&cell]) };
            let result = |cells| read(cells, &field(data_type), false);
            prop_assert_eq!(read(&written(&[&cell]), &field(data_type), false), result(&slow));
        }
    }

    #[test]
    fn a_printed_float_is_read_as_itself(bits: u64) {
        let float = f64::from_bits(bits);
        let number = number::read(&format!("{float:e}"), Style::default(), false);
        prop_assert_eq!(number.ok().and_then(|n| n.float()), float.is_finite().then_some(float));
    }
}
