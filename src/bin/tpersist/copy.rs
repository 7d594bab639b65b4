//! `tpersist copy`.

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;
use indicatif::HumanBytes;
use timely_persist::{Result, Store, Time};

use crate::args::StoreArgs;
use crate::output::{count, note, with_bar};

/// Copy a store as it is at one moment, while it is in use
///
/// The copy has every shard, group and job, with history, checkpoints and holds. Ingests, jobs and
/// loads go on from it. It does not open before it is complete: if this is stopped, run it again.
#[derive(Args)]
#[command(after_help = "Example:
  tpersist copy data s3://lake/main
  tpersist copy s3://lake/main backups/monday")]
pub struct CopyArgs {
    #[command(flatten)]
    from: StoreArgs,

    /// Where the copy goes: a folder or s3://bucket/prefix that has no store yet
    to: PathBuf,

    /// Keep the copy's log in PostgreSQL
    #[arg(long, value_name = "URL", env = "TPERSIST_TO_CONSENSUS", hide_env_values = true)]
    to_consensus: Option<String>,
}

impl CopyArgs {
    pub fn run(self) -> Result<()> {
        let (original, started) = (self.from.open_to_read()?, Instant::now());
        let consensus = self.to_consensus.as_deref().filter(|url| !url.is_empty());
        let copy = with_bar(
            |bar| bar.set_message("copying"),
            || Store::builder().cache(0).copy_of(&original).open_location(&self.to, consensus),
        )?;
        let (names, mut parts, mut bytes) = (copy.shard_names()?, 0, 0);
        for name in &names {
            let own = copy.open_shard::<Time>(name)?.info()?.parts;
            parts += own.len() as u64;
            bytes += own.iter().map(|part| part.bytes).sum::<u64>();
        }
        note(format_args!(
            "copied {} with {} in {}, {:.1} s",
            count(names.len() as u64, "shard"),
            HumanBytes(bytes),
            count(parts, "part"),
            started.elapsed().as_secs_f64()
        ));
        Ok(())
    }
}
