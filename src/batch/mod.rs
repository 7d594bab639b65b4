//! From updates in any order to sorted, consolidated parts, and back, in bounded memory.
//!
//! Updates travel as *pages*: record batches of a [`Layout`]'s columns, then `_time` and `_diff`. A
//! *run* is a sequence of pages in the layout's order, whether in memory, spilled to local disk, or
//! stored in parts. It is *consolidated* if updates of the same row and time have been added up,
//! and those that add up to zero are gone.
//!
//! ```text
//! pages ─► RecordBuffer ─ full ─► spilled runs ─► merge ─► parts
//!          └───────────── Sorter ──────────────────────┘
//!          └───────────── BatchWriter ────────────────────────┘
//!
//! parts ─► Scan ─► a RunReader for each run ─► merge ─► pages
//! ```
//!
//! | To learn | Read |
//! |---|---|
//! | What a page is | `page`, `layout`, `schema` |
//! | How rows are compared and sorted | `sort_column`, `sortable_page`, `sort`, `merge` |
//! | How memory stays bounded | `options`, `budget`, `buffer`, `spill`, `packed`, `sorter` |
//! | How runs are written | `writer`, `run`, `part` |
//! | How runs are read | `scan`, `shared_read` |
//! | How keys are found | `key_range`, `marks`, `probes`, `cache` |
//! | How one merge is shared among threads | `split` |
//!
//! Nothing here touches the log. A part that this folder writes counts only once `shard` has
//! committed a record that names it, so a failure here loses work but never committed updates.

mod budget;
mod buffer;
mod cache;
mod cursor;
mod gather;
mod instant;
mod key_range;
mod layout;
mod marks;
mod merge;
mod options;
pub(crate) mod overflow;
mod overflow_check;
mod packed;
pub(crate) mod page;
mod part;
mod probes;
mod run;
mod run_reader;
mod scan;
mod schema;
mod shared_read;
mod sort;
mod sort_column;
mod sortable_page;
mod sorter;
mod spill;
mod split;
mod update_batch;
mod write_behind;
mod writer;

pub(crate) use budget::{Budget, Share};
pub(crate) use buffer::Chunks;
pub(crate) use cursor::{Cursor, Cursors};
pub(crate) use gather::{GatherSource, Place};
pub(crate) use instant::instant;
pub use key_range::Key;
pub(crate) use key_range::KeyRange;
pub(crate) use layout::Layout;
pub use options::{BufferKind, BufferOptions};
pub(crate) use page::{Page, Pages};
pub(crate) use part::{Part, PartStore};
pub(crate) use probes::compare_rows;
pub(crate) use run::{Contents, ContentsBuilder, Run};
pub(crate) use run_reader::RunReader;
pub(crate) use scan::Scan;
pub use schema::Schema;
pub(crate) use schema::{
    DecimalLimit, INVALID, cast_exactly, is_json, json_field, repeat_value, show, spell,
};
pub(crate) use shared_read::SentRun;
pub(crate) use sort::Sorted;
pub(crate) use sort_column::SortColumn;
pub(crate) use sortable_page::SortablePage;
pub(crate) use sorter::Sorter;
pub(crate) use spill::{SpillStore, SpilledRun, Spool};
pub(crate) use split::KeySplit;
pub use update_batch::UpdateBatch;
pub(crate) use write_behind::WriteBehind;
pub(crate) use writer::BatchWriter;
