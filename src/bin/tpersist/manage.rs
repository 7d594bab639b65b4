//! The commands that make one small change: `tpersist hold`, `reset` and `delete`.

use clap::Args;
use timely_persist::{Result, Time};

use crate::args::ShardArgs;
use crate::output::note;

/// Keep a time readable, under a name, or release it
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist hold data orders audit --at 120\n  tpersist hold data orders audit --release"
)]
pub struct Hold {
    #[command(flatten)]
    target: ShardArgs,

    /// The hold's name
    name: String,

    /// The time to keep
    #[arg(
        long,
        value_name = "TIME",
        required_unless_present = "release",
        allow_negative_numbers = true
    )]
    at: Option<Time>,

    /// End the hold
    #[arg(long, conflicts_with = "at")]
    release: bool,
}

impl Hold {
    pub fn run(self) -> Result<()> {
        let shard = self.target.open()?;
        self.at.map_or_else(|| shard.release_hold(&self.name), |time| shard.hold(&self.name, &time))
    }
}

/// Forget how far a shard's source has been read
///
/// The rows stay, and the next run reads its source from the start. In append mode that repeats them.
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist reset data orders")]
pub struct Reset {
    #[command(flatten)]
    target: ShardArgs,
}

impl Reset {
    pub fn run(self) -> Result<()> {
        self.target.open()?.reset_checkpoint()?;
        note(format_args!("{}: the next run reads its source from the start", self.target.shard));
        Ok(())
    }
}

/// Delete a shard and all of its rows, for good
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist delete data orders --yes")]
pub struct Delete {
    #[command(flatten)]
    target: ShardArgs,

    /// Confirm that the rows are to be destroyed
    #[arg(long, required = true)]
    yes: bool,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        self.target.store.open()?.delete_shard(&self.target.shard)?;
        note(format_args!("{}: deleted", self.target.shard));
        Ok(())
    }
}
