//! The two kinds of loader, and the sink that drives them.
//!
//! ```text
//! workers ─ groups of records ─► partitions: DirectLoader ─────────────────────► destination
//!    ▲                           builders: RequestBuilder ─► executors: submit ─►     │
//!    └──────────────────────────────── receipts ──────────────────────────────────────┘
//! ```
//!
//! The workers of a process share one set of threads, and put records straight into their bounded
//! queues. An exchange would go through timely's unbounded channels, and lose the back-pressure.

mod direct;
mod direct_load;
mod engine;
mod insert;
mod insert_load;
mod load_into;
mod operator;
mod partition;
mod requests;
mod sink;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

pub use direct::{Accepted, DirectLoader, DirectLoaderFactory};
pub use direct_load::DirectLoad;
pub use insert::{InsertLoader, InsertRequest, RequestBuilder};
pub use insert_load::{InsertLoad, Partitioning};
pub use load_into::LoadInto;
pub use sink::LoadSink;

pub(super) const DEFAULT_MEMORY: usize = 256 << 20;
pub(super) const DEFAULT_PATIENCE: Duration = Duration::from_secs(120);

/// The most threads of one kind.
const MAX_THREADS: usize = 1024;

/// One of `count` places, the same for equal values on every worker.
fn place(value: impl Hash, count: usize) -> usize {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    (hasher.finish() % count.max(1) as u64) as usize
}

fn check_threads(count: usize, what: &str) -> crate::Result<()> {
    match count {
        1..=MAX_THREADS => Ok(()),
        _ => Err(crate::error::err!(Usage, "a load has 1 to {MAX_THREADS} {what}, not {count}")),
    }
}
