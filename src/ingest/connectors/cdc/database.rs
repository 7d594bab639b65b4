//! The ordinary session beside a capture's stream. It reads the catalog, and holds the capture's lock.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::catalog::{self, TableDefinition};
use super::settings::Settings;
use crate::error::{Error, ErrorKind, Result, err};
use crate::ingest::connectors::sql::find_postgres_table;
use crate::ingest::connectors::sql::postgres_types::{SPELLING, literal};
use crate::storage::postgres::{Connection, Lsn, ReplicationConnection, TextRows, sql_state};

/// A change to a publication waits for a `VACUUM` or an index build on its tables.
const TIMEOUT: Duration = Duration::from_secs(3600);

/// How long the server gets to notice that the last capture's process has gone.
pub(super) const HANDOVER: Duration = Duration::from_secs(3);

/// So that the server frees the lock and the slot of a capture whose machine has gone.
const SESSION: &str =
    "SET jit = off; SET tcp_keepalives_idle = 20; SET tcp_keepalives_interval = 5;
    SET tcp_keepalives_count = 3";

/// Which database of which cluster. A cluster keeps its identifier when it moves or fails over.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Origin {
    system: String,
    database: u32,
}

/// Where the server's log ends at one moment, and its clock then, in microseconds since 2000.
#[derive(Clone, Copy)]
pub(super) struct LogEnd {
    pub position: Lsn,
    pub time: i64,
}

/// The cell at `column` of the first row.
pub(super) fn cell<T: FromStr>(rows: &[Vec<Option<String>>], column: usize) -> Result<T> {
    let text = rows.first().and_then(|row| row.get(column)?.as_deref());
    let value = text.and_then(|text| text.parse().ok());
    value.ok_or_else(|| err!(External, "the server gave an unexpected answer: {text:?}"))
}

pub(super) struct Database<'a> {
    settings: &'a Settings,
    connection: Connection,
    pub origin: Origin,
    pub version: u32,
    /// As SQL spells them.
    pub role: String,
    pub name: String,
}

impl<'a> Database<'a> {
    /// Connects, and checks that the server and the role can replicate. Gives the connection that showed it.
    pub fn connect(settings: &'a Settings) -> Result<(Self, ReplicationConnection)> {
        let connection = settings.server.connect()?;
        let facts = "SELECT current_setting('server_version_num'), pg_is_in_recovery(), oid,
            quote_ident(session_user), quote_ident(datname) FROM pg_database WHERE datname = current_database()";
        let facts = connection.rows(TIMEOUT, format!("{SPELLING}; {SESSION}; {facts}"))?;
        let origin = Origin { system: String::new(), database: cell(&facts, 2)? };
        let (version, role, name) = (cell(&facts, 0)?, cell(&facts, 3)?, cell(&facts, 4)?);
        let mut database = Self { settings, connection, origin, version, role, name };
        let server = &settings.server;
        if version < 130_000 {
            return Err(err!(
                External,
                "{server} is too old: capture needs PostgreSQL 13 or later"
            ));
        }
        if cell::<char>(&facts, 1)? == 't' {
            return Err(err!(External, "{server} is a standby: capture from its primary"));
        }
        let level: String = cell(&database.rows("SHOW wal_level")?, 0)?;
        if level != "logical" {
            return Err(err!(
                External,
                "{server} has wal_level = {level}: run ALTER SYSTEM SET wal_level = logical, and restart it"
            ));
        }
        let mut replication = database.replicate()?;
        database.origin.system = cell(&replication.rows("IDENTIFY_SYSTEM")?, 0)?;
        Ok((database, replication))
    }

    /// Another replication connection to the same host.
    pub fn replicate(&self) -> Result<ReplicationConnection> {
        let Settings { server, handle, .. } = self.settings;
        let opened = server.replicate(&self.connection, Arc::clone(&handle.stop));
        let mut replication = opened.map_err(|error| {
            let error = match sql_state(&error) {
                Some("42501") => {
                    err!(External, "{error}: run ALTER ROLE {} REPLICATION", self.role)
                }
                Some("53300") => err!(Transient, "{error}: raise max_wal_senders, and restart it"),
                _ => error,
            };
            error.context(format_args!("cannot replicate from {server}"))
        })?;
        replication.rows(&format!("{SPELLING}; {SESSION}")).map(|_| replication)
    }

    pub fn rows(&self, sql: impl Into<String>) -> Result<TextRows> {
        self.connection.rows(TIMEOUT, sql)
    }

    /// The tables that the user has named, if all can be captured by this role.
    pub fn find_tables(&self) -> Result<Vec<TableDefinition>> {
        let Settings { server, tables: names, .. } = self.settings;
        if names.is_empty() {
            return Err(err!(Usage, "name at least one table to capture"));
        }
        let mut oids = Vec::new();
        for name in names {
            let wanted = name.clone();
            let find = |client: Arc<_>| async move { find_postgres_table(&client, &wanted).await };
            let Some((relation, _)) = self.connection.run(TIMEOUT, find)? else {
                return Err(err!(
                    NotFound,
                    "{server} has no table `{name}`: check the name, its letter case and its schema"
                ));
            };
            let oid = self.readable(&relation)?;
            if oids.contains(&oid) {
                return Err(err!(InvalidInput, "table `{name}` is named twice"));
            }
            oids.push(oid);
        }
        let answer: String = cell(&self.rows(catalog::query(&oids, "", self.version))?, 0)?;
        let tables = all_present(catalog::parse(&answer, &oids)?)?;
        for (table, name) in tables.iter().zip(names) {
            table.identity()?;
            if let Some(inner) = table.members[1..].iter().find(|own| oids.contains(&own.oid)) {
                let inner = &names[oids.iter().position(|oid| *oid == inner.oid).unwrap_or(0)];
                return Err(err!(
                    InvalidInput,
                    "`{inner}` is a partition of `{name}`: name only one"
                ));
            }
        }
        Ok(tables)
    }

    /// The oid of a table, unless the role cannot read all of its rows.
    fn readable(&self, relation: &str) -> Result<u32> {
        let facts = self.rows(format!(
            "SELECT c.oid, has_schema_privilege(n.oid, 'USAGE'), has_table_privilege(c.oid, 'SELECT'),
                row_security_active(c.oid), quote_ident(n.nspname)
            FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
            WHERE format('\"%s\".\"%s\"', replace(n.nspname, '\"', '\"\"'), replace(c.relname, '\"', '\"\"')) = {}",
            literal(relation)
        ))?;
        let (role, schema) = (&self.role, cell::<String>(&facts, 4)?);
        let remedy = match (cell(&facts, 1)?, cell(&facts, 2)?, cell(&facts, 3)?) {
            ('f', _, _) => format!("GRANT USAGE ON SCHEMA {schema} TO {role}"),
            (_, 'f', _) => format!("GRANT SELECT ON {relation} TO {role}"),
            (_, _, 't') => format!("ALTER ROLE {role} BYPASSRLS"),
            _ => return cell(&facts, 0),
        };
        Err(err!(External, "role {role} may not read all rows of {relation}: run {remedy}"))
    }

    /// Keeps other captures off `slot` until this session ends. If one has it, that is an error of `kind`.
    pub fn lock(&self, slot: &str, kind: ErrorKind) -> Result<()> {
        let key = XxHash3_64::oneshot(format!("tpersist cdc {slot}").as_bytes()) >> 1;
        let patience = HANDOVER.as_millis();
        // The statements are one transaction, and the lock outlasts it.
        let sql = format!("SET LOCAL lock_timeout = {patience}; SELECT pg_advisory_lock({key})");
        self.rows(sql).map(drop).map_err(|error| match sql_state(&error) {
            Some("55P03") => Error::new(
                kind,
                format_args!("another capture is using the slot `{slot}`: stop that one first"),
            ),
            _ => error,
        })
    }

    /// Where the log ends now.
    pub fn end_of_log(&self) -> Result<Lsn> {
        cell(&self.rows("SELECT pg_current_wal_flush_lsn()")?, 0)
    }

    /// A position after every commit so far, which a stream will reach even if the server is idle.
    pub fn present_position(&self) -> Result<Lsn> {
        let ends = self.rows("SELECT pg_current_wal_insert_lsn(), pg_current_wal_flush_lsn()")?;
        let (written, flushed) = (cell(&ends, 0)?, cell::<Lsn>(&ends, 1)?);
        if written > flushed {
            // Only what is flushed is streamed. An empty commit has the log flushed up to itself.
            self.rows("SELECT txid_current()")?;
        }
        Ok(written)
    }

    /// Prepares the [`catalog::query`] that [`look`](Self::look) runs.
    pub fn watch(&self, query: &str) -> Result<()> {
        let clock = "(extract(epoch FROM clock_timestamp() - '2000-01-01') * 1000000)::int8";
        let look = format!("PREPARE look AS SELECT ({query}), pg_current_wal_flush_lsn(), {clock}");
        self.rows(look).map(drop)
    }

    /// The catalog's answer as of now.
    pub fn look(&self) -> Result<(String, LogEnd)> {
        let rows = self.rows("EXECUTE look")?;
        Ok((cell(&rows, 0)?, LogEnd { position: cell(&rows, 1)?, time: cell(&rows, 2)? }))
    }

    /// Whether nothing is stored in these tables.
    pub fn are_empty(&self, oids: &[u32]) -> Result<bool> {
        let sizes: String =
            oids.iter().map(|oid| format!(" AND pg_relation_size({oid}) = 0")).collect();
        let sql = format!("SELECT coalesce(true{sizes}, false)");
        Ok(cell::<char>(&self.rows(sql)?, 0)? == 't')
    }
}

/// The definitions of tables that were there a moment ago.
pub(super) fn all_present(tables: Vec<Option<TableDefinition>>) -> Result<Vec<TableDefinition>> {
    let tables: Option<_> = tables.into_iter().collect();
    tables.ok_or_else(|| err!(Transient, "a table was dropped as the capture began"))
}
