//! Change capture of two tables: a first copy, a stream, and a stream beside a second copy of one table.
//!
//! `a` gains every record and has no key. `k` has the last record of each key, and a large value that updates
//! leave unchanged. Both must have exactly the transactions before the saved position.

use std::cell::RefCell;
use std::rc::Rc;

use serde_json::Value;
use timely_persist::ingest::ChangeCapture;
use timely_persist::ingest::IngestMode::{Append, Upsert};

use crate::path::Path;
use crate::proxy;
use crate::records::{self, STEP, new_in, record};
use crate::sweep::sweep;
use crate::view::{self, Seen};
use crate::world::World;

const TABLES: &str = "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE NOT (active OR temporary);
    CREATE TABLE a (id bigint, at bigint, text text); ALTER TABLE a REPLICA IDENTITY FULL;
    CREATE TABLE k (LIKE a, pad text DEFAULT repeat('x', 3000), PRIMARY KEY (id));
    ALTER TABLE k ALTER pad SET STORAGE EXTERNAL";

fn offset(position: &str) -> u64 {
    let (high, low) = position.split_once('/').unwrap();
    u64::from_str_radix(&format!("{high}{low:0>8}"), 16).unwrap()
}

/// A shard's rows, and how many records the saved position covers. `commits` has where each transaction's is.
fn seen(world: &World, name: &str, commits: &[u64]) -> Seen {
    let Seen { rows, progress } = view::shard(world, name);
    let covered = progress["group"]["shard"].as_str().map(|group| {
        let state = view::shard(world, group).progress;
        let state: Value = serde_json::from_str(state["state"].as_str().unwrap()).unwrap();
        let position = offset(state["position"].as_str().unwrap());
        STEP * commits.iter().filter(|commit| **commit < position).count() as i64
    });
    Seen { rows, progress: covered.into() }
}

fn capture(world: &World, port: u16) -> Path<'_> {
    let (database, commits) = (world.database(port), Rc::new(RefCell::new(Vec::new())));
    database.sql(TABLES);
    let path = records::writing("k", move |run| {
        let capture = ChangeCapture::new(&database.url())?.table("a").table("k");
        let buffers = records::buffers(world, run.round).working_buffer_bytes(1024);
        capture
            .slot(&database.schema)
            .buffer_options(buffers)
            .retry_for(run.patience)
            .run(run.store)
    });
    let path = [("a", Append), ("k", Upsert)].into_iter().fold(path, |path, (name, mode)| {
        let commits = Rc::clone(&commits);
        path.output(records::output(
            move || seen(world, name, &commits.borrow()),
            mode,
            Value::as_i64,
        ))
    });
    path.rounds(3)
        .set_up(move |round| {
            if round == 2 {
                database.sql("ALTER TABLE a ADD pad text DEFAULT 'x'");
            }
            for first in new_in(round).step_by(STEP as usize) {
                let row = |(id, at, text)| format!("({id}, {at}, '{text}')");
                let rows = Vec::from_iter((first..first + STEP).map(record).map(row)).join(", ");
                let end = database.sql(&format!(
                    "INSERT INTO a VALUES {rows}; INSERT INTO k VALUES {rows}
                    ON CONFLICT (id) DO UPDATE SET at = excluded.at, text = excluded.text;
                    SELECT pg_current_wal_insert_lsn()"
                ));
                commits.borrow_mut().push(offset(&end[0]));
            }
        })
        .reaches(&["retractions", "spills", "COPY", "CREATE_REPLICATION_SLOT", "START_REPLICATION"])
        .always_strike(1, "acknowledge")
}

#[test]
fn copy_and_stream() {
    let server = proxy::server();
    let port = server.port;
    sweep(move |world| capture(world, port));
}
