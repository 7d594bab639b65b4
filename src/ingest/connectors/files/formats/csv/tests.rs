use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::scan::index;
use super::*;
use crate::ingest::values::cells::CellTable;

const COMMAS: Syntax = Syntax::COMMAS;

/// Runs of filler move the marks across the edges of blocks.
fn soup() -> impl Strategy<Value = String> {
    let marks =
        [",", ",", "\"", "\"\"", "\n", "\r", "\r\n", "é", "a", "abcdefghijklmnopq", ",\"", "\","];
    prop::collection::vec(prop::sample::select(marks.to_vec()), 0..90)
        .prop_map(|marks| marks.concat())
}

fn by_csv_crate(text: &str) -> Vec<Vec<String>> {
    let mut builder = ::csv::ReaderBuilder::new();
    let reader = builder.has_headers(false).flexible(true).from_reader(text.as_bytes());
    reader.into_records().map(|record| record.unwrap().iter().map(String::from).collect()).collect()
}

fn records(table: &CsvTable<'_>) -> Vec<Vec<String>> {
    (0..table.rows()).map(|row| table.record(row)).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn cells_end_where_the_csv_crate_ends_them(text in soup()) {
        let found = index(text.as_bytes(), COMMAS, usize::MAX / 2);
        let is_empty_line = |cells: &[u32]| {
            let start = found.starts[cells[0] as usize] as usize;
            cells[1] - cells[0] == 1 && text[start..].starts_with(['\r', '\n'])
        };
        let records = found.records.windows(2).filter(|cells| !is_empty_line(cells));
        let widths: Vec<_> = records.map(|cells| (cells[1] - cells[0]) as usize).collect();
        prop_assert_eq!(widths, by_csv_crate(&text).iter().map(Vec::len).collect::<Vec<_>>());
    }

    #[test]
    fn what_the_csv_crate_writes_comes_back(
        rows in prop::collection::vec(prop::collection::vec("[a \",\r\né]{0,9}", 3), 0..20),
        crlf: bool,
    ) {
        let rows: Vec<_> = rows.into_iter().filter(|row| !row.concat().trim().is_empty()).collect();
        let end = if crlf { ::csv::Terminator::CRLF } else { ::csv::Terminator::Any(b'\n') };
        let mut writer = ::csv::WriterBuilder::new().terminator(end).from_writer(Vec::new());
        rows.iter().for_each(|row| writer.write_record(row).unwrap());
        let text = String::from_utf8(writer.into_inner().unwrap()).unwrap();
        let table = CsvTable::unchecked(&text, COMMAS, 100);
        prop_assert!(table.fault.is_none());
        prop_assert_eq!(records(&table), rows);
    }

    #[test]
    fn cutting_a_prefix_changes_no_record(
        text in soup(), seen in 0..400_usize, most in 1..9_usize,
    ) {
        let bytes = text.as_bytes();
        let first = cut(&bytes[..seen.min(bytes.len())], COMMAS, most, usize::MAX, false);
        let (front, back) = text.split_at(first.bytes);
        prop_assert_eq!([by_csv_crate(front), by_csv_crate(back)].concat(), by_csv_crate(&text));
        let lines = front.replace("\r\n", "\n").matches(['\r', '\n']).count();
        prop_assert_eq!(first.lines, lines);
        prop_assert_eq!(lines as u64 + count_lines(back.as_bytes()), count_lines(bytes));
    }
}

#[test]
fn stray_quotes_are_ordinary_characters() {
    let table = CsvTable::unchecked("5\" disk,a\"b\"\n\"x\"\"\" ,y", COMMAS, 100);
    assert!(table.fault.is_none());
    assert_eq!(records(&table), [["5\" disk", "a\"b\""], ["x\"", "y"]]);
}
