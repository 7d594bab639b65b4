//! Ranges of keys, and the parts, pages and rows that they rule out.
//!
//! Runs are sorted by key, so a read of a range can skip most of what is stored. It does so in
//! three steps, each finer than the last:
//!
//! - [`KeyRange::may_be_in`] skips a part by the bounds that the log has for it.
//! - [`KeyRange::overlaps`] skips pieces of a part by their Parquet statistics.
//! - [`KeyRange::filter`] compares each row that is left.
//!
//! The first two look only at the first column, and keep whatever they are unsure of. So they
//! change what a read costs, and never what it gives.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, BinaryArray, Int32Array, Int64Array, StringArray, UInt32Array, UInt64Array,
};

use super::sort_column::SortColumn;
use super::{Layout, Page, Part, Schema, page};
use crate::error::{Result, err};

/// Values for the first columns of a shard's order, as one end of a
/// [`key_range`](crate::ReadOptions::key_range).
///
/// It is made from an integer, text, bytes, an Arrow array of one value, or a tuple of these. Each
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
/// converted, an array has other than one value, or the key has more values than the shard has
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

/// How many of `len` sorted things are below some bound, by binary search.
pub(crate) fn count_below(len: usize, is_below: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, len);
    while low < high {
        let middle = low.midpoint(high);
        if is_below(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

/// One end of a range, in the types of a shard's columns.
struct End {
    values: Vec<SortColumn>,
    inclusive: bool,
    /// How a row outside the range compares with this end: `Less` for the lower, `Greater` for the
    /// upper.
    outside: Ordering,
}

/// The keys that a read wants: those between two ends, or those [`around`](Self::around) some
/// values.
pub(crate) struct KeyRange {
    ends: Vec<End>,
    /// The positions in the schema of the columns that the ends have values for.
    pub columns: Vec<usize>,
    leading_type: arrow_schema::DataType,
    /// Sorted values of the first column, and how many there are. If given, parts and pages that
    /// can hold none of them are skipped. The other rows of those that are read are not filtered
    /// out.
    probes: Option<(SortColumn, usize)>,
    /// Whether they are, after all.
    only_probes: bool,
}

impl KeyRange {
    /// The range between two bounds, which are converted to the types of their columns. It fails as
    /// [`Key`] says.
    pub fn new(schema: &Schema, lower: &Bound<Key>, upper: &Bound<Key>) -> Result<Self> {
        let (fields, mut columns) = (schema.fields(), schema.sort_order());
        let leading_type = fields[columns[0]].data_type().clone();
        let mut ends = Vec::new();
        for (bound, outside) in [(lower, Ordering::Less), (upper, Ordering::Greater)] {
            let (Bound::Included(key) | Bound::Excluded(key)) = bound else { continue };
            if key.0.len() > columns.len() || key.0.iter().any(|value| value.len() != 1) {
                return Err(err!(
                    InvalidInput,
                    "a key needs one value for each of at most {} columns",
                    columns.len()
                ));
            }
            let convert = |(value, &position): (&ArrayRef, &usize)| {
                let name = fields[position].name();
                let converted = schema.key_value(position, value).map_err(|cause| {
                    err!(InvalidInput, "a key's value does not suit column `{name}`: {cause}")
                });
                SortColumn::new(&converted?)
            };
            let values = key.0.iter().zip(&columns).map(convert).collect::<Result<_>>()?;
            ends.push(End { values, inclusive: matches!(bound, Bound::Included(_)), outside });
        }
        columns.truncate(ends.iter().map(|end| end.values.len()).max().unwrap_or(0));
        Ok(Self { ends, columns, leading_type, probes: None, only_probes: false })
    }

    /// A range that reads only the parts and pages that may hold one of `values` in their first
    /// column. The values are sorted and not null. An upsert of few keys uses it to read little of
    /// a large shard.
    pub fn around(values: &ArrayRef) -> Result<Self> {
        let probes = Some((SortColumn::new(values)?, values.len()));
        let leading_type = values.data_type().clone();
        Ok(Self { ends: Vec::new(), columns: Vec::new(), leading_type, probes, only_probes: false })
    }

    /// Like [`around`](Self::around), but it keeps only the rows whose first column is one of `values`, or
    /// null. The runs must be in the order of their present schema.
    pub fn among(values: &ArrayRef) -> Result<Self> {
        Ok(Self { only_probes: true, ..Self::around(values)? })
    }

    /// Whether any probe is neither `below` nor `above` some bounds. Without probes, everything is
    /// wanted.
    fn is_probed(
        &self,
        below: impl Fn(&SortColumn, usize) -> bool,
        above: impl Fn(&SortColumn, usize) -> bool,
    ) -> bool {
        let Some((probes, len)) = &self.probes else { return true };
        let first = count_below(*len, |at| below(probes, at));
        first < *len && !above(probes, first)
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
        if *mins.data_type() != self.leading_type
            || self.leading_type.is_floating()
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

    /// The updates of a page that are in the range. The layout has all of [`Self::columns`].
    pub fn filter(&self, page: &Page, layout: &Layout) -> Result<Page> {
        if let Some((probes, len)) = self.probes.as_ref().filter(|_| self.only_probes) {
            let (column, mut next) = (SortColumn::new(page.column(layout.order[0]))?, None);
            // The page and the probes are both sorted, so one search and one walk find all matches.
            let is_probed = |row: usize| {
                let order = |at: usize| probes.compare(at, &column, row);
                let at = next.get_or_insert_with(|| count_below(*len, |at| order(at).is_lt()));
                *at = (*at..*len).find(|at| order(*at).is_ge()).unwrap_or(*len);
                !column.is_valid(row) || (*at < *len && order(*at).is_eq())
            };
            return page::filter(page, (0..page.num_rows()).map(is_probed).collect());
        }
        if self.ends.is_empty() {
            return Ok(page.clone());
        }
        let keys = layout.order[..self.columns.len()].iter().map(|&index| page.column(index));
        let keys = keys.map(SortColumn::new).collect::<Result<Vec<_>>>()?;
        let admits = |end: &End, row: usize| {
            let pairs = keys.iter().zip(&end.values);
            let first = pairs.map(|(key, value)| key.compare(row, value, 0)).find(|o| o.is_ne());
            first.map_or(end.inclusive, |ordering| ordering != end.outside)
        };
        let keep = (0..page.num_rows()).map(|row| self.ends.iter().all(|end| admits(end, row)));
        page::filter(page, keep.collect())
    }
}
