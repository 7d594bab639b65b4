//! The sweep: each path through the product, with its n-th call failed in each way.
//!
//! A [`path::Path`] says how to set up, run and observe. [`sweep::sweep`] runs it once without a
//! fault, and then once for each fault, which [`case`] judges. Only the public API is used.
//!
//! By default one call of each round is struck in each way. `SWEEP=full` strikes all of them.

#![cfg(all(feature = "cli", target_os = "linux", target_env = "gnu"))]

mod case;
mod disk;
mod path;
mod paths;
mod plan;
mod proxy;
mod records;
mod sweep;
mod view;
mod world;

#[allow(dead_code)]
#[path = "../it/airbyte_script.rs"]
mod airbyte_script;
#[allow(dead_code)]
#[path = "../it/command.rs"]
mod command;
#[allow(dead_code)]
#[path = "../it/servers.rs"]
mod servers;
#[allow(dead_code)]
#[path = "../it/support.rs"]
mod support;
