//! [`Shard`], the caller's handle on a shard, and the methods that ask where the shard stands.
//!
//! A handle is a [`Core`] with the caller's types for rows and times. The type of the times is checked
//! once, when the handle is made, so that converting a stored time cannot fail later. The methods that
//! write, read and tidy a shard are in the files of those subjects.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use timely::progress::Antichain;

use super::Arrow;
use super::core::Core;
use super::state::Change;
use crate::batch::Schema;
use crate::error::{Result, err};
use crate::time::{ShardTime, frontier};

/// Lets background work end before its last user is gone, so that a short program leaves its shard
/// as tidy as a long one.
struct SettleOnDrop(Arc<Core>);

impl Drop for SettleOnDrop {
    fn drop(&mut self) {
        self.0.scheduler.settle();
    }
}

/// A durable collection of `(row, time, diff)` updates.
///
/// Every time before the shard's [`upper`](Self::upper) is complete and will never change. The
/// shard can be read as of any such time at or after its [`since`](Self::since).
///
/// `D` is a [`Row`](crate::Row) type, or [`Arrow`] for record batches. Clones are cheap, and can be
/// sent to other threads. Dropping the last one waits for a compaction that is under way.
///
/// # Errors
///
/// Any method that uses the store can fail in these ways, beside those that it names:
///
/// - [`Io`](crate::ErrorKind::Io): a back end kept failing. The shard's contents are as before.
/// - [`Indeterminate`](crate::ErrorKind::Indeterminate): a change may have been committed. Repeat the call.
/// - [`NotFound`](crate::ErrorKind::NotFound): the shard has been deleted.
/// - [`Corrupt`](crate::ErrorKind::Corrupt): a log record or a part is damaged or missing.
///
/// # Examples
///
/// ```
/// use timely_persist::timely::progress::Antichain;
/// use timely_persist::{Description, Store};
///
/// let shard = Store::in_memory()?.shard::<(String, u32), u64>("scores")?;
/// assert_eq!((shard.name(), shard.latest()?), ("scores", None));
///
/// // Ada scores 7 at time 0. At time 1 that row is retracted, and she has 9.
/// let ada = |score| ("ada".to_owned(), score);
/// shard.append(Description::between(0, 2), [(ada(7), 0, 1), (ada(7), 1, -1), (ada(9), 1, 1)])?;
/// assert_eq!(shard.since()?, Antichain::from_elem(0));
/// assert_eq!(shard.upper()?, Antichain::from_elem(2));
/// assert_eq!((shard.latest()?, shard.schema()?.fields().len()), (Some(1), 2));
/// assert_eq!(shard.snapshot(&0)?.collect::<Result<Vec<_>, _>>()?, [(ada(7), 1)]);
/// assert_eq!(shard.snapshot(&1)?.collect::<Result<Vec<_>, _>>()?, [(ada(9), 1)]);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct Shard<D, T> {
    pub(crate) core: Arc<Core>,
    settle: Arc<SettleOnDrop>,
    /// Whether `D` reads the columns that it names, and need not be the type of the whole row.
    pub(super) reads_by_name: bool,
    types: PhantomData<fn() -> (D, T)>,
}

impl<D, T: ShardTime> Shard<D, T> {
    pub(crate) fn new(core: Arc<Core>) -> Result<Self> {
        let stored = core.layout().time.clone();
        if let Some(wanted) = T::time_type().filter(|wanted| *wanted != stored) {
            return Err(err!(
                TypeMismatch,
                naming & core.name,
                "{} has times of {stored}, not {wanted}",
                core.title()
            ));
        }
        Ok(Self {
            settle: Arc::new(SettleOnDrop(Arc::clone(&core))),
            core,
            reads_by_name: false,
            types: PhantomData,
        })
    }

    /// The shard's name.
    pub fn name(&self) -> &str {
        &self.core.name
    }

    /// The frontier of the times that are not complete: where a writer resumes. It is empty once
    /// the shard is sealed.
    pub fn upper(&self) -> Result<Antichain<T>> {
        Ok(frontier::typed(&self.core.state()?.upper))
    }

    /// The frontier of the times whose history is kept.
    pub fn since(&self) -> Result<Antichain<T>> {
        Ok(frontier::typed(&self.core.state()?.since))
    }

    /// The time as of which the shard reads as the sum of all its updates. There is none while no
    /// time is complete, nor if partially ordered updates have no complete time after them all.
    pub fn latest(&self) -> Result<Option<T>> {
        Ok(self.core.state()?.latest().as_ref().map(T::from_time))
    }

    /// The columns and the key.
    pub fn schema(&self) -> Result<Schema> {
        Ok(Schema::clone(&self.core.state()?.schema))
    }

    /// The source's state that was last committed with rows, and the upper as of the same moment.
    /// See [`Sink::checkpoint`](crate::Sink::checkpoint).
    ///
    /// A checkpoint that cannot be read as `S` is a [`TypeMismatch`](crate::ErrorKind::TypeMismatch).
    ///
    /// ```
    /// use timely_persist::timely::progress::Antichain;
    /// use timely_persist::{Appended, Description, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// let times = Description::between(0, 1);
    /// let batch = shard.batch(times.clone())?.finish()?.with_checkpoint(&4096)?;
    /// assert_eq!(shard.compare_and_append(&[&batch], &times)?, Appended::Committed);
    /// assert_eq!(shard.checkpoint::<u64>()?, (Some(4096), Antichain::from_elem(1)));
    ///
    /// shard.reset_checkpoint()?;
    /// assert_eq!(shard.checkpoint::<u64>()?, (None, Antichain::from_elem(2)));
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn checkpoint<S: DeserializeOwned>(&self) -> Result<(Option<S>, Antichain<T>)> {
        let state = self.core.state()?;
        let checkpoint =
            state.checkpoint.as_deref().map(serde_json::from_str).transpose().map_err(|cause| {
                err!(TypeMismatch, naming self.name(), from cause,
                    "{} has the checkpoint of another kind of source: {cause}",
                    self.core.title()
                )
            })?;
        Ok((checkpoint, frontier::typed(&state.upper)))
    }

    /// Forgets the source's state, so that the next ingest reads its source from the start. The rows
    /// stay. It takes up a time, and so stops an ingester that is running.
    ///
    /// It fails with [`Sealed`](crate::ErrorKind::Sealed) on a sealed shard.
    /// [`checkpoint`](Self::checkpoint) has an example.
    pub fn reset_checkpoint(&self) -> Result<()> {
        let reset = self.core.change(|state| {
            let Some(time) = state.upper.iter().min() else {
                return Err(self.core.overtaken(&state.upper, &state.upper));
            };
            let upper = frontier::join(&state.upper, &state.time.just_past(time));
            // The checkpoint `null` stands for none.
            let append =
                super::Append { upper, checkpoint: Some("null".into()), ..Default::default() };
            Ok(state.checkpoint.as_ref().map(|_| Change::Append(append)))
        });
        reset.map(drop)
    }

    /// The same shard, read and written as Arrow record batches.
    ///
    /// [`Arrow`] has an example.
    pub fn arrow(&self) -> Shard<Arrow, T> {
        self.with_rows(false)
    }

    /// Refuses a handle that reads columns by name.
    pub(crate) fn check_writable(&self) -> Result<()> {
        match self.reads_by_name {
            false => Ok(()),
            true => Err(self.core.blame(err!(
                TypeMismatch,
                "it holds {}, which this type can only read: to write, use a type with exactly those columns, or Arrow",
                self.core.layout().schema
            ))),
        }
    }

    /// The same shard, with another type for its rows.
    pub(super) fn with_rows<E>(&self, reads_by_name: bool) -> Shard<E, T> {
        let (core, settle) = (Arc::clone(&self.core), Arc::clone(&self.settle));
        Shard { core, settle, reads_by_name, types: PhantomData }
    }
}

impl<D, T> Clone for Shard<D, T> {
    fn clone(&self) -> Self {
        let (core, settle) = (Arc::clone(&self.core), Arc::clone(&self.settle));
        Self { core, settle, ..*self }
    }
}

impl<D, T> fmt::Debug for Shard<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Shard").field(&self.core.name).finish()
    }
}
