//! What PostgreSQL's catalog says of a table.
//!
//! A table is found by its name before the transaction, so that it can be locked first, and described
//! within it. The queries take the name as a parameter, and reach the columns of newer servers by way of
//! JSON, where an older server gives null and not an error.

use tokio_postgres::types::Type;
use tokio_postgres::{Client, Error, Row};

use super::types::column;
use crate::ingest::connectors::sql::session::{
    KeyEquality, SqlColumn, SqlType, TableDescription, TableOrigin, UniqueKey,
};
use crate::storage::sql::quote;

/// A table with a dot in its name comes before a schema's.
const FIND: &str = "SELECT n.nspname::text, c.relname::text, c.relkind IN ('r', 'p', 'v')
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f')
      AND (c.relname::text = $1 AND pg_table_is_visible(c.oid) OR n.nspname || '.' || c.relname = $1)
    ORDER BY length(c.relname) DESC LIMIT 1";

/// The encodings that it names sort by code point, as UTF-8 does.
const DESCRIBE: &str = "SELECT d.datname::text AS database, n.nspname || '.' || c.relname AS name,
    ARRAY(SELECT a.attname::text FROM pg_constraint k, unnest(k.conkey) WITH ORDINALITY u(number, place), pg_attribute a
          WHERE k.conrelid = c.oid AND k.contype = 'p' AND a.attrelid = c.oid AND a.attnum = u.number ORDER BY u.place)
        AS primary_key,
    ARRAY(SELECT a.attname::text FROM pg_attribute a JOIN pg_collation o ON o.oid = a.attcollation
          WHERE a.attrelid = c.oid AND (o.collname = 'POSIX' OR o.collname = 'default' AND d.datcollate IN ('C', 'POSIX')
                AND coalesce(to_jsonb(d) ->> 'datlocprovider', 'c') = 'c')) AS bytewise,
    getdatabaseencoding() IN ('UTF8', 'SQL_ASCII', 'LATIN1') AS sorts_as_utf8,
    c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid) AS is_inherited,
    coalesce(to_jsonb(d) ->> 'datlocale', to_jsonb(d) ->> 'daticulocale', d.datctype::text) AS locale
    FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, pg_database d
    WHERE d.datname = current_database() AND c.oid = $1::regclass";

/// A row for each column of each unique index that covers all rows and has no expression.
const UNIQUE_KEYS: &str = "SELECT i.indexrelid AS index, a.attname::text AS name, t.typname::text AS type,
    a.atttypmod >= 0 AS has_length,
    CASE WHEN to_jsonb(o) ->> 'collisdeterministic' = 'false' THEN o.collname::text END AS loose_collation
    FROM pg_index i CROSS JOIN unnest(i.indkey::int2[], i.indclass::oid[], i.indcollation::oid[]) u(number, class, sorting)
    JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = u.number
    JOIN pg_opclass k ON k.oid = u.class JOIN pg_type t ON t.oid = k.opcintype
    LEFT JOIN pg_collation o ON o.oid = u.sorting
    WHERE i.indrelid = $1::regclass AND i.indisunique AND i.indpred IS NULL AND i.indexprs IS NULL ORDER BY 1";

/// How the server orders a column, next to a shard, which orders text by its bytes in UTF-8.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TextOrder {
    /// The same, so it needs no `COLLATE "C"`, which would keep its index from being used.
    Bytewise,
    Collated,
    /// Even its bytes are in another order.
    OtherEncoding,
}

pub(super) struct CatalogEntry {
    pub description: TableDescription,
    /// The table as SQL names it.
    pub relation: String,
    /// Whether other tables inherit from it. Partitions do not count: their parent's key covers them.
    pub is_inherited: bool,
    /// The columns whose collation compares bytes.
    bytewise: Vec<String>,
    sorts_as_utf8: bool,
}

impl CatalogEntry {
    pub fn text_order(&self, column: &SqlColumn) -> TextOrder {
        match column.kind {
            SqlType::Text if !self.sorts_as_utf8 => TextOrder::OtherEncoding,
            SqlType::Text if !self.bytewise.contains(&column.name) => TextOrder::Collated,
            _ => TextOrder::Bytewise,
        }
    }
}

/// The table as SQL names it, and whether `LOCK` takes its kind.
pub async fn find(client: &Client, name: &str) -> Result<Option<(String, bool)>, Error> {
    let rows = client.query_typed(FIND, &[(&name, Type::TEXT)]).await?;
    let Some(row) = rows.first() else { return Ok(None) };
    Ok(Some((format!("{}.{}", quote(row.try_get(0)?), quote(row.try_get(1)?)), row.try_get(2)?)))
}

/// Describes a table of the server at `address`, unless it is newer than the transaction's snapshot.
pub(super) async fn describe(
    client: &Client,
    address: &str,
    relation: String,
    hides_rows: bool,
) -> Result<Option<CatalogEntry>, Error> {
    let rows = client.query_typed(DESCRIBE, &[(&relation, Type::TEXT)]).await?;
    let Some(row) = rows.first() else { return Ok(None) };
    let all = client.prepare(&format!("SELECT * FROM {relation}")).await?;
    let indexed = client.query_typed(UNIQUE_KEYS, &[(&relation, Type::TEXT)]).await?;
    let (index, locale) = (|row: &Row| row.try_get::<_, u32>("index").ok(), row.try_get("locale")?);
    let unique_keys =
        indexed.chunk_by(|a, b| index(a) == index(b)).map(|key| unique_key(key, locale));
    let database = format!("postgres://{address}/{}", row.try_get::<_, &str>("database")?);
    let description = TableDescription {
        origin: TableOrigin { database, table: row.try_get("name")? },
        columns: (all.columns().iter())
            .map(|own| column(own.name(), own.type_(), own.type_modifier()))
            .collect(),
        primary_key: row.try_get("primary_key")?,
        unique_keys: unique_keys.collect::<Result<_, _>>()?,
        hides_rows,
    };
    Ok(Some(CatalogEntry {
        description,
        relation,
        is_inherited: row.try_get("is_inherited")?,
        bytewise: row.try_get("bytewise")?,
        sorts_as_utf8: row.try_get("sorts_as_utf8")?,
    }))
}

/// `citext` compares in lower case, as the database's `locale` has it.
fn unique_key(columns: &[Row], locale: &str) -> Result<UniqueKey, Error> {
    let column = |row: &Row| {
        let equality =
            match (row.try_get("type")?, row.try_get::<_, Option<&str>>("loose_collation")?) {
                (_, Some(name)) => {
                    KeyEquality::Unknown(format!("the nondeterministic collation `{name}`"))
                }
                ("citext", _) if matches!(locale, "C" | "POSIX") => KeyEquality::IgnoresAsciiCase,
                // In Turkish and Azeri, `I` and `i` are different letters.
                ("citext", _) if !locale.starts_with("tr") && !locale.starts_with("az") => {
                    KeyEquality::IgnoresCase
                }
                (name @ ("citext" | "interval"), _) => {
                    KeyEquality::Unknown(format!("the rules of `{name}`"))
                }
                // With a length, all its values are padded alike.
                ("bpchar", _) if !row.try_get::<_, bool>("has_length")? => {
                    KeyEquality::IgnoresTrailingSpaces
                }
                _ => KeyEquality::Exact,
            };
        Ok((row.try_get("name")?, equality))
    };
    columns.iter().map(column).collect()
}
