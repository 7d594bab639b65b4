//! Writes a [`Batch`] without a dataflow.
//!
//! Updates are gathered into pages, checked against the batch's times, and given to a [`BatchWriter`], which
//! sorts them and spills when its memory is full. They are hashed on the way, so that a repeated append can
//! be recognised ([`repeat`](super::repeat)). The first error is kept and given by every later call, so a
//! batch that lacks an update can never be finished.

use std::fmt;
use std::sync::Arc;

use super::core::Core;
use super::repeat::UpdatesHash;
use super::{Batch, LazyEncoder, Shard, stage_parts};
use crate::batch::{BatchWriter, BufferOptions, Page, PartStore, Share, UpdateBatch, page};
use crate::codec::Row;
use crate::error::{Error, Result, err};
use crate::time::frontier::show;
use crate::time::{Description, Frontier, ShardTime};

/// Sorts and writes any number of updates, in bounded memory, into a [`Batch`].
///
/// A time outside of the description is [`InvalidInput`](crate::ErrorKind::InvalidInput), a value that
/// its column cannot hold is [`BadData`](crate::ErrorKind::BadData), and a failure to spill or to write
/// a part is [`Io`](crate::ErrorKind::Io). Updates are handled a page at a time, so an error may come from a
/// later call than the one that added its cause. After an error every call fails with it.
///
/// ```
/// use timely_persist::{Appended, Description, Store};
///
/// let shard = Store::in_memory()?.shard::<String, u64>("words")?;
/// let description = Description::between(0, 2);
/// let mut builder = shard.batch(description.clone())?;
/// builder.add(&"hello".to_owned(), 0, 1)?;
/// builder.add(&"hello".to_owned(), 1, -1)?;
/// let batch = builder.finish()?;
/// assert_eq!(shard.compare_and_append(&[&batch], &description)?, Appended::Committed);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct BatchBuilder<D, T> {
    core: Arc<Core>,
    description: Description<T>,
    /// The description's lower and upper, as stored times.
    bounds: (Frontier, Frontier),
    store: PartStore,
    writer: BatchWriter,
    page_bytes: usize,
    /// The hash of the updates that the writer has been given.
    hash: UpdatesHash,
    /// Typed updates that have not filled a page yet.
    typed: LazyEncoder<D, T>,
    /// After an error updates may be missing, so the batch must not be finished.
    failure: Option<Error>,
}

impl<D, T: ShardTime> Shard<D, T> {
    /// Starts a batch of updates within `description`. An upper before the lower is
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput). [`BatchBuilder`] has an example.
    pub fn batch(&self, description: Description<T>) -> Result<BatchBuilder<D, T>> {
        self.batch_with(description, &BufferOptions::default())
    }

    /// [`batch`](Self::batch), with its own memory budget, buffer kind or sizes.
    ///
    /// ```
    /// use timely_persist::{BufferOptions, Description, Store};
    ///
    /// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
    /// let options = BufferOptions::default().inline_bytes(0);
    /// let mut builder = shard.batch_with(Description::between(0, 1), &options)?;
    /// builder.add(&'a', 0, 1)?;
    /// assert_eq!(builder.finish()?.parts(), 1);
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn batch_with(
        &self,
        description: Description<T>,
        options: &BufferOptions,
    ) -> Result<BatchBuilder<D, T>> {
        self.check_writable()?;
        let (core, bounds) = (Arc::clone(&self.core), self.erase(&description)?);
        let (store, share) = (stage_parts(&core), Share::join(core.buffer_options(options)));
        let page_bytes = share.sizes().page;
        let writer = BatchWriter::new(&core.layout(), store.clone(), share)?;
        Ok(BatchBuilder {
            core,
            description,
            bounds,
            store,
            writer,
            page_bytes,
            hash: UpdatesHash::default(),
            typed: LazyEncoder::new(),
            failure: None,
        })
    }
}

impl<D: Row, T: ShardTime> BatchBuilder<D, T> {
    /// Adds one update. Its time must be within the batch's description.
    pub fn add(&mut self, row: &D, time: T, diff: i64) -> Result<()> {
        self.guarded(|builder| {
            let encoder = builder.typed.get(&builder.writer.sorter.layout)?;
            // A time that is out of bounds ends the page, so that this call reports it.
            let limit = if builder.description.contains(&time) { builder.page_bytes } else { 0 };
            encoder.push(row, time, diff, limit)?.map_or(Ok(()), |page| builder.push(page))
        })
    }
}

impl<D, T: ShardTime> BatchBuilder<D, T> {
    /// Adds Arrow rows, whose columns are found by name. Their times must be within the description.
    ///
    /// [`Shard::evolve`] has an example.
    pub fn add_batch(&mut self, updates: &UpdateBatch<T>) -> Result<()> {
        self.guarded(|builder| builder.push(updates.to_page(&builder.writer.sorter.layout)?))
    }

    /// Sorts and consolidates the updates, and makes them durable, though not yet part of the shard.
    pub fn finish(mut self) -> Result<Batch<T>> {
        let mut runs = Vec::new();
        self.guarded(|builder| {
            builder.typed.flush()?.map_or(Ok(()), |page| builder.push(page))?;
            let (contents, _) = builder.writer.cut(&builder.bounds.0, &builder.bounds.1)?;
            runs = builder.store.seal(
                &builder.writer.sorter.layout,
                contents,
                &builder.writer.sorter.share,
            )?;
            Ok(())
        })?;
        let Self { core, description, store, writer, hash, .. } = self;
        Ok(Batch {
            core,
            description,
            runs,
            hash: (hash, writer.sorter.layout.schema.version()),
            checkpoint: None,
            store,
            options: writer.sorter.share.options,
        })
    }

    /// Runs `work` unless an earlier call has failed, and keeps its failure for later calls.
    fn guarded(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = work(self).err().map(|error| self.core.blame(error));
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn push(&mut self, page: Page) -> Result<()> {
        let (lower, upper) = &self.bounds;
        for (frontier, beyond) in [(lower, false), (upper, true)] {
            if let Some(time) = page::first_time(&page::select(page.clone(), frontier, beyond)?) {
                let (lower, upper) = (show(lower), show(upper));
                return Err(err!(
                    InvalidInput,
                    "an update at {time} is outside of the batch from {lower} to {upper}"
                ));
            }
        }
        let page = page::admit(page)?;
        // In slices, since hashing makes a copy.
        page::slices(page.clone(), self.page_bytes).try_for_each(|few| self.hash.add_page(&few))?;
        self.writer.push(page)
    }
}

impl<D, T: fmt::Debug> fmt::Debug for BatchBuilder<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchBuilder")
            .field("description", &self.description)
            .finish_non_exhaustive()
    }
}
