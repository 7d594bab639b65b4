//! What follows a failure never takes the part that was done for the whole.

use std::io::{self, Read, Write};

use timely_persist::ingest::{Files, IngestOptions};
use timely_persist::load::{ExportFormat, ExportOptions, Exporter};
use timely_persist::timely::Config;
use timely_persist::{Description, ErrorKind, Store};

use crate::command::Sandbox;
use crate::files::{HEADER, rows};
use crate::support::assert_error;

/// Fails once. After that it has ended, or takes all that it is given.
struct Hiccup(bool);

impl Hiccup {
    fn next(&mut self, len: usize) -> io::Result<usize> {
        if std::mem::replace(&mut self.0, true) { Ok(len) } else { Err(io::Error::other("hiccup")) }
    }
}

impl Read for Hiccup {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        self.next(0)
    }
}

impl Write for Hiccup {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.next(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_pipe_that_failed_has_not_ended() {
    // The middle one fails just beyond the rows that the columns are guessed from.
    for count in [10, 60_000, 200_000] {
        let pipe = io::Cursor::new(format!("{HEADER}{}", rows(0..count))).chain(Hiccup(false));
        let mut files = Files::new([""; 0]).reader("the pipe", pipe);
        let (store, options) = (Store::in_memory().unwrap(), IngestOptions::default());
        let _ = files.schema(&options);
        let ingested = files.ingest(Config::thread(), &store, "s", &options);
        assert_error(ingested, ErrorKind::BadData, &["the pipe", "hiccup"]);
    }
}

#[test]
fn files_keep_their_paths_when_one_is_missing() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id\n1\n");
    sandbox.write("c.csv", "id\n3\n");
    let mut files = Files::new(["a.csv", "b.csv", "c.csv"].map(|name| sandbox.path(name)));
    let (store, options) = (Store::in_memory().unwrap(), IngestOptions::default());
    assert_error(files.schema(&options), ErrorKind::NotFound, &["b.csv"]);
    sandbox.write("b.csv", "id\n2\n");
    assert_eq!(files.ingest(Config::thread(), &store, "s", &options).unwrap().updates, 3);
}

#[test]
fn an_export_that_failed_cannot_be_finished() {
    let shard = Store::in_memory().unwrap().shard::<u64, u64>("s").unwrap();
    shard.append(Description::between(0, 1), [(7, 0, 1)]).unwrap();
    let mut snapshot = shard.arrow().snapshot(&0).unwrap();
    let options = ExportOptions::new(ExportFormat::JsonLines);
    let mut exporter = Exporter::new(Hiccup(false), &snapshot.schema(), options).unwrap();
    let batch = snapshot.next().unwrap().unwrap();
    for _ in 0..2 {
        assert_error(exporter.write(&batch), ErrorKind::Io, &["hiccup"]);
    }
    assert_error(exporter.finish().map(drop), ErrorKind::Io, &["hiccup"]);
}

#[test]
fn spellings_are_repaired_once_an_earlier_file_can_be_read_again() {
    let sandbox = Sandbox::new();
    sandbox.write("a.csv", "id,v\n1,NA\n2,5\n");
    sandbox.write("b.csv", "id,v\n3,x\n");
    sandbox.out("ingest data s a.csv --key id");
    let (file, aside) = (sandbox.path("a.csv"), sandbox.path("aside"));
    std::fs::rename(&file, &aside).unwrap();
    // A link to itself cannot be opened, even by root.
    std::os::unix::fs::symlink(&file, &file).unwrap();
    sandbox.says("ingest data s b.csv", 1, &["a.csv"]);
    std::fs::rename(&aside, &file).unwrap();
    sandbox.out("ingest data s b.csv");
    assert_eq!(sandbox.out("export data s"), "id,v\n1,NA\n2,5\n3,x\n");
}
