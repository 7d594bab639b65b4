//! From JSON values to one typed column.

use std::borrow::Cow;
use std::sync::Arc;

use arrow_array::builder::{
    BooleanBuilder, Date32Builder, Decimal128Builder, Float64Builder, Int64Builder, StringBuilder,
    Time64MicrosecondBuilder, TimestampMicrosecondBuilder,
};
use arrow_array::{Array, ArrayRef};
use arrow_schema::{DataType, Field, TimeUnit};
use chrono::NaiveDate;

use super::json::{Json, number_length};

const EXTENSION: &str = "ARROW:extension:name";
const JSON: &str = "arrow.json";
const UTC: &str = "+00:00";
const MICROS: i64 = 1_000_000;
const DAY_MICROS: i64 = 86_400 * MICROS;
const BIG_DIGITS: u8 = 38;

/// The types of column that JSON Schema leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Boolean,
    Integer,
    BigInteger,
    Number,
    Date,
    Time,
    Timestamp,
    Instant,
    Text,
    Json,
}

impl Kind {
    pub const ALL: [Self; 10] = {
        use Kind::*;
        [Boolean, Integer, BigInteger, Number, Date, Time, Timestamp, Instant, Text, Json]
    };

    /// The kind of a stored column, if records can go into it.
    pub fn of(field: &Field) -> Option<Self> {
        if field.extension_type_name() == Some(JSON) {
            return Some(Self::Json);
        }
        Self::ALL.into_iter().find(|kind| kind.data_type() == *field.data_type())
    }

    fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::BigInteger => DataType::Decimal128(BIG_DIGITS, 0),
            Self::Number => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Instant => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
            Self::Text | Self::Json => DataType::Utf8,
        }
    }

    pub fn field(self, name: &str) -> Field {
        let field = Field::new(name, self.data_type(), true);
        match self {
            Self::Json => field.with_metadata([(EXTENSION.to_owned(), JSON.to_owned())]),
            _ => field,
        }
    }

    /// What a column of this kind holds for `value`, and how true that is to it.
    #[inline]
    pub fn read(self, value: Json<'_>) -> (Cell<'_>, Fit) {
        let sound = if value.odd { Fit::Approximate } else { Fit::Exact };
        let string = match self {
            _ if value.is_null() => return (Cell::Null, Fit::Exact),
            Self::Json => return (Cell::Text(value.tidy()), sound),
            _ => value.string(),
        };
        if self == Self::Text {
            return match string {
                Some(string) => (Cell::Text(string), sound),
                None => (Cell::Text(value.tidy()), sound.max(Fit::Converted)),
            };
        }
        let text = string.as_deref().unwrap_or(value.text);
        let bare = if string.is_some() { Fit::Converted } else { Fit::Exact };
        let read = match self {
            Self::Boolean => text.parse().ok().map(|truth: bool| (Cell::Whole(truth.into()), bare)),
            Self::Integer => whole(text).map(|number| (Cell::Whole(number), bare)),
            Self::BigInteger => whole::<i128>(text)
                .filter(|number| number.unsigned_abs() < 10_u128.pow(BIG_DIGITS.into()))
                .map(|number| (Cell::Big(number), Fit::Exact)),
            Self::Number => float(text).map(|(number, fit)| (Cell::Float(number), fit.max(bare))),
            _ => self.moment(text.as_bytes()).map(|(moment, fit)| (Cell::Whole(moment), fit)),
        };
        read.unwrap_or((Cell::Null, Fit::Unfit))
    }

    /// ISO 8601, in days for a date and otherwise in microseconds.
    fn moment(self, text: &[u8]) -> Option<(i64, Fit)> {
        if self == Self::Time {
            return time_of_day(text).filter(|(.., rest)| rest.is_empty()).map(|t| (t.0, t.1));
        }
        let (&[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1], rest) = text.split_first_chunk()?
        else {
            return None;
        };
        let year = pair(y0, y1)? * 100 + pair(y2, y3)?;
        let date = NaiveDate::from_ymd_opt(year.into(), pair(m0, m1)?.into(), pair(d0, d1)?.into());
        let days = i64::from(date?.to_epoch_days());
        let (micros, fit, zone) = match rest {
            [] if self == Self::Date => return Some((days, Fit::Exact)),
            [] => return Some((days * DAY_MICROS, Fit::Converted)),
            [b'T' | b't' | b' ', time @ ..] => time_of_day(time)?,
            _ => return None,
        };
        let micros = micros - offset(zone.strip_prefix(b" ").unwrap_or(zone))?;
        Some(match self {
            Self::Date => (days, if micros == 0 { Fit::Converted } else { Fit::Approximate }),
            _ if zone.is_empty() == (self == Self::Timestamp) => (days * DAY_MICROS + micros, fit),
            _ => (days * DAY_MICROS + micros, fit.max(Fit::Converted)),
        })
    }
}

/// How true a cell is to the value that it was made of, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fit {
    Exact,
    /// The value had another type, and the cell means the same.
    Converted,
    /// Different values may give the same cell.
    Approximate,
    /// The cell is null.
    Unfit,
}

#[derive(Clone, Debug)]
pub enum Cell<'a> {
    Null,
    Whole(i64),
    Big(i128),
    Float(f64),
    Text(Cow<'a, str>),
}

/// An integer, which JSON Schema allows to be written as `7.0`.
fn whole<N: std::str::FromStr>(text: &str) -> Option<N> {
    (number_length(text.as_bytes()) == Some(text.len())).then_some(())?;
    text.parse().ok().or_else(|| {
        let (digits, fraction) = text.split_once('.')?;
        fraction.bytes().all(|digit| digit == b'0').then(|| digits.parse().ok())?
    })
}

/// The nearest float, which is exact if it prints as the same digits.
fn float(text: &str) -> Option<(f64, Fit)> {
    fn digits(text: &str) -> String {
        let mantissa = text.chars().take_while(|c| !matches!(c, 'e' | 'E'));
        mantissa.filter(char::is_ascii_digit).collect::<String>().trim_matches('0').to_owned()
    }
    let number: f64 = text.parse().ok()?;
    if !number.is_finite() {
        let spelled = matches!(text, "NaN" | "Infinity" | "-Infinity");
        return spelled.then_some((number, Fit::Converted));
    }
    let exact = (text.len() <= 15 && number.is_normal())
        || serde_json::Number::from_f64(number)
            .map(|shortest| shortest.to_string())
            .is_some_and(|shortest| shortest == text || digits(&shortest) == digits(text));
    Some((number, if exact { Fit::Exact } else { Fit::Approximate }))
}

fn pair(tens: u8, ones: u8) -> Option<u16> {
    (tens.is_ascii_digit() && ones.is_ascii_digit())
        .then(|| u16::from(tens - b'0') * 10 + u16::from(ones - b'0'))
}

fn minutes(hours: u16, minutes: u16) -> Option<i64> {
    (hours < 24 && minutes < 60).then(|| i64::from(hours * 60 + minutes) * 60 * MICROS)
}

/// Microseconds since midnight, and what follows them.
fn time_of_day(text: &[u8]) -> Option<(i64, Fit, &[u8])> {
    let (&[h0, h1, b':', m0, m1], mut rest) = text.split_first_chunk()? else { return None };
    let (mut micros, mut fit) = (minutes(pair(h0, h1)?, pair(m0, m1)?)?, Fit::Exact);
    if let [b':', s0, s1, after @ ..] = rest {
        micros += i64::from(pair(*s0, *s1).filter(|seconds| *seconds < 60)?) * MICROS;
        rest = after;
        if let [b'.', b'0'..=b'9', ..] = rest {
            let mut unit = MICROS;
            rest = &rest[1..];
            while let [digit @ b'0'..=b'9', after @ ..] = rest {
                unit /= 10;
                micros += unit * i64::from(digit - b'0');
                if unit == 0 && *digit != b'0' {
                    fit = Fit::Approximate;
                }
                rest = after;
            }
        }
    }
    Some((micros, fit, rest))
}

/// Microseconds east of Greenwich.
fn offset(zone: &[u8]) -> Option<i64> {
    let (sign, east) = match *zone {
        [] | [b'Z' | b'z'] | [b'U', b'T', b'C'] => return Some(0),
        [sign, h0, h1] => (sign, minutes(pair(h0, h1)?, 0)?),
        [sign, h0, h1, m0, m1] | [sign, h0, h1, b':', m0, m1] => {
            (sign, minutes(pair(h0, h1)?, pair(m0, m1)?)?)
        }
        _ => return None,
    };
    matches!(sign, b'+' | b'-').then_some(if sign == b'-' { -east } else { east })
}

/// A column that is being filled with the cells of its [`Kind`].
pub enum Column {
    Boolean(BooleanBuilder),
    Integer(Int64Builder),
    BigInteger(Decimal128Builder),
    Number(Float64Builder),
    Date(Date32Builder),
    Time(Time64MicrosecondBuilder),
    Timestamp(TimestampMicrosecondBuilder),
    Text(StringBuilder),
}

impl Column {
    /// Reserves nothing, since there may be hundreds of streams with a few rows each.
    pub fn new(kind: Kind) -> Self {
        match kind {
            Kind::Boolean => Self::Boolean(BooleanBuilder::with_capacity(0)),
            Kind::Integer => Self::Integer(Int64Builder::with_capacity(0)),
            Kind::BigInteger => Self::BigInteger(
                Decimal128Builder::with_capacity(0).with_data_type(kind.data_type()),
            ),
            Kind::Number => Self::Number(Float64Builder::with_capacity(0)),
            Kind::Date => Self::Date(Date32Builder::with_capacity(0)),
            Kind::Time => Self::Time(Time64MicrosecondBuilder::with_capacity(0)),
            Kind::Timestamp | Kind::Instant => Self::Timestamp(
                TimestampMicrosecondBuilder::with_capacity(0).with_data_type(kind.data_type()),
            ),
            Kind::Text | Kind::Json => Self::Text(StringBuilder::with_capacity(0, 0)),
        }
    }

    #[inline]
    pub fn push(&mut self, cell: &Cell<'_>) {
        match (self, cell) {
            (Self::Boolean(column), Cell::Whole(value)) => column.append_value(*value != 0),
            (Self::Integer(column), Cell::Whole(value)) => column.append_value(*value),
            (Self::BigInteger(column), Cell::Big(value)) => column.append_value(*value),
            (Self::Number(column), Cell::Float(value)) => column.append_value(*value),
            (Self::Date(column), Cell::Whole(days)) => column.append_value(*days as i32),
            (Self::Time(column), Cell::Whole(value)) => column.append_value(*value),
            (Self::Timestamp(column), Cell::Whole(value)) => column.append_value(*value),
            (Self::Text(column), Cell::Text(value)) => column.append_value(value),
            (Self::Boolean(column), _) => column.append_null(),
            (Self::Integer(column), _) => column.append_null(),
            (Self::BigInteger(column), _) => column.append_null(),
            (Self::Number(column), _) => column.append_null(),
            (Self::Date(column), _) => column.append_null(),
            (Self::Time(column), _) => column.append_null(),
            (Self::Timestamp(column), _) => column.append_null(),
            (Self::Text(column), _) => column.append_null(),
        }
    }

    /// The array takes no more memory than its contents, which is what the budget counts.
    pub fn finish(self) -> ArrayRef {
        fn shrunk(mut array: impl Array + 'static) -> ArrayRef {
            array.shrink_to_fit();
            Arc::new(array)
        }
        match self {
            Self::Boolean(mut column) => shrunk(column.finish()),
            Self::Integer(mut column) => shrunk(column.finish()),
            Self::BigInteger(mut column) => shrunk(column.finish()),
            Self::Number(mut column) => shrunk(column.finish()),
            Self::Date(mut column) => shrunk(column.finish()),
            Self::Time(mut column) => shrunk(column.finish()),
            Self::Timestamp(mut column) => shrunk(column.finish()),
            Self::Text(mut column) => shrunk(column.finish()),
        }
    }
}
