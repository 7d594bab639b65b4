//! Watches that an upsert's key tells the table's rows apart.
//!
//! An upsert keeps one row for each key, so rows that share one would be lost in silence. A primary key
//! does not rule that out: SQLite lets it be null, and in PostgreSQL it does not cover the tables that
//! inherit. Where a key is in such doubt, the database is asked whether one really repeats. If so, a key
//! that was taken from the table is refused. One that the user named gets a warning, since to keep the
//! latest of several rows is also what a key is for.

use super::session::{CursorRange, KeyEquality, TableDescription, TableReader};
use crate::error::{Hint, Result, err};

fn are_same<'a>(columns: impl ExactSizeIterator<Item = &'a String>, key: &[&str]) -> bool {
    columns.len() == key.len() && { columns }.all(|name| key.contains(&&**name))
}

/// Each way in which a unique index on just these columns is looser than a shard, with its column.
pub(super) fn loose_columns<'a>(
    table: &'a TableDescription,
    key: &[&str],
) -> Vec<&'a (String, KeyEquality)> {
    let own =
        table.unique_keys.iter().filter(|index| are_same(index.iter().map(|(name, _)| name), key));
    own.flatten().filter(|(_, equality)| *equality != KeyEquality::Exact).collect()
}

/// Says so if only the database can tell which of these keys are equal.
fn unknown_equality(table: &TableDescription, key: &[&str]) -> Option<String> {
    loose_columns(table, key).into_iter().find_map(|(name, equality)| match equality {
        KeyEquality::Unknown(rule) => Some(format!(
            "{} compares its key `{name}` by {rule}, so a key that changes its spelling would be stored twice",
            table.origin
        )),
        _ => None,
    })
}

/// Refuses to choose a primary key for a new shard if the shard could not follow its spelling.
pub(super) fn refuse_unknown_equality(table: &TableDescription) -> Result<()> {
    let key: Vec<_> = table.primary_key.iter().map(String::as_str).collect();
    unknown_equality(table, &key).map_or(Ok(()), |cause| {
        Err(err!(
            InvalidInput,
            [overwrite = Hint::Overwrite],
            "{cause}: use {overwrite}, or name the key if its spelling never changes"
        ))
    })
}

/// The checks of one read. With an empty key there are none.
pub(super) struct KeyWatch<'a> {
    session: &'a dyn TableReader,
    range: Option<&'a CursorRange<'a>>,
    /// The positions of the key's columns, until a null in one has been dealt with.
    watched: Vec<usize>,
    is_primary: bool,
    /// Whether the user named the key.
    is_named: bool,
    warn: &'a dyn Fn(String),
}

impl<'a> KeyWatch<'a> {
    pub fn start(
        session: &'a dyn TableReader,
        range: Option<&'a CursorRange<'a>>,
        key: &[&str],
        is_named: bool,
        warn: &'a dyn Fn(String),
    ) -> Result<Self> {
        let table = session.description();
        let watched = key.iter().map(|name| table.position(name)).collect::<Result<_>>()?;
        let is_primary = !key.is_empty() && are_same(table.primary_key.iter(), key);
        let mut watch = Self { session, range, watched, is_primary, is_named, warn };
        unknown_equality(table, key).into_iter().for_each(warn);
        if is_primary && session.may_repeat_key()? {
            watch.check_primary_key()?;
        }
        Ok(watch)
    }

    /// Hears of a null in a column, before its row is passed on.
    pub fn saw_null(&mut self, column: usize) -> Result<()> {
        if !self.watched.contains(&column) {
            return Ok(());
        }
        // Only SQLite comes here unchecked, and it can answer in the middle of another query.
        if self.is_primary {
            return self.check_primary_key();
        }
        self.watched.clear();
        let table = self.session.description();
        (self.warn)(format!(
            "the key `{}` of {} has nulls, which count as equal: of such rows only the latest is kept",
            table.columns[column].name, table.origin
        ));
        Ok(())
    }

    fn check_primary_key(&mut self) -> Result<()> {
        self.watched.clear();
        let Some(repeated) = self.session.repeated_key(self.range)? else { return Ok(()) };
        let origin = &self.session.description().origin;
        let cause = format!("several rows of {origin} have the primary key {repeated}");
        if self.is_named {
            (self.warn)(format!("{cause}: only the latest is kept"));
            return Ok(());
        }
        Err(err!(
            BadData,
            [overwrite = Hint::Overwrite],
            "{cause}, and an upsert would keep only one: correct them, use {overwrite}, or name the key to accept that"
        ))
    }
}
