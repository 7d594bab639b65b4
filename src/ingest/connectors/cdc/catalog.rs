//! What the catalog says of the captured tables, and whether they can be captured.
//!
//! One query describes all tables as JSON. It reads only catalog tables, so it takes no lock on the user's,
//! and within a snapshot it sees them as they were then.

use serde::{Deserialize, Serialize};
use tokio_postgres::types::Type;

use crate::error::{Error, Result, err};
use crate::ingest::connectors::sql::SqlColumn;
use crate::ingest::connectors::sql::postgres_types::{column, literal};
use crate::storage::sql::quote;

/// The table `c`, and all that descend from it. Attaching a table updates each of its columns, so one with
/// an inherited column that is as old as its system columns was created as a partition.
const MEMBERS: &str = "WITH RECURSIVE tree(oid, attached) AS (
        SELECT c.oid, '' UNION ALL SELECT i.inhrelid, i.xmin::text FROM tree t JOIN pg_inherits i ON i.inhparent = t.oid)
    SELECT json_agg(json_build_object('oid', p.oid::int8, 'name', p.oid::regclass::text, 'kind', p.relkind,
        'is_logged', p.relpersistence = 'p', 'file', p.relfilenode::int8, 'attached', t.attached, 'identity', p.relreplident,
        'key', ARRAY(SELECT a.attname FROM pg_index i, unnest(i.indkey::int2[]) WITH ORDINALITY k(number, place), pg_attribute a
            WHERE i.indrelid = p.oid AND i.indisvalid AND (i.indimmediate OR p.relreplident = 'f')
              AND CASE p.relreplident WHEN 'i' THEN i.indisreplident WHEN 'n' THEN false ELSE i.indisprimary END
              AND k.place <= i.indnkeyatts AND a.attrelid = p.oid AND a.attnum = k.number ORDER BY k.place),
        'was_created_attached', EXISTS (SELECT FROM pg_attribute a, pg_attribute s WHERE a.attrelid = p.oid
            AND a.attinhcount > 0 AND s.attrelid = p.oid AND s.attnum = -1 AND a.xmin = s.xmin AND a.cmin = s.cmin),
        'filled', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = p.oid AND attnum > 0 AND atthasmissing))
        ORDER BY p.oid <> c.oid, p.oid)
    FROM tree t JOIN pg_class p ON p.oid = t.oid";

/// The columns of `c`, dropped ones too. A domain leads to its base type.
const ATTRIBUTES: &str = "SELECT coalesce(json_agg(json_build_object('number', a.attnum, 'name', a.attname,
        'type_oid', a.atttypid::int8, 'is_dropped', a.attisdropped, 'is_generated', a.attgenerated <> '', 'version', a.xmin::text,
        'base', (WITH RECURSIVE base(oid, modifier, depth) AS (SELECT a.atttypid, a.atttypmod, 0 UNION ALL
                SELECT t.typbasetype, t.typtypmod, depth + 1 FROM base b JOIN pg_type t ON t.oid = b.oid AND t.typtype = 'd')
            SELECT json_build_array(oid::int8, modifier) FROM base ORDER BY depth DESC LIMIT 1)) ORDER BY a.attnum), '[]')
    FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0";

/// What the text of `c`'s values depends on: the labels of enums, and the fields of composite types.
const LABELS: &str = "WITH RECURSIVE used(oid) AS (
        SELECT atttypid FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND atttypid >= 16384
        UNION SELECT inner_type FROM used u JOIN pg_type t ON t.oid = u.oid, unnest(ARRAY[t.typbasetype, t.typelem]
            || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0)) inner_type)
    SELECT coalesce(json_agg(json_build_array(number, label) ORDER BY number, label), '[]') FROM (
        SELECT e.oid::int8, e.enumlabel::text FROM used u JOIN pg_enum e ON e.enumtypid = u.oid
        UNION ALL SELECT t.oid::int8, concat(a.attnum, ' ', a.atttypid) FROM used u JOIN pg_type t ON t.oid = u.oid
            JOIN pg_attribute a ON a.attrelid = t.typrelid AND a.attnum > 0) labels(number, label)";

/// The query whose one cell describes those of `tables` that exist. `version` is the server's.
pub(super) fn query(tables: &[u32], publication: &str, version: u32) -> String {
    let oids = tables.iter().map(u32::to_string).collect::<Vec<_>>().join(",");
    let schemas = match version {
        ..150_000 => "''",
        _ => "ARRAY(SELECT oid FROM pg_publication_namespace WHERE pnpubid = b.oid ORDER BY 1)",
    };
    // An entry that is taken out and put back has a new oid. A table without one depends on the others.
    let published = format!(
        "SELECT concat_ws(' ', b.oid, b.xmin, coalesce(
            (SELECT oid::text FROM pg_publication_rel WHERE prpubid = b.oid AND prrelid = c.oid),
            concat(ARRAY(SELECT oid FROM pg_publication_rel WHERE prpubid = b.oid ORDER BY 1), {schemas})))
        FROM pg_publication b WHERE b.pubname = {}",
        literal(publication)
    );
    let is_listed = format!(
        "EXISTS (SELECT FROM pg_publication b, pg_publication_rel r
            WHERE b.pubname = {} AND r.prpubid = b.oid AND r.prrelid = c.oid)",
        literal(publication)
    );
    format!(
        "SELECT coalesce(json_agg(json_build_object('schema', n.nspname, 'name', c.relname,
            'is_partition', c.relispartition, 'members', ({MEMBERS}), 'attributes', ({ATTRIBUTES}),
            'labels', ({LABELS}), 'published', ({published}), 'is_listed', {is_listed}) ORDER BY c.oid), '[]')
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = ANY ('{{{oids}}}'::oid[])"
    )
}

/// The definitions in the answer to a [`query`], in the order of `tables`. A dropped table has none.
pub(super) fn parse(answer: &str, tables: &[u32]) -> Result<Vec<Option<TableDefinition>>> {
    let mut found: Vec<TableDefinition> = serde_json::from_str(answer)
        .map_err(|cause| Error::external(cause).context("cannot read the server's catalog"))?;
    let take = |oid: &u32| {
        found.iter().position(|table| table.oid() == *oid).map(|at| found.swap_remove(at))
    };
    Ok(tables.iter().map(take).collect())
}

#[derive(Clone, Debug, Deserialize)]
pub(super) struct TableDefinition {
    pub schema: String,
    pub name: String,
    pub is_partition: bool,
    /// The table itself, and then its partitions of all levels by their oids.
    pub members: Vec<Member>,
    pub attributes: Vec<Attribute>,
    /// Each with the oid of its enum value or its type, ascending.
    pub labels: Vec<(u32, String)>,
    /// Changes whenever the publication may have stopped covering the table.
    pub published: Option<String>,
    /// Whether the publication names the table itself.
    pub is_listed: bool,
}

/// A table or one of its partitions.
#[derive(Clone, Debug, Deserialize)]
pub(super) struct Member {
    pub oid: u32,
    /// As SQL spells it.
    name: String,
    kind: char,
    is_logged: bool,
    /// A rewrite or a `TRUNCATE` gives it a new one.
    pub file: u32,
    /// The transaction that made it a partition.
    pub attached: String,
    /// Whether it has been a partition from its start, so that all of its rows were sent.
    pub was_created_attached: bool,
    identity: char,
    key: Vec<String>,
    /// The columns that were added with a default, which the older rows have too.
    pub filled: Vec<String>,
}

#[derive(Clone, Debug, Deserialize)]
pub(super) struct Attribute {
    pub number: u32,
    pub name: String,
    pub type_oid: u32,
    pub is_dropped: bool,
    pub is_generated: bool,
    /// The transaction that last altered it.
    pub version: String,
    /// The oid and modifier of its type, or of a domain's base.
    base: (u32, i32),
}

impl Attribute {
    pub fn column(&self) -> SqlColumn {
        let base = Type::from_oid(self.base.0).unwrap_or(Type::UNKNOWN);
        column(&self.name, &base, self.base.1)
    }
}

/// What an update or a delete tells of the old row.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) enum Identity {
    Full,
    /// These columns, sorted by name.
    Key(Vec<String>),
}

fn sorted(names: &[String]) -> Vec<String> {
    let mut names = names.to_vec();
    names.sort();
    names
}

impl TableDefinition {
    pub fn oid(&self) -> u32 {
        self.members[0].oid
    }

    /// The table as SQL names it.
    pub fn relation(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    pub fn is_partitioned(&self) -> bool {
        self.members[0].kind == 'p'
    }

    /// The primary key, or the index that stands in for it. It may be empty.
    pub fn key(&self) -> &[String] {
        &self.members[0].key
    }

    /// The columns that the server sends.
    pub fn sent(&self) -> impl Iterator<Item = &Attribute> {
        self.attributes.iter().filter(|own| !own.is_dropped && !own.is_generated)
    }

    /// The members that hold rows, or the table itself while it has no partition.
    fn leaves(&self) -> Vec<&Member> {
        let leaves: Vec<_> = self.members.iter().filter(|own| own.kind != 'p').collect();
        if leaves.is_empty() { vec![&self.members[0]] } else { leaves }
    }

    /// Fails if a server of this `version` would send wrong old rows: null, where a row from before a column was added
    /// has that column's default.
    pub fn check_server(&self, version: u32) -> Result<()> {
        let has_fault = matches!(version, 150_000..150_006 | 160_000..160_002);
        let is_affected = |own: &&Member| own.identity == 'f' && !own.filled.is_empty();
        match self.members.iter().find(is_affected).filter(|_| has_fault) {
            Some(Member { name, .. }) => Err(err!(
                InvalidInput,
                "table {name} has a column that was added with a default, and this server sends that as null in old \
                 rows: update PostgreSQL to 15.6 or 16.2, or run VACUUM FULL {name}"
            )),
            None => Ok(()),
        }
    }

    /// How old rows are told. It fails, and says what to do, if the table cannot be captured.
    pub fn identity(&self) -> Result<Identity> {
        let refuse = |why: String| {
            Err(err!(
                InvalidInput,
                "table `{}.{}` cannot be captured: {why}",
                self.schema,
                self.name
            ))
        };
        let leaves = self.leaves();
        if let Some(other) = self.members.iter().find(|own| !['r', 'p'].contains(&own.kind)) {
            let name = &other.name;
            return refuse(format!(
                "{name} is a view or a foreign table, whose changes are not logged"
            ));
        }
        if let Some(Member { name, .. }) = leaves.iter().find(|own| !own.is_logged) {
            return refuse(format!(
                "its changes are not logged; run ALTER TABLE {name} SET LOGGED"
            ));
        }
        if !self.is_partitioned() && self.members.len() > 1 {
            return refuse(
                "other tables inherit from it, and their changes are not its own".into(),
            );
        }
        if leaves.iter().all(|own| own.identity == 'f') {
            return Ok(Identity::Full);
        }
        let key = sorted(self.key());
        let is_sent = |name: &String| self.sent().any(|own| own.name == *name);
        let has_key = !key.is_empty() && key.iter().all(is_sent);
        let lacking = leaves
            .iter()
            .filter(|own| own.identity != 'f' && !(has_key && sorted(&own.key) == key));
        let remedies: Vec<_> =
            lacking.map(|own| format!("ALTER TABLE {} REPLICA IDENTITY FULL", own.name)).collect();
        match remedies.is_empty() {
            true => Ok(Identity::Key(key)),
            false => refuse(format!(
                "it has no replica identity that tells its rows apart; give it a primary key that is \
                 neither deferrable nor generated, or run {}",
                remedies.join("; ")
            )),
        }
    }
}
