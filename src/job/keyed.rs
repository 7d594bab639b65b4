//! Pairs of a key and a value as pages, in the form in which an operator's state is stored.
//!
//! The first column is a hash of the key, and the key's own columns follow. So the stored order keeps a key's rows
//! together, and sorts mostly by one small number. A worker takes the keys of one range of hashes, whatever the
//! number of workers, and so reads only its own stretch of each run. Keys whose hashes collide are told apart by
//! their columns.
//!
//! The hash is stored, so it must never change. It is made of the digits that rows are sorted by.

use std::rc::Rc;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{ArrayRef, UInt32Array};
use serde::{Deserialize, Serialize};

use super::turn::Turn;
use super::values::count_overflow;
use crate::batch::{Layout, Page, Schema, SortColumn, page};
use crate::codec::{Row, RowCodec};
use crate::error::{Error, Result};
use crate::time::{ShardTime, TimeType};

/// A row of an operator's state.
#[derive(Serialize, Deserialize)]
pub(super) struct StateRow<K, V> {
    /// Zero, until the row is in a page and [`KeyedFormat::hashed`] has seen it.
    _key_hash: u32,
    key: K,
    value: V,
}

impl<K, V> From<(K, V)> for StateRow<K, V> {
    fn from((key, value): (K, V)) -> Self {
        Self { _key_hash: 0, key, value }
    }
}

/// Pairs each of a page's decoded rows with its diff.
pub(super) fn with_diffs<D>(
    rows: impl IntoIterator<Item = D>,
    page: &Page,
) -> Result<Vec<(D, isize)>> {
    let diffs = page::diffs(page);
    if diffs.iter().any(|diff| isize::try_from(*diff).is_err()) {
        return Err(count_overflow());
    }
    Ok(rows.into_iter().zip(diffs).map(|(row, diff)| (row, *diff as isize)).collect())
}

pub(super) fn hashes(page: &Page) -> &UInt32Array {
    page.column(0).as_primitive::<UInt32Type>()
}

/// The worker, of so many, that has the keys with this hash.
pub(super) fn worker_of(hash: u32, workers: usize) -> usize {
    ((u64::from(hash) * workers as u64) >> 32) as usize
}

fn time_type<T: ShardTime>() -> Option<TimeType> {
    T::time_type()
}

/// SplitMix64's output function.
fn mix(state: u64) -> u64 {
    let state = state.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let state = (state ^ state >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let state = (state ^ state >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    state ^ state >> 31
}

pub(super) struct KeyedFormat<K, V> {
    pub codec: RowCodec<StateRow<K, V>>,
    pub layout: Arc<Layout>,
    /// Hears of every page whose rows are decoded.
    pub turn: Rc<Turn>,
    /// These read the hash with only the key's columns, or only the value's. The hash makes sure of a column.
    keys: RowCodec<StateRow<K, ()>>,
    values: RowCodec<StateRow<(), V>>,
}

impl<K: Row, V: Row> KeyedFormat<K, V> {
    pub fn new(turn: &Rc<Turn>) -> Result<Self> {
        let codec = RowCodec::<StateRow<K, V>>::new()?;
        let time =
            time_type::<u64>().ok_or_else(|| Error::internal("a job's times have no type"))?;
        let layout = Layout::new(Arc::new(Schema::new(codec.fields())?), time);
        debug_assert!(layout.schema.is_hashed());
        Ok(Self {
            codec,
            layout,
            turn: Rc::clone(turn),
            keys: RowCodec::new()?,
            values: RowCodec::new()?,
        })
    }

    /// The hash's column and those of the key.
    fn hash_and_key<'a>(&self, page: &'a Page) -> &'a [ArrayRef] {
        &page.columns()[..self.keys.fields().len()]
    }

    /// The key's columns. There are none for a key such as `()`.
    pub fn key_columns(&self, page: &Page) -> Result<Vec<SortColumn>> {
        self.hash_and_key(page)[1..].iter().map(SortColumn::new).collect()
    }

    /// The page with the hash of each key in its first column.
    pub fn hashed(&self, page: &Page) -> Result<Page> {
        let mut states = vec![0; page.num_rows()];
        for column in self.key_columns(page)? {
            for (row, state) in states.iter_mut().enumerate() {
                for depth in (0..).take_while(|_| column.is_valid(row)) {
                    let digit = column.digit(row, depth);
                    *state = mix(*state ^ digit);
                    if !column.continues(digit, depth) {
                        break;
                    }
                }
            }
        }
        let mut columns = page.columns().to_vec();
        columns[0] = Arc::new(UInt32Array::from_iter_values(
            states.iter().map(|state| (state >> 32) as u32),
        ));
        Ok(Page::try_new(page.schema(), columns)?)
    }

    pub fn decode(&self, page: &Page) -> Result<Vec<((K, V), isize)>> {
        self.turn.note(page);
        let rows = self.codec.decode(&page.columns()[..self.layout.columns.len()])?;
        with_diffs(rows.into_iter().map(|row| (row.key, row.value)), page)
    }

    /// The keys of some of a page's rows.
    pub fn decode_keys(&self, page: &Page, rows: &[u32]) -> Result<Vec<K>> {
        let rows = UInt32Array::from(rows.to_vec());
        let columns = arrow_select::take::take_arrays(self.hash_and_key(page), &rows, None)?;
        Ok(self.keys.decode(&columns)?.into_iter().map(|row| row.key).collect())
    }

    pub fn decode_values(&self, page: &Page) -> Result<Vec<(V, isize)>> {
        self.turn.note(page);
        let own = &page.columns()[self.keys.fields().len()..self.layout.columns.len()];
        let rows = self.values.decode(&[&page.columns()[..1], own].concat())?;
        with_diffs(rows.into_iter().map(|row| row.value), page)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::shard::RowEncoder;

    fn hash<K: Row>(key: K) -> u32 {
        let format = KeyedFormat::<K, ()>::new(&Rc::new(Turn::new(1))).unwrap();
        let mut encoder = RowEncoder::<StateRow<K, ()>, u64>::new(&format.layout).unwrap();
        let page = encoder.push(&(key, ()).into(), 0, 1, 0).unwrap().unwrap();
        hashes(&format.hashed(&page).unwrap()).value(0)
    }

    /// Stored state is found by these. Those of narrow and nested keys rest on the bytes of `arrow-row`.
    #[test]
    fn hashes_of_every_kind_of_key_never_change() {
        let hashes = [
            hash(()),
            hash(7_u64),
            hash(-7_i32),
            hash(1.5_f64),
            hash("a key of several digits".to_owned()),
            hash((true, 3_u8, -4_i16, 0.5_f32)),
            hash((None::<u64>, Some('x'))),
            hash(vec![Some(1_i64), None]),
            hash(Some((1_u32, vec!["a".to_owned()]))),
            hash(BTreeMap::from([(1_u8, 2_u128)])),
        ];
        assert_eq!(
            hashes,
            [
                0, 1674306020, 3521736702, 1548542001, 3781642952, 3813901999, 3581566512,
                1444191538, 2065172865, 761660728
            ]
        );
    }
}
