//! Commits to all members of a group at once.
//!
//! Each member goes through its own [`Committer`], in any mode, but its append is *deferred*: kept, and not
//! offered to the log. One append to the group then carries them all, up to the latest of their uppers.
//! A deferred append cannot hear of another writer, so in every mode that is a conflict for the group.

use super::committer::{Commit, Committer, Mode};
use super::target::{SinkStats, Target};
use crate::error::Result;
use crate::shard::Append;
use crate::threads::in_parallel;
use crate::time::frontier::join;

/// How many shards are written at once. Each takes a row group of memory for every column.
pub(super) const WRITERS: usize = 4;

/// Commits `append` to `group`, with what `members` have deferred. It does nothing if no upper would move.
pub(super) fn commit_deferred(
    group: &mut Target,
    mut append: Append,
    members: &mut [&mut Target],
) -> Result<()> {
    let expected = group.upper.clone();
    for own in members.iter().filter_map(|member| member.deferred.as_ref()) {
        append.upper = join(&append.upper, &own.upper);
    }
    match append.upper == expected || group.append_with(append, members)? {
        true => Ok(()),
        false => Err(group.core.overtaken(&expected, &group.upper)),
    }
}

/// The committers of a group and its members, or that of a lone shard. After an error it must not be used again.
pub(crate) struct GroupCommitter {
    pub head: Committer,
    pub members: Vec<Committer>,
}

impl GroupCommitter {
    pub fn all(&self) -> impl Iterator<Item = &Committer> {
        std::iter::once(&self.head).chain(&self.members)
    }

    /// The updates of all members, and the commits of the group.
    pub fn stats(&self) -> SinkStats {
        let mut stats = self.head.target.stats;
        self.members.iter().for_each(|own| stats += SinkStats { commits: 0, ..own.target.stats });
        stats
    }

    /// Commits `head`, which has the checkpoint, and one of `members` for each member. If it `replaces`,
    /// their updates are the members' whole contents, and only the difference is committed.
    pub fn commit(&mut self, head: Commit, members: Vec<Commit>, replaces: bool) -> Result<()> {
        if self.members.is_empty() {
            return self.head.commit(head);
        }
        in_parallel(
            self.members.iter_mut().zip(members).collect(),
            WRITERS,
            |(member, commit)| {
                let mode = member.mode.clone();
                if replaces {
                    member.set_mode(Mode::Correct { exclusive: true });
                }
                member.target.defers = true;
                member.commit(commit).map_err(|error| member.target.core.blame(error))?;
                member.set_mode(mode);
                Ok(())
            },
        )?;
        let lower = self.head.target.upper.clone();
        self.head.target.defers = true;
        self.head.commit(head)?;
        let group = &mut self.head.target;
        let upper = std::mem::replace(&mut group.upper, lower);
        let append = Append { upper, ..group.deferred.take().unwrap_or_default() };
        let mut targets: Vec<_> = self.members.iter_mut().map(|own| &mut own.target).collect();
        commit_deferred(group, append, &mut targets)
    }
}
