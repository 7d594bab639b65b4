//! A bounded cache on local disk, in front of a [`Blob`] that is far away.
//!
//! Values never change, so nothing that is cached goes out of date. They are kept as blocks in the slots of one
//! file without a name, which ends with the process and needs no clean-up. When the slots are full, a hand goes
//! round them and takes the first that has not been read since it last came by.
//!
//! No lock is held during I/O, so a slot may be given away while it is read. Each block has a checksum in memory,
//! which catches that, and a failing disk too. Whatever goes wrong here is a miss, and never an error.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use twox_hash::XxHash3_64;

use super::Blob;
use crate::error::Result;

/// A miss fetches whole blocks. One of this size takes little longer to fetch than a single byte.
const BLOCK: u64 = 64 << 10;

/// So many ranges have their blocks in memory together.
const RANGES_AT_ONCE: usize = 64;

/// Only parts are cached. A store's other blobs are read to learn whether they are there.
const CACHED: &str = "parts/";

struct Slot {
    /// A key, and the number of one of its blocks.
    block: (Arc<str>, u64),
    /// Less than [`BLOCK`] only for the block in which the value ends.
    length: usize,
    checksum: u64,
    was_read: bool,
}

#[derive(Default)]
struct Slots {
    slots: Vec<Option<Slot>>,
    free: Vec<usize>,
    hand: usize,
    /// The slot of each block, by key and number.
    blocks: HashMap<Arc<str>, HashMap<u64, usize>>,
}

impl Slots {
    /// Gives a slot to a block, unless it has one.
    fn assign(&mut self, slot: Slot, capacity: usize) -> Option<usize> {
        let (key, number) = slot.block.clone();
        if self.blocks.get(&key).is_some_and(|blocks| blocks.contains_key(&number)) {
            return None;
        }
        if self.free.is_empty() && self.slots.len() < capacity {
            self.free.push(self.slots.len());
            self.slots.push(None);
        }
        while self.free.is_empty() {
            let hand = self.hand;
            self.hand = (hand + 1).checked_rem(self.slots.len())?;
            if !self.slots[hand].as_mut().is_some_and(|old| std::mem::take(&mut old.was_read)) {
                self.release(hand);
            }
        }
        let at = self.free.pop()?;
        self.slots[at] = Some(slot);
        self.blocks.entry(key).or_default().insert(number, at);
        Some(at)
    }

    fn release(&mut self, at: usize) {
        let Some(Slot { block: (key, number), .. }) = self.slots[at].take() else { return };
        self.free.push(at);
        let is_last = |blocks: &mut HashMap<u64, usize>| {
            blocks.remove(&number);
            blocks.is_empty()
        };
        if self.blocks.get_mut(&key).is_some_and(is_last) {
            self.blocks.remove(&key);
        }
    }
}

/// A [`Blob`] that keeps the parts which it has read or written on local disk, up to a size.
///
/// [`StoreBuilder::cache`](crate::StoreBuilder::cache) puts one in front of S3. It lasts as long as the process,
/// and takes about a megabyte and a half of memory for each gigabyte. If its disk fails or is full, reads go to
/// the other blob.
///
/// ```
/// use timely_persist::storage::{Blob, CachedBlob, Faults, MemoryBlob, Operation};
///
/// let (far, calls) = (MemoryBlob::default(), Faults::default());
/// far.put("parts/1", "hello".into())?;
/// let near = CachedBlob::new(calls.wrap(far), std::env::temp_dir(), 64 << 20);
/// assert_eq!(near.get("parts/1", 0..2)?, Some("he".into()));
/// assert_eq!(near.get("parts/1", 2..9)?, Some("llo".into()));
/// assert_eq!(calls.calls(Operation::Get), 1);
/// # Ok::<(), timely_persist::Error>(())
/// ```
pub struct CachedBlob<B> {
    inner: B,
    folder: PathBuf,
    /// Made when the first block comes. `None` if that has failed.
    file: OnceLock<Option<File>>,
    capacity: usize,
    slots: Mutex<Slots>,
}

impl<B: Blob> CachedBlob<B> {
    /// Keeps at most `bytes` of `inner` in `folder`, where it leaves nothing to be seen.
    pub fn new(inner: B, folder: impl Into<PathBuf>, bytes: u64) -> Self {
        let capacity = usize::try_from(bytes / BLOCK).unwrap_or(usize::MAX);
        Self {
            inner,
            folder: folder.into(),
            file: OnceLock::new(),
            capacity,
            slots: Mutex::default(),
        }
    }

    /// Whether so many bytes of `key` are worth keeping. One large read must not push out all else.
    fn takes(&self, key: &str, bytes: u64) -> bool {
        key.starts_with(CACHED) && bytes.div_ceil(BLOCK) <= self.capacity as u64 / 4
    }

    fn read_block(&self, key: &str, number: u64) -> Option<Bytes> {
        let (at, length, checksum) = {
            let mut slots = self.slots.lock();
            let at = *slots.blocks.get(key)?.get(&number)?;
            let slot = slots.slots[at].as_mut()?;
            slot.was_read = true;
            (at, slot.length, slot.checksum)
        };
        let mut block = vec![0; length];
        let is_read = read_at(self.file.get()?.as_ref()?, &mut block, at as u64 * BLOCK).is_ok();
        if is_read && XxHash3_64::oneshot(&block) == checksum {
            return Some(block.into());
        }
        // Whichever block has the slot by now, it is safe to drop.
        self.slots.lock().release(at);
        None
    }

    /// The blocks that `ranges` touch, by number. Those that are not cached are fetched in one call, with
    /// neighbours as one range. Blocks beyond the value's end may be left out.
    fn blocks(&self, key: &str, ranges: &[Range<u64>]) -> Result<Option<BTreeMap<u64, Bytes>>> {
        let (mut blocks, mut missing) = (BTreeMap::new(), Vec::<Range<u64>>::new());
        for number in BTreeSet::from_iter(ranges.iter().flat_map(numbers)) {
            let bytes = number * BLOCK..(number * BLOCK).saturating_add(BLOCK);
            match (self.read_block(key, number), missing.last_mut()) {
                (Some(block), _) => {
                    let is_last = (block.len() as u64) < BLOCK;
                    blocks.insert(number, block);
                    if is_last {
                        break;
                    }
                }
                (None, Some(last)) if last.end == bytes.start => last.end = bytes.end,
                (None, _) => missing.push(bytes),
            }
        }
        let outcome = if missing.is_empty() { "hit" } else { "miss" };
        metrics::counter!("timely_persist_cache_reads_total", "outcome" => outcome).increment(1);
        if !missing.is_empty() {
            let Some(fetched) = self.inner.get_ranges(key, &missing)? else { return Ok(None) };
            for (range, bytes) in missing.iter().zip(fetched) {
                let ends = (bytes.len() as u64) < range.end - range.start;
                self.keep(key, range.start / BLOCK, &bytes, ends);
                blocks.extend(
                    numbers(range)
                        .zip(bytes.chunks(BLOCK as usize).map(|own| bytes.slice_ref(own))),
                );
            }
        }
        Ok(Some(blocks))
    }

    /// Keeps `bytes`, which start with block `first`. If the value `ends` with them, that is kept too.
    fn keep(&self, key: &str, first: u64, bytes: &[u8], ends: bool) {
        let create = || {
            let warn = |cause: &_| tracing::warn!("no cache in {}: {cause}", self.folder.display());
            tempfile::tempfile_in(&self.folder).inspect_err(warn).ok()
        };
        let Some(file) = self.file.get_or_init(create) else { return };
        let end = (ends && (bytes.len() as u64).is_multiple_of(BLOCK)).then_some(&[][..]);
        let key = Arc::<str>::from(key);
        for (number, block) in (first..).zip(bytes.chunks(BLOCK as usize).chain(end)) {
            let (length, checksum) = (block.len(), XxHash3_64::oneshot(block));
            let slot =
                Slot { block: (Arc::clone(&key), number), length, checksum, was_read: false };
            let Some(at) = self.slots.lock().assign(slot, self.capacity) else { continue };
            if let Err(cause) = write_at(file, block, at as u64 * BLOCK) {
                tracing::debug!(%cause, "a block was not cached");
                return self.slots.lock().release(at);
            }
        }
    }
}

/// The numbers of the blocks that a range touches.
fn numbers(range: &Range<u64>) -> Range<u64> {
    range.start / BLOCK..range.end.div_ceil(BLOCK)
}

/// A copy of the bytes of `range`. A slice would keep whole blocks in memory, which no budget counts.
fn cut(blocks: &BTreeMap<u64, Bytes>, range: &Range<u64>) -> Bytes {
    let pieces = blocks.range(numbers(range)).map(|(number, block)| {
        let within =
            |offset: u64| offset.saturating_sub(number * BLOCK).min(block.len() as u64) as usize;
        &block[within(range.start)..within(range.end)]
    });
    Vec::from_iter(pieces).concat().into()
}

impl<B: Blob> Blob for CachedBlob<B> {
    /// What a job writes in one step, it reads in the next.
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.inner.put(key, value.clone())?;
        if self.takes(key, value.len() as u64) {
            self.keep(key, 0, &value, true);
        }
        Ok(())
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        Ok(self.get_ranges(key, &[range])?.and_then(|mut values| values.pop()))
    }

    fn get_ranges(&self, key: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let is_taken =
            |range: &Range<u64>| !range.is_empty() && self.takes(key, range.end - range.start);
        if !ranges.iter().all(is_taken) {
            return self.inner.get_ranges(key, ranges);
        }
        let mut values = Vec::new();
        for some in ranges.chunks(RANGES_AT_ONCE) {
            let Some(blocks) = self.blocks(key, some)? else { return Ok(None) };
            values.extend(some.iter().map(|range| cut(&blocks, range)));
        }
        Ok(Some(values))
    }

    fn is_near(&self) -> bool {
        self.inner.is_near()
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.inner.list(folder)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.forget(key);
        self.inner.delete(key)
    }

    fn forget(&self, key: &str) {
        let mut slots = self.slots.lock();
        let blocks = slots.blocks.remove(key).unwrap_or_default();
        blocks.into_values().for_each(|at| slots.release(at));
        drop(slots);
        self.inner.forget(key);
    }
}

impl<B: fmt::Debug> fmt::Debug for CachedBlob<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CachedBlob").field(&self.inner).finish()
    }
}

#[cfg(unix)]
fn read_at(file: &File, block: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, block, offset)
}

#[cfg(unix)]
fn write_at(file: &File, block: &[u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, block, offset)
}

/// A short read or write fails the block's checksum.
#[cfg(windows)]
fn read_at(file: &File, block: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::windows::fs::FileExt::seek_read(file, block, offset).map(drop)
}

#[cfg(windows)]
fn write_at(file: &File, block: &[u8], offset: u64) -> io::Result<()> {
    std::os::windows::fs::FileExt::seek_write(file, block, offset).map(drop)
}
