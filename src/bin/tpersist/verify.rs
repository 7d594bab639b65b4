//! `tpersist verify`.

use clap::Args;
use timely_persist::{Error, ErrorKind, Result, Time};

use crate::args::StoreArgs;
use crate::output::{count, note, print, printable, with_bar};

/// Check every checksum and invariant, and name what is damaged
#[derive(Args)]
#[command(after_help = "Example:\n  tpersist verify data")]
pub struct Verify {
    #[command(flatten)]
    store: StoreArgs,

    /// The shard [default: all]
    shard: Option<String>,
}

impl Verify {
    pub fn run(self) -> Result<()> {
        let (store, mut damaged) = (self.store.open_to_read()?, 0);
        let is_whole_store = self.shard.is_none();
        for name in self.shard.map_or_else(|| store.shard_names(), |name| Ok(vec![name]))? {
            let verify = || store.open_shard::<Time>(&name)?.verify();
            let damage = match with_bar(|bar| bar.set_message(printable(&name)), verify) {
                Err(error) if error.kind() == ErrorKind::Corrupt => vec![error],
                Err(error) => return Err(error),
                Ok(report) if !report.damage.is_empty() => report.damage,
                Ok(report) => {
                    let (updates, parts) =
                        (count(report.updates, "update"), count(report.parts, "part"));
                    print(format_args!(
                        "{}: ok, {updates} in {parts} and {}",
                        printable(&name),
                        count(report.records, "log record")
                    ))?;
                    continue;
                }
            };
            damage.iter().for_each(note);
            damaged += 1;
        }
        match damaged {
            // A member's check covers its group's log. This is for groups and jobs that have no members.
            0 if is_whole_store => {
                store
                    .group_names()?
                    .iter()
                    .try_for_each(|name| store.open_group::<Time>(name).map(drop))?;
                store.job_names()?.iter().try_for_each(|name| store.job_info(name).map(drop))
            }
            0 => Ok(()),
            _ => Err(Error::new(
                ErrorKind::Corrupt,
                format_args!("found damage in {}", count(damaged, "shard")),
            )),
        }
    }
}
