//! What a destination must provide to be loaded exactly once.
//!
//! It comes down to a compare-and-set on one row, which commits together with the data. The
//! [`leader`](super::leader) builds the rest on that, so a destination needs no retries, and no memory of
//! earlier attempts.

use std::fmt::Display;
use std::sync::Arc;

use super::loader::StepLoader;
use super::names::NameRules;
use super::plan::{Step, StepCounts};
use super::progress::{FoundTable, ProgressRow};
use crate::error::{Result, err};

/// A place with tables that a [`Load`](crate::load::Load) keeps equal to shards, exactly once.
///
/// The load does the planning, the retries and the bookkeeping. The destination keeps a [`ProgressRow`]
/// for each table, and makes two promises. A row's *fence* is a token that names the one attempt
/// which may commit.
///
/// 1. A step's updates and its progress row become visible and durable together, or not at all.
/// 2. A step commits only while the row still has the step's fence.
///
/// A load calls [`look`](Self::look) and [`claim`](Self::claim), and then for each step
/// [`begin`](Self::begin), the [`loader`](Self::loader) and [`commit`](Self::commit). One step is under
/// way at a time. After an error from any of them it calls [`abandon`](Self::abandon). If that was an
/// [`Error::transient`](crate::Error::transient) it starts over with a new fence, so a commit whose reply
/// was lost is never repeated. Any other error ends the load.
///
/// The tables of a [`Group`](crate::Group)'s members are loaded to one upper. They commit one after the other,
/// unless the destination [`commits_together`](Self::commits_together).
///
/// Check an implementation with [`conformance`](crate::load::conformance).
///
/// A destination displays as its address, without a password. That names the hold which keeps the
/// shard's history for the next load, so it must stay the same from run to run.
///
/// This one counts each shard's rows. `examples/own_destination.rs` keeps them all.
///
/// ```
/// use std::sync::{Arc, Mutex};
/// use timely_persist::load::*;
/// use timely_persist::{Description, Result, Store, timely};
///
/// #[derive(Clone, Default)]
/// struct Counts(Arc<Mutex<Vec<(ProgressRow, u64)>>>);
///
/// impl std::fmt::Display for Counts {
///     fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result { f.write_str("counts") }
/// }
///
/// impl Destination for Counts {
///     fn look(&self, shard: &str) -> Result<FoundTable> {
///         let rows: Vec<_> = self.0.lock().unwrap().iter().map(|(row, _)| row.clone()).collect();
///         FoundTable::among(&rows, shard, &NameRules::ANY, |table| {
///             let is_loaded = rows.iter().any(|row| row.table == table && row.progress.is_some());
///             Ok(if is_loaded { TablePresence::Ours } else { TablePresence::Missing })
///         })
///     }
///     fn claim(&self, new: &ProgressRow, old: Option<&str>) -> Result<bool> {
///         let mut all = self.0.lock().unwrap();
///         match all.iter_mut().find(|(row, _)| row.table == new.table) {
///             Some((row, _)) if Some(&*row.fence) == old => row.fence = new.fence.clone(),
///             None if old.is_none() => all.push((new.clone(), 0)),
///             _ => return Ok(false),
///         }
///         Ok(true)
///     }
///     fn begin(&self, _: &Step) -> Result<bool> { Ok(true) }
///     fn loader(self: Arc<Self>) -> StepLoader { StepLoader::from_fn(|_, _| Ok(())) }
///     fn commit(&self, step: &Step, new: &ProgressRow, counts: StepCounts) -> Result<bool> {
///         let mut all = self.0.lock().unwrap();
///         let Some(own) = all.iter_mut().find(|(row, _)| row.fence == new.fence) else { return Ok(false) };
///         let before = if step.is_fresh() { 0 } else { own.1 };
///         *own = (new.clone(), before + counts.inserted - counts.deleted);
///         Ok(true)
///     }
///     fn abandon(&self, _: Option<&Step>) {}
/// }
///
/// let (store, counts) = (Store::in_memory()?, Counts::default());
/// store.shard::<char, u64>("letters")?.append(Description::between(0, 1), [('a', 0, 3)])?;
/// let own = counts.clone();
/// Load::to_destination(move || Ok(own.clone())).run(timely::Config::thread(), &store, ["letters"])?;
/// assert_eq!(counts.0.lock().unwrap()[0].1, 3);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub trait Destination: Display + Send + Sync + 'static {
    /// Whether the loaders of a cluster's other processes can add to a step that the first has begun.
    /// Otherwise the first process does all the work.
    fn is_remote(&self) -> bool {
        false
    }

    /// Which names the columns of a table may have.
    fn column_rules(&self) -> NameRules {
        NameRules::ANY
    }

    /// Reads all progress rows and gives them to [`FoundTable::among`]. The rows and the table's presence
    /// must be of one moment, since another load may be committing.
    fn look(&self, shard: &str) -> Result<FoundTable>;

    /// Gives `row`'s table the fence of `row`, if its fence is still `old`. Its progress stays. With
    /// `None` it adds `row`, if there is none for that table. Says whether it did.
    ///
    /// Afterwards no step under another fence may commit, and what such steps have staged can go.
    fn claim(&self, row: &ProgressRow, old: Option<&str>) -> Result<bool>;

    /// Starts a step, say by opening a transaction and carrying out its [`setup`](Step::setup). The setup
    /// is part of the step, and must not last unless that commits. It may give `false` if it sees that
    /// the step's fence has been replaced.
    fn begin(&self, step: &Step) -> Result<bool>;

    /// What takes the updates of each step. Readers must see none of them before the commit. A run asks
    /// once in each process. A step may have no updates, and then still begins and commits.
    fn loader(self: Arc<Self>) -> StepLoader;

    /// Publishes the step's updates and stores `row`, as one and durably. If the stored row no longer
    /// has the step's fence, it publishes nothing and gives `false`.
    fn commit(&self, step: &Step, row: &ProgressRow, counts: StepCounts) -> Result<bool>;

    /// Drops what a failed attempt has staged, and the connections that it used. It is called for each step
    /// that was under way, whose commit may have succeeded after all, or else once with `None`.
    fn abandon(&self, step: Option<&Step>);

    /// Whether the steps of several tables can be under way at once, and commit as one. A destination that
    /// says so must implement [`commit_together`](Self::commit_together), and readers then never see half
    /// of a group's commit.
    fn commits_together(&self) -> bool {
        false
    }

    /// Starts steps that will commit as one, each of another table. The loader then gets the updates of one
    /// step after the other. By default it calls [`begin`](Self::begin) for each.
    fn begin_together(&self, steps: &[&Step]) -> Result<bool> {
        steps.iter().try_fold(true, |is_ours, step| Ok(is_ours && self.begin(step)?))
    }

    /// Does what [`commit`](Self::commit) does, for all of the steps or for none. If any of their fences has
    /// been replaced, it publishes nothing and gives `false`.
    ///
    /// It is given only one step unless the destination [`commits_together`](Self::commits_together), and by
    /// default passes that to `commit`.
    fn commit_together(&self, steps: &[(&Step, &ProgressRow, StepCounts)]) -> Result<bool> {
        match steps {
            [(step, row, counts)] => self.commit(step, row, *counts),
            _ => Err(err!(
                InvalidInput,
                "the destination says that it commits steps together: implement `commit_together`"
            )),
        }
    }
}
