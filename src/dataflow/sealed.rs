//! Closes the extension traits to other types, so that they can gain methods.
//!
//! [`Dataflow`] is public in a private module. Other crates can use the traits that require it, but cannot
//! name it, and so cannot implement them.

use differential_dataflow::Collection;
use timely::dataflow::Stream;
use timely::progress::Timestamp;

/// A stream or a collection.
pub trait Dataflow: Sized {}

impl<T: Timestamp, C> Dataflow for Stream<'_, T, C> {}

impl<T: Timestamp, C: 'static> Dataflow for Collection<'_, T, C> {}

/// Only so that `Persist` can explain why a stream cannot be stored.
impl<S: Dataflow> Dataflow for &S {}
