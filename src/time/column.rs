//! Times as an Arrow column, and the bounds of many times.
//!
//! The `_time` column is an integer array, or for a `Product` a struct of one such array for each
//! coordinate. [`TimeColumn`] reads it in place. Most pages lie wholly on one side of a frontier,
//! and their [`Span`] shows that without a look at each row.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal256Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef, Decimal256Array, Int64Array, StructArray, UInt64Array};
use arrow_buffer::i256;
use arrow_schema::DataType;
use differential_dataflow::lattice::Lattice;
use serde::{Deserialize, Serialize};
use timely::PartialOrder;

use super::erased::Coordinate;
use super::{Frontier, ShardTime, Time, TimeType};
use crate::error::Result;

/// Bounds on the times of some updates: their meet and their join.
///
/// With partially ordered times, no update need have either bound as its time. So a `true` from the
/// tests below is certain, while a `false` only means that the rows must be looked at.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub least: Time,
    pub greatest: Time,
}

impl Span {
    /// The bounds of all of `spans`, if there are any.
    pub fn around<'a>(spans: impl IntoIterator<Item = &'a Span>) -> Option<Span> {
        let mut all = None;
        spans.into_iter().for_each(|span| Span::include(&mut all, span));
        all
    }

    /// Grows `span` to cover `other`.
    pub fn include(span: &mut Option<Span>, other: &Span) {
        match span {
            None => *span = Some(other.clone()),
            Some(span) => {
                span.least.meet_assign(&other.least);
                span.greatest.join_assign(&other.greatest);
            }
        }
    }

    /// Whether every time is certainly at or beyond `frontier`.
    pub fn all_beyond(&self, frontier: &Frontier) -> bool {
        frontier.less_equal(&self.least)
    }

    /// Whether no time is at or beyond `frontier`.
    pub fn none_beyond(&self, frontier: &Frontier) -> bool {
        !frontier.less_equal(&self.greatest)
    }

    /// Whether every time within `other` is within this span too.
    pub fn covers(&self, other: &Span) -> bool {
        self.least.less_equal(&other.least) && other.greatest.less_equal(&self.greatest)
    }
}

/// One coordinate of every time in a column.
enum Axis<'a> {
    Unsigned(&'a [u64]),
    Signed(&'a [i64]),
    Wide(&'a [i256]),
}

impl<'a> Axis<'a> {
    fn new(array: &'a ArrayRef) -> Self {
        match array.data_type() {
            DataType::UInt64 => Self::Unsigned(array.as_primitive::<UInt64Type>().values()),
            DataType::Int64 => Self::Signed(array.as_primitive::<Int64Type>().values()),
            _ => Self::Wide(array.as_primitive::<Decimal256Type>().values()),
        }
    }

    fn get(&self, row: usize) -> Coordinate {
        match self {
            Self::Unsigned(values) => i256::from_i128(values[row].into()),
            Self::Signed(values) => i256::from_i128(values[row].into()),
            Self::Wide(values) => values[row],
        }
    }

    fn extremes(&self) -> Option<(Coordinate, Coordinate)> {
        fn of<N: Copy + Ord>(values: &[N], widen: fn(N) -> i256) -> Option<(i256, i256)> {
            let first = *values.first()?;
            let (min, max) = values.iter().fold((first, first), |(a, b), v| (a.min(*v), b.max(*v)));
            Some((widen(min), widen(max)))
        }
        match self {
            Self::Unsigned(values) => of(values, |value| i256::from_i128(value.into())),
            Self::Signed(values) => of(values, |value| i256::from_i128(value.into())),
            Self::Wide(values) => of(values, |value| value),
        }
    }
}

/// A view of a `_time` column.
pub(crate) struct TimeColumn<'a> {
    axes: Vec<Axis<'a>>,
    len: usize,
}

impl<'a> TimeColumn<'a> {
    /// Views an array of some [`TimeType::data_type`].
    pub fn new(array: &'a ArrayRef) -> Self {
        let axes = match array.as_struct_opt() {
            Some(product) => product.columns().iter().map(Axis::new).collect(),
            None => vec![Axis::new(array)],
        };
        Self { axes, len: array.len() }
    }

    pub fn get<T: ShardTime>(&self, row: usize) -> T {
        T::from_coordinates(&mut self.axes.iter().map(|axis| axis.get(row)))
    }

    /// The bounds of the times, if there are any.
    pub fn span(&self) -> Option<Span> {
        let extremes = self.axes.iter().map(Axis::extremes).collect::<Option<Vec<_>>>()?;
        let (least, greatest) = extremes.into_iter().unzip();
        Some(Span { least: Time(least), greatest: Time(greatest) })
    }

    /// Applies `logic` to every time, once for each stretch of equal ones.
    pub fn map<R: Clone>(&self, mut logic: impl FnMut(&Time) -> R) -> Vec<R> {
        let mut results: Vec<R> = Vec::with_capacity(self.len);
        for row in 0..self.len {
            let repeats = |_: &&R| self.axes.iter().all(|axis| axis.get(row) == axis.get(row - 1));
            let result = results.last().filter(repeats).cloned();
            results.push(result.unwrap_or_else(|| logic(&self.get(row))));
        }
        results
    }
}

impl TimeType {
    /// A column of `len` copies of `time`.
    pub(crate) fn constant(&self, time: &Time, len: usize) -> ArrayRef {
        self.build(len, |_, axis| time.0[axis])
    }

    /// A column of a caller's times. It fails as [`erase`](Self::erase) does.
    pub(crate) fn column<T: ShardTime>(&self, times: &[T]) -> Result<ArrayRef> {
        if let Some(first) = times.first().filter(|first| times.iter().all(|t| t == *first)) {
            return Ok(self.constant(&self.erase(first)?, times.len()));
        }
        let mut flat = Vec::with_capacity(times.len() * self.0.len());
        let checked = T::time_type().is_some();
        for time in times {
            if checked {
                time.coordinates(&mut |coordinate| flat.push(coordinate));
            } else {
                flat.extend(self.erase(time)?.0);
            }
        }
        Ok(self.build(times.len(), |row, axis| flat[row * self.0.len() + axis]))
    }

    /// A column of `len` times, where `at(row, axis)` gives each coordinate.
    fn build(&self, len: usize, at: impl Fn(usize, usize) -> Coordinate) -> ArrayRef {
        let axis = |axis: usize| -> ArrayRef {
            let values = (0..len).map(|row| at(row, axis));
            match self.0[axis].data_type() {
                DataType::UInt64 => {
                    Arc::new(UInt64Array::from_iter_values(values.map(|c| c.as_i128() as u64)))
                }
                DataType::Int64 => {
                    Arc::new(Int64Array::from_iter_values(values.map(|c| c.as_i128() as i64)))
                }
                wide => Arc::new(Decimal256Array::from_iter_values(values).with_data_type(wide)),
            }
        };
        match self.data_type() {
            DataType::Struct(fields) => {
                Arc::new(StructArray::new(fields, (0..self.0.len()).map(axis).collect(), None))
            }
            _ => axis(0),
        }
    }
}
