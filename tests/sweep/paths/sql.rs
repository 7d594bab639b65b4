//! Ingests of a table that grows, by its cursor.

use serde_json::Value;
use timely_persist::ingest::{IngestMode, Table};
use timely_persist::timely;

use crate::path::Path;
use crate::proxy;
use crate::records::{STEP, ingest_options, into_shard, new_in, record};
use crate::sweep::sweep;
use crate::world::World;

/// Each row is padded with `pad`, an expression of SQL.
fn table<'w>(
    world: &'w World,
    mode: IngestMode,
    (url, pad): (String, &'w str),
    execute: impl Fn(&str) + 'w,
) -> Path<'w> {
    execute("CREATE TABLE t (id bigint, at bigint, text text, pad text)");
    let covered = |checkpoint: &Value| {
        Some(checkpoint["state"]["highest"]["value"].as_str()?.parse::<i64>().ok()? + 1)
    };
    into_shard(world, mode, covered, move |run| {
        let table = Table::new(&url, "t")?.checkpoint_rows(STEP as u64);
        let options = ingest_options(world, run, mode).key(["id"]).cursor("at");
        table.ingest(timely::Config::process(2), run.store, "s", &options)
    })
    .set_up(move |round| {
        let row = |(id, at, text)| format!("({id}, {at}, '{text}', {pad})");
        let rows: Vec<_> = new_in(round).map(record).map(row).collect();
        execute(&format!("INSERT INTO t VALUES {}", rows.join(", ")));
    })
}

#[test]
fn sqlite_upsert() {
    sweep(|world| {
        let url = format!("sqlite://{}", world.path("in.db").display());
        let open = || rusqlite::Connection::open(world.path("in.db")).unwrap();
        let execute = move |sql: &str| open().execute_batch(sql).unwrap();
        // SQLite takes a failed read for damage.
        table(world, IngestMode::Upsert, (url, "''"), execute).always_strike(0, "pread")
    });
}

#[test]
fn postgres_append() {
    let server = proxy::server();
    let port = server.port;
    sweep(move |world| {
        let database = world.database(port);
        // The rows take more than one fetch, so some are passed on before their reply breaks off.
        let source = (database.url(), "repeat('x', 25000)");
        table(world, IngestMode::Append, source, |sql| drop(database.sql(sql)))
            .reaches(&["SELECT"])
            // The look at the table that a new shard takes is tried again too.
            .always_strike(0, "log in")
    });
}
