//! Turns one column of cells into an array of a given type, or says which cell does not fit.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::types::{
    Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type,
    Int64Type, UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{Array, ArrayRef, ArrowPrimitiveType, BooleanArray, PrimitiveArray, StringArray};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::{DataType, Field, TimeUnit};

use super::number::{self, Number};
use super::outcome::{Conversion, Nulls, Refusal, unfit};
use super::table::{Cell, CellKind, Cells, boolean};
use super::{fast, strings};
use crate::batch::is_json;
use crate::ingest::values::builder::UTC;
use crate::ingest::values::moment::{self, DAY_SECONDS, Moment};
use crate::ingest::values::style::{DecimalSeparator, Miss, Style};

/// How to read the cells of a column.
#[derive(Clone, Copy)]
pub struct Reading {
    pub style: Style,
    /// The user gave the type, so `007` is a number and a float may be rounded.
    pub given: bool,
}

impl Reading {
    pub(super) fn number(self, text: &str, kind: CellKind) -> Result<Number, Miss> {
        match kind {
            CellKind::JsonScalar => {
                number::read_as(text, DecimalSeparator::Point, true).ok_or(Miss::Unfit)
            }
            _ => number::read(text, self.style, self.given),
        }
    }

    fn moment(self, text: &str) -> Result<Moment, Miss> {
        let compact = self.given.then(|| moment::read_compact(text)).flatten();
        compact.map_or_else(|| moment::read(text, self.style), Ok)
    }

    fn float(self, text: &str, kind: CellKind) -> Result<f64, Miss> {
        let float = match self.number(text, kind) {
            Ok(number) if self.given => number.nearest_float(),
            Ok(number) => number.float(),
            // Too many digits for a decimal, which the user has agreed to lose.
            Err(Miss::Unfit) if self.given && text.len() > number::MAX_DIGITS as usize => {
                text.parse().ok().filter(|float: &f64| float.is_finite())
            }
            Err(Miss::Unfit) => number::not_finite(text),
            Err(ambiguous) => return Err(ambiguous),
        };
        float.ok_or(Miss::Unfit)
    }

    fn boolean(self, text: &str) -> Option<bool> {
        let among =
            |words: [&str; 5]| self.given && words.iter().any(|w| w.eq_ignore_ascii_case(text));
        (boolean(text).or_else(|| among(["1", "t", "y", "yes", "on"]).then_some(true)))
            .or_else(|| among(["0", "f", "n", "no", "off"]).then_some(false))
    }
}

/// Reads `cells` as `field`. Sets `respelled` unless the array prints as they were written.
pub fn convert(
    cells: &impl Cells,
    field: &Field,
    reading: Reading,
    respelled: &mut bool,
) -> Result<ArrayRef, Refusal> {
    let mut column = Converter { cells, reading, unusual: (!*respelled).then(Vec::new) };
    let array = match field.data_type() {
        DataType::Utf8 if is_json(field) => return strings::json(cells),
        DataType::Utf8 => return strings::text(cells),
        DataType::Int8 => column.integers::<Int8Type>(),
        DataType::Int16 => column.integers::<Int16Type>(),
        DataType::Int32 => column.integers::<Int32Type>(),
        DataType::Int64 => column.integers::<Int64Type>(),
        DataType::UInt8 => column.integers::<UInt8Type>(),
        DataType::UInt16 => column.integers::<UInt16Type>(),
        DataType::UInt32 => column.integers::<UInt32Type>(),
        DataType::UInt64 => column.integers::<UInt64Type>(),
        DataType::Decimal128(precision, scale) => column.decimals(*precision, *scale),
        DataType::Float64 => column.doubles(),
        DataType::Float32 => column.floats(),
        DataType::Boolean => column.booleans(),
        DataType::Date32 => column.dates(),
        DataType::Timestamp(unit, zone) => column.timestamps(*unit, zone.as_ref()),
        other => column.by_cast(other),
    }?;
    if let Some(unusual) = column.unusual.filter(|unusual| !unusual.is_empty()) {
        *respelled = !prints_as_written(&array, cells, &unusual);
    }
    Ok(array)
}

fn prints_as_written(array: &ArrayRef, cells: &impl Cells, rows: &[usize]) -> bool {
    let Ok(formatter) = ArrayFormatter::try_new(array, &FormatOptions::new()) else { return false };
    let mut printed = String::new();
    rows.iter().all(|&row| {
        printed.clear();
        array.is_valid(row)
            && formatter.value(row).write(&mut printed).is_ok()
            && printed == cells.cell(row).text
    })
}

struct Converter<'a, C> {
    cells: &'a C,
    reading: Reading,
    /// The rows that the fast path declined, if their spelling is still of interest.
    unusual: Option<Vec<usize>>,
}

impl<C: Cells> Converter<'_, C> {
    // Apart from its callers, so that the loop has the registers to itself.
    #[inline(never)]
    fn values<T: Default + Clone>(
        &mut self,
        usual: impl Fn(&[u8], Range<usize>) -> Option<T>,
        general: impl Fn(&str, CellKind) -> Result<T, Miss>,
    ) -> Result<(Vec<T>, Option<NullBuffer>), Refusal> {
        let (cells, data) = (self.cells, self.cells.data());
        let mut values = vec![T::default(); cells.len()];
        let mut nulls = Nulls::new(cells.len());
        for (row, (slot, span)) in values.iter_mut().zip(cells.verbatim()).enumerate() {
            if let Some(span) = span
                && let Some(value) = usual(data, span)
            {
                *slot = value;
                continue;
            }
            let cell = self.unusual_cell(row);
            match cell.value() {
                Some(text) => {
                    *slot = general(text, cell.kind).map_err(|miss| Refusal { row, miss })?
                }
                None => nulls.set(row),
            }
        }
        Ok((values, nulls.finish()))
    }

    #[cold]
    fn unusual_cell(&mut self, row: usize) -> Cell<'_> {
        let cell = self.cells.cell(row);
        if let Some(unusual) = self.unusual.as_mut().filter(|_| cell.kind != CellKind::Absent) {
            unusual.push(row);
        }
        cell
    }

    fn primitive<T: ArrowPrimitiveType>(
        &mut self,
        usual: impl Fn(&[u8], Range<usize>) -> Option<T::Native>,
        general: impl Fn(&str, CellKind) -> Result<T::Native, Miss>,
    ) -> Result<PrimitiveArray<T>, Refusal> {
        self.values(usual, general).map(|(values, nulls)| PrimitiveArray::new(values.into(), nulls))
    }

    fn integers<T: ArrowPrimitiveType<Native: TryFrom<i64> + TryFrom<i128>>>(
        &mut self,
    ) -> Conversion {
        let reading = self.reading;
        Ok(Arc::new(self.primitive::<T>(
            |data, span| fast::fixed(data, span, 0)?.try_into().ok(),
            |text, kind| {
                let value = reading.number(text, kind)?.scaled(0);
                value.and_then(|value| value.try_into().ok()).ok_or(Miss::Unfit)
            },
        )?))
    }

    fn decimals(&mut self, precision: u8, scale: i8) -> Conversion {
        let reading = self.reading;
        let limit = 10_u128.saturating_pow(precision.into());
        let fits = move |value: &i128| value.unsigned_abs() < limit;
        let points = match reading.style.decimal {
            Some(decimal) => decimal == DecimalSeparator::Point,
            None => !reading.style.commas_likely || scale != 3,
        };
        let usual_scale = usize::try_from(scale).ok().filter(|_| points);
        let array = self.primitive::<Decimal128Type>(
            |data, span| fast::fixed(data, span, usual_scale?).map(i128::from).filter(fits),
            |text, kind| reading.number(text, kind)?.scaled(scale).filter(fits).ok_or(Miss::Unfit),
        )?;
        Ok(Arc::new(array.with_data_type(DataType::Decimal128(precision, scale))))
    }

    fn doubles(&mut self) -> Conversion {
        let reading = self.reading;
        Ok(Arc::new(
            self.primitive::<Float64Type>(|_, _| None, |text, kind| reading.float(text, kind))?,
        ))
    }

    fn floats(&mut self) -> Conversion {
        let reading = self.reading;
        let general = |text: &str, kind| {
            let double = reading.float(text, kind)?;
            let float = double as f32;
            let exact =
                || reading.number(text, kind).is_ok_and(|n| n.is_printed_as(&format!("{float:e}")));
            let fits = !double.is_finite() || float.is_finite() && (reading.given || exact());
            fits.then_some(float).ok_or(Miss::Unfit)
        };
        Ok(Arc::new(self.primitive::<Float32Type>(|_, _| None, general)?))
    }

    fn booleans(&mut self) -> Conversion {
        let reading = self.reading;
        let usual = |data: &[u8], span: Range<usize>| match &data[span] {
            b"true" => Some(true),
            b"false" => Some(false),
            _ => None,
        };
        let (values, nulls) =
            self.values(usual, |text, _| reading.boolean(text).ok_or(Miss::Unfit))?;
        Ok(Arc::new(BooleanArray::new(BooleanBuffer::from(values), nulls)))
    }

    fn dates(&mut self) -> Conversion {
        let reading = self.reading;
        let general = |text: &str, _| {
            let Moment { seconds, nanos, zoned, .. } = reading.moment(text)?;
            let midnight = seconds % DAY_SECONDS == 0 && nanos == 0 && !zoned;
            midnight.then_some((seconds / DAY_SECONDS) as i32).ok_or(Miss::Unfit)
        };
        Ok(Arc::new(self.primitive::<Date32Type>(|data, span| fast::date(&data[span]), general)?))
    }

    fn timestamps(&mut self, unit: TimeUnit, zone: Option<&Arc<str>>) -> Conversion {
        let (reading, zoned, per_second) = (self.reading, zone.is_some(), moment::per_second(unit));
        let assume_utc = reading.given && zone.is_some_and(|zone| **zone == *UTC);
        let counts = self.primitive::<Int64Type>(
            |data, span| fast::timestamp(&data[span], zoned)?.checked_mul(per_second),
            |text, _| {
                let moment = reading.moment(text)?;
                moment
                    .in_unit(unit)
                    .filter(|_| moment.zoned == zoned || assume_utc)
                    .ok_or(Miss::Unfit)
            },
        )?;
        let data =
            counts.into_data().into_builder().data_type(DataType::Timestamp(unit, zone.cloned()));
        data.build().map(arrow_array::make_array).map_err(|_| unfit(0))
    }

    /// The types that are never guessed, in whatever spellings Arrow reads.
    fn by_cast(&mut self, data_type: &DataType) -> Conversion {
        let keep_text = matches!(
            data_type,
            DataType::Binary | DataType::LargeBinary | DataType::LargeUtf8 | DataType::Utf8View
        );
        let texts: StringArray = (0..self.cells.len())
            .map(|row| match self.unusual_cell(row) {
                cell if keep_text && cell.kind != CellKind::Absent => Some(cell.text.into_owned()),
                cell => cell.value().map(str::to_owned),
            })
            .collect();
        let nulls = || arrow_array::new_null_array(data_type, texts.len());
        let array = arrow_cast::cast(&texts, data_type).unwrap_or_else(|_| nulls());
        let valid = array.logical_nulls();
        let lost =
            |row: &usize| texts.is_valid(*row) && valid.as_ref().is_some_and(|v| v.is_null(*row));
        (0..texts.len()).find(lost).map_or(Ok(array), |row| Err(unfit(row)))
    }
}
