//! What lookups keep between calls: the footers of parts, and inline runs as pages.
//!
//! Both never change, and their names are never used again, so an entry cannot be out of date. The pages of
//! parts are not kept: they are small and quick to check, and the operating system has a cache of its own.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use crate::error::Result;

/// A value, and its size in bytes.
type CacheEntry = (Arc<dyn Any + Send + Sync>, usize);

#[derive(Clone)]
struct ByBytes;

impl Weighter<Box<[u8]>, CacheEntry> for ByBytes {
    fn weight(&self, _: &Box<[u8]>, (_, bytes): &CacheEntry) -> u64 {
        *bytes as u64
    }
}

/// Keeps values by their names, and drops those that are used least once they are too many bytes.
pub(crate) struct ReadCache {
    entries: Mutex<Cache<Box<[u8]>, CacheEntry, ByBytes>>,
    bytes: AtomicUsize,
}

impl ReadCache {
    pub fn new(bytes: usize) -> Self {
        let entries = Cache::with_weighter(bytes as u64, ByBytes);
        Self { entries: Mutex::new(entries), bytes: 0.into() }
    }

    /// How much it holds now.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The value of this name. `make` gives it with its size, and runs without the lock.
    pub fn get<V: Send + Sync + 'static>(
        &self,
        name: &[u8],
        make: impl FnOnce() -> Result<(usize, Arc<V>)>,
    ) -> Result<Arc<V>> {
        let known = self.entries.lock().get(name).map(|(value, _)| Arc::clone(value));
        if let Some(value) = known.and_then(|value| value.downcast().ok()) {
            return Ok(value);
        }
        let (bytes, value) = make()?;
        let mut entries = self.entries.lock();
        entries.insert(name.into(), (value.clone(), bytes));
        self.bytes.store(entries.weight() as usize, Relaxed);
        Ok(value)
    }
}

impl std::fmt::Debug for ReadCache {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ReadCache").field("bytes", &self.bytes()).finish()
    }
}
