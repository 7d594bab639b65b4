//! Copies tables as of a new slot's snapshot, which has exactly the transactions before a position.
//!
//! The capture's own slot gives one when it is made. A later copy makes a temporary slot for the purpose.
//! A `TRUNCATE` or a rewrite after the snapshot would make a table look empty to it. So the tables are locked,
//! and the copy starts over unless they are still defined as the snapshot has them.

use bytes::Bytes;

use super::catalog::{self, TableDefinition};
use super::columns::RowSink;
use super::database::{Database, all_present, cell};
use super::fingerprint::Fingerprint;
use crate::error::{Result, err};
use crate::storage::postgres::{Lsn, ReplicationConnection, sql_state};
use crate::storage::sql::quote;

/// A transaction that reads as of `position`. It ends when this is dropped.
pub(super) struct Snapshot {
    connection: ReplicationConnection,
    pub position: Lsn,
}

impl Snapshot {
    /// Makes the slot `lasting`, or else a temporary one. It waits for the transactions that are writing.
    pub fn take(database: &Database<'_>, lasting: Option<&str>) -> Result<Self> {
        let slot = match lasting {
            Some(name) => quote(name),
            None => format!("tpersist_copy_{} TEMPORARY", uuid::Uuid::new_v4().simple()),
        };
        let mut connection = database.replicate()?;
        connection.rows(
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL row_security = off",
        )?;
        let made = connection
            .rows(&format!("CREATE_REPLICATION_SLOT {slot} LOGICAL pgoutput USE_SNAPSHOT"));
        let made = made.map_err(|error| match sql_state(&error) {
            Some("53400") => err!(
                External,
                "{error}: drop a slot that is not needed, or raise max_replication_slots and restart the server"
            ),
            _ => error,
        })?;
        Ok(Self { connection, position: cell(&made, 1)? })
    }

    /// The tables as the snapshot has them, by a [`catalog::query`].
    pub fn definitions(&mut self, query: &str, oids: &[u32]) -> Result<Vec<TableDefinition>> {
        all_present(catalog::parse(&cell::<String>(&self.connection.rows(query)?, 0)?, oids)?)
    }

    /// Keeps `tables` from being altered. It fails if one has been since the snapshot.
    pub fn lock(&mut self, database: &Database<'_>, tables: &[&TableDefinition]) -> Result<()> {
        let altered = || err!(Transient, "a table was altered or truncated as its copy began");
        for table in tables {
            let locked =
                self.connection.rows(&format!("LOCK {} IN ACCESS SHARE MODE", table.relation()));
            locked.map_err(
                |error| if sql_state(&error) == Some("42P01") { altered() } else { error },
            )?;
        }
        let oids: Vec<_> = tables.iter().map(|table| table.oid()).collect();
        let now = all_present(catalog::parse(&database.look()?.0, &oids)?)?;
        let is_same = |(then, now)| Fingerprint::of(then) == Fingerprint::of(now);
        if tables.iter().copied().zip(&now).all(is_same) { Ok(()) } else { Err(altered()) }
    }

    /// Hands over a table's rows as lines, about `batch_bytes` at a time.
    pub fn copy(
        &mut self,
        table: &TableDefinition,
        batch_bytes: usize,
        mut take: impl FnMut(&[Bytes]) -> Result<()>,
    ) -> Result<()> {
        let columns = table.sent().map(|own| quote(&own.name)).collect::<Vec<_>>().join(", ");
        let relation = table.relation();
        let sql = match table.is_partitioned() {
            // The lock does not keep a partition from being attached.
            true => {
                let oids: Vec<_> = table.members.iter().map(|own| own.oid.to_string()).collect();
                let known = format!("tableoid = ANY ('{{{}}}')", oids.join(","));
                format!("COPY (SELECT {columns} FROM {relation} WHERE {known}) TO STDOUT")
            }
            false => format!("COPY {relation} ({columns}) TO STDOUT"),
        };
        // A value takes some memory in its column, however short its text.
        let (mut lines, mut bytes, least) = (Vec::new(), 0, 32 + 8 * table.attributes.len());
        self.connection.copy(&sql, |line| {
            bytes += line.len() + least;
            lines.push(line);
            if bytes >= batch_bytes {
                take(&lines)?;
                lines.clear();
                bytes = 0;
            }
            Ok(())
        })?;
        take(&lines)
    }
}

/// Adds a line of `COPY`'s text to `sink`: cells between tabs, with backslashes for what is special.
pub(super) fn read_line(line: &[u8], sink: &mut RowSink<'_>) -> Result<()> {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let (mut start, mut unescaped) = (0, Vec::new());
    let is_plain = memchr::memchr(b'\\', line).is_none();
    for end in memchr::memchr_iter(b'\t', line).chain([line.len()]) {
        match &line[std::mem::replace(&mut start, end + 1)..end] {
            cell if is_plain => sink.push(Some(cell))?,
            b"\\N" => sink.push(None)?,
            cell => sink.push(Some(unescape(cell, &mut unescaped)))?,
        }
    }
    sink.end_row()
}

/// The server writes no other escapes than these.
fn unescape<'a>(mut cell: &'a [u8], text: &'a mut Vec<u8>) -> &'a [u8] {
    text.clear();
    while let Some(at) = memchr::memchr(b'\\', cell).filter(|at| at + 1 < cell.len()) {
        text.extend(&cell[..at]);
        text.push(match cell[at + 1] {
            b'b' => 8,
            b't' => b'\t',
            b'n' => b'\n',
            b'v' => 11,
            b'f' => 12,
            b'r' => b'\r',
            other => other,
        });
        cell = &cell[at + 2..];
    }
    if text.is_empty() {
        return cell;
    }
    text.extend(cell);
    text
}
