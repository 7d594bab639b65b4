//! `tpersist get`.

use std::sync::Arc;

use clap::Args;
use timely_persist::arrow_array::{ArrayRef, StringArray};
use timely_persist::load::{ExportFormat, ExportOptions, Exporter};
use timely_persist::{ReadOptions, Result, Time};

use crate::args::{MemoryArgs, ShardArgs};
use crate::as_of::read_as_of;
use crate::output::Stdout;

/// Print the rows of one key, as JSON lines
///
/// It reads only the pages that may hold the key. A key that the shard lacks prints nothing, and is no failure.
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist get data flights 2013 7 4")]
pub struct Get {
    #[command(flatten)]
    source: ShardArgs,

    /// One key: a value for each of the first columns that the shard is sorted by, which are those of its --key
    #[arg(required = true, value_name = "KEY", allow_negative_numbers = true)]
    key: Vec<String>,

    /// The time to read at [default: the newest complete one]
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    as_of: Option<Time>,

    #[command(flatten)]
    memory: MemoryArgs,
}

impl Get {
    pub fn run(self) -> Result<()> {
        let shard = self.source.store.open_to_read()?.open_shard::<Time>(&self.source.shard)?;
        let options = ReadOptions::default().memory(self.memory.memory);
        let lookup =
            read_as_of(&shard, self.as_of.as_ref(), |time| shard.lookup_with(time, &options))?;
        let Some(lookup) = lookup else { return Ok(()) };
        let value = |text: &String| Arc::new(StringArray::from(vec![text.as_str()])) as ArrayRef;
        let rows = lookup.get_rows(&self.key.iter().map(value).collect::<Vec<_>>())?;
        let format = ExportOptions::new(ExportFormat::JsonLines);
        let mut exporter = Exporter::new(Stdout, &rows.schema(), format)?;
        rows.into_iter().try_for_each(|batch| exporter.write(&batch?))?;
        exporter.finish().map(drop)
    }
}
