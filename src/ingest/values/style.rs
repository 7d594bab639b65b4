//! The conventions that a single value cannot show, such as the order of day and month.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Hint, Result, err};

/// The mark before the fraction of a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DecimalSeparator {
    /// `1,234.5`
    Point,
    /// `1.234,5`
    Comma,
}

impl FromStr for DecimalSeparator {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "point" | "dot" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err(err!(Usage, "unknown decimal separator {name:?}: use point or comma")),
        }
    }
}

/// The order of day and month in a date that ends with its year.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DateOrder {
    /// `01/02/2024` is in February.
    DayFirst,
    /// `01/02/2024` is in January.
    MonthFirst,
}

impl FromStr for DateOrder {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "dmy" => Ok(Self::DayFirst),
            "mdy" => Ok(Self::MonthFirst),
            _ => Err(err!(Usage, "unknown date order {name:?}: use dmy or mdy")),
        }
    }
}

/// How a column spells numbers and dates. While a convention is unsettled, a value that depends on
/// it is refused as ambiguous.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Style {
    pub decimal: Option<DecimalSeparator>,
    /// The file may well come from where commas are decimal, so even `1.234` is in doubt.
    pub commas_likely: bool,
    pub order: Option<DateOrder>,
    /// The user has agreed that `01-02-24` and `1.2.24` are dates that end with their year.
    pub short_years: bool,
}

/// Why a cell gives no value of some type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    Unfit,
    /// It could be either of two values.
    Ambiguous(Ambiguity),
}

/// What a cell leaves open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ambiguity {
    DecimalSeparator,
    DateOrder,
    Century,
}

impl Ambiguity {
    /// What is open and how to choose, in words that follow the cell's text.
    pub fn advice(self) -> Error {
        match self {
            Self::DecimalSeparator => err!(
                BadData,
                [point = Hint::DecimalPoint, comma = Hint::DecimalComma],
                "could have a decimal separator or be something else. Choose with {point} or {comma}"
            ),
            Self::DateOrder => err!(
                BadData,
                [day = Hint::DayFirst, month = Hint::MonthFirst],
                "could have the day or the month first. Choose with {day} or {month}"
            ),
            Self::Century => err!(
                BadData,
                [day = Hint::DayFirst, month = Hint::MonthFirst],
                "has a year of two digits, which could come first or last. If last, use {day} or {month}"
            ),
        }
    }
}
