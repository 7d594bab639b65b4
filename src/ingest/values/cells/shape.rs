//! The narrowest type that holds some values unchanged. Guessing a column's type and widening it
//! are the same join, over cells and over the type that the column already has.

use arrow_schema::{DataType, Field, TimeUnit};

use super::convert::Reading;
use super::number::{self, FLOAT_DIGITS, MAX_DIGITS, Number};
use super::table::{Cell, CellKind, Cells, boolean};
use crate::batch::json_field;
use crate::ingest::values::builder::UTC;
use crate::ingest::values::moment;
use crate::ingest::values::style::{Miss, Style};

/// Decimals of up to this many digits are stored in 64 bits.
const SHORT_DIGITS: u32 = 18;
const INT64_DIGITS: u32 = 19;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Shape {
    /// Only nulls.
    #[default]
    Empty,
    Boolean,
    Numbers(Numbers),
    Moments(Moments),
    /// Scalars of JSON that have no type in common.
    Mixed,
    Json,
    Text,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Numbers {
    /// The most digits before the point.
    whole: u32,
    /// The fewest and most digits after it.
    scales: (u32, u32),
    all_fit_int64: bool,
    all_fit_float: bool,
    /// One was written as only floats are.
    any_float: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Moments {
    zoned: bool,
    any_time: bool,
    any_nanos: bool,
    all_fit_nanos: bool,
}

impl Shape {
    const FLOAT: Self = Self::Numbers(Numbers {
        whole: MAX_DIGITS + 1,
        scales: (0, 0),
        all_fit_int64: false,
        all_fit_float: true,
        any_float: true,
    });

    /// The shape of everything that a column of this type may hold.
    pub fn of_type(data_type: &DataType) -> Self {
        let fixed = |whole: u32, scale: u32, all_fit_int64| {
            let all_fit_float = whole + scale <= FLOAT_DIGITS;
            let scales = (scale, scale);
            Self::Numbers(Numbers { whole, scales, all_fit_int64, all_fit_float, any_float: false })
        };
        let moments = |zoned, any_time, nanos| {
            Self::Moments(Moments { zoned, any_time, any_nanos: nanos, all_fit_nanos: nanos })
        };
        match data_type {
            DataType::Null => Self::Empty,
            DataType::Boolean => Self::Boolean,
            DataType::Int64 => fixed(INT64_DIGITS, 0, true),
            DataType::UInt64 => fixed(INT64_DIGITS + 1, 0, false),
            narrow if narrow.is_integer() => fixed(10, 0, true),
            float if float.is_floating() => Self::FLOAT,
            DataType::Decimal128(precision, scale @ 0..) => {
                let scale = scale.unsigned_abs();
                fixed(precision.saturating_sub(scale).into(), scale.into(), false)
            }
            DataType::Date32 => moments(false, false, false),
            DataType::Timestamp(unit, zone) => {
                moments(zone.is_some(), true, *unit == TimeUnit::Nanosecond)
            }
            _ => Self::Text,
        }
    }

    /// Widens the shape to hold `cells`.
    #[must_use]
    pub fn with(mut self, cells: &impl Cells, style: Style) -> Self {
        for row in 0..cells.len() {
            if matches!(self, Self::Text | Self::Json) {
                break;
            }
            let cell = cells.cell(row);
            self = match self.join(Self::of_cell(&cell, style)) {
                // A later value may be nested, and then the column is JSON.
                Self::Text if cell.kind != CellKind::Written => Self::Mixed,
                _ if cell.kind == CellKind::JsonNested => Self::Json,
                joined => joined,
            };
        }
        self
    }

    fn of_cell(cell: &Cell<'_>, style: Style) -> Self {
        let Some(text) = cell.value() else { return Self::Empty };
        match cell.kind {
            CellKind::JsonNested => return Self::Empty,
            // Its writer chose a string. JSON has no other way to write a date, though.
            CellKind::JsonString if moment::read(text, style).is_err() => return Self::Text,
            CellKind::JsonString => return Self::of_moment(text, style),
            _ => {}
        }
        match (Reading { style, given: false }).number(text, cell.kind) {
            Ok(number) => Self::of_number(number),
            // The column is of numbers either way, and reading it will ask which.
            Err(Miss::Ambiguous(_)) => Self::of_type(&DataType::Int8),
            Err(Miss::Unfit) if boolean(text).is_some() => Self::Boolean,
            Err(Miss::Unfit) if number::not_finite(text).is_some() => Self::FLOAT,
            Err(Miss::Unfit) => Self::of_moment(text, style),
        }
    }

    fn of_number(number: Number) -> Self {
        let integer = number.scale() == 0 && !number.scientific;
        Self::Numbers(Numbers {
            whole: number.whole(),
            scales: (number.scale(), number.scale()),
            all_fit_int64: integer && number.scaled(0).is_some_and(|n| i64::try_from(n).is_ok()),
            all_fit_float: number.float().is_some(),
            any_float: number.scientific,
        })
    }

    fn of_moment(text: &str, style: Style) -> Self {
        match moment::read(text, style) {
            Ok(moment) => Self::Moments(Moments {
                zoned: moment.zoned,
                any_time: moment.has_time,
                any_nanos: moment.nanos % 1000 != 0,
                all_fit_nanos: moment.in_unit(TimeUnit::Nanosecond).is_some(),
            }),
            Err(Miss::Ambiguous(_)) => Self::of_type(&DataType::Date32),
            Err(Miss::Unfit) => Self::Text,
        }
    }

    #[must_use]
    pub fn join(self, other: Self) -> Self {
        match (self, other) {
            (Self::Empty, shape) | (shape, Self::Empty) => shape,
            (Self::Boolean, Self::Boolean) => Self::Boolean,
            (Self::Numbers(a), Self::Numbers(b)) => Self::Numbers(Numbers {
                whole: a.whole.max(b.whole),
                scales: (a.scales.0.min(b.scales.0), a.scales.1.max(b.scales.1)),
                all_fit_int64: a.all_fit_int64 && b.all_fit_int64,
                all_fit_float: a.all_fit_float && b.all_fit_float,
                any_float: a.any_float || b.any_float,
            }),
            (Self::Moments(a), Self::Moments(b)) if a.zoned == b.zoned => Self::Moments(Moments {
                zoned: a.zoned,
                any_time: a.any_time || b.any_time,
                any_nanos: a.any_nanos || b.any_nanos,
                all_fit_nanos: a.all_fit_nanos && b.all_fit_nanos,
            }),
            _ => Self::Text,
        }
    }

    /// A nullable column of this shape.
    pub fn field(self, name: &str) -> Field {
        let data_type = match self {
            Self::Json => return json_field(name),
            Self::Empty | Self::Mixed | Self::Text => DataType::Utf8,
            Self::Boolean => DataType::Boolean,
            Self::Numbers(numbers) => numbers.data_type(),
            Self::Moments(Moments { any_time: false, .. }) => DataType::Date32,
            Self::Moments(Moments { any_nanos: true, all_fit_nanos: false, .. }) => DataType::Utf8,
            Self::Moments(Moments { zoned, any_nanos, .. }) => {
                let unit = if any_nanos { TimeUnit::Nanosecond } else { TimeUnit::Microsecond };
                DataType::Timestamp(unit, zoned.then(|| UTC.into()))
            }
        };
        Field::new(name, data_type, true)
    }
}

impl Numbers {
    fn data_type(self) -> DataType {
        let (fewest, scale) = self.scales;
        let digits = self.whole + scale;
        // Long fractions of uneven length are printed floats, and the next may be longer still.
        let printed_floats = self.any_float || (scale > 9 && fewest < scale);
        if self.all_fit_int64 {
            DataType::Int64
        } else if self.all_fit_float && printed_floats {
            DataType::Float64
        } else if digits <= SHORT_DIGITS {
            DataType::Decimal128(SHORT_DIGITS as u8, scale as i8)
        } else if digits <= MAX_DIGITS {
            // Not all 38 digits at once: then a longer fraction could only widen it to text.
            let precision = (self.whole.max(INT64_DIGITS) + scale).min(MAX_DIGITS);
            DataType::Decimal128(precision as u8, scale as i8)
        } else {
            DataType::Utf8
        }
    }
}
