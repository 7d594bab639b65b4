//! How the processes of a cluster find each other, among connections that are not theirs.

use std::fs::File;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

use crate::cluster::status;
use crate::command::{Running, Sandbox};
use crate::servers::free_port;
use crate::support::eventually;

/// A folder with a file to ingest, and ports for up to three processes.
struct Site {
    sandbox: Sandbox,
    addresses: [String; 3],
}

impl Site {
    fn new() -> Self {
        let (sandbox, addresses) =
            (Sandbox::new(), [(); 3].map(|()| format!("127.0.0.1:{}", free_port())));
        sandbox.write("a.csv", "id\n1\n2\n");
        sandbox.write("hosts", addresses.join("\n"));
        Self { sandbox, addresses }
    }

    /// Starts an ingest, whose output goes to `NAME.out` and `NAME.err`.
    fn start(&self, name: &str, process: usize, processes: usize, workers: usize) -> Running {
        let line = format!(
            "ingest store s a.csv --hostfile hosts --process {process} --processes {processes} --workers {workers}"
        );
        let file = |end| File::create(self.sandbox.path(&format!("{name}.{end}"))).unwrap();
        Running(
            self.sandbox.command(&line).stdout(file("out")).stderr(file("err")).spawn().unwrap(),
        )
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.sandbox.path(file)).unwrap()
    }

    /// Waits until a process that is still running has said `words`.
    fn hear(&self, process: &mut Running, name: &str, words: &str) {
        eventually(words, || {
            let (said, printed) =
                (self.read(&format!("{name}.err")), self.read(&format!("{name}.out")));
            assert!(
                process.0.try_wait().unwrap().is_none() && printed.is_empty(),
                "{printed}{said}"
            );
            said.contains(words)
        });
    }

    fn call_first(&self) -> TcpStream {
        let mut stream = None;
        eventually("the first process listens", || {
            stream = TcpStream::connect(&self.addresses[0]).ok();
            stream.is_some()
        });
        stream.unwrap()
    }

    fn assert_ingested(&self, cluster: &mut [Running]) {
        cluster
            .iter_mut()
            .for_each(|own| assert_eq!(status(own), Some(0), "{}", self.read("0.err")));
        assert_eq!(self.sandbox.out("export store s"), "id\n1\n2\n");
    }
}

#[test]
fn stray_connections_do_not_end_a_cluster_that_is_starting() {
    let site = Site::new();
    let first = site.start("0", 0, 2, 1);
    drop(site.call_first());
    let sent: [&[u8]; 4] =
        [b"GET /health HTTP/1.1\r\nHost: localhost\r\nAccept: */*\r\n\r\n", b"t", &[0; 200], b""];
    let mut strays: Vec<_> = (0..70).map(|_| site.call_first()).collect();
    for bytes in sent {
        let mut stray = site.call_first();
        stray.write_all(bytes).unwrap();
        strays.push(stray);
    }
    site.assert_ingested(&mut [first, site.start("1", 1, 2, 1)]);
}

#[test]
fn a_process_that_waits_says_for_whom_on_standard_error() {
    let site = Site::new();
    // For a while, another program has the first process's port.
    let other = TcpListener::bind(&site.addresses[0]).unwrap();
    let mut second = site.start("1", 1, 3, 1);
    other.accept().unwrap().0.write_all(&[b'?'; 200]).unwrap();
    drop(other);
    site.hear(&mut second, "1", &format!("waiting for process 0 at {}", site.addresses[0]));
    let first = site.start("0", 0, 3, 1);
    site.assert_ingested(&mut [first, second, site.start("2", 2, 3, 1)]);
    assert_eq!(["0.out", "1.out", "2.out"].map(|file| site.read(file)), [""; 3]);
}

#[test]
fn a_process_of_another_cluster_is_turned_away_and_told_why() {
    let site = Site::new();
    let mut first = site.start("0", 0, 2, 1);
    for process in [2, 1] {
        let mut stranger = site.start("stranger", process, 3, 1);
        site.hear(&mut first, "0", &format!("turned away process {process} of 3"));
        assert_eq!(status(&mut stranger), Some(1));
        let said = site.read("stranger.err");
        assert!(said.contains("process 0 of 2") && said.contains("--processes"), "{said}");
    }
    site.assert_ingested(&mut [first, site.start("1", 1, 2, 1)]);
}

#[test]
fn every_process_says_so_when_the_numbers_of_workers_differ() {
    let site = Site::new();
    let mut cluster = [("0", 0, 1), ("1", 1, 1), ("2", 2, 2)]
        .map(|(name, process, workers)| site.start(name, process, 3, workers));
    for (process, running) in cluster.iter_mut().enumerate() {
        let (status, said) = (status(running), site.read(&format!("{process}.err")));
        assert!(status == Some(1) && said.contains("the same --workers"), "{said}");
    }
}

#[test]
fn a_process_can_be_started_again_while_the_others_wait() {
    let site = Site::new();
    let mut first = site.start("0", 0, 3, 1);
    site.hear(&mut first, "0", "waiting for process");
    let mut second = site.start("1", 1, 3, 1);
    site.hear(&mut second, "1", "waiting for process 2");
    drop(second);
    let mut second = site.start("again", 1, 3, 1);
    site.hear(&mut second, "again", "waiting for process 2");
    site.assert_ingested(&mut [first, second, site.start("2", 2, 3, 1)]);
}
