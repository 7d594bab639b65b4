//! How a collection is given to a loader.
//!
//! Both kinds use the same [operator](super::operator). They differ only in the threads behind its queues,
//! and in how a record picks its queue.

use differential_dataflow::Collection;
use timely::dataflow::Stream;
use timely::progress::Timestamp;

use super::{DirectLoad, DirectLoaderFactory, InsertLoad, InsertLoader, LoadSink};
use crate::dataflow::sealed::Dataflow;

/// Sends the records of a collection or stream to a loader, at least once. The trait is sealed.
///
/// Every worker makes the same call, and gets a stream without data and a handle. The stream's
/// frontier is the acknowledgement: it passes a time only when all records of that time, from all
/// workers, are durable at the destination, and it stops when anything fails.
///
/// A collection's records are its `(row, time, diff)` updates. Those of
/// [`persist_source_batches`](crate::persist_source_batches) are whole Arrow batches. Concatenate
/// several inputs to load many streams at once. Each worker's records keep the order in which they
/// reach the sink, which need not be the order of their times.
pub trait LoadInto<'scope, T: Timestamp, R>: Dataflow {
    /// Gives the records to [`DirectLoader`](super::DirectLoader)s.
    fn load_direct<F: DirectLoaderFactory<Record = R>>(
        self,
        load: &DirectLoad<F>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>);

    /// Gives the records to an [`InsertLoader`]'s builders.
    fn load_insert<L: InsertLoader<Record = R>>(
        self,
        load: &InsertLoad<L>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>);
}

impl<'scope, T: Timestamp, R: Send + 'static> LoadInto<'scope, T, R> for Stream<'scope, T, Vec<R>> {
    fn load_direct<F: DirectLoaderFactory<Record = R>>(
        self,
        load: &DirectLoad<F>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        super::operator::build(self, "load_direct", load.engine(), load.router())
    }

    fn load_insert<L: InsertLoader<Record = R>>(
        self,
        load: &InsertLoad<L>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        super::operator::build(self, "load_insert", load.engine(), load.router())
    }
}

impl<'scope, T: Timestamp, R: Send + 'static> LoadInto<'scope, T, R>
    for Collection<'scope, T, Vec<R>>
{
    fn load_direct<F: DirectLoaderFactory<Record = R>>(
        self,
        load: &DirectLoad<F>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        self.inner.load_direct(load)
    }

    fn load_insert<L: InsertLoader<Record = R>>(
        self,
        load: &InsertLoad<L>,
    ) -> (Stream<'scope, T, Vec<()>>, LoadSink<T>) {
        self.inner.load_insert(load)
    }
}
