//! Change capture, against servers that the tests start.

#![cfg(all(feature = "cli", unix))]

mod changes;
mod command_line;
mod definitions;
mod interruptions;
mod refusals;
mod source;

#[allow(dead_code)]
#[path = "../it/command.rs"]
mod command;
#[path = "../it/recorder.rs"]
mod recorder;
#[allow(dead_code)]
#[path = "../it/servers.rs"]
mod servers;
#[allow(dead_code)]
#[path = "../it/support.rs"]
mod support;
