//! Loaders that build requests on some threads and submit them on others.
//!
//! These are the traits that a user implements; [`requests`](super::requests) drives them. A request owns its
//! records, so a retry is only another `submit`, and building goes on while the destination is slow.

use std::hash::Hash;

use crate::error::Result;

/// Some records, ready to be sent.
pub trait InsertRequest: Send + 'static {
    /// Makes the records durable. After a [transient](crate::Error::transient) error it is called
    /// again, before any later request that must follow this one.
    ///
    /// It has its thread to itself, so it may wait for a shared resource, such as a connection from
    /// a pool that is smaller than the number of executors.
    fn submit(&mut self) -> Result<()>;
}

/// Gathers one batch of a stream's records into a request.
///
/// It should hold nothing that [`submit`](InsertRequest::submit) waits for, since it may itself be
/// waiting for an executor.
pub trait RequestBuilder<R> {
    /// What it builds.
    type Request: InsertRequest;

    /// Takes the next record. Giving a request ends the batch, with this record in it.
    fn accept(&mut self, record: R) -> Result<Option<Self::Request>>;

    /// Takes at least one of several records, and all of them unless it gives a request.
    fn accept_many(
        &mut self,
        records: &mut std::vec::IntoIter<R>,
    ) -> Result<Option<Self::Request>> {
        records.find_map(|record| self.accept(record).transpose()).transpose()
    }

    /// Ends a batch of at least one record early: when the input ends or passes the time of one of
    /// them, or when memory runs short.
    fn finish(self) -> Result<Self::Request>;
}

/// Makes a [`RequestBuilder`] for each batch, stream and partition.
///
/// ```
/// use timely_persist::differential_dataflow::input::Input;
/// use timely_persist::load::{InsertLoad, InsertLoader, InsertRequest, LoadInto, RequestBuilder};
/// use timely_persist::{Result, timely};
///
/// type Update = (u32, u64, isize);
/// struct Printer;
/// struct Lines(String, usize);
///
/// impl InsertLoader for Printer {
///     type Record = Update;
///     type Stream = ();
///     type Builder = Lines;
///     fn stream(&self, _: &Update) {}
///     fn size(&self, _: &Update) -> usize { 12 }
///     fn create(&self, _: &(), _: usize, max_bytes: usize) -> Result<Lines> {
///         Ok(Lines(String::new(), max_bytes))
///     }
/// }
///
/// impl RequestBuilder<Update> for Lines {
///     type Request = Self;
///     fn accept(&mut self, (number, _, diff): Update) -> Result<Option<Self>> {
///         self.0 += &format!("{number} {diff:+}\n");
///         Ok((self.0.len() >= self.1).then(|| Lines(std::mem::take(&mut self.0), 0)))
///     }
///     fn finish(self) -> Result<Self> { Ok(self) }
/// }
///
/// impl InsertRequest for Lines {
///     fn submit(&mut self) -> Result<()> { Ok(print!("{}", self.0)) }
/// }
///
/// let load = InsertLoad::new(Printer).executors(1);
/// timely::execute_directly(move |worker| {
///     let sink = worker.dataflow(|scope| scope.new_collection_from([1, 2]).1.load_insert(&load).1);
///     sink.finish(worker)
/// })?;
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub trait InsertLoader: Send + Sync + 'static {
    /// What is loaded: an update, or a whole batch of them.
    type Record: Send + 'static;
    /// What tells streams apart, such as a table's name.
    type Stream: Clone + Eq + Hash + Send + 'static;
    /// The builder of one request. It stays on the thread that made it.
    type Builder: RequestBuilder<Self::Record>;

    /// The stream that a record belongs to.
    fn stream(&self, record: &Self::Record) -> Self::Stream;

    /// About how many bytes a record adds to a builder.
    fn size(&self, record: &Self::Record) -> usize;

    /// A record's primary key, if it has one, for [`ByPrimaryKey`](super::Partitioning::ByPrimaryKey).
    fn key(&self, record: &Self::Record) -> Option<impl Hash> {
        let _ = record;
        None::<()>
    }

    /// Starts a batch, whose request should stay within `max_bytes`. There is always at least one
    /// record for it. It is called again after a transient error.
    fn create(
        &self,
        stream: &Self::Stream,
        partition: usize,
        max_bytes: usize,
    ) -> Result<Self::Builder>;
}
