//! JSON whose types a schema declares: a scanner that keeps every value as it was written, and the
//! column types that such a value is read as.

mod kind;
mod scan;

pub use self::kind::{Fidelity, JsonType};
pub use self::scan::{Json, Scanner, quote};
