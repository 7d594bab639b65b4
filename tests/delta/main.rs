//! Delta tables in and out, against the `deltalake` package.

#![cfg(all(feature = "cli", unix))]

mod ingesting;
mod loading;

#[allow(dead_code)]
#[path = "../it/command.rs"]
mod command;
#[allow(dead_code)]
#[path = "../it/servers.rs"]
mod servers;
#[allow(dead_code)]
#[path = "../it/support.rs"]
mod support;

use std::path::Path;

use command::Sandbox;

/// Runs Python in `folder`, with the names of `tables.py`, and gives what it prints. Its lines may be indented.
#[track_caller]
fn python_in(folder: &Path, code: &str) -> String {
    let indent = code.lines().nth(1).map_or(0, |line| line.len() - line.trim_start().len());
    let lines = code.lines().map(|line| line.strip_prefix(&" ".repeat(indent)).unwrap_or(line));
    let mut command = servers::python_tool("python");
    command.arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/delta/tables.py"));
    servers::run(command.arg(Vec::from_iter(lines).join("\n")).current_dir(folder))
        .trim()
        .to_owned()
}

#[track_caller]
fn python(sandbox: &Sandbox, code: &str) -> String {
    python_in(&sandbox.path(""), code)
}

/// Checks that the shard `s` of the store `data` has the rows that `deltalake` finds in `table`.
#[track_caller]
fn check_same(sandbox: &Sandbox, table: &str) {
    sandbox.out("export data s --output shard.parquet");
    python(sandbox, &format!("check_same({table:?}, 'shard.parquet')"));
}
