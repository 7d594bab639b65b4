//! `tpersist compact`.

use clap::Args;
use indicatif::HumanBytes;
use timely_persist::{Result, ShardInfo, Time};

use crate::args::{MemoryArgs, ShardArgs};
use crate::output::{count, note, with_bar};

/// Merge a shard into one sorted run, and give up old history
///
/// Writers keep their shards compact by themselves. This is for giving up history, and for tools that
/// read the parts directly. It is safe beside readers and writers.
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist compact data orders --since 100")]
pub struct Compact {
    #[command(flatten)]
    target: ShardArgs,

    /// Give up the history before this time, for good [default: keep it all]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    since: Option<Time>,

    #[command(flatten)]
    memory: MemoryArgs,
}

fn size(shard: &ShardInfo) -> String {
    format!(
        "{} in {} ({})",
        count(shard.updates, "update"),
        count(shard.parts.len() as u64, "part"),
        HumanBytes(shard.bytes)
    )
}

impl Compact {
    pub fn run(self) -> Result<()> {
        let shard = self.target.open()?;
        let before = shard.info()?;
        if let Some(wanted) = &self.since {
            let since = shard.downgrade_since(wanted)?;
            if since.less_than(wanted) {
                note(format_args!(
                    "since stays at {} until a hold or reader lets go; `tpersist inspect` names the holds",
                    since[0]
                ));
            }
        }
        with_bar(
            |bar| bar.set_message("compacting"),
            || shard.compact_with(&self.memory.buffer()),
        )?;
        note(format_args!("{}: {}, from {}", shard.name(), size(&shard.info()?), size(&before)));
        Ok(())
    }
}
