//! `tpersist tail`.

use clap::Args;
use timely_persist::load::{ExportOptions, Exporter};
use timely_persist::timely::PartialOrder;
use timely_persist::timely::progress::Antichain;
use timely_persist::{ErrorKind, Event, ReadOptions, Result, Time};

use crate::args::{MemoryArgs, ShardArgs, wrong_usage};
use crate::output::Stdout;

/// Print a shard's changes as they commit
///
/// Each is a JSON line, {"row":…,"time":…,"diff":…}, in the order of their times.
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist tail data orders --from 10 --until 20")]
pub struct Tail {
    #[command(flatten)]
    source: ShardArgs,

    /// The first time to print. At the shard's since, that has all earlier changes [default: since]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    from: Option<Time>,

    /// Stop before this time [default: go on until the shard is sealed]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    until: Option<Time>,

    #[command(flatten)]
    memory: MemoryArgs,
}

impl Tail {
    pub fn run(self) -> Result<()> {
        if let (Some(from), Some(until)) = (&self.from, &self.until)
            && until.less_than(from)
        {
            wrong_usage("--until is before --from");
        }
        let shard = self.source.open()?;
        let options = self
            .until
            .into_iter()
            .fold(ReadOptions::default().memory(self.memory.memory), ReadOptions::until);
        let from = match self.from {
            Some(from) => from,
            None => shard.since()?.first().cloned().unwrap_or_default(),
        };
        let listener = match shard.listen_from(&Antichain::from_elem(from.clone()), &options) {
            Err(error) if error.kind() == ErrorKind::Unreadable => {
                shard.subscribe_with(&from, &options)?
            }
            listener => listener?,
        };
        let mut exporter =
            Exporter::new(Stdout, &shard.schema()?.arrow(), ExportOptions::changes())?;
        for event in listener {
            match event? {
                Event::Updates(batches) => {
                    batches.iter().try_for_each(|batch| exporter.write(batch))?
                }
                Event::Progress(_) => exporter.flush()?,
            }
        }
        Ok(())
    }
}
