//! Jobs: dataflows from shards to shards, whose operators keep their state in the store.
//!
//! A job starts in the same time whatever the size of its state, with any number of workers, and goes on
//! exactly where it stopped.
//!
//! ```
//! use timely_persist::{Description, Store, timely};
//!
//! let store = Store::in_memory()?;
//! let orders = store.shard::<(String, i64), u64>("orders")?;
//! let run = || {
//!     let job = store.job("revenue")?;
//!     timely::execute_directly(move |worker| {
//!         let running = job.dataflow(worker, |flow| {
//!             flow.read::<(String, i64)>("orders").sum("total").write("revenue");
//!         })?;
//!         running.finish(worker)
//!     })
//! };
//! orders.append(Description::between(0, 1), [(("ada".to_owned(), 5), 0, 1)])?;
//! run()?;
//! orders.append(Description::between(1, 2), [(("ada".to_owned(), 2), 1, 1)])?;
//! run()?;
//!
//! let revenue = store.shard::<(String, i64), u64>("revenue")?;
//! assert_eq!(revenue.snapshot(&1)?.collect::<Result<Vec<_>, _>>()?, [(("ada".to_owned(), 7), 1)]);
//! # Ok::<(), timely_persist::Error>(())
//! ```
//!
//! # How it works
//!
//! A job moves in *steps*, each with a time of its own. One worker, the leader, binds that time to the
//! present upper of every input. All workers read what the inputs have gained, and pass it through the
//! operators as [`Changes`]. An operator with state gathers its changes, sorts them, looks their keys up in
//! the state as the last step left it, and emits how its result changes.
//!
//! Each operator's state is a shard. Those shards and the outputs are one [`Group`](crate::Group), whose
//! checkpoint has the binding. So a step commits all three in one record, or nothing, and the next begins only
//! after that. No operator keeps anything in memory from step to step. A restart is therefore no special case:
//! it is the next step, and may have other workers, since keys are given to workers as they come.

mod admin;
mod bridge;
mod changes;
mod checkpoint;
mod context;
mod cursor;
mod extremes;
mod flow;
mod graph;
mod handle;
mod index;
mod inputs;
mod join;
mod keyed;
mod leader;
mod operator;
mod reduce;
mod route;
mod running;
mod state;
mod step;
mod sum;
mod turn;
mod values;

pub use admin::{JobInfo, JobInputInfo, Recomputed};
pub use changes::Changes;
pub use flow::Flow;
pub use handle::Job;
pub use index::Index;
pub use running::Running;
pub use sum::Summable;
pub use values::Data;
