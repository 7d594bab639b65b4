//! The publication, which tells the server whose changes to send.
//!
//! One that the capture has made is kept to exactly its tables. Any other is only checked. A published table
//! without a replica identity refuses its owner's updates, so the tables have been checked before.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::catalog::TableDefinition;
use super::database::{Database, cell};
use crate::error::{Error, Hint, Result, err};
use crate::ingest::connectors::sql::postgres_types::literal;
use crate::storage::sql::quote;

const OPTIONS: &str =
    "publish = 'insert, update, delete, truncate', publish_via_partition_root = true";

/// A row of `pg_publication_tables`. Servers before version 15 have neither filters nor lists of columns.
#[derive(Deserialize)]
struct PublishedTable {
    schemaname: String,
    tablename: String,
    attnames: Option<Vec<String>>,
    rowfilter: Option<String>,
}

pub(super) struct Publication<'a> {
    pub database: &'a Database<'a>,
    pub name: String,
}

fn list<'t>(tables: impl IntoIterator<Item = &'t TableDefinition>) -> String {
    tables.into_iter().map(TableDefinition::relation).collect::<Vec<_>>().join(", ")
}

impl Publication<'_> {
    /// Whether it has every kind of change, if it exists.
    fn has_all_changes(&self) -> Result<Option<bool>> {
        let rows = self.database.rows(format!(
            "SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate FROM pg_publication WHERE pubname = {}",
            literal(&self.name)
        ))?;
        (!rows.is_empty()).then(|| Ok(cell::<char>(&rows, 0)? == 't')).transpose()
    }

    pub fn exists(&self) -> Result<bool> {
        Ok(self.has_all_changes()?.is_some())
    }

    fn creation(&self, tables: &[TableDefinition]) -> String {
        format!(
            "CREATE PUBLICATION {} FOR TABLE {} WITH ({OPTIONS})",
            quote(&self.name),
            list(tables)
        )
    }

    /// Fails unless the role may publish `tables`, and says what an administrator can run instead.
    pub fn check_rights(&self, tables: &[TableDefinition]) -> Result<()> {
        let owns = |table: &TableDefinition| {
            let owner = format!("(SELECT relowner FROM pg_class WHERE oid = {})", table.oid());
            format!(" AND pg_has_role({owner}, 'USAGE')")
        };
        let owns: String = tables.iter().map(owns).collect();
        let sql = format!("SELECT has_database_privilege(current_database(), 'CREATE'){owns}");
        let Database { role, name: database, .. } = self.database;
        match cell(&self.database.rows(sql)?, 0)? {
            't' => Ok(()),
            _ => Err(err!(
                External,
                [publication = Hint::Publication],
                "role {role} may not create the publication: it must own the tables, and have GRANT CREATE ON \
                 DATABASE {database} TO {role}. Or have their owner run {}, and name that with {publication}",
                self.creation(tables)
            )),
        }
    }

    /// Creates it, or changes it to have exactly `tables`. The entries of those that it has stay untouched.
    pub fn set(&self, tables: &[TableDefinition]) -> Result<()> {
        if !self.exists()? {
            return self.run(&self.creation(tables));
        }
        let entries = self.database.rows(format!(
            "SELECT prrelid, prrelid::regclass FROM pg_publication_rel r JOIN pg_publication b ON b.oid = r.prpubid
            WHERE b.pubname = {}",
            literal(&self.name)
        ))?;
        let entry = |row| Ok((cell(row, 0)?, cell(row, 1)?));
        let mut spare: BTreeMap<u32, String> =
            entries.chunks(1).map(entry).collect::<Result<_>>()?;
        let missing = list(tables.iter().filter(|table| spare.remove(&table.oid()).is_none()));
        let spare = spare.into_values().map(|name| format!("ONLY {name}"));
        for (verb, tables) in [("DROP", spare.collect::<Vec<_>>().join(", ")), ("ADD", missing)] {
            if !tables.is_empty() {
                self.run(&format!(
                    "ALTER PUBLICATION {} {verb} TABLE {tables}",
                    quote(&self.name)
                ))?;
            }
        }
        Ok(())
    }

    pub fn remove(&self) -> Result<()> {
        self.run(&format!("DROP PUBLICATION IF EXISTS {}", quote(&self.name)))
    }

    fn run(&self, sql: &str) -> Result<()> {
        self.database
            .rows(sql)
            .map(drop)
            .map_err(|error| error.context(format_args!("cannot run {sql}")))
    }

    /// Fails unless it sends every change to every column of `tables`, each under the table's own name.
    pub fn check(&self, tables: &[TableDefinition]) -> Result<()> {
        let refuse = |lack: &str, remedy: &str| {
            let (name, quoted) = (&self.name, quote(&self.name));
            Err(err!(
                InvalidInput,
                "publication `{name}` {lack}: run ALTER PUBLICATION {quoted} {remedy}"
            ))
        };
        if self.has_all_changes()? != Some(true) {
            return refuse("leaves some kinds of change out", &format!("SET ({OPTIONS})"));
        }
        let published = self.database.rows(format!(
            "SELECT coalesce(json_agg(t), '[]') FROM pg_publication_tables t WHERE pubname = {}",
            literal(&self.name)
        ))?;
        let published: Vec<PublishedTable> =
            serde_json::from_str(&cell::<String>(&published, 0)?).map_err(Error::external)?;
        // Servers before 15 have no such column.
        let with_columns = self.database.rows(format!(
            "SELECT coalesce(json_agg(r.prrelid::int8), '[]') FROM pg_publication b, pg_publication_rel r
            WHERE b.pubname = {} AND r.prpubid = b.oid AND to_jsonb(r) ->> 'prattrs' IS NOT NULL",
            literal(&self.name)
        ))?;
        let with_columns: Vec<u32> =
            serde_json::from_str(&cell::<String>(&with_columns, 0)?).map_err(Error::external)?;
        for table in tables {
            let relation = table.relation();
            let is_it = |own: &&PublishedTable| {
                own.schemaname == table.schema && own.tablename == table.name
            };
            let has_all = |names: &Vec<String>| table.sent().all(|own| names.contains(&own.name));
            match published.iter().find(is_it) {
                None if table.is_partitioned() => {
                    let remedy = format!("SET ({OPTIONS}), and ADD TABLE {relation} if need be");
                    return refuse(&format!("does not send {relation} as one table"), &remedy);
                }
                None => {
                    return refuse(&format!("lacks {relation}"), &format!("ADD TABLE {relation}"));
                }
                // A list of all columns would leave out those that are added later.
                Some(own)
                    if own.rowfilter.is_some()
                        || with_columns.contains(&table.oid())
                        || !own.attnames.iter().all(has_all) =>
                {
                    let remedy = format!("DROP TABLE {relation}, and add it again whole");
                    return refuse(
                        &format!("has only some rows or columns of {relation}"),
                        &remedy,
                    );
                }
                Some(_) => {}
            }
        }
        Ok(())
    }
}
