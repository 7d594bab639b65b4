//! The exactly-once step: keeps the tables of any [`Destination`] equal to shards.
//!
//! A table moves in *steps*, each from the upper that the destination has recorded to the shard's
//! present one. A step's rows and its [`progress`] become visible together, and only if the table's
//! fence is still the one that this run put there. After any failure the run puts a new fence,
//! after which a commit in doubt can no longer land, and reads the progress again. So nothing that is
//! kept in memory or in the store decides what is loaded.
//!
//! The tables of a group's members share a [`turn`]: their steps go to one upper, and commit as one.
//!
//! The first worker is the [`leader`], which plans and commits. All [`workers`] read the step's
//! updates and pass them through a loader sink. The sink's own retries are off, since they would
//! repeat rows, and its acknowledgement says that the step is ready to be committed.

mod destination;
mod leader;
mod loader;
mod names;
mod options;
mod plan;
mod progress;
mod table;
mod turn;
mod window;
mod workers;

pub use destination::Destination;
pub use loader::{StepLoader, StepUpdates};
pub use names::NameRules;
pub(super) use options::StepOptions;
pub use options::{BadValues, Loaded};
pub use plan::{Step, StepCounts, TableSetup};
pub use progress::{FoundTable, ProgressRow, TablePresence};
pub(super) use window::LoadRun;
