//! Getting rows out of shards and dataflows, into files and databases.
//!
//! | To | Use |
//! |---|---|
//! | Keep tables or folders equal to shards, exactly once | [`Load`] |
//! | Send any collection over an open connection of your own | [`DirectLoaderFactory`] |
//! | Send any collection as requests that are built first | [`InsertLoader`] |
//! | Write one file | [`Exporter`] |

mod export;
mod loaders;
mod tables;

pub use export::{ExportFormat, ExportOptions, Exporter};
pub use loaders::{
    Accepted, DirectLoad, DirectLoader, DirectLoaderFactory, InsertLoad, InsertLoader,
    InsertRequest, LoadInto, LoadSink, Partitioning, RequestBuilder,
};
pub use tables::{BadValues, Load, Loaded, LoaderKind};
