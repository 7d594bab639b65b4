//! Loaders that write records to the destination as they come.
//!
//! These are the traits that a user implements; [`partition`](super::partition) drives them. Records are lent
//! and not given, so that they can be fed to a new loader after a transient error.

use std::hash::Hash;

use super::place;
use crate::error::Result;

/// Whether a [`DirectLoader`]'s batch goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepted {
    /// The loader takes more records.
    Incomplete,
    /// The batch has ended, and all of its records are durable.
    Complete,
}

/// Loads one batch: some records of one stream and partition, in order.
///
/// The batch ends when [`accept`](Self::accept) says so, or else with [`finish`](Self::finish).
/// After a [transient](crate::Error::transient) error the loader is closed, and a new one gets the
/// batch from its start. Any other error, or a panic, ends the load.
pub trait DirectLoader<R> {
    /// Takes the next record.
    fn accept(&mut self, record: &R) -> Result<Accepted>;

    /// Takes several records at once. Gives `Some(n)` if the batch is complete and durable with the
    /// first `n`, at least one, and `None` if it took them all and goes on.
    fn accept_many(&mut self, records: &[R]) -> Result<Option<usize>> {
        for (index, record) in records.iter().enumerate() {
            if self.accept(record)? == Accepted::Complete {
                return Ok(Some(index + 1));
            }
        }
        Ok(None)
    }

    /// Makes all accepted records durable. It is called when the input ends or passes the time of
    /// one of them, when memory runs short, and to make room for another stream's loader.
    fn finish(&mut self) -> Result<()>;

    /// Cleans up, exactly once, however the batch ended. It must not forward any work.
    fn close(&mut self) {}
}

/// Makes a [`DirectLoader`] for each batch, stream and partition.
///
/// ```
/// use std::sync::mpsc::{Sender, channel};
/// use timely_persist::differential_dataflow::input::Input;
/// use timely_persist::load::{Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, LoadInto};
/// use timely_persist::{Error, Result, timely};
///
/// type Update = (u32, u64, isize);
/// struct Sums(Sender<u32>);
/// struct Sum(Sender<u32>, u32);
///
/// impl DirectLoaderFactory for Sums {
///     type Record = Update;
///     type Stream = ();
///     type Loader = Sum;
///     fn stream(&self, _: &Update) {}
///     fn size(&self, _: &Update) -> usize { size_of::<Update>() }
///     fn create(&self, _: &(), _: usize) -> Result<Sum> { Ok(Sum(self.0.clone(), 0)) }
/// }
///
/// impl DirectLoader<Update> for Sum {
///     fn accept(&mut self, update: &Update) -> Result<Accepted> {
///         self.1 += update.0;
///         Ok(Accepted::Incomplete)
///     }
///     fn finish(&mut self) -> Result<()> { self.0.send(self.1).map_err(Error::external) }
/// }
///
/// let (sender, sums) = channel();
/// let load = DirectLoad::new(Sums(sender));
/// timely::execute_directly(move |worker| {
///     let sink = worker.dataflow(|scope| scope.new_collection_from([1, 2]).1.load_direct(&load).1);
///     sink.finish(worker)
/// })?;
/// assert_eq!(sums.try_iter().sum::<u32>(), 3);
/// # Ok::<(), Error>(())
/// ```
pub trait DirectLoaderFactory: Send + Sync + 'static {
    /// What is loaded: an update, or a whole batch of them.
    type Record: Send + 'static;
    /// What tells streams apart, such as a table's name.
    type Stream: Clone + Eq + Hash + Send + 'static;
    /// The loader of one batch. It stays on the thread that made it.
    type Loader: DirectLoader<Self::Record>;

    /// The stream that a record belongs to.
    fn stream(&self, record: &Self::Record) -> Self::Stream;

    /// About how many bytes a record takes in memory, with what it owns.
    fn size(&self, record: &Self::Record) -> usize;

    /// Which of the `partitions` a record goes to. By default a stream has one, and so at most one
    /// batch at a time.
    fn partition(&self, stream: &Self::Stream, record: &Self::Record, partitions: usize) -> usize {
        let _ = record;
        place(stream, partitions)
    }

    /// Starts a batch. There is always at least one record for it.
    fn create(&self, stream: &Self::Stream, partition: usize) -> Result<Self::Loader>;
}
