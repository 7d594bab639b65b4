//! Ingests of a file that grows.

use serde_json::Value;
use timely_persist::ingest::{Files, IngestMode};
use timely_persist::timely;

use crate::path::Path;
use crate::records::{STEP, ingest_options, into_shard, offered, record};
use crate::sweep::sweep;
use crate::world::World;

fn csv(world: &World, mode: IngestMode) -> Path<'_> {
    let covered = |checkpoint: &Value| checkpoint["state"]["files"][0][1]["rows"].as_i64();
    into_shard(world, mode, covered, move |run| {
        let files = Files::new([world.path("in.csv")]).checkpoint_rows(STEP as u64);
        let options = ingest_options(world, run, mode).key(["id"]);
        files.ingest(timely::Config::process(2), run.store, "s", &options)
    })
    .set_up(move |round| {
        let line = |(id, at, text)| format!("{id},{at},{text}\n");
        let lines: String = offered(mode, round).map(record).map(line).collect();
        std::fs::write(world.path("in.csv"), format!("id,at,text\n{lines}")).unwrap();
    })
    .reaches(&["read"])
}

#[test]
fn append() {
    sweep(|world| csv(world, IngestMode::Append));
}
