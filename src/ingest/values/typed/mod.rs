//! Values that come with a type, as a database's do.
//!
//! A reader turns each cell into a [`Value`], and a [`TypedColumn`] takes that if the shard's type for
//! it holds it exactly. Otherwise it names a wider type that does.

mod column;
mod decimal;
mod value;

pub use self::column::TypedColumn;
pub use self::decimal::{Decimal, UNCONSTRAINED, decimal_type};
pub use self::value::{Value, unhex};
