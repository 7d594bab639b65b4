//! `tpersist`: the command line of timely-persist.

mod airbyte;
mod args;
mod as_of;
mod cdc;
mod compact;
mod copy;
mod describe;
mod export;
mod flags;
mod gc;
mod get;
mod ingest;
mod inspect;
mod inspect_jobs;
mod load;
mod manage;
mod output;
mod sql;
mod tail;
mod verify;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use timely_persist::Result;

/// Durable, exactly-once storage for timely and differential dataflow.
///
/// Data goes to standard output; progress, summaries and errors go to standard error. The exit
/// status is 0 when done, 1 on failure, 2 on wrong usage and 130 when interrupted.
/// TPERSIST_LOG=debug shows more.
#[derive(Parser)]
#[command(name = "tpersist", version, after_help = EXAMPLE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "Example:
  tpersist ingest data flights flights.csv --key year,month,day
  tpersist inspect data flights
  tpersist export data flights --output flights.parquet";

#[derive(Subcommand)]
enum Command {
    Ingest(ingest::Ingest),
    Sql(sql::SqlArgs),
    Cdc(cdc::CdcArgs),
    Airbyte(airbyte::AirbyteArgs),
    Export(export::Export),
    Get(get::Get),
    Tail(tail::Tail),
    Load(load::LoadArgs),
    Inspect(inspect::Inspect),
    Compact(compact::Compact),
    Gc(gc::Gc),
    Verify(verify::Verify),
    Copy(copy::CopyArgs),
    Hold(manage::Hold),
    Reset(manage::Reset),
    Delete(manage::Delete),
    /// Print a script that makes a shell complete these commands
    #[command(
        after_help = "Example:\n  tpersist completions bash > ~/.local/share/bash-completion/completions/tpersist"
    )]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Ingest(command) => command.run(),
        Command::Sql(command) => command.run(),
        Command::Cdc(command) => command.run(),
        Command::Airbyte(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Get(command) => command.run(),
        Command::Tail(command) => command.run(),
        Command::Load(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::Compact(command) => command.run(),
        Command::Gc(command) => command.run(),
        Command::Verify(command) => command.run(),
        Command::Copy(command) => command.run(),
        Command::Hold(command) => command.run(),
        Command::Reset(command) => command.run(),
        Command::Delete(command) => command.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "tpersist", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end())
        }
    }
}

fn main() -> ExitCode {
    let cli = args::parse::<Cli>();
    output::set_up();
    match run(cli.command) {
        Err(error) if !output::pipe_was_closed() => {
            output::note(format_args!("error: {}", flags::message(&error)));
            ExitCode::from(if error.is_usage() { 2 } else { 1 })
        }
        _ => ExitCode::SUCCESS,
    }
}
