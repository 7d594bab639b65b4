//! What a user can see of shards and destinations.

use std::collections::BTreeMap;

use arrow_array::RecordBatch;
use arrow_cast::display::array_value_to_string;
use serde_json::Value;

use crate::world::World;

/// Rows as cells with `|` between, and their counts.
pub type Rows = BTreeMap<String, i64>;

/// A shard with its checkpoint, or a table with its progress.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Seen {
    pub rows: Rows,
    pub progress: Value,
}

impl Seen {
    /// Leaves out of `progress`, which is JSON, what differs between two runs without a fault.
    pub fn new(world: &World, rows: Rows, progress: Option<&str>) -> Self {
        fn strip(value: &mut Value) {
            match value {
                Value::Array(items) => items.iter_mut().for_each(strip),
                Value::Object(members) => {
                    let varying = ["store_id", "shard_id", "stamp", "identity"];
                    members.retain(|name, _| !varying.contains(&&**name));
                    members.values_mut().for_each(strip);
                }
                _ => {}
            }
        }
        let progress = world.anonymous(progress.unwrap_or("null"));
        let mut progress = serde_json::from_str(&progress).unwrap();
        strip(&mut progress);
        Self { rows, progress }
    }
}

/// Adds up the counts of equal rows.
pub fn consolidate(updates: impl IntoIterator<Item = (String, i64)>) -> Rows {
    let mut rows = Rows::new();
    updates.into_iter().for_each(|(row, diff)| *rows.entry(row).or_default() += diff);
    rows.retain(|_, count| *count != 0);
    rows
}

/// The rows of a batch, without the padding and the columns that the product adds.
pub fn lines(batch: &RecordBatch) -> Vec<String> {
    let is_data = |name: &str| !["pad", "_diff"].contains(&name) && !name.starts_with("_airbyte");
    let columns = batch.schema_ref().fields().iter().zip(batch.columns());
    let columns: Vec<_> = columns.filter(|(field, _)| is_data(field.name())).collect();
    let line = |row| {
        let cells = columns.iter().map(|(_, column)| array_value_to_string(column, row).unwrap());
        cells.collect::<Vec<_>>().join("|")
    };
    (0..batch.num_rows()).map(line).collect()
}

/// The latest contents and the checkpoint of a shard. One that is not there has neither.
pub fn shard(world: &World, name: &str) -> Seen {
    let Some(shard) = world.shards().into_iter().find(|shard| shard.name() == name) else {
        return Seen::default();
    };
    let batches = shard.latest().unwrap().into_iter().flat_map(|at| shard.snapshot(&at).unwrap());
    let updates = batches
        .map(Result::unwrap)
        .flat_map(|batch| lines(batch.rows()).into_iter().zip(batch.diffs().to_vec()));
    let checkpoint = shard.info().unwrap().checkpoint;
    Seen::new(world, consolidate(updates), checkpoint.as_ref().map(|json| json.get()))
}
