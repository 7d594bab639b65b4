//! Reads a table of SQLite, where any column can hold any value.
//!
//! A declared type is only a first guess, so each cell is passed on as what it is. The file is opened
//! read-only, and one transaction spans the description and all queries.

use std::path::Path;

use arrow_schema::DataType;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::{Value as Parameter, ValueRef};
use rusqlite::{Connection, OpenFlags, OptionalExtension, params_from_iter};

use super::cursor::{CursorFloor, day_before, nanos};
use super::session::{
    CellSink, CursorRange, KeyEquality, SqlColumn, SqlType, TableDescription, TableOrigin,
    TableReader, UniqueKey,
};
use crate::batch::instant;
use crate::error::{Error, Result, err};
use crate::ingest::values::builder::timestamp_type;
use crate::ingest::values::typed::{UNCONSTRAINED, Value, decimal_type};
use crate::storage::sql::quote;

/// An SQL function that gives the [`instant_key`] of ISO 8601 text, and otherwise null. SQLite's own
/// date functions stop at milliseconds.
const INSTANT: &str = "timely_persist_instant";

/// An SQL function that gives text as its UTF-8 bytes, and otherwise null. `BINARY` compares text in the
/// file's own encoding, which may be UTF-16.
const UTF8: &str = "timely_persist_utf8";

/// Bytes that sort as the instants do.
fn instant_key(nanos: i128) -> Vec<u8> {
    (nanos ^ i128::MIN).to_be_bytes().to_vec()
}

pub(super) struct SqliteReader {
    connection: Connection,
    description: TableDescription,
    is_utf8: bool,
}

fn failure(place: impl std::fmt::Display, cause: rusqlite::Error) -> Error {
    Error::sqlite(cause).context(format_args!("cannot read {place}"))
}

impl SqliteReader {
    pub fn open(path: &Path, name: &str) -> Result<Self> {
        let path = path.canonicalize().map_err(|cause| match cause.kind() {
            std::io::ErrorKind::NotFound => {
                err!(NotFound, "there is no database {}: check the path", path.display())
            }
            _ => Error::io(format_args!("cannot open {}", path.display()), cause),
        })?;
        let database = format!("sqlite://{}", path.display());
        let failed = |cause| failure(&database, cause);
        let connection = connect(&path).map_err(failed)?;
        let Some(table) = find(&connection, name).map_err(failed)? else {
            return Err(err!(NotFound, "{database} has no table or view `{name}`: check the name"));
        };
        let (columns, primary_key) = describe(&connection, &table).map_err(failed)?;
        let unique_keys = unique_keys(&connection, &table).map_err(failed)?;
        let encoding = connection.query_row("PRAGMA encoding", [], |row| row.get::<_, String>(0));
        let is_utf8 = encoding.map_err(failed)? == "UTF-8";
        let origin = TableOrigin { database, table };
        let description =
            TableDescription { origin, columns, primary_key, unique_keys, hides_rows: false };
        Ok(Self { connection, description, is_utf8 })
    }

    /// The columns of the primary key that hold values of several types. Without an affinity, `1` and
    /// `'1'` are two keys, which a column of text would spell alike.
    fn mixed_key_columns(&self) -> Result<Vec<&String>> {
        let TableDescription { origin, columns, primary_key, .. } = &self.description;
        let mut mixed = Vec::new();
        for SqlColumn { name, kind, .. } in columns {
            if primary_key.contains(name) && matches!(kind, SqlType::Any | SqlType::Bytes) {
                let end = |end| {
                    format!("(SELECT typeof({end}({})) FROM {})", quote(name), quote(&origin.table))
                };
                let sql = format!("SELECT {} <> {}", end("min"), end("max"));
                let differ = self.connection.query_row(&sql, [], |row| row.get::<_, bool>(0));
                mixed.extend(differ.map_err(|cause| failure(origin, cause))?.then_some(name));
            }
        }
        Ok(mixed)
    }

    /// Runs a query whose result has these columns.
    fn select<'a>(
        &self,
        columns: impl Iterator<Item = &'a SqlColumn> + Clone,
        (clauses, parameters): &(String, Vec<Parameter>),
        cells: &mut CellSink<'_>,
    ) -> Result<()> {
        let origin = &self.description.origin;
        let failed = |cause| failure(origin, cause);
        let names: Vec<_> = columns.clone().map(|column| quote(&column.name)).collect();
        let sql = format!("SELECT {} FROM {} {clauses}", names.join(", "), quote(&origin.table));
        tracing::debug!(sql, "reading {origin}");
        let mut statement = self.connection.prepare(&sql).map_err(failed)?;
        let mut rows = statement.query(params_from_iter(parameters)).map_err(failed)?;
        while let Some(row) = rows.next().map_err(failed)? {
            for (at, column) in columns.clone().enumerate() {
                cells(at, value(column.kind, row.get_ref(at).map_err(failed)?))?;
            }
        }
        Ok(())
    }
}

impl TableReader for SqliteReader {
    fn description(&self) -> &TableDescription {
        &self.description
    }

    fn read(&self, range: Option<&CursorRange<'_>>, cells: &mut CellSink<'_>) -> Result<()> {
        range
            .map_or_else(|| vec![Default::default()], |range| clauses(range, self.is_utf8))
            .iter()
            .try_for_each(|clauses| self.select(self.description.columns.iter(), clauses, cells))
    }

    fn may_repeat_key(&self) -> Result<bool> {
        Ok(!self.mixed_key_columns()?.is_empty())
    }

    fn repeated_key(&self, _: Option<&CursorRange<'_>>) -> Result<Option<String>> {
        let TableDescription { origin, primary_key, .. } = &self.description;
        let mixed = self.mixed_key_columns()?;
        let each = |spell: &dyn Fn(&String) -> String, between| {
            primary_key.iter().map(spell).collect::<Vec<_>>().join(between)
        };
        let shown = each(&|name| format!("substr(quote({}), 1, 60)", quote(name)), " || ', ' || ");
        let has_null = each(&|name| format!("{} IS NULL", quote(name)), " OR ");
        let compared = |name: &String| match mixed.contains(&name) {
            true => format!("CAST({} AS BLOB)", quote(name)),
            false => format!("{} COLLATE BINARY", quote(name)),
        };
        let sql = format!(
            "SELECT {shown}, {has_null} FROM {} WHERE {} GROUP BY {} HAVING count(*) > 1 LIMIT 1",
            quote(&origin.table),
            if mixed.is_empty() { &has_null } else { "1" },
            each(&compared, ", ")
        );
        let found = self.connection.query_row(&sql, [], |row| {
            let why = match row.get(1)? {
                true => "SQLite lets a key with a null repeat",
                false => "SQLite keeps values of different types apart",
            };
            Ok(format!("({}), since {why}", row.get::<_, String>(0)?))
        });
        found.optional().map_err(|cause| failure(origin, cause))
    }

    fn sample(&self, column: &SqlColumn) -> Result<Option<DataType>> {
        let mut found = None;
        if matches!(column.kind, SqlType::Any | SqlType::Date | SqlType::Timestamp) {
            let first = (format!("WHERE {} IS NOT NULL LIMIT 1", quote(&column.name)), Vec::new());
            self.select([column].into_iter(), &first, &mut |_, value| {
                // A date says nothing against a declared timestamp.
                found = Some(value.data_type()).filter(|sample| *sample != DataType::Date32);
                Ok(())
            })?;
        }
        Ok(found)
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let connection = Connection::open_with_flags(path, flags)?;
    let flags = FunctionFlags::SQLITE_UTF8 | FunctionFlags::SQLITE_DETERMINISTIC;
    connection.create_scalar_function(INSTANT, 1, flags, |call| {
        Ok(call.get_raw(0).as_str().ok().and_then(instant).map(instant_key))
    })?;
    connection.create_scalar_function(UTF8, 1, flags, |call| {
        Ok(if let ValueRef::Text(text) = call.get_raw(0) { Some(text.to_vec()) } else { None })
    })?;
    connection.execute_batch("PRAGMA temp_store = FILE; BEGIN")?;
    Ok(connection)
}

/// The table's name as the database spells it.
fn find(connection: &Connection, name: &str) -> rusqlite::Result<Option<String>> {
    let sql = "SELECT name FROM sqlite_schema WHERE type IN ('table', 'view')
               AND lower(?1) IN (lower(name), 'main.' || lower(name)) ORDER BY length(name) DESC";
    connection.query_row(sql, [name], |row| row.get(0)).optional()
}

fn describe(
    connection: &Connection,
    table: &str,
) -> rusqlite::Result<(Vec<SqlColumn>, Vec<String>)> {
    let all = connection.prepare(&format!("SELECT * FROM {}", quote(table)))?;
    let column = |column: rusqlite::Column<'_>| {
        let type_name = column.decl_type().unwrap_or_default().to_uppercase();
        let (kind, declared) = declared(&type_name);
        SqlColumn { name: column.name().to_owned(), kind, declared, enforced: false, type_name }
    };
    let mut key =
        connection.prepare("SELECT name FROM pragma_table_info(?1) WHERE pk > 0 ORDER BY pk")?;
    let key = key.query_map([table], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?;
    Ok((all.columns().map(column).collect(), key))
}

/// The unique indexes that cover all rows and have no expression.
fn unique_keys(connection: &Connection, table: &str) -> rusqlite::Result<Vec<UniqueKey>> {
    let mut indexes = connection.prepare(
        r#"SELECT name FROM pragma_index_list(?1) i WHERE "unique" AND NOT partial
           AND NOT EXISTS (SELECT 1 FROM pragma_index_info(i.name) WHERE cid < 0)"#,
    )?;
    let mut columns =
        connection.prepare("SELECT name, upper(coll) FROM pragma_index_xinfo(?1) WHERE key")?;
    let column = |row: &rusqlite::Row<'_>| {
        let equality = match &*row.get::<_, String>(1)? {
            "BINARY" => KeyEquality::Exact,
            "NOCASE" => KeyEquality::IgnoresAsciiCase,
            "RTRIM" => KeyEquality::IgnoresTrailingSpaces,
            other => KeyEquality::Unknown(format!("the collation `{other}`")),
        };
        Ok((row.get(0)?, equality))
    };
    let names = indexes.query_map([table], |row| row.get::<_, String>(0))?;
    names.map(|name| columns.query_map([name?], column)?.collect()).collect()
}

/// What a type's name means: SQLite's rules of affinity, and then common usage.
fn declared(name: &str) -> (SqlType, Option<DataType>) {
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    let (kind, data_type) = match () {
        () if has(&["INT"]) => (SqlType::Int, DataType::Int64),
        () if has(&["JSON"]) => (SqlType::Json, DataType::Utf8),
        () if has(&["CHAR", "CLOB", "TEXT"]) => (SqlType::Text, DataType::Utf8),
        () if has(&["BLOB", "BINARY", "BYTEA"]) => (SqlType::Bytes, DataType::Binary),
        () if has(&["REAL", "FLOA", "DOUB"]) => (SqlType::Float, DataType::Float64),
        () if has(&["BOOL"]) => (SqlType::Bool, DataType::Boolean),
        () if has(&["DATETIME", "TIMESTAMP"]) => {
            (SqlType::Timestamp, timestamp_type(has(&["TZ", "WITH TIME"])))
        }
        () if has(&["DATE"]) => (SqlType::Date, DataType::Date32),
        () if has(&["DEC", "NUMERIC"]) => {
            let mut numbers = name.split(['(', ',', ')']).filter_map(|n| n.trim().parse().ok());
            let (precision, scale): (Option<u32>, _) =
                (numbers.next(), numbers.next().unwrap_or(0));
            let constrained = |precision: u32| decimal_type(precision.saturating_sub(scale), scale);
            (SqlType::Decimal, precision.map_or(UNCONSTRAINED, constrained))
        }
        () => return (SqlType::Any, None),
    };
    (kind, Some(data_type))
}

fn value(kind: SqlType, cell: ValueRef<'_>) -> Value<'_> {
    let is_json = |text| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(truth @ (0 | 1)) if kind == SqlType::Bool => Value::Bool(truth == 1),
        ValueRef::Integer(number) => Value::Int(number),
        ValueRef::Real(number) => Value::Float(number),
        ValueRef::Blob(bytes) => Value::Bytes(bytes),
        ValueRef::Text(bytes) => match (str::from_utf8(bytes), kind) {
            (Ok(text), SqlType::Date | SqlType::Timestamp) => Value::moment(text),
            (Ok(text), SqlType::Json) if is_json(text) => Value::Json(text),
            (Ok(text), _) => Value::Text(text),
            (Err(_), _) => Value::Bytes(bytes),
        },
    }
}

/// The queries of a range. Each that has a floor can be answered from an index on the cursor.
///
/// SQLite sorts numbers before text, and text before bytes. The values of another family than the
/// floor's are read too, so that they are refused and not overlooked.
fn clauses(range: &CursorRange<'_>, is_utf8: bool) -> Vec<(String, Vec<Parameter>)> {
    let cursor = quote(&range.cursor.name);
    let bytewise =
        if is_utf8 { format!("{cursor} COLLATE BINARY") } else { format!("{UTF8}({cursor})") };
    let by_instant = format!("ORDER BY {INSTANT}({cursor}) NULLS LAST, {bytewise}");
    let from = |floor| (format!("WHERE {cursor} >= ?1 ORDER BY {cursor}"), vec![floor]);
    let mut queries = match &range.floor {
        None if range.stored.is_numeric() || range.stored == DataType::Binary => {
            vec![(format!("WHERE {cursor} IS NOT NULL ORDER BY {cursor}"), Vec::new())]
        }
        None => vec![(format!("WHERE {cursor} IS NOT NULL {by_instant}"), Vec::new())],
        Some(CursorFloor::Number(number)) => {
            // A float would round an integer beyond 2^53, which a decimal spells with a fraction.
            let whole = number.split_once('.').filter(|(_, f)| f.bytes().all(|d| d == b'0'));
            let integer = whole.map_or(number.as_str(), |(whole, _)| whole).parse();
            let real = || Parameter::Real(number.parse().unwrap_or(f64::NEG_INFINITY));
            vec![from(integer.map_or_else(|_| real(), Parameter::Integer))]
        }
        Some(CursorFloor::Bytes(bytes)) => vec![from(bytes.clone().into())],
        Some(CursorFloor::Text(text)) if is_utf8 => {
            vec![(format!("WHERE {bytewise} >= ?1 ORDER BY {bytewise}"), vec![text.clone().into()])]
        }
        Some(CursorFloor::Text(text)) => vec![(
            format!("WHERE coalesce({bytewise} >= ?1, {cursor} IS NOT NULL) ORDER BY {bytewise}"),
            vec![text.clone().into_bytes().into()],
        )],
        Some(CursorFloor::Instant(moment)) => vec![
            (format!("WHERE {cursor} < '0000-'"), Vec::new()),
            (
                format!(
                    "WHERE {cursor} >= ?1 AND coalesce({INSTANT}({cursor}) >= ?2, 1) {by_instant}"
                ),
                vec![day_before(moment).into(), instant_key(nanos(moment)).into()],
            ),
        ],
    };
    queries.push((format!("WHERE {cursor} IS NULL"), Vec::new()));
    queries
}
