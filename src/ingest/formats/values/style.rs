//! The conventions that a single value cannot show, and how a sample settles them.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Cells, Kind, Miss, moment, number};
use crate::error::{Error, Result, err};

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
    /// The user has agreed to years of two digits.
    pub short_years: bool,
}

/// Which conventions the cells of one column rule out.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    not_point: bool,
    not_comma: bool,
    not_day_first: bool,
    not_month_first: bool,
    /// The fewest and most characters after a comma.
    after_comma: Option<(usize, usize)>,
}

impl Evidence {
    pub fn add(&mut self, cells: &impl Cells) {
        for row in 0..cells.len() {
            if self.not_point && self.not_comma && self.not_day_first && self.not_month_first {
                return;
            }
            let cell = cells.cell(row);
            let Some(text) = cell.value().filter(|_| cell.kind != Kind::JsonScalar) else {
                continue;
            };
            let no_number = |decimal| number::read_as(text, decimal, true).is_none();
            let no_date = |order| {
                let style = Style { order: Some(order), ..Style::default() };
                moment::read(text, style).err() == Some(Miss::Unfit)
            };
            self.not_point = self.not_point || no_number(DecimalSeparator::Point);
            self.not_comma = self.not_comma || no_number(DecimalSeparator::Comma);
            self.not_day_first = self.not_day_first || no_date(DateOrder::DayFirst);
            self.not_month_first = self.not_month_first || no_date(DateOrder::MonthFirst);
            if let Some((_, fraction)) = text.rsplit_once(',') {
                let (fewest, most) = self.after_comma.unwrap_or((usize::MAX, 0));
                self.after_comma = Some((fewest.min(fraction.len()), most.max(fraction.len())));
            }
        }
    }

    /// The only separator under which all cells are numbers. Unless decimal commas are `expected`,
    /// `1,2` could as well be a list, and only a fixed number of decimals counts for them.
    pub fn decimal(&self, expected: bool) -> Option<DecimalSeparator> {
        let convincing =
            self.after_comma.is_some_and(|(few, most)| expected || few == most && few > 1);
        match (self.not_point, self.not_comma) {
            (false, true) => Some(DecimalSeparator::Point),
            (true, false) if convincing => Some(DecimalSeparator::Comma),
            _ => None,
        }
    }

    /// The only order under which all cells are dates.
    pub fn order(&self) -> Option<DateOrder> {
        match (self.not_day_first, self.not_month_first) {
            (false, true) => Some(DateOrder::DayFirst),
            (true, false) => Some(DateOrder::MonthFirst),
            _ => None,
        }
    }
}
