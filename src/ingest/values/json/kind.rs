//! From a JSON value to a cell of the type that its schema declares.
//!
//! No value is refused. Each comes with its [`Fidelity`], so that the caller can keep the original of one
//! that its cell does not say exactly.

use arrow_buffer::i256;
use arrow_schema::{DataType, Field, TimeUnit};

use super::scan::{Json, number_length};
use crate::batch::{is_json, json_field};
use crate::ingest::values::builder::{Scalar, timestamp_type};
use crate::ingest::values::moment::{self, DAY_SECONDS, Iso};

const BIG_DIGITS: u8 = 38;

/// The types of column that JSON Schema leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JsonType {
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

impl JsonType {
    pub const ALL: [Self; 10] = {
        use JsonType::*;
        [Boolean, Integer, BigInteger, Number, Date, Time, Timestamp, Instant, Text, Json]
    };

    /// The kind of a stored column, if records can go into it.
    pub fn of(field: &Field) -> Option<Self> {
        if is_json(field) {
            return Some(Self::Json);
        }
        Self::ALL.into_iter().find(|kind| kind.data_type() == *field.data_type())
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::Integer => DataType::Int64,
            Self::BigInteger => DataType::Decimal128(BIG_DIGITS, 0),
            Self::Number => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => timestamp_type(false),
            Self::Instant => timestamp_type(true),
            Self::Text | Self::Json => DataType::Utf8,
        }
    }

    pub fn field(self, name: &str) -> Field {
        if self == Self::Json { json_field(name) } else { Field::new(name, self.data_type(), true) }
    }

    /// What a column of this kind holds for `value`, and how true that is to it.
    #[inline]
    pub fn read(self, value: Json<'_>) -> (Scalar<'_>, Fidelity) {
        let sound = if value.odd { Fidelity::Approximate } else { Fidelity::Exact };
        let string = match self {
            _ if value.is_null() => return (Scalar::Null, Fidelity::Exact),
            Self::Json => return (Scalar::Text(value.tidy()), sound),
            _ => value.string(),
        };
        if self == Self::Text {
            return match string {
                Some(string) => (Scalar::Text(string), sound),
                None => (Scalar::Text(value.tidy()), sound.max(Fidelity::Converted)),
            };
        }
        let text = string.as_deref().unwrap_or(value.text);
        let bare = if string.is_some() { Fidelity::Converted } else { Fidelity::Exact };
        let read = match self {
            Self::Boolean => {
                text.parse().ok().map(|truth: bool| (Scalar::Whole(truth.into()), bare))
            }
            Self::Integer => whole(text).map(|number| (Scalar::Whole(number), bare)),
            Self::BigInteger => whole::<i128>(text)
                .filter(|number| number.unsigned_abs() < 10_u128.pow(BIG_DIGITS.into()))
                .map(|number| (Scalar::Decimal(i256::from_i128(number)), Fidelity::Exact)),
            Self::Number => {
                float(text).map(|(number, fidelity)| (Scalar::Float(number), fidelity.max(bare)))
            }
            _ => self.moment(text).map(|(moment, fidelity)| (Scalar::Whole(moment), fidelity)),
        };
        read.unwrap_or((Scalar::Null, Fidelity::Unfit))
    }

    /// ISO 8601, in days for a date and otherwise in microseconds.
    fn moment(self, text: &str) -> Option<(i64, Fidelity)> {
        let Iso { days, time, is_cut } = match self {
            Self::Time => moment::read_iso_time(text.as_bytes()).filter(|iso| !iso.time.zoned)?,
            _ => moment::read_iso(text)?,
        };
        let micros = time.seconds * 1_000_000 + i64::from(time.nanos / 1000);
        let fidelity = match self {
            Self::Date if !time.has_time => Fidelity::Exact,
            Self::Date if micros == 0 => Fidelity::Converted,
            Self::Date => Fidelity::Approximate,
            _ if is_cut || time.nanos % 1000 != 0 => Fidelity::Approximate,
            _ if time.has_time && time.zoned == (self == Self::Instant) => Fidelity::Exact,
            _ => Fidelity::Converted,
        };
        let days = i64::from(days);
        Some((
            if self == Self::Date { days } else { days * DAY_SECONDS * 1_000_000 + micros },
            fidelity,
        ))
    }

    /// Whether a column of this kind can become one of `wider` without changing what its rows mean.
    pub fn widens_to(self, wider: Self, is_key: bool, is_cursor: bool) -> bool {
        match (self, wider) {
            // As text, 10 would come before 9.
            (Self::Integer | Self::BigInteger | Self::Number, Self::Text) if is_cursor => false,
            (Self::Integer, Self::BigInteger) | (Self::Date, Self::Timestamp) => true,
            (Self::Integer | Self::BigInteger | Self::Boolean | Self::Date, Self::Text) => true,
            // A key must be spelled as it was, or its rows would no longer be found.
            (Self::Number | Self::Time | Self::Timestamp | Self::Instant, Self::Text) => !is_key,
            _ => false,
        }
    }
}

/// How true a cell is to the value that it was made of, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fidelity {
    Exact,
    /// The value had another type, and the cell means the same.
    Converted,
    /// Different values may give the same cell.
    Approximate,
    /// The cell is null.
    Unfit,
}

/// An integer, which JSON Schema allows to be written as `7.0` or `4E+3`. The point is moved among the
/// digits, since a float would round them.
fn whole<N: std::str::FromStr>(text: &str) -> Option<N> {
    (number_length(text.as_bytes()) == Some(text.len())).then_some(())?;
    text.parse().ok().or_else(|| {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (before, after) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = format!("{before}{after}");
        let significant = digits.trim_end_matches('0');
        if significant.trim_start_matches('-').is_empty() {
            return "0".parse().ok();
        }
        let shift = before.len() as i64 - significant.len() as i64;
        let zeros = u8::try_from(exponent.parse::<i64>().ok()?.checked_add(shift)?).ok()?;
        format!("{significant}{}", "0".repeat(zeros.into())).parse().ok()
    })
}

/// The nearest float, which is exact if it prints as the same digits.
fn float(text: &str) -> Option<(f64, Fidelity)> {
    fn digits(text: &str) -> String {
        let mantissa = text.chars().take_while(|c| !matches!(c, 'e' | 'E'));
        mantissa.filter(char::is_ascii_digit).collect::<String>().trim_matches('0').to_owned()
    }
    let number: f64 = text.parse().ok()?;
    if !number.is_finite() {
        let spelled = matches!(text, "NaN" | "Infinity" | "-Infinity");
        return spelled.then_some((number, Fidelity::Converted));
    }
    let exact = (text.len() <= 15 && number.is_normal())
        || serde_json::Number::from_f64(number)
            .map(|shortest| shortest.to_string())
            .is_some_and(|shortest| shortest == text || digits(&shortest) == digits(text));
    Some((number, if exact { Fidelity::Exact } else { Fidelity::Approximate }))
}
