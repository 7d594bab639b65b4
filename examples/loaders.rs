//! A loader of each kind, both fed by one collection of sensor readings.
//!
//! The direct loader appends to a file for each sensor. The insert loader builds SQL statements,
//! and "executes" them over a pool of one connection that two executors share.
//!
//!     cargo run --example loaders

use std::fs::File;
use std::hash::Hash;
use std::io::{BufWriter, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use timely_persist::differential_dataflow::input::Input;
use timely_persist::load::{
    Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, InsertLoad, InsertLoader,
    InsertRequest, LoadInto, Partitioning, RequestBuilder,
};
use timely_persist::{Error, Result, timely};

/// A sensor and its reading, with the time and the diff.
type Update = ((u32, u64), u64, isize);

struct Logs(PathBuf);

impl DirectLoaderFactory for Logs {
    type Record = Update;
    type Stream = u32;
    type Loader = Log;

    fn stream(&self, ((sensor, _), ..): &Update) -> u32 {
        *sensor
    }

    fn size(&self, _: &Update) -> usize {
        size_of::<Update>()
    }

    fn create(&self, sensor: &u32, _partition: usize) -> Result<Log> {
        let path = self.0.join(format!("sensor-{sensor}.log"));
        let file = File::options().create(true).append(true).open(path);
        Ok(Log(BufWriter::new(file.map_err(Error::external)?)))
    }
}

struct Log(BufWriter<File>);

impl DirectLoader<Update> for Log {
    fn accept(&mut self, ((_, reading), time, diff): &Update) -> Result<Accepted> {
        writeln!(self.0, "{time} {diff:+} {reading}").map_err(Error::external)?;
        Ok(Accepted::Incomplete)
    }

    /// The acknowledgement rests on this: the records must be durable when it returns.
    fn finish(&mut self) -> Result<()> {
        self.0.flush().and_then(|()| self.0.get_ref().sync_all()).map_err(Error::external)
    }
}

/// Stands for a connection to a database.
type Pool = Arc<Mutex<std::io::Stdout>>;

struct Statements(Pool);

impl InsertLoader for Statements {
    type Record = Update;
    type Stream = &'static str;
    type Builder = Statement;

    fn stream(&self, _: &Update) -> &'static str {
        "readings"
    }

    fn size(&self, _: &Update) -> usize {
        24
    }

    fn key(&self, ((sensor, _), ..): &Update) -> Option<impl Hash> {
        Some(sensor)
    }

    fn create(&self, table: &&'static str, _: usize, max_bytes: usize) -> Result<Statement> {
        Ok(Statement { pool: Arc::clone(&self.0), table, values: String::new(), max_bytes })
    }
}

struct Statement {
    pool: Pool,
    table: &'static str,
    values: String,
    max_bytes: usize,
}

impl RequestBuilder<Update> for Statement {
    type Request = Self;

    fn accept(&mut self, ((sensor, reading), time, diff): Update) -> Result<Option<Self>> {
        self.values += &format!(", ({sensor}, {reading}, {time}, {diff})");
        Ok((self.values.len() >= self.max_bytes).then(|| Self {
            pool: Arc::clone(&self.pool),
            values: std::mem::take(&mut self.values),
            ..*self
        }))
    }

    fn finish(self) -> Result<Self> {
        Ok(self)
    }
}

impl InsertRequest for Statement {
    fn submit(&mut self) -> Result<()> {
        let mut connection = self.pool.lock().map_err(Error::external)?;
        let values = self.values.trim_start_matches(", ");
        // A transient error has this call repeated after a pause. Any other ends the load.
        writeln!(connection, "INSERT INTO {} VALUES {values};", self.table)
            .map_err(Error::transient)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    // Made outside of the workers, so that they share the threads and the limits.
    let logs = DirectLoad::new(Logs(folder.path().to_owned())).partitions(2).max_open_loaders(2);
    let statements = InsertLoad::new(Statements(Arc::new(Mutex::new(std::io::stdout()))))
        .partitioning(Partitioning::ByPrimaryKey);

    let workers = timely::execute(timely::Config::process(2), move |worker| {
        let (mut input, direct, insert) = worker.dataflow::<u64, _, _>(|scope| {
            let (input, readings) = scope.new_collection::<(u32, u64), isize>();
            (input, readings.clone().load_direct(&logs).1, readings.load_insert(&statements).1)
        });
        for time in 0..3 {
            (0..3).for_each(|sensor| input.insert((sensor, 10 * time + worker.index() as u64)));
            input.advance_to(time + 1);
            input.flush();
            // Now a source could be told that it need not keep this time's records.
            direct.wait_for(worker, &time)?;
            insert.wait_for(worker, &time)?;
        }
        drop(input);
        direct.finish(worker)?;
        insert.finish(worker)
    })?;
    for outcome in workers.join() {
        outcome??;
    }
    print!("sensor-0.log:\n{}", std::fs::read_to_string(folder.path().join("sensor-0.log"))?);
    Ok(())
}
