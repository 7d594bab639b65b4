//! From cells of text to typed columns, for every text format.
//!
//! A format gives a [`CellTable`]. [`Evidence`] settles how a column spells numbers and dates, [`Shape`]
//! finds the narrowest type that holds its cells, and [`convert`](fn@convert) makes the array. That
//! checks every cell, so a wrong guess costs time and never a value.

mod convert;
mod evidence;
mod fast;
mod number;
mod outcome;
mod shape;
mod strings;
mod table;
#[cfg(test)]
mod tests;

pub use self::convert::{Reading, convert};
pub use self::evidence::{Evidence, is_value};
pub use self::outcome::Refusal;
pub use self::shape::Shape;
pub use self::table::{
    Cell, CellKind, CellTable, Cells, MAX_COLUMNS, MAX_DEPTH, ROW_NAME, RecordFault, means_null,
    quoted,
};
pub use super::moment::has_short_year;
