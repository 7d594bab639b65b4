//! Follows a key whose spelling changes, such as `Ada` to `ADA` under `NOCASE` or `citext`.
//!
//! To the database that is one key, and to a shard two, so an upsert would keep the old row beside the
//! new one. So before an upsert reads, the keys that it will meet are compared with the stored ones as the
//! database would compare them. A stored row of another spelling gets the table's, in a commit of its own
//! that leaves the saved state as it is. The shard has one row for the key before and after that commit,
//! so a crash between it and the upsert harms nothing.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch, StringArray};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::DataType;
use arrow_select::filter::filter_record_batch;

use super::keys::loose_columns;
use super::session::{CursorRange, KeyEquality, TableReader};
use crate::error::{Result, err};
use crate::ingest::values::typed::{TypedColumn, Value};
use crate::{Appended, Arrow, Description, ReadOptions, Shard, UpdateBatch};

/// How much of the table's keys is held at a time. Each such portion takes a scan of the shard's keys.
const PORTION_BYTES: usize = 64 << 20;

/// About what a key's cell takes in memory, beside its text.
const CELL_BYTES: usize = 160;

/// How often to start again because another process, such as a peer in a cluster, committed first.
const TRIES: usize = 16;

/// A key's cells as text.
type KeyText = Vec<String>;

struct KeyColumn {
    name: String,
    /// What the database ignores in this column.
    ignored: Vec<KeyEquality>,
}

impl KeyColumn {
    /// Text that is the same for all values that the database takes for the same.
    fn fold(&self, text: &str) -> String {
        self.ignored.iter().fold(text.to_owned(), |text, equality| match equality {
            KeyEquality::IgnoresAsciiCase => text.to_ascii_lowercase(),
            KeyEquality::IgnoresCase => text.chars().flat_map(char::to_lowercase).collect(),
            KeyEquality::IgnoresTrailingSpaces => text.trim_end_matches(' ').to_owned(),
            KeyEquality::Exact | KeyEquality::Unknown(_) => text,
        })
    }
}

/// Respells the stored keys that the rows of `range` spell otherwise. It reads nothing for an exact key.
pub(super) fn apply(
    session: &dyn TableReader,
    range: Option<&CursorRange<'_>>,
    shard: &Shard<Arrow, u64>,
) -> Result<()> {
    let (table, schema) = (session.description(), shard.schema()?);
    let (fields, loose) = (schema.fields(), loose_columns(table, &schema.key()));
    let (mut key, mut builders) = (Vec::new(), Vec::new());
    for at in schema.positions(schema.key())? {
        let (name, is_text) = (fields[at].name(), *fields[at].data_type() == DataType::Utf8);
        let own = loose.iter().filter(|(column, equality)| {
            is_text && column == name && !matches!(equality, KeyEquality::Unknown(_))
        });
        key.push(KeyColumn {
            name: name.clone(),
            ignored: own.map(|pair| pair.1.clone()).collect(),
        });
        builders.push((
            table.position(name)?,
            TypedColumn::new(fields[at].clone(), schema.former_types(at)),
        ));
    }
    if key.iter().all(|column| column.ignored.is_empty()) {
        return Ok(());
    }
    let respell = |builders: &mut [(usize, TypedColumn)]| {
        let arrays: Vec<_> =
            builders.iter_mut().map(|(_, cells)| cells.finish()).collect::<Result<_>>()?;
        let spellings =
            key_texts(&arrays)?.into_iter().flatten().map(|text| (fold(&key, &text), text));
        Respelling { shard, key: &key, spellings: spellings.collect() }.commit()
    };
    let mut bytes = 0;
    session.read(range, &mut |column, value| {
        if let Some((_, cells)) = builders.iter_mut().find(|(at, _)| *at == column) {
            bytes += CELL_BYTES + 3 * value.size();
            // A value that the shard's type cannot hold is in none of its keys.
            if !cells.push(&value)? {
                cells.push(&Value::Null)?;
            }
        }
        if column + 1 == table.columns.len() && bytes >= PORTION_BYTES {
            bytes = 0;
            respell(&mut builders)?;
        }
        Ok(())
    })?;
    if bytes > 0 { respell(&mut builders) } else { Ok(()) }
}

/// Each row's key. There is none for a key with a null, which the database takes for no other.
fn key_texts(arrays: &[ArrayRef]) -> Result<Vec<Option<KeyText>>> {
    let mut keys = vec![Some(Vec::new()); arrays.first().map_or(0, |array| array.len())];
    for array in arrays {
        let cells = ArrayFormatter::try_new(array, &FormatOptions::default())?;
        for (row, key) in keys.iter_mut().enumerate() {
            match key {
                Some(key) if array.is_valid(row) => key.push(cells.value(row).try_to_string()?),
                _ => *key = None,
            }
        }
    }
    Ok(keys)
}

fn fold(key: &[KeyColumn], text: &KeyText) -> KeyText {
    key.iter().zip(text).map(|(column, cell)| column.fold(cell)).collect()
}

/// One portion of the table's keys, to be held against the shard.
struct Respelling<'a> {
    shard: &'a Shard<Arrow, u64>,
    key: &'a [KeyColumn],
    /// The table's spelling of each folded key.
    spellings: HashMap<KeyText, KeyText>,
}

impl Respelling<'_> {
    fn commit(&self) -> Result<()> {
        for _ in 0..TRIES {
            let Some(latest) = self.shard.latest()? else { return Ok(()) };
            if self.attempt(latest)? {
                return Ok(());
            }
        }
        Err(err!(Conflict, "another writer keeps using it: stop that one, and start again"))
    }

    /// For each stored row whose key is in this portion, the table's spelling and whether it has that.
    fn look_up(&self, rows: &RecordBatch) -> Result<Vec<Option<(&KeyText, bool)>>> {
        let column =
            |column: &KeyColumn| Ok(Arc::clone(rows.column(rows.schema().index_of(&column.name)?)));
        let arrays: Vec<_> = self.key.iter().map(column).collect::<Result<_>>()?;
        let find = |stored: KeyText| {
            self.spellings.get(&fold(self.key, &stored)).map(|now| (now, *now == stored))
        };
        Ok(key_texts(&arrays)?.into_iter().map(|stored| stored.and_then(find)).collect())
    }

    /// Respells the contents as of `latest`. Tells whether that was still the shard's latest time.
    fn attempt(&self, latest: u64) -> Result<bool> {
        let keys = ReadOptions::default().columns(self.key.iter().map(|column| &column.name));
        let (mut present, mut any_outdated) = (HashSet::new(), false);
        for stored in self.shard.snapshot_with(&latest, &keys)? {
            for (spelling, has_it) in self.look_up(stored?.rows())?.into_iter().flatten() {
                any_outdated |= !has_it;
                present.extend(has_it.then_some(spelling));
            }
        }
        if !any_outdated {
            return Ok(true);
        }
        let time = latest + 1;
        let description = Description::between(time, time + 1);
        let mut batch = self.shard.batch(description.clone())?;
        for stored in self.shard.snapshot(&latest)? {
            let stored = stored?;
            let found = self.look_up(stored.rows())?;
            let outdated: Vec<_> =
                found.iter().map(|found| found.filter(|(_, has_it)| !has_it)).collect();
            let mask: BooleanArray = outdated.iter().map(|found| Some(found.is_some())).collect();
            let old = filter_record_batch(stored.rows(), &mask)?;
            let (mut spellings, mut retracted, mut inserted) = (Vec::new(), Vec::new(), Vec::new());
            for (found, count) in outdated.into_iter().zip(stored.diffs()) {
                let Some((spelling, _)) = found else { continue };
                spellings.push(spelling);
                retracted.push(-count);
                // The first release stored a row for each spelling, of which one is enough.
                inserted.push(i64::from(present.insert(spelling)));
            }
            let new = self.respelled(&old, &spellings)?;
            batch.add_batch(&UpdateBatch::new(old, time).with_diffs(retracted)?)?;
            batch.add_batch(&UpdateBatch::new(new, time).with_diffs(inserted)?)?;
        }
        Ok(self.shard.compare_and_append(&[&batch.finish()?], &description)? == Appended::Committed)
    }

    fn respelled(&self, rows: &RecordBatch, spellings: &[&KeyText]) -> Result<RecordBatch> {
        let mut arrays = rows.columns().to_vec();
        for (at, column) in
            self.key.iter().enumerate().filter(|(_, column)| !column.ignored.is_empty())
        {
            let cells = StringArray::from_iter_values(spellings.iter().map(|key| &key[at]));
            arrays[rows.schema().index_of(&column.name)?] = Arc::new(cells);
        }
        Ok(RecordBatch::try_new(rows.schema(), arrays)?)
    }
}
