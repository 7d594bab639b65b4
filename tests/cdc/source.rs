//! A server to capture from, a store to capture into, and the comparison of the two.

use std::collections::BTreeMap;
use std::thread::JoinHandle;

use arrow_cast::display::array_value_to_string;
use timely_persist::ingest::{CaptureHandle, CaptureProgress, ChangeCapture};
use timely_persist::{Arrow, ReadOptions, Result, Shard, SinkStats, Store};
use tokio_postgres::{NoTls, SimpleQueryMessage};

use crate::servers::Postgres;
use crate::support::eventually;

/// Rows as cells with `|` between, and their counts. Null is an empty cell.
pub type Rows = BTreeMap<String, i64>;

/// A session that stays open, and so can leave a transaction open.
pub struct Client {
    client: tokio_postgres::Client,
    runtime: tokio::runtime::Runtime,
}

impl Client {
    pub fn new(url: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (client, connection) = runtime.block_on(tokio_postgres::connect(url, NoTls)).unwrap();
        runtime.spawn(connection);
        Self { client, runtime }
    }

    #[track_caller]
    pub fn sql(&self, statements: &str) -> Vec<String> {
        let messages = self.runtime.block_on(self.client.simple_query(statements));
        let line = |message| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            Some(Vec::from_iter((0..row.len()).map(|at| row.get(at).unwrap_or(""))).join("|"))
        };
        messages.expect(statements).into_iter().filter_map(line).collect()
    }
}

pub struct Source {
    pub server: Postgres,
    pub client: Client,
    pub store: Store,
}

impl Source {
    /// Starts a server, and runs `set_up` there.
    pub fn new(set_up: &str) -> Self {
        let settings =
            "wal_level = logical\nfsync = off\nautovacuum = off\nwal_writer_delay = 10ms";
        let server = Postgres::start_with(|server| server.configure(settings));
        let client = Client::new(&server.url());
        client.sql(set_up);
        Self { server, client, store: Store::in_memory().unwrap() }
    }

    /// Runs statements as one transaction.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        self.client.sql(statements).join("\n")
    }

    pub fn capture(&self, tables: &[&str]) -> ChangeCapture {
        let capture = ChangeCapture::new(&self.server.url()).unwrap();
        tables.iter().fold(capture, |capture, table| capture.table(*table))
    }

    /// Runs a capture, after which the shards of `tables` must equal them.
    #[track_caller]
    pub fn check_run(&self, capture: &ChangeCapture, tables: &[&str]) -> CaptureProgress {
        capture.run(&self.store).unwrap();
        tables.iter().for_each(|table| self.assert_equal(table));
        capture.handle().progress()
    }

    /// Captures `tables`, which takes a copy.
    #[track_caller]
    pub fn copies(&self, tables: &[&str]) -> CaptureProgress {
        let progress = self.check_run(&self.capture(tables), tables);
        assert!(progress.copied_rows > 0, "nothing was copied");
        progress
    }

    /// Captures `tables` by the stream alone. A copy would hide a mistake of the stream.
    #[track_caller]
    pub fn streams(&self, tables: &[&str]) -> CaptureProgress {
        let progress = self.check_run(&self.capture(tables), tables);
        assert_eq!(progress.copied_rows, 0, "a table was copied");
        progress
    }

    /// Starts to follow, and waits until the stream has begun.
    pub fn follow(&self, capture: ChangeCapture) -> Following {
        let (handle, store) = (capture.handle(), self.store.clone());
        let thread = std::thread::spawn(move || capture.follow(&store));
        eventually("the stream begins", || {
            handle.progress().position.is_some() || thread.is_finished()
        });
        Following { handle, thread }
    }

    pub fn shard(&self, name: &str) -> Shard<Arrow, u64> {
        self.store.open_shard(name).unwrap()
    }

    /// A table's rows, and its shard's in the same columns. The shard's other columns must be null.
    fn both(&self, table: &str) -> (Rows, Rows) {
        let shard = self.shard(table);
        let columns = self.client.sql(&format!(
            "SELECT attname FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0
                AND NOT attisdropped AND attgenerated = ''"
        ));
        let cell = |field: arrow_schema::Field| match columns.contains(field.name()) {
            true => format!("\"{}\"", field.name()),
            false => "NULL".to_owned(),
        };
        let stored = shard.schema().unwrap().fields();
        let lacking =
            columns.iter().filter(|name| stored.iter().all(|field| field.name() != *name));
        let cells: Vec<_> = stored.iter().cloned().map(cell).chain(lacking.cloned()).collect();
        let lines = self.client.sql(&format!("SELECT {} FROM {table}", cells.join(", ")));
        (counted(lines), rows_at(&shard, shard.latest().unwrap().unwrap()))
    }

    #[track_caller]
    pub fn assert_equal(&self, table: &str) {
        let (wanted, stored) = self.both(table);
        let differences = |a: &Rows, b: &Rows| {
            let rows = a.iter().filter(|(row, count)| b.get(*row) != Some(count)).take(5);
            Vec::from_iter(rows.map(|(row, count)| format!("{count} of {row:.80}")))
        };
        let (lacks, has) = (differences(&wanted, &stored), differences(&stored, &wanted));
        assert!(wanted == stored, "shard `{table}` lacks {lacks:?}, and has {has:?}");
    }

    /// Waits until a capture that follows has made a shard equal its table.
    pub fn await_equal(&self, following: &Following, table: &str) {
        eventually("the shard equals its table", || {
            assert!(!following.thread.is_finished(), "the capture has ended");
            let (wanted, stored) = self.both(table);
            wanted == stored
        });
    }

    /// The name of the server's only slot.
    pub fn slot(&self) -> String {
        self.sql("SELECT slot_name FROM pg_replication_slots")
    }

    /// How many slots and publications the server has, as `SLOTS|PUBLICATIONS`.
    pub fn belongings(&self) -> String {
        self.sql("SELECT (SELECT count(*) FROM pg_replication_slots WHERE NOT temporary), count(*) FROM pg_publication")
    }
}

pub struct Following {
    pub handle: CaptureHandle,
    pub thread: JoinHandle<Result<SinkStats>>,
}

impl Following {
    pub fn stop(self) -> CaptureProgress {
        self.handle.stop();
        self.thread.join().unwrap().unwrap();
        self.handle.progress()
    }
}

pub fn counted(lines: Vec<String>) -> Rows {
    let mut rows = Rows::new();
    lines.into_iter().for_each(|line| *rows.entry(line).or_default() += 1);
    rows
}

pub fn rows_at(shard: &Shard<Arrow, u64>, time: u64) -> Rows {
    let mut rows = Rows::new();
    for batch in shard.snapshot(&time).unwrap().map(Result::unwrap) {
        for (row, count) in batch.diffs().iter().enumerate() {
            let cells =
                batch.rows().columns().iter().map(|own| array_value_to_string(own, row).unwrap());
            *rows.entry(Vec::from_iter(cells).join("|")).or_default() += count;
        }
    }
    rows
}

/// The sum of a column of integers at one time.
pub fn sum_at(shard: &Shard<Arrow, u64>, column: &str, time: u64) -> i64 {
    let mut sum = 0;
    for batch in shard.snapshot_with(&time, &ReadOptions::default().columns([column])).unwrap() {
        let batch = batch.unwrap();
        for (row, count) in batch.diffs().iter().enumerate() {
            let cell = array_value_to_string(batch.rows().column(0), row).unwrap();
            sum += count * cell.parse::<i64>().unwrap();
        }
    }
    sum
}

/// Accounts, and a log without a key of what was paid into them.
pub const BOOKS: &str = "CREATE TABLE accounts (id int PRIMARY KEY, balance int);
    INSERT INTO accounts SELECT i, 0 FROM generate_series(1, 200) i;
    CREATE TABLE payments (amount int); ALTER TABLE payments REPLICA IDENTITY FULL";

/// A transaction on [`BOOKS`] that keeps the sums of the two tables equal.
pub fn payment(number: u64) -> String {
    let (id, amount) = (number * 37 % 200 + 1, number % 7 + 1);
    format!(
        "UPDATE accounts SET balance = balance + {amount} WHERE id = {id}; INSERT INTO payments VALUES ({amount})"
    )
}

/// Checks that no time of the shards of [`BOOKS`], from `first` on, has a part of a payment.
#[track_caller]
pub fn assert_books_balance(store: &Store, first: u64) {
    let [accounts, payments] =
        ["accounts", "payments"].map(|name| store.open_shard::<u64>(name).unwrap());
    assert_eq!(accounts.upper().unwrap(), payments.upper().unwrap());
    for time in first..=accounts.latest().unwrap().unwrap() {
        assert_eq!(
            sum_at(&accounts, "balance", time),
            sum_at(&payments, "amount", time),
            "at {time}"
        );
    }
}

/// Makes payments on another connection, for as long as `work` takes.
pub fn while_paying<R>(url: &str, work: impl FnOnce() -> R) -> R {
    let (working, done) = crossbeam_channel::bounded::<()>(0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let (client, pause) = (Client::new(url), std::time::Duration::from_micros(500));
            let numbers = (0..)
                .take_while(|_| done.recv_timeout(pause).is_err_and(|cause| cause.is_timeout()));
            numbers.for_each(|number| drop(client.sql(&payment(number))));
        });
        let _working = working;
        work()
    })
}
