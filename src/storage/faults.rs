//! Back ends that fail on demand, for tests.
//!
//! A [`Faulty`] wraps a real back end, and asks its [`Faults`] about each call. The faults are those that a
//! network or a disk can cause, with the kind of error that an honest back end would give. A call that
//! arrives late is counted in calls rather than in time, so that a test replays exactly.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Blob, Bucket, Consensus, Tagged};
use crate::error::{Result, err};

/// A kind of call to a back end. [`Faults`] has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// [`Blob::put`].
    Put,
    /// [`Blob::get`].
    Get,
    /// [`Blob::list`] and [`Consensus::logs`].
    List,
    /// [`Blob::delete`].
    Delete,
    /// [`Consensus::head`], [`Consensus::scan`] and [`Bucket::get_tagged`].
    Scan,
    /// [`Consensus::compare_and_set`] and [`Bucket::put_if`].
    CompareAndSet,
    /// [`Consensus::truncate`].
    Truncate,
}

/// What happens to a call. [`Faults`] has an example.
///
/// A lost or late write fails with [`Indeterminate`](crate::ErrorKind::Indeterminate), and every
/// other failure is [`Io`](crate::ErrorKind::Io).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It has no effect, and the error says so.
    Refuse,
    /// It has no effect, and the error says that the disk is full.
    DiskFull,
    /// It has no effect, but the caller cannot know.
    LoseRequest,
    /// It takes effect, but the caller cannot know.
    LoseReply,
    /// It fails as if lost, and takes effect after this many further calls.
    ArriveLate(usize),
    /// It succeeds after a pause.
    Delay(Duration),
}

type Script = Arc<dyn Fn(Operation, &str) -> Option<Fault> + Send + Sync>;
/// A call that is on its way, and how many others go before it.
type LateCall = (usize, Box<dyn FnOnce() + Send>);

#[derive(Default)]
struct FaultPlan {
    script: Option<Script>,
    once: Vec<(Operation, Fault)>,
    calls: HashMap<Operation, usize>,
    late: Vec<LateCall>,
}

/// Decides which calls to the back ends that it wraps fail, and counts them. Clones share a plan.
///
/// ```
/// use timely_persist::storage::{Fault, Faults, MemoryBlob, MemoryConsensus, Operation};
/// use timely_persist::{Description, Store};
///
/// let faults = Faults::default();
/// let (blob, log) = (faults.wrap(MemoryBlob::default()), faults.wrap(MemoryConsensus::default()));
/// let shard = Store::builder().open_with(blob, log)?.shard::<String, u64>("words")?;
///
/// faults.once(Operation::CompareAndSet, Fault::LoseReply);
/// shard.append(Description::between(0, 1), [("hello".to_owned(), 0, 1)])?;
/// assert_eq!(shard.snapshot(&0)?.count(), 1);
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Faults(Arc<Mutex<FaultPlan>>);

impl Faults {
    /// A [`Blob`] or [`Consensus`] that follows this plan.
    pub fn wrap<B>(&self, back_end: B) -> Faulty<B> {
        Faulty { inner: Arc::new(back_end), faults: self.clone() }
    }

    /// Strikes the next call of this kind that no earlier `once` strikes.
    pub fn once(&self, operation: Operation, fault: Fault) {
        self.0.lock().once.push((operation, fault));
    }

    /// Strikes every call of this kind, in place of any script.
    ///
    /// ```
    /// use std::time::Duration;
    /// use timely_persist::storage::{Fault, Faults, MemoryBlob, MemoryConsensus, Operation};
    /// use timely_persist::{Description, ErrorKind, Store};
    ///
    /// let faults = Faults::default();
    /// let (blob, log) = (MemoryBlob::default(), faults.wrap(MemoryConsensus::default()));
    /// let store = Store::builder().retry_for(Duration::ZERO).open_with(blob, log)?;
    /// let shard = store.shard::<char, u64>("letters")?;
    /// let append = || shard.append(Description::between(0, 1), [('a', 0, 1)]);
    ///
    /// faults.always(Operation::CompareAndSet, Fault::LoseReply);
    /// assert_eq!(append().unwrap_err().kind(), ErrorKind::Indeterminate);
    /// faults.heal();
    /// append()?;
    /// assert_eq!(shard.snapshot(&0)?.next().transpose()?, Some(('a', 1)));
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn always(&self, operation: Operation, fault: Fault) {
        self.script(move |called, _| (called == operation).then_some(fault));
    }

    /// Asks `script` about each call, with its blob key or log name, before the call is made. The
    /// script may itself block or use the store, which is how a test stages a race.
    pub fn script(
        &self,
        script: impl Fn(Operation, &str) -> Option<Fault> + Send + Sync + 'static,
    ) {
        self.0.lock().script = Some(Arc::new(script));
    }

    /// Makes a share `rate` of all calls fail, in ways that follow from `seed`.
    pub fn random(&self, seed: u64, rate: f64) {
        let random = Mutex::new(fastrand::Rng::with_seed(seed));
        self.script(move |_, _| {
            let mut random = random.lock();
            let late = Fault::ArriveLate(random.usize(0..20));
            let fault = random.choice([Fault::Refuse, Fault::LoseRequest, Fault::LoseReply, late]);
            fault.filter(|_| random.f64() < rate)
        });
    }

    /// Ends all faults. Calls that are still on their way arrive now.
    pub fn heal(&self) {
        let late = {
            let mut plan = self.0.lock();
            (plan.script, plan.once) = (None, Vec::new());
            std::mem::take(&mut plan.late)
        };
        late.into_iter().for_each(|(_, arrive)| arrive());
    }

    /// How many calls of this kind were made.
    pub fn calls(&self, operation: Operation) -> usize {
        self.0.lock().calls.get(&operation).copied().unwrap_or(0)
    }

    /// Counts a call, lets the late calls that are due arrive, and picks its fault. The lock is not held
    /// while those calls or the script run, since they may use the store.
    fn decide(&self, operation: Operation, key: &str) -> Option<Fault> {
        let mut plan = self.0.lock();
        *plan.calls.entry(operation).or_default() += 1;
        let due: Vec<_> = plan.late.extract_if(.., |(calls, _)| *calls == 0).collect();
        plan.late.iter_mut().for_each(|(calls, _)| *calls -= 1);
        let once = plan.once.iter().position(|(struck, _)| *struck == operation);
        let once = once.map(|index| plan.once.remove(index).1);
        let script = plan.script.clone();
        drop(plan);
        due.into_iter().for_each(|(_, arrive)| arrive());
        once.or_else(|| script?(operation, key))
    }
}

impl fmt::Debug for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Faults").finish_non_exhaustive()
    }
}

/// A back end that fails as its [`Faults`] say. [`Faults::wrap`] makes one.
#[derive(Debug)]
pub struct Faulty<B> {
    inner: Arc<B>,
    faults: Faults,
}

impl<B: Send + Sync + 'static> Faulty<B> {
    fn call<R>(
        &self,
        operation: Operation,
        key: &str,
        call: impl FnOnce(&B, &str) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let Some(fault) = self.faults.decide(operation, key) else { return call(&self.inner, key) };
        match fault {
            Fault::Refuse => {
                return Err(err!(Io, "injected fault: {operation:?} of `{key}` was refused"));
            }
            Fault::DiskFull => return Err(err!(Io, "injected fault: no space left on device")),
            Fault::Delay(pause) => {
                std::thread::sleep(pause);
                return call(&self.inner, key);
            }
            Fault::LoseRequest => {}
            Fault::LoseReply => drop(call(&self.inner, key)),
            Fault::ArriveLate(calls) => {
                let (inner, key) = (Arc::clone(&self.inner), key.to_owned());
                self.faults.0.lock().late.push((calls, Box::new(move || drop(call(&inner, &key)))));
            }
        }
        Err(match operation {
            Operation::Get | Operation::List | Operation::Scan => {
                err!(Io, "injected fault: {operation:?} of `{key}` timed out")
            }
            _ => err!(Indeterminate, "injected fault: {operation:?} of `{key}` timed out"),
        })
    }
}

impl<B: Blob> Blob for Faulty<B> {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.call(Operation::Put, key, |blob, key| blob.put(key, value))
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.call(Operation::Get, key, |blob, key| blob.get(key, range))
    }

    fn is_near(&self) -> bool {
        self.inner.is_near()
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.call(Operation::List, folder, B::list)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.call(Operation::Delete, key, B::delete)
    }

    fn forget(&self, key: &str) {
        self.inner.forget(key);
    }
}

impl<B: Bucket> Bucket for Faulty<B> {
    fn get_tagged(&self, key: &str, known: Option<&str>) -> Result<Tagged> {
        let known = known.map(str::to_owned);
        self.call(Operation::Scan, key, move |bucket, key| bucket.get_tagged(key, known.as_deref()))
    }

    fn put_if(&self, key: &str, value: Bytes, tag: Option<&str>) -> Result<Option<String>> {
        let tag = tag.map(str::to_owned);
        let put = move |bucket: &B, key: &str| bucket.put_if(key, value, tag.as_deref());
        self.call(Operation::CompareAndSet, key, put)
    }
}

impl<C: Consensus> Consensus for Faulty<C> {
    fn head(&self, log: &str) -> Result<Option<(u64, Bytes)>> {
        self.call(Operation::Scan, log, C::head)
    }

    fn compare_and_set(&self, log: &str, seqno: u64, value: Bytes) -> Result<bool> {
        self.call(Operation::CompareAndSet, log, move |c, log| c.compare_and_set(log, seqno, value))
    }

    fn scan(&self, log: &str, from: u64, limit: usize) -> Result<Vec<(u64, Bytes)>> {
        self.call(Operation::Scan, log, move |c, log| c.scan(log, from, limit))
    }

    fn truncate(&self, log: &str, before: u64) -> Result<()> {
        self.call(Operation::Truncate, log, move |c, log| c.truncate(log, before))
    }

    fn logs(&self) -> Result<Vec<String>> {
        self.call(Operation::List, "", |c, _| c.logs())
    }

    fn wait(&self, log: &str, seqno: u64, timeout: Duration) {
        self.inner.wait(log, seqno, timeout);
    }

    fn poll_interval(&self, log: &str) -> Duration {
        self.inner.poll_interval(log)
    }
}
