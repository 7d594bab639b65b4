//! Starts the transaction of a read, on a snapshot that shows all of the table's rows.
//!
//! `TRUNCATE`, a rewriting `ALTER TABLE` and the refresh of a materialized view give a table a new file,
//! which may look empty to an older snapshot. A full refresh would then empty its shard. So the table is
//! locked before the first query takes the snapshot. That covers its partitions, and a view's tables.
//!
//! `LOCK` does not reach materialized views, nor the tables that a function reads, and it needs more than
//! the right to read each column. So the outcome is checked too: each table that the transaction has
//! touched must still have the file that the snapshot shows in the catalog.

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Error};

use super::types::SPELLING;

/// A query of `pg_class` sees the snapshot, while the function sees the present.
const OUTDATED: &str = "SELECT FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
    WHERE l.pid = pg_backend_pid() AND c.relkind IN ('r', 'm')
      AND c.relfilenode NOT IN (0, pg_relation_filenode(c.oid)) LIMIT 1";

/// Begins, and waits for whoever is changing the table. Tells whether row security applies to it.
pub(super) async fn begin(client: &Client, relation: &str, lockable: bool) -> Result<bool, Error> {
    client
        .batch_execute(&format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {SPELLING}"))
        .await?;
    if lockable {
        is_allowed(client, &format!("LOCK {relation} IN ACCESS SHARE MODE; RELEASE attempt"))
            .await?;
    }
    // With `row_security` off, a query fails where a policy would apply, also beneath a view.
    let touch = format!("SELECT * FROM {relation} LIMIT 0");
    let unfiltered = format!("SET LOCAL row_security = off; {touch}; ROLLBACK TO attempt");
    let hides_rows = !is_allowed(client, &unfiltered).await?;
    // This takes the remaining locks, and fails if the refusal had another cause.
    client.batch_execute(&touch).await?;
    Ok(hides_rows)
}

/// Runs statements after the savepoint `attempt`. If the role may not, the transaction goes on from there.
async fn is_allowed(client: &Client, sql: &str) -> Result<bool, Error> {
    match client.batch_execute(&format!("SAVEPOINT attempt; {sql}")).await {
        Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
            client.batch_execute("ROLLBACK TO attempt").await.map(|()| false)
        }
        outcome => outcome.map(|()| true),
    }
}

/// Whether a table that the transaction has touched got a new file after the snapshot.
pub(super) async fn is_outdated(client: &Client) -> Result<bool, Error> {
    Ok(!client.query_typed(OUTDATED, &[]).await?.is_empty())
}
