//! Reads a table of PostgreSQL.
//!
//! Values travel as text, which every type has, in a spelling that the session fixes. The server
//! sends rows only as fast as they are taken, so a result of any size needs little memory.

use std::pin::Pin;
use std::time::Duration;

use arrow_schema::{DataType, TimeUnit};
use chrono::{NaiveTime, Timelike};
use futures::TryStreamExt;
use tokio_postgres::types::Type;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow, SimpleQueryStream};

use super::cursor::{CursorFloor, day_before, nanos};
use super::session::{
    CellSink, CursorRange, SqlColumn, SqlType, TableDescription, TableOrigin, TableReader,
};
use crate::error::{Error, Result, err};
use crate::ingest::values::builder::timestamp_type;
use crate::ingest::values::typed::{Decimal, UNCONSTRAINED, Value, decimal_type, unhex};
use crate::storage::postgres::{Connection, Server};
use crate::storage::sql::quote;

const CATALOG_TIMEOUT: Duration = Duration::from_secs(60);

/// A sort may keep the first row waiting for long. A dead network is noticed by its keep-alives.
const READ_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// How much is taken from the connection at a time.
const FETCH_BYTES: usize = 256 << 10;

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
    SET LOCAL DateStyle = 'ISO, YMD'; SET LOCAL IntervalStyle = 'postgres';
    SET LOCAL TimeZone = 'UTC'; SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = 'hex';
    SET LOCAL standard_conforming_strings = on";

/// A table with a dot in its name comes before a schema's. Gives the names of the database, schema
/// and table, of the primary key's columns, and of those that already sort as bytes.
const FIND: &str = "SELECT d.datname::text, n.nspname::text, c.relname::text,
    ARRAY(SELECT a.attname::text FROM pg_constraint k, unnest(k.conkey) WITH ORDINALITY u(number, place), pg_attribute a
          WHERE k.conrelid = c.oid AND k.contype = 'p' AND a.attrelid = c.oid AND a.attnum = u.number ORDER BY u.place),
    ARRAY(SELECT a.attname::text FROM pg_attribute a JOIN pg_collation o ON o.oid = a.attcollation
          WHERE a.attrelid = c.oid AND (o.collname = 'POSIX' OR o.collname = 'default' AND d.datcollate IN ('C', 'POSIX')
                AND coalesce(to_jsonb(d) ->> 'datlocprovider', 'c') = 'c'))
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, pg_database d
    WHERE d.datname = current_database() AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
      AND (c.relname::text = $1 AND pg_table_is_visible(c.oid) OR n.nspname || '.' || c.relname = $1)
    ORDER BY length(c.relname) DESC LIMIT 1";

/// The text that is compared as an instant.
const ISO_8601: &str =
    r"^\d{4}-\d\d-\d\d([Tt ]\d\d:\d\d:\d\d(\.\d+)?([Zz]| *[+-]\d\d(:?\d\d)?)?)?$";

pub(super) struct PostgresReader {
    connection: Connection,
    description: TableDescription,
    /// The table as SQL names it.
    relation: String,
    /// The columns that need no `COLLATE "C"`, which would keep their index from being used.
    bytewise: Vec<String>,
}

impl PostgresReader {
    pub fn open(server: &Server, name: &str) -> Result<Self> {
        let connection = server.connect()?;
        let failed = |error: Error| error.context(format_args!("cannot read `{name}` of {server}"));
        let wanted = name.to_owned();
        let found = connection.run(CATALOG_TIMEOUT, |client| async move {
            client.batch_execute(BEGIN).await?;
            let rows = client.query_typed(FIND, &[(&wanted, Type::TEXT)]).await?;
            let Some(row) = rows.first() else { return Ok(None) };
            let names: [String; 3] = [row.try_get(0)?, row.try_get(1)?, row.try_get(2)?];
            let relation = format!("{}.{}", quote(&names[1]), quote(&names[2]));
            // This locks the table's definition for the rest of the transaction.
            let all = client.prepare(&format!("SELECT * FROM {relation}")).await?;
            let columns = all.columns().iter().map(column).collect();
            Ok(Some((names, relation, columns, row.try_get(3)?, row.try_get(4)?)))
        });
        let Some(([database, schema, table], relation, columns, primary_key, bytewise)) =
            found.map_err(failed)?
        else {
            return Err(err!(
                NotFound,
                "{server} has no table or view `{name}`: check the name, its letter case and its schema"
            ));
        };
        let origin = TableOrigin {
            database: format!("postgres://{}/{database}", server.address()),
            table: format!("{schema}.{table}"),
        };
        let description = TableDescription { origin, columns, primary_key };
        Ok(Self { connection, description, relation, bytewise })
    }

    fn select(&self, clauses: &str, cells: &mut CellSink<'_>) -> Result<()> {
        let TableDescription { origin, columns, .. } = &self.description;
        let failed = |error: Error| error.context(format_args!("cannot read {origin}"));
        let names: Vec<_> = columns.iter().map(|column| quote(&column.name)).collect();
        let sql = format!("SELECT {} FROM {} {clauses}", names.join(", "), self.relation);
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

    /// The condition and order of a range's rows that have a cursor.
    fn ascending(&self, range: &CursorRange<'_>) -> String {
        let (cursor, kind) = (quote(&range.cursor.name), range.cursor.kind);
        let ordered = match kind == SqlType::Text && !self.bytewise.contains(&range.cursor.name) {
            true => format!("{cursor} COLLATE \"C\""),
            false => cursor.clone(),
        };
        // A timestamp would round the fraction to microseconds, so it is added on its own.
        let instant = format!(
            r"(CASE WHEN {ordered} ~ '{ISO_8601}' THEN
                extract(epoch FROM regexp_replace({ordered}, '\.\d+', '')::timestamptz)::numeric * 1000000000
                + coalesce(substring({ordered} FROM '\.\d{{1,9}}')::numeric, 0) * 1000000000 END)"
        );
        let floor = match (&range.floor, kind) {
            (None, SqlType::Text) => {
                return format!("WHERE {cursor} IS NOT NULL ORDER BY {instant}, {ordered}");
            }
            (None, _) => return format!("WHERE {cursor} IS NOT NULL ORDER BY {cursor}"),
            (Some(CursorFloor::Instant(moment)), SqlType::Text) => {
                let (day, nanos) = (literal(&day_before(moment)), nanos(moment));
                return format!(
                    "WHERE {cursor} >= {day} AND coalesce({instant} >= {nanos}, true) ORDER BY {instant}, {ordered}"
                );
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
        format!("WHERE {ordered} >= {floor} ORDER BY {ordered}")
    }
}

impl TableReader for PostgresReader {
    fn description(&self) -> &TableDescription {
        &self.description
    }

    fn read(&self, range: Option<&CursorRange<'_>>, cells: &mut CellSink<'_>) -> Result<()> {
        let Some(range) = range else { return self.select("", cells) };
        self.select(&self.ascending(range), cells)?;
        self.select(&format!("WHERE {} IS NULL", quote(&range.cursor.name)), cells)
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

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// A domain is described as its base type.
fn column(column: &tokio_postgres::Column) -> SqlColumn {
    let (kind, data_type) = match *column.type_() {
        Type::BOOL => (SqlType::Bool, DataType::Boolean),
        Type::INT2 => (SqlType::Int, DataType::Int16),
        Type::INT4 => (SqlType::Int, DataType::Int32),
        Type::INT8 | Type::OID => (SqlType::Int, DataType::Int64),
        Type::FLOAT4 => (SqlType::Float32, DataType::Float32),
        Type::FLOAT8 => (SqlType::Float, DataType::Float64),
        Type::NUMERIC => (SqlType::Decimal, numeric_type(column.type_modifier())),
        Type::DATE => (SqlType::Date, DataType::Date32),
        Type::TIME => (SqlType::Time, DataType::Time64(TimeUnit::Microsecond)),
        Type::TIMESTAMP => (SqlType::Timestamp, timestamp_type(false)),
        Type::TIMESTAMPTZ => (SqlType::Timestamp, timestamp_type(true)),
        Type::JSON | Type::JSONB => (SqlType::Json, DataType::Utf8),
        Type::BYTEA => (SqlType::Bytes, DataType::Binary),
        Type::TEXT | Type::VARCHAR | Type::BPCHAR | Type::NAME => (SqlType::Text, DataType::Utf8),
        Type::UUID => (SqlType::Uuid, DataType::Utf8),
        _ => (SqlType::Other, DataType::Utf8),
    };
    SqlColumn { name: column.name().to_owned(), kind, declared: Some(data_type), enforced: true }
}

/// The modifier is 4 more than the precision in its upper half and a signed 11-bit scale below.
fn numeric_type(modifier: i32) -> DataType {
    if modifier < 4 {
        return UNCONSTRAINED;
    }
    let (precision, scale) = ((modifier - 4) >> 16, (((modifier - 4) & 0x7ff) ^ 0x400) - 0x400);
    decimal_type((precision - scale).max(0).unsigned_abs(), scale.max(0).unsigned_abs())
}

/// What Arrow's type cannot hold, such as `NaN` among decimals, stays text.
fn value<'a>(kind: SqlType, text: &'a str, bytes: &'a mut Vec<u8>) -> Value<'a> {
    let parsed = match kind {
        SqlType::Bool => Some(Value::Bool(text == "t")),
        SqlType::Int => text.parse().ok().map(Value::Int),
        SqlType::Float32 => text.parse().ok().map(Value::Float32),
        SqlType::Float => text.parse().ok().map(Value::Float),
        SqlType::Decimal => Decimal::parse(text).map(Value::Decimal),
        SqlType::Date | SqlType::Timestamp => Some(Value::moment(text)),
        SqlType::Time => text.parse::<NaiveTime>().ok().map(|time| {
            let seconds = i64::from(time.num_seconds_from_midnight());
            Value::Time(seconds * 1_000_000 + i64::from(time.nanosecond() / 1000), text)
        }),
        SqlType::Json => Some(Value::Json(text)),
        SqlType::Bytes => {
            bytes.clear();
            let decoded = text.strip_prefix("\\x").and_then(|digits| unhex(digits, bytes));
            decoded.map(|()| Value::Bytes(bytes))
        }
        SqlType::Text | SqlType::Uuid | SqlType::Other | SqlType::Any => None,
    };
    parsed.unwrap_or(Value::Text(text))
}
