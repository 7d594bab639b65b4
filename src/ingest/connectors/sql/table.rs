//! [`Table`]: which table to ingest and how, and the call that does it.
//!
//! This is the public front of the connector. It chooses a new shard's columns and key, and hands a
//! [`TableStream`] to [`run_stream`], as a source of a user's own would.

use std::sync::Arc;
use std::time::Duration;

use arrow_schema::DataType;

use super::database::Database;
use super::keys;
use super::stream::{SharedByRuns, TableSpec, TableStream};
use crate::batch::Schema;
use crate::commit::SinkStats;
use crate::error::{Result, err};
use crate::ingest::{IngestMode, IngestOptions, Lookback, run_stream};
use crate::shard::Store;

/// How long the database of a new shard is tried, since its address may be mistyped.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// A table or view of SQLite or, with the `postgres` feature, PostgreSQL, to be ingested into a shard.
///
/// With a [`cursor`](IngestOptions::cursor), a run reads the rows from the saved cursor on, less the
/// [`lookback`](IngestOptions::lookback), and those whose cursor is null. Without one it reads all
/// rows, and by default replaces the shard's contents. The database is never written to.
///
/// ```
/// use timely_persist::ingest::{IngestMode, IngestOptions, Table};
/// use timely_persist::{Store, timely};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let path = folder.path().join("shop.db");
/// # rusqlite::Connection::open(&path).unwrap().execute_batch(
/// #     "CREATE TABLE orders (id INTEGER PRIMARY KEY, updated_at DATETIME);
/// #      INSERT INTO orders VALUES (1, '2024-05-01 09:30:00'), (2, '2024-05-01 09:31:00')",
/// # ).unwrap();
/// let store = Store::in_memory()?;
/// let orders = Table::new(&format!("sqlite://{}", path.display()), "orders")?;
/// let options = IngestOptions::default().cursor("updated_at").mode(IngestMode::Upsert);
/// for new in [2, 0] {
///     let stats = orders.ingest(timely::Config::process(2), &store, "orders", &options)?;
///     assert_eq!(stats.updates, new);
/// }
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Table(TableSpec);

impl Table {
    /// The table or view `name`, or `schema.name`, at `sqlite://PATH` or `postgres://…`. The name is
    /// taken as it is, without quotes. A URL of PostgreSQL is completed as libpq would, from the
    /// `PG…` variables and its files. No database is opened yet, so this fails only for a bad URL.
    pub fn new(url: &str, name: &str) -> Result<Self> {
        Ok(Self(TableSpec {
            database: Database::parse(url)?,
            name: name.to_owned(),
            checkpoint_rows: None,
        }))
    }

    /// About how many rows make one timestamp, or 0 for all in one. By default a million, and in an
    /// upsert ten million, since each commit is a merge with the whole table.
    pub fn checkpoint_rows(self, rows: u64) -> Self {
        Self(TableSpec { checkpoint_rows: Some(if rows == 0 { u64::MAX } else { rows }), ..self.0 })
    }

    /// The schema that a new shard of this table would start with.
    ///
    /// It fails if the table is not there or `options` do not suit it. Call it before creating a
    /// store, so that a mistake leaves nothing behind.
    pub fn schema(&self, options: &IngestOptions) -> Result<Schema> {
        let patience = options.get_retry_for().min(FIRST_PATIENCE);
        let session = self.0.database.open_within(&self.0.name, patience)?;
        let table = session.description();
        table.check(options)?;
        let mut fields = Vec::new();
        for column in &table.columns {
            let is_cursor = options.get_cursor() == Some(&*column.name);
            // Integers can still become text, while numbers kept as text would be out of order.
            let counts = is_cursor && !matches!(options.get_lookback(), Some(Lookback::Time(_)));
            let field =
                session.field(column, if counts { DataType::Int64 } else { DataType::Utf8 })?;
            if let Some(lookback) = options.get_lookback().filter(|_| is_cursor) {
                lookback.check(field.data_type())?;
            }
            fields.push(field);
        }
        let by_primary_key =
            options.get_mode() == Some(IngestMode::Upsert) && options.get_key().is_empty();
        if by_primary_key && table.primary_key.is_empty() {
            return Err(err!(
                InvalidInput,
                "{} has no primary key: name the key that the upsert goes by",
                table.origin
            ));
        }
        if by_primary_key {
            keys::refuse_unknown_equality(table)?;
        }
        Schema::new(fields)?.with_key(if by_primary_key {
            &table.primary_key
        } else {
            options.get_key()
        })
    }

    /// Ingests the table into the shard of this name, which is created with the table's columns and
    /// follows them as they change. An upsert without a key goes by the table's primary key.
    ///
    /// It runs on the workers of `config`, of which one reads. In a cluster every process makes the
    /// same call.
    ///
    /// It fails with [`NotFound`](crate::ErrorKind::NotFound) if there is no such table,
    /// [`TypeMismatch`](crate::ErrorKind::TypeMismatch) if the shard is another table's or cannot follow
    /// this one, and [`BadData`](crate::ErrorKind::BadData) if a cursor has no order or a primary key
    /// repeats. The checkpoints before a failure stand. [`Table`] has an example.
    pub fn ingest(
        &self,
        config: timely::Config,
        store: &Store,
        shard: &str,
        options: &IngestOptions,
    ) -> Result<SinkStats> {
        let (table, given, mut own) = (self.0.clone(), options.clone(), options.clone());
        if options.get_cursor().is_none() && options.get_mode().is_none() {
            own = own.mode(IngestMode::Overwrite);
        }
        let shared = Arc::new(SharedByRuns::default());
        let stream = move |shard: &_| TableStream::new(&table, shard, &given, &shared);
        run_stream(config, store, shard, &own, || self.schema(options), stream)
    }
}
