//! `tpersist gc`.

use std::time::Duration;

use clap::Args;
use timely_persist::Result;

use crate::args::StoreArgs;
use crate::output::{count, note};

/// Delete what no reader or live writer can need
///
/// That is replaced parts, old log records, staging files, and the uncommitted parts of dead writers.
/// Writers do this by themselves too. It is safe at any time, with any grace.
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist gc data --grace 10m")]
pub struct Gc {
    #[command(flatten)]
    store: StoreArgs,

    /// How long a dead writer's parts are spared
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = humantime::parse_duration)]
    grace: Duration,
}

impl Gc {
    pub fn run(self) -> Result<()> {
        let collected = self.store.open()?.gc(self.grace)?;
        let (replaced, orphans) =
            (count(collected.replaced, "replaced part"), count(collected.orphans, "orphan"));
        note(format_args!(
            "removed {replaced}, {orphans} and {}",
            count(collected.leases, "dead lease")
        ));
        Ok(())
    }
}
