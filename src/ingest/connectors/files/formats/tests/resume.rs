use std::fs;
use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::NamedTempFile;

use super::*;

/// A file that is ingested again and again.
struct Log {
    file: NamedTempFile,
    position: Option<FilePosition>,
    sink: Sink,
}

impl Log {
    fn new(bytes: impl AsRef<[u8]>) -> Self {
        let mut log =
            Self { file: NamedTempFile::new().unwrap(), position: None, sink: Sink::default() };
        log.append(bytes);
        log
    }

    fn append(&mut self, bytes: impl AsRef<[u8]>) {
        self.file.write_all(bytes.as_ref()).unwrap();
    }

    fn open(&self, follow: bool) -> Result<Splitter> {
        let input = FileInput::Path(self.file.path().into());
        Splitter::open(input, &FileOptions::new(), self.position.as_ref(), follow)
    }

    fn ingest(&mut self) -> Result<&[String]> {
        self.position = Some(self.sink.drain(&mut self.open(false)?)?);
        Ok(&self.sink.rows)
    }

    fn overwrite(&self, bytes: impl AsRef<[u8]>, modified: SystemTime) {
        fs::write(&self.file, bytes).unwrap();
        self.file.as_file().set_modified(modified).unwrap();
    }
}

fn packed(text: &str, packing: u8) -> Vec<u8> {
    [text.into(), gzip(text), zstd(text), utf16(&format!("\u{feff}{text}"))][usize::from(packing)]
        .clone()
}

fn table() -> impl Strategy<Value = String> {
    let row = "[1-9][0-9]{0,3},(x[a-c\"é]{0,5}|\"x([a,\r\n]|\"\"){0,30}\")(\n|\r\n|\r|\n\n)";
    prop::collection::vec(row, 1..12).prop_map(|rows| format!("id,text\n{}", rows.concat()))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn resuming_after_every_chunk_equals_one_pass(
        text in table(), rows in 1..5_usize, packing in 0..4_u8,
    ) {
        let mut log = Log::new(packed(&text, packing));
        loop {
            let mut splitter = log.open(false).unwrap();
            log.sink.adopt(&mut splitter).unwrap();
            let Some(chunk) = splitter.next(rows).unwrap() else { break };
            prop_assert!(chunk.rows() <= rows);
            log.sink.take(&chunk).unwrap();
            log.position = Some(stored(&splitter));
        }
        prop_assert_eq!(log.sink, read(&text));
    }

    #[test]
    fn following_any_writes_equals_one_pass(
        text in table(), step in 1..40_usize, packing in 0..4_u8,
    ) {
        let mut log = Log::new("");
        let mut splitter = log.open(true).unwrap();
        for piece in packed(&format!("{text}\n"), packing).chunks(step) {
            log.append(piece);
            while let Some(chunk) = splitter.next(usize::MAX).unwrap() {
                log.sink.take(&chunk).unwrap();
            }
        }
        prop_assert_eq!(log.sink, read(&text));
    }
}

#[test]
fn a_file_that_grew_continues_in_its_dialect() {
    for packing in 0..3 {
        let mut log = Log::new(packed("a;b\n1,500;25/01/2024\n0,5;", packing));
        log.ingest().unwrap();
        log.append(packed("\n1.234;01/02/2024\n", packing));
        assert_eq!(log.ingest().unwrap(), ["1.500|2024-01-25", "0.500|∅", "1234.000|2024-02-01"]);
        log.append(packed("x\n", packing));
        assert!(log.ingest().unwrap_err().to_string().contains("line 5"));
    }
}

#[test]
fn a_rewritten_file_is_a_conflict() {
    let long = |middle| format!("a\n{0}{middle}\n{0}", "1\n".repeat(5000));
    for (before, after) in [
        ("a\n1\n2\n".to_owned(), "a\n1\n".to_owned()),
        ("a\n1\n2\n".into(), "a\n1\n3\n4\n".into()),
        ("a\n1\n2".into(), "a\n1\n23\n".into()),
        (long(1), long(2)),
    ] {
        let mut log = Log::new(before);
        log.ingest().unwrap();
        log.overwrite(after, SystemTime::now() + Duration::from_secs(5));
        let error = log.ingest().unwrap_err();
        assert!(error.kind() == ErrorKind::Conflict && error.to_string().contains("rewritten"));
    }
}

#[test]
fn a_followed_file_that_is_rewritten_is_a_conflict() {
    for after in ["a\n", "a\n7\n8\n9\n"] {
        let mut log = Log::new("a\n1\n2");
        let mut splitter = log.open(true).unwrap();
        log.sink.drain(&mut splitter).unwrap();
        assert_eq!(log.sink.rows, ["1"]);
        fs::write(&log.file, after).unwrap();
        assert_eq!(splitter.next(1).unwrap_err().kind(), ErrorKind::Conflict);
    }
}

/// Damage that the quick check cannot see shows that nothing else is read.
#[test]
fn an_unchanged_file_is_not_read_again() {
    let rows = (0..60_000_u64).map(|row| format!("{}\n", row.wrapping_mul(0x9e37_79b9_7f4a_7c15)));
    let text = format!("a\n{}", rows.collect::<String>());
    for packing in 0..2 {
        let mut bytes = packed(&text, packing);
        let mut log = Log::new(&bytes);
        let mut splitter = log.open(false).unwrap();
        while splitter.next(usize::MAX).unwrap().is_some() {}
        log.position = Some(stored(&splitter));
        let middle = bytes.len() / 2;
        bytes[middle] ^= 0xff;
        log.overwrite(bytes, log.file.as_file().metadata().unwrap().modified().unwrap());
        assert!(log.ingest().unwrap().is_empty());
        assert_eq!(log.position, Some(splitter.position()));
    }
}

#[test]
fn a_slow_pipe_yields_the_whole_records_it_has() {
    let (reader, mut writer) = std::io::pipe().unwrap();
    writer.write_all(b"a,b\n1,x\n2,").unwrap();
    let input = FileInput::Reader { name: "in".into(), reader: Box::new(reader) };
    let mut splitter = Splitter::open(input, &FileOptions::new(), None, false).unwrap();
    let mut sink = Sink::default();
    sink.take(&splitter.next(100).unwrap().unwrap()).unwrap();
    assert_eq!(sink.rows, ["1|x"]);
    writer.write_all(b"y").unwrap();
    drop(writer);
    sink.drain(&mut splitter).unwrap();
    assert_eq!(sink.rows, ["1|x", "2|y"]);
}

#[test]
fn a_position_of_the_first_format_still_resumes() {
    let mut log = Log::new("a;b\n1,5;x\n2,500;y\n");
    let position = r#"{"version":1,"offset":10,"line":3,"rows":1,"crc":1687859120,"open_line":false,
        "ended":true,"stamp":{"size":10,"modified":[1,2],"ends":3},"encoding":"UTF-8","layout":{
        "dialect":{"syntax":{"delimiter":59,"quoting":true,"padded":false},"min_cells":2,
        "max_cells":2,"header":"a;b"},"names":["a","b"],"unnamed":[],"style":{"decimal":"Comma",
        "commas_likely":true,"order":null,"short_years":false},"styles":{}}}"#;
    log.position = Some(serde_json::from_str(position).unwrap());
    assert_eq!(log.ingest().unwrap(), ["2.500|y"]);
}
