//! Getting rows out of shards and dataflows, into files and databases.
//!
//! | To | Use |
//! |---|---|
//! | Keep tables or folders equal to shards, exactly once | [`Load`] |
//! | Do that for a destination of your own | [`Destination`], and [`conformance`] to check it |
//! | Send any collection over an open connection of your own | [`DirectLoaderFactory`] |
//! | Send any collection as requests that are built first | [`InsertLoader`] |
//! | Write one file | [`Exporter`] |

pub mod conformance;
mod destinations;
mod export;
mod loaders;
mod run;
mod step;

pub use destinations::LoaderKind;
pub use export::{ExportFormat, ExportOptions, Exporter};
pub use loaders::{
    Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, InsertLoad, InsertLoader,
    InsertRequest, LoadInto, LoadSink, Partitioning, RequestBuilder,
};
pub use run::Load;
pub use step::{
    BadValues, Destination, FoundTable, Loaded, NameRules, ProgressRow, Step, StepCounts,
    StepLoader, StepUpdates, TablePresence, TableSetup,
};
