//! A model of S3, with the answers that only S3 gives. Lost requests and replies come from its [`Faults`].

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use timely_persist::storage::{Blob, Bucket, Bytes, Faults, Faulty, MemoryBlob, Tagged};
use timely_persist::{Error, ErrorKind, Result};

/// How many keys one request lists.
const PAGE: usize = 2;

/// One client's way to the objects. Others can act between any two of its requests, through `faults`' script.
#[derive(Clone)]
pub struct S3Model {
    objects: Arc<Faulty<MemoryBlob>>,
    random: Arc<Mutex<Rng>>,
    /// How often a request gets each of the odd answers.
    rate: f64,
    /// Hears the name of each odd answer.
    count: Arc<dyn Fn(&'static str) + Send + Sync>,
}

impl S3Model {
    pub fn new(
        objects: &MemoryBlob,
        faults: &Faults,
        seed: u64,
        rate: f64,
        count: impl Fn(&'static str) + Send + Sync + 'static,
    ) -> Self {
        let random = Arc::new(Mutex::new(Rng::with_seed(seed)));
        Self {
            objects: Arc::new(faults.wrap(objects.clone())),
            random,
            rate,
            count: Arc::new(count),
        }
    }

    fn happens(&self, what: &'static str) -> bool {
        let happens = self.random.lock().f64() < self.rate;
        happens.then(|| (self.count)(what)).is_some()
    }

    /// A 503, with the kind that the client gives a failure of this request.
    fn throttle(&self, kind: ErrorKind) -> Result<()> {
        if self.happens("throttled") {
            Err(Error::new(kind, "injected fault: SlowDown"))
        } else {
            Ok(())
        }
    }
}

impl std::fmt::Debug for S3Model {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("S3Model")
    }
}

impl Blob for S3Model {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.throttle(ErrorKind::Indeterminate).and_then(|()| self.objects.put(key, value))
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.throttle(ErrorKind::Io).and_then(|()| self.objects.get(key, range))
    }

    /// Each page is a request of its own, so a listing is of no one moment.
    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.throttle(ErrorKind::Io)?;
        let mut listed: Vec<(String, u64)> = Vec::new();
        loop {
            let (last, before) = (listed.last().map(|(key, _)| key.clone()), listed.len());
            let all = self.objects.list(folder)?.into_iter();
            listed.extend(all.filter(|(key, _)| Some(key) > last.as_ref()).take(PAGE));
            if listed.len() < before + PAGE {
                return Ok(listed);
            }
            (self.count)("paged listing");
        }
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.throttle(ErrorKind::Indeterminate).and_then(|()| self.objects.delete(key))
    }
}

impl Bucket for S3Model {
    fn get_tagged(&self, key: &str, known: Option<&str>) -> Result<Tagged> {
        self.throttle(ErrorKind::Io).and_then(|()| self.objects.get_tagged(key, known))
    }

    fn put_if(&self, key: &str, value: Bytes, tag: Option<&str>) -> Result<Option<String>> {
        self.throttle(ErrorKind::Indeterminate)?;
        if self.happens("409") {
            return Ok(None);
        }
        // A proxy sends the put again, whatever became of the first, and passes on the second answer.
        if self.happens("retried put") {
            let _ = self.objects.put_if(key, value.clone(), tag);
            let again = self.objects.put_if(key, value, tag);
            return again.map_err(|error| Error::new(ErrorKind::Indeterminate, error));
        }
        self.objects.put_if(key, value, tag)
    }
}
