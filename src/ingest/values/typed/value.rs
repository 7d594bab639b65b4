//! One cell of a table, as what it means.
//!
//! A value borrows from its reader's buffer, so a cell is copied once, into its column. Whatever has no
//! exact form of its own stays text, which any column can be widened to hold.

use std::borrow::Cow;

use arrow_schema::{DataType, TimeUnit};

use super::decimal::Decimal;
use crate::batch::instant;
use crate::ingest::values::builder::timestamp_type;

pub const MICROS_PER_DAY: i64 = 86_400_000_000;

/// Dates and times keep their text, for a column that holds text.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(not(feature = "postgres"), allow(dead_code))]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Int(i64),
    Float32(f32),
    Float(f64),
    Decimal(Decimal),
    Date(i32, &'a str),
    Time(i64, &'a str),
    Timestamp { micros: i64, zoned: bool, text: &'a str },
    Json(&'a str),
    Text(&'a str),
    Bytes(&'a [u8]),
}

/// Appends the bytes that pairs of hex digits stand for.
pub fn unhex(digits: &str, bytes: &mut Vec<u8>) -> Option<()> {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    for [high, low] in digits.as_bytes().as_chunks().0 {
        bytes.push((digit(*high)? << 4 | digit(*low)?) as u8);
    }
    Some(())
}

impl<'a> Value<'a> {
    /// ISO 8601 text as a date or timestamp, where that loses nothing.
    pub fn moment(text: &'a str) -> Self {
        let time = text.get(10..).unwrap_or_default();
        let fraction = time.split_once('.').map_or("", |(_, fraction)| fraction);
        let finer = fraction.bytes().take_while(u8::is_ascii_digit).skip(6).any(|d| d != b'0');
        let leap_second = time.get(7..9) == Some("60");
        match instant(text).map(|nanos| (nanos / 1000) as i64) {
            Some(micros) if time.is_empty() => Self::Date((micros / MICROS_PER_DAY) as i32, text),
            Some(micros) if !finer && !leap_second => {
                Self::Timestamp { micros, zoned: time.contains(['Z', 'z', '+', '-']), text }
            }
            _ => Self::Text(text),
        }
    }

    /// A type that holds this value.
    pub fn data_type(&self) -> DataType {
        match self {
            Self::Bool(_) => DataType::Boolean,
            Self::Int(_) => DataType::Int64,
            Self::Float32(_) => DataType::Float32,
            Self::Float(_) => DataType::Float64,
            Self::Decimal(number) => number.data_type(),
            Self::Date(..) => DataType::Date32,
            Self::Time(..) => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp { zoned, .. } => timestamp_type(*zoned),
            Self::Null | Self::Json(_) | Self::Text(_) => DataType::Utf8,
            Self::Bytes(_) => DataType::Binary,
        }
    }

    /// A number's digits. Those of a float are the fewest that read back as the same float.
    pub fn decimal(&self) -> Option<Decimal> {
        match self {
            Self::Int(number) => Some(Decimal::from_integer(*number)),
            Self::Float(number) => Decimal::parse(&number.to_string()),
            Self::Decimal(number) => Some(*number),
            _ => None,
        }
    }

    pub fn text(&self) -> Cow<'a, str> {
        match *self {
            Self::Null => "null".into(),
            Self::Bool(truth) => truth.to_string().into(),
            Self::Int(number) => number.to_string().into(),
            Self::Float32(number) => format!("{number:?}").into(),
            Self::Float(number) => format!("{number:?}").into(),
            Self::Decimal(number) => number.to_string().into(),
            Self::Date(_, text)
            | Self::Time(_, text)
            | Self::Timestamp { text, .. }
            | Self::Json(text)
            | Self::Text(text) => text.into(),
            Self::Bytes(bytes) => {
                let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
                let digits = digits.filter_map(|digit| char::from_digit(digit.into(), 16));
                "\\x".chars().chain(digits).collect()
            }
        }
    }

    /// The start of the text, for a message.
    pub fn excerpt(&self) -> String {
        format!("{:?}", self.text().chars().take(60).collect::<String>())
    }

    /// About how much memory it takes in an array.
    pub fn size(&self) -> usize {
        match self {
            Self::Json(text) | Self::Text(text) => 8 + text.len(),
            Self::Bytes(bytes) => 8 + bytes.len(),
            _ => 16,
        }
    }
}
