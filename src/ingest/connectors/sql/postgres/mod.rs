//! Reads a table of PostgreSQL.
//!
//! Values travel as text, which every type has, in a spelling that the session fixes. The server
//! sends rows only as fast as they are taken, so a result of any size needs little memory.
//! [`snapshot`] starts the transaction, and [`catalog`] describes the table as of it.

pub(super) mod catalog;
mod snapshot;
pub mod types;

use std::pin::Pin;
use std::time::Duration;

use futures::TryStreamExt;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow, SimpleQueryStream};

use self::catalog::{CatalogEntry, TextOrder};
use self::types::{literal, value};
use super::cursor::{CursorFloor, day_before, nanos};
use super::session::{CellSink, CursorRange, SqlType, TableDescription, TableReader};
use crate::error::{Error, Result, err};
use crate::ingest::values::typed::{Decimal, Value};
use crate::storage::postgres::{Connection, Server};
use crate::storage::sql::quote;

const CATALOG_TIMEOUT: Duration = Duration::from_secs(60);

/// A lock or a sort may keep the first row waiting for long. A dead network is noticed by its keep-alives.
const READ_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// How much is taken from the connection at a time.
const FETCH_BYTES: usize = 256 << 10;

/// The text that is compared as an instant.
const ISO_8601: &str =
    r"^\d{4}-\d\d-\d\d([Tt ]\d\d:\d\d:\d\d(\.\d+)?([Zz]| *[+-]\d\d(:?\d\d)?)?)?$";

pub(super) struct PostgresReader {
    connection: Connection,
    table: CatalogEntry,
}

impl PostgresReader {
    pub fn open(server: &Server, name: &str) -> Result<Self> {
        let connection = server.connect()?;
        let failed = |error: Error| error.context(format_args!("cannot read `{name}` of {server}"));
        let wanted = name.to_owned();
        let found = connection
            .run(CATALOG_TIMEOUT, |client| async move { catalog::find(&client, &wanted).await });
        let Some((relation, lockable)) = found.map_err(failed)? else {
            return Err(err!(
                NotFound,
                "{server} has no table or view `{name}`: check the name, its letter case and its schema"
            ));
        };
        let address = server.address();
        let described = connection.run(READ_TIMEOUT, |client| async move {
            let hides_rows = snapshot::begin(&client, &relation, lockable).await?;
            if snapshot::is_outdated(&client).await? {
                return Ok(None);
            }
            catalog::describe(&client, &address, relation, hides_rows).await
        });
        match described.map_err(failed)? {
            Some(table) => Ok(Self { connection, table }),
            None => Err(failed(err!(Transient, "it was refilled or replaced as the read began"))),
        }
    }

    fn failure(&self, error: Error) -> Error {
        error.context(format_args!("cannot read {}", self.table.description.origin))
    }

    fn select(&self, clauses: &str, cells: &mut CellSink<'_>) -> Result<()> {
        let TableDescription { origin, columns, .. } = &self.table.description;
        let failed = |error| self.failure(error);
        let names: Vec<_> = columns.iter().map(|column| quote(&column.name)).collect();
        let sql = format!("SELECT {} FROM {} {clauses}", names.join(", "), self.table.relation);
        tracing::debug!(sql, "reading {origin}");
        let started = self.connection.run(READ_TIMEOUT, |client| async move {
            client.simple_query_raw(&sql).await.map(Box::pin)
        });
        let (mut rest, mut bytes) = (Some(started.map_err(failed)?), Vec::new());
        while let Some(stream) = rest {
            let rows;
            (rows, rest) = self.connection.run(READ_TIMEOUT, |_| fetch(stream)).map_err(failed)?;
            for row in &rows {
                for (at, column) in columns.iter().enumerate() {
                    let text = row.try_get(at).map_err(|cause| failed(Error::external(cause)))?;
                    let parsed = text.map(|text| value(column.kind, text, &mut bytes));
                    cells(at, parsed.unwrap_or(Value::Null))?;
                }
            }
        }
        Ok(())
    }

    /// The condition and the order of a range's rows that have a cursor.
    fn ascending(&self, range: &CursorRange<'_>) -> (String, String) {
        let (cursor, kind) = (quote(&range.cursor.name), range.cursor.kind);
        let order = self.table.text_order(range.cursor);
        let ordered = match order {
            TextOrder::Bytewise => cursor.clone(),
            TextOrder::Collated | TextOrder::OtherEncoding => format!("{cursor} COLLATE \"C\""),
        };
        // Unlike a cast, `concat` keeps the padding of a `char`, as the shard does.
        let bytewise = match order {
            TextOrder::OtherEncoding => format!("convert_to(concat({cursor}), 'UTF8')"),
            TextOrder::Bytewise | TextOrder::Collated => ordered.clone(),
        };
        // A timestamp would round the fraction to microseconds, so it is added on its own.
        let instant = format!(
            r"(CASE WHEN {ordered} ~ '{ISO_8601}' THEN
                extract(epoch FROM regexp_replace({ordered}, '\.\d+', '')::timestamptz)::numeric * 1000000000
                + coalesce(substring({ordered} FROM '\.\d{{1,9}}')::numeric, 0) * 1000000000 END)"
        );
        let floor = match (&range.floor, kind) {
            (None, SqlType::Text) => {
                return (format!("{cursor} IS NOT NULL"), format!("{instant}, {bytewise}"));
            }
            (None, _) => return (format!("{cursor} IS NOT NULL"), cursor),
            (Some(CursorFloor::Instant(moment)), SqlType::Text) => {
                let (day, nanos) = (literal(&day_before(moment)), nanos(moment));
                let from = format!("{cursor} >= {day} AND coalesce({instant} >= {nanos}, true)");
                return (from, format!("{instant}, {bytewise}"));
            }
            // Every encoding of a server agrees on ASCII, so an index can find the floor's ASCII start.
            (Some(CursorFloor::Text(text)), _) if order == TextOrder::OtherEncoding => {
                let start = literal(&text.chars().take_while(char::is_ascii).collect::<String>());
                let floor = literal(&Value::Bytes(text.as_bytes()).text());
                return (format!("{ordered} >= {start} AND {bytewise} >= {floor}"), bytewise);
            }
            // An `oid` has no sign, and would take a negative number for a very high one.
            (Some(CursorFloor::Number(number)), _)
                if range.cursor.type_name == "oid" && number.starts_with('-') =>
            {
                "0".to_owned()
            }
            (Some(CursorFloor::Instant(moment)), _) => {
                literal(&format!("{}+00", moment.naive_utc()))
            }
            // Unquoted, it may be beyond the range of the column's type.
            (Some(CursorFloor::Number(number)), SqlType::Int)
                if Decimal::parse(number).is_some() =>
            {
                number.clone()
            }
            (Some(CursorFloor::Number(text) | CursorFloor::Text(text)), _) => literal(text),
            (Some(CursorFloor::Bytes(bytes)), _) => literal(&Value::Bytes(bytes).text()),
        };
        (format!("{ordered} >= {floor}"), ordered)
    }
}

impl TableReader for PostgresReader {
    fn description(&self) -> &TableDescription {
        &self.table.description
    }

    fn read(&self, range: Option<&CursorRange<'_>>, cells: &mut CellSink<'_>) -> Result<()> {
        let queries = range.map_or(vec![String::new()], |range| {
            let (from, order) = self.ascending(range);
            let cursor = quote(&range.cursor.name);
            vec![format!("WHERE {from} ORDER BY {order}"), format!("WHERE {cursor} IS NULL")]
        });
        let mut has_rows = false;
        for clauses in queries {
            self.select(&clauses, &mut |column, value| {
                has_rows = true;
                cells(column, value)
            })?;
        }
        // A view's functions lock the tables that they read only as they run.
        let outdated = self
            .connection
            .run(CATALOG_TIMEOUT, |client| async move { snapshot::is_outdated(&client).await });
        let cause = "a table that it draws on was refilled during the read";
        match outdated.map_err(|error| self.failure(error))? {
            false => Ok(()),
            // Another try would add its rows to those that were passed on.
            true if has_rows => Err(self.failure(err!(External, "{cause}: run the ingest again"))),
            true => Err(self.failure(err!(Transient, "{cause}"))),
        }
    }

    fn may_repeat_key(&self) -> Result<bool> {
        Ok(self.table.is_inherited)
    }

    fn repeated_key(&self, range: Option<&CursorRange<'_>>) -> Result<Option<String>> {
        let CatalogEntry { description, relation, .. } = &self.table;
        let key: Vec<_> = description.primary_key.iter().map(|name| quote(name)).collect();
        let key = key.join(", ");
        let within = range.map(|range| {
            let (from, cursor) = (self.ascending(range).0, quote(&range.cursor.name));
            format!(
                "WHERE ({key}) IN (SELECT {key} FROM {relation} WHERE {from} OR {cursor} IS NULL)"
            )
        });
        let sql = format!(
            "SELECT left(ROW({key})::text, 200) FROM {relation} {} GROUP BY {key} HAVING count(*) > 1 LIMIT 1",
            within.unwrap_or_default()
        );
        let found = self.connection.run(READ_TIMEOUT, |client| async move {
            client
                .query_typed(&sql, &[])
                .await?
                .first()
                .map(|row| row.try_get::<_, String>(0))
                .transpose()
        });
        let why =
            |key| format!("{key}, since a key does not cover the tables that inherit from its own");
        Ok(found.map_err(|error| self.failure(error))?.map(why))
    }
}

type RowStream = Pin<Box<SimpleQueryStream>>;

/// The next rows, and the stream unless it has ended.
async fn fetch(
    mut stream: RowStream,
) -> Result<(Vec<SimpleQueryRow>, Option<RowStream>), tokio_postgres::Error> {
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while bytes < FETCH_BYTES {
        match stream.try_next().await? {
            Some(SimpleQueryMessage::Row(row)) => {
                for at in 0..row.len() {
                    bytes += 32 + row.try_get(at)?.map_or(0, str::len);
                }
                rows.push(row);
            }
            Some(_) => {}
            None => return Ok((rows, None)),
        }
    }
    Ok((rows, Some(stream)))
}
