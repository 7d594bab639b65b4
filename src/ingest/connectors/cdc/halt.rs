//! Why a session ends before its work is done.

use crate::error::Error;

pub(super) enum Halt {
    Failed(Error),
    /// The stream cannot keep this table's shard right. The next session copies the table again.
    Stale {
        table: String,
        why: &'static str,
    },
    /// All is well, but the stream must be started anew.
    Renew,
}

impl<E: Into<Error>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}
