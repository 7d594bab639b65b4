//! A shard whose columns change while it is written, read and compacted.
//!
//! Its updates are those of the replicas, so a row is retracted under a later type than it was
//! inserted with, and must cancel all the same.

use std::sync::Arc;

use fastrand::Rng;
use timely_persist::arrow_array::{Int32Array, RecordBatch};
use timely_persist::arrow_schema::{DataType, Field};
use timely_persist::{Appended, Arrow, Description, Result, Schema, Shard, Store, UpdateBatch};

use crate::actors::{SHARD, any_buffer, replicated};
use crate::world::Process;

/// Each is wider than those before it.
const TYPES: [DataType; 5] = [
    DataType::Int32,
    DataType::Int64,
    DataType::Decimal128(21, 1),
    DataType::Decimal128(24, 3),
    DataType::Utf8,
];

pub fn open(store: &Store) -> Result<Shard<Arrow, u64>> {
    store.arrow_shard(SHARD, &Schema::new([Field::new("n", TYPES[0].clone(), false)])?)
}

pub fn writer(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = open(store)?;
    for _ in 0..2 {
        let lower = shard.upper()?[0];
        let description = Description::between(lower, lower + 2);
        let mut builder = shard.batch_with(description.clone(), &any_buffer(random))?;
        for (row, time, diff) in (lower..lower + 2).flat_map(replicated) {
            let values = Arc::new(Int32Array::from(vec![row as i32]));
            let rows = RecordBatch::try_from_iter([("n", values as _)])?;
            builder.add_batch(&UpdateBatch::new(rows, time).with_diffs(vec![diff])?)?;
        }
        if shard.compare_and_append(&[&builder.finish()?], &description)? == Appended::Committed {
            process.world.history.lock().acknowledge(lower + 2);
        }
    }
    Ok(())
}

/// Widens the first column or adds another.
pub fn widener(process: &Process, store: &Store, random: &mut Rng) -> Result<()> {
    let shard = open(store)?;
    for _ in 0..2 {
        let mut fields: Vec<Field> =
            shard.schema()?.arrow().fields().iter().map(|field| Field::clone(field)).collect();
        match TYPES.iter().skip_while(|old| *old != fields[0].data_type()).nth(1) {
            Some(wider) if random.u8(..5) > 0 => fields[0].set_data_type(wider.clone()),
            _ => fields.push(Field::new(format!("c{}", fields.len()), DataType::Boolean, true)),
        }
        shard.evolve(&Schema::new(fields)?)?;
        process.world.count("schema change", 1);
        // Time passes, in which rows are written with these columns.
        (0..random.u8(..8)).try_for_each(|_| shard.upper().map(drop))?;
    }
    Ok(())
}
