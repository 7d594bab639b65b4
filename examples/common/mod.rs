//! How the examples find their store and their workers.

use std::env::var;
use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use timely_persist::Store;
use timely_persist::timely::communication::WorkerGuards;
use timely_persist::timely::{CommunicationConfig, Config};

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// A folder, or with the `s3` and `postgres` features a bucket and `TPERSIST_CONSENSUS`.
pub fn open(location: &Path) -> timely_persist::Result<Store> {
    Store::builder().open_location(location, var("TPERSIST_CONSENSUS").ok().as_deref())
}

/// `WORKERS` workers, two by default, in this process or in process `PROCESS` of those at `HOSTS`.
pub fn config() -> Outcome<Config> {
    let threads = var("WORKERS").map_or(Ok(2), |workers| workers.parse())?.max(1);
    let mut config = Config::process(threads);
    if let Ok(hosts) = var("HOSTS") {
        let (addresses, process) =
            (hosts.split(',').map(String::from).collect(), var("PROCESS")?.parse()?);
        config.communication = CommunicationConfig::Cluster {
            threads,
            process,
            addresses,
            report: false,
            zerocopy: false,
        };
    }
    Ok(config)
}

/// The first worker's result, if all succeeded.
pub fn first<T: Send + 'static>(workers: WorkerGuards<Outcome<T>>) -> Outcome<T> {
    let outcomes = workers.join().into_iter().map(|outcome| outcome?);
    Ok(outcomes.collect::<Outcome<Vec<T>>>()?.swap_remove(0))
}

pub fn report(outcome: Outcome<()>) -> ExitCode {
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
