//! Puts a user's names into SQL so that they stay names. PostgreSQL and SQLite quote alike.

/// A name as SQL spells it.
pub(crate) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
