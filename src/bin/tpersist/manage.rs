//! The commands that make one small change: `tpersist hold`, `reset` and `delete`.

use clap::Args;
use timely_persist::{Result, Time};

use crate::args::{KindArgs, ShardArgs};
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

/// Delete a shard and all of its rows for good, or a group or a job
///
/// A group's shards stay. So do a job's outputs, while its state and its holds go.
#[derive(Args)]
#[command(
    after_help = "Example:\n  tpersist delete data orders --yes\n  tpersist delete data --job revenue --yes"
)]
pub struct Delete {
    #[command(flatten)]
    target: ShardArgs,

    #[command(flatten)]
    kind: KindArgs,

    /// Confirm that the rows are to be destroyed
    #[arg(long, required = true)]
    yes: bool,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let (store, name) = (self.target.store.open()?, &self.target.shard);
        match self.kind {
            KindArgs { group: true, .. } => store.delete_group(name)?,
            KindArgs { job: true, .. } => store.delete_job(name)?,
            _ => store.delete_shard(name)?,
        }
        note(format_args!("{}: deleted", self.target.shard));
        Ok(())
    }
}
