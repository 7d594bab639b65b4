//! Ranges of keys, and the parts, pages and rows that they rule out.
//!
//! Runs are sorted by key, so a read of a range can skip most of what is stored. It does so in
//! three steps, each finer than the last:
//!
//! - [`KeyRange::may_be_in`] skips a part by the bounds that the log has for it.
//! - [`KeyRange::candidates`] skips blocks of a part by its marks. In a part without marks,
//!   [`KeyRange::overlaps`] skips pages by their Parquet statistics.
//! - [`KeyRange::filter`] compares each row that is left.
//!
//! The first two keep whatever they are unsure of. So they change what a read costs, and never what it
//! gives.

use std::cmp::Ordering;
use std::ops::{Bound, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Float64Array, Int8Array, Int16Array, Int32Array,
    Int64Array, StringArray, UInt8Array, UInt16Array, UInt32Array, UInt64Array,
};

use arrow_schema::DataType;

use super::marks::Marks;
use super::probes::{Probes, count_below};
use super::sort_column::SortColumn;
use super::{Layout, Page, Part, Schema, page};
use crate::error::{Error, Result, err};

/// Values for the first columns of a shard's order, as one end of a
/// [`key_range`](crate::ReadOptions::key_range).
///
/// It is made from a number, a boolean, text, bytes, an Arrow array of one value, or a tuple of these. Each
/// is converted to its column's type, so `"2024-05-01"` stands for a date. A key with fewer values
/// than there are columns stands for all rows that start with them.
///
/// ```
/// use timely_persist::{Description, ErrorKind, Key, ReadOptions, Store};
///
/// let shard = Store::in_memory()?.shard::<(String, u32), u64>("visits")?;
/// let description = Description::between(0, 1);
/// let mut builder = shard.batch(description.clone())?;
/// for (city, day) in [("oslo", 1), ("oslo", 5), ("rome", 2)] {
///     builder.add(&(city.to_owned(), day), 0, 1)?;
/// }
/// let _ = shard.compare_and_append(&[&builder.finish()?], &description)?;
///
/// // From Oslo's second day to its last.
/// let options = ReadOptions::default().key_range(Key::from(("oslo", 2))..=Key::from("oslo"));
/// let rows = shard.snapshot_with(&0, &options)?.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!(rows, [(("oslo".to_owned(), 5), 1)]);
///
/// let options = ReadOptions::default().key_range(("oslo", "Monday")..);
/// assert_eq!(shard.snapshot_with(&0, &options).unwrap_err().kind(), ErrorKind::InvalidInput);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// A read fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) if a value cannot be
/// converted exactly, an array has other than one value, or the key has more values than the shard has
/// columns.
#[derive(Clone, Debug)]
pub struct Key(pub(crate) Vec<ArrayRef>);

macro_rules! key_from {
    ($($value:ty: $array:ty),*) => {$(
        impl From<$value> for Key {
            fn from(value: $value) -> Self {
                Self(vec![Arc::new(<$array>::from(vec![value]))])
            }
        }
    )*};
}

key_from!(i32: Int32Array, i64: Int64Array, u32: UInt32Array, u64: UInt64Array);
key_from!(i8: Int8Array, i16: Int16Array, u8: UInt8Array, u16: UInt16Array);
key_from!(f64: Float64Array, bool: BooleanArray);
key_from!(&str: StringArray, String: StringArray, &[u8]: BinaryArray);

impl From<ArrayRef> for Key {
    fn from(value: ArrayRef) -> Self {
        Self(vec![value])
    }
}

impl<A: Into<Key>, B: Into<Key>> From<(A, B)> for Key {
    fn from((first, rest): (A, B)) -> Self {
        Self([first.into().0, rest.into().0].concat())
    }
}

impl<A: Into<Key>, B: Into<Key>, C: Into<Key>> From<(A, B, C)> for Key {
    fn from((first, second, third): (A, B, C)) -> Self {
        (first, (second, third)).into()
    }
}

/// One end of a range, in the types of a shard's columns.
struct End {
    values: Vec<SortColumn>,
    inclusive: bool,
    /// How a row outside the range compares with this end: `Less` for the lower, `Greater` for the
    /// upper.
    outside: Ordering,
}

/// The keys that a read wants: those between two ends, or those [`among`](Self::among) some values.
pub(crate) struct KeyRange {
    ends: Vec<End>,
    /// The positions in the schema of the columns that the ends or the probes have values for.
    pub columns: Vec<usize>,
    /// The types of those columns.
    types: Vec<DataType>,
    pub(super) probes: Option<Probes>,
}

/// Converts values for the first columns of the stored order to the types of those columns.
fn convert(schema: &Schema, values: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    if values.len() > schema.len() {
        return Err(malformed(schema));
    }
    let convert = |(value, position): (&ArrayRef, usize)| {
        schema.key_value(position, value).map_err(|cause| {
            let field = &schema.fields()[position];
            err!(InvalidInput, "a key's value does not suit column `{}`: {cause}", field.name())
        })
    };
    values.iter().zip(schema.sort_order()).map(convert).collect()
}

fn malformed(schema: &Schema) -> Error {
    err!(InvalidInput, "a key needs one value for each of at most {} columns", schema.len())
}

impl KeyRange {
    /// A range without limits yet, on as many columns as `values` has.
    fn on_columns(schema: &Schema, values: &[ArrayRef]) -> Self {
        let columns = schema.sort_order()[..values.len()].to_vec();
        let types = values.iter().map(|value| value.data_type().clone()).collect();
        Self { ends: Vec::new(), columns, types, probes: None }
    }

    /// The range between two bounds, which are converted to the types of their columns. It fails as
    /// [`Key`] says.
    pub fn new(schema: &Schema, lower: &Bound<Key>, upper: &Bound<Key>) -> Result<Self> {
        let (mut ends, mut longest) = (Vec::new(), Vec::new());
        for (bound, outside) in [(lower, Ordering::Less), (upper, Ordering::Greater)] {
            let (Bound::Included(key) | Bound::Excluded(key)) = bound else { continue };
            if key.0.iter().any(|value| value.len() != 1) {
                return Err(malformed(schema));
            }
            let converted = convert(schema, &key.0)?;
            let values = converted.iter().map(SortColumn::new).collect::<Result<_>>()?;
            ends.push(End { values, inclusive: matches!(bound, Bound::Included(_)), outside });
            longest = std::cmp::max_by_key(longest, converted, Vec::len);
        }
        Ok(Self { ends, ..Self::on_columns(schema, &longest) })
    }

    /// The rows that start with one of `keys`, which has an array for each of the first columns. The keys may be
    /// in any order. It fails as [`Key`] says.
    pub fn among(schema: &Schema, keys: &[ArrayRef]) -> Result<Self> {
        if keys.is_empty() || keys.iter().any(|column| column.len() != keys[0].len()) {
            return Err(malformed(schema));
        }
        let probes = Probes::new(convert(schema, keys)?)?.sorted()?;
        let range = Self::on_columns(schema, &probes.arrays);
        Ok(Self { probes: Some(probes), ..range })
    }

    /// How many stored keys a read has compared with the probes so far.
    pub fn keys_compared(&self) -> u64 {
        self.probes.as_ref().map_or(0, |probes| probes.compared.load(Relaxed))
    }

    pub fn typed_columns(&self) -> impl Iterator<Item = (&usize, &DataType)> {
        self.columns.iter().zip(&self.types)
    }

    /// The rows of a part that may be in the range, in order. The part has the range's types.
    pub(super) fn candidates(&self, marks: &Marks) -> Vec<Range<usize>> {
        let end = |outside| {
            self.ends.iter().find(|end| end.outside == outside).map_or(&[][..], |end| &end.values)
        };
        match &self.probes {
            Some(probes) => marks.around(probes),
            None => {
                let rows = marks.between(end(Ordering::Less), end(Ordering::Greater));
                Vec::from_iter(Some(rows).filter(|rows| !rows.is_empty()))
            }
        }
    }

    /// Whether any probe's first value is neither `below` nor `above` some bounds, which are not null. Without
    /// probes, everything is wanted.
    fn is_probed(
        &self,
        below: impl Fn(&SortColumn, usize) -> bool,
        above: impl Fn(&SortColumn, usize) -> bool,
    ) -> bool {
        let Some(Probes { columns, len, .. }) = &self.probes else { return true };
        let first = count_below(*len, |at| !columns[0].is_valid(at) || below(&columns[0], at));
        first < *len && !above(&columns[0], first)
    }

    /// For each end whose first value is not null: that value, and the side that the end shuts out.
    fn leading(&self) -> impl Iterator<Item = (&SortColumn, Ordering)> {
        self.ends
            .iter()
            .map(|end| (&end.values[0], end.outside))
            .filter(|(column, _)| column.is_valid(0))
    }

    /// Whether a part that was written under the present schema may hold keys of the range.
    pub fn may_be_in(&self, part: &Part) -> bool {
        let Some((first, last)) = part.bounds else { return true };
        self.is_probed(
            |probes, at| probes.digit(at, 0) < first,
            |probes, at| probes.digit(at, 0) > last,
        ) && self.leading().all(|(value, outside)| {
            let nearest = if outside.is_lt() { last } else { first };
            nearest.cmp(&value.digit(0, 0)) != outside
        })
    }

    /// For each pair of bounds on the first column, whether a key of the range may lie between them.
    /// `None` if such bounds say nothing: they are of an earlier type, or leave out NaNs.
    pub fn overlaps(&self, mins: &ArrayRef, maxes: &ArrayRef) -> Option<Vec<bool>> {
        if Some(mins.data_type()) != self.types.first()
            || mins.data_type().is_floating()
            || mins.len() != maxes.len()
        {
            return None;
        }
        let (low, high) = (SortColumn::new(mins).ok()?, SortColumn::new(maxes).ok()?);
        let overlaps = |row: usize| {
            self.is_probed(
                |probes, at| low.is_valid(row) && probes.compare(at, &low, row).is_lt(),
                |probes, at| high.is_valid(row) && probes.compare(at, &high, row).is_gt(),
            ) && self.leading().all(|(value, outside)| {
                let nearest = if outside.is_lt() { &high } else { &low };
                !nearest.is_valid(row) || nearest.compare(row, value, 0) != outside
            })
        };
        Some((0..mins.len()).map(overlaps).collect())
    }

    /// The updates of a page that are in the range. The layout has all of [`Self::columns`]. A page that
    /// `is_sorted` by those is searched faster.
    pub fn filter(&self, page: &Page, layout: &Layout, is_sorted: bool) -> Result<Page> {
        let place = |position| layout.columns.iter().position(|own| own == position);
        let keys = self.columns.iter().filter_map(place).map(|at| SortColumn::new(page.column(at)));
        let (keys, rows) = (keys.collect::<Result<Vec<_>>>()?, page.num_rows());
        if let Some(probes) = &self.probes {
            let mut found = Vec::new();
            match is_sorted {
                true => {
                    probes.find(&keys, rows, |_, equal| found.extend(equal.map(|row| row as u32)))
                }
                false => found
                    .extend((0..rows as u32).filter(|row| probes.contains(&keys, *row as usize))),
            }
            return match found.len() {
                0 => Ok(page.slice(0, 0)),
                all if all == rows => Ok(page.clone()),
                _ => Ok(arrow_select::take::take_record_batch(page, &UInt32Array::from(found))?),
            };
        }
        let admits = |end: &End, row: usize| {
            let pairs = keys.iter().zip(&end.values);
            let first = pairs.map(|(key, value)| key.compare(row, value, 0)).find(|o| o.is_ne());
            first.map_or(end.inclusive, |ordering| ordering != end.outside)
        };
        if is_sorted {
            let mut kept = 0..rows;
            for end in &self.ends {
                match end.outside {
                    Ordering::Less => kept.start = count_below(rows, |row| !admits(end, row)),
                    _ => kept.end = count_below(rows, |row| admits(end, row)),
                }
            }
            return Ok(page.slice(kept.start, kept.len()));
        }
        let keep = (0..page.num_rows()).map(|row| self.ends.iter().all(|end| admits(end, row)));
        page::filter(page, keep.collect())
    }
}
