//! Exact decimal numbers of up to 76 digits.
//!
//! A number is kept as an integer and a scale, never as a float. It enters a column only if the column has
//! room for all of its digits on both sides of the point, so nothing is rounded.

use std::fmt;

use arrow_buffer::i256;
use arrow_schema::DataType;

const MAX_DIGITS: usize = 76;

/// The digits before the point that a column without a declared precision starts with, so that
/// growing numbers do not widen it again and again.
const ROOM: u8 = 18;

/// The type of a column of decimals about which nothing is known yet.
pub const UNCONSTRAINED: DataType = DataType::Decimal128(ROOM, 0);

/// The Arrow type with so many digits before and after the point, or text if there is none.
pub fn decimal_type(whole: u32, scale: u32) -> DataType {
    match whole.saturating_add(scale) {
        precision @ 1..=38 => DataType::Decimal128(precision as u8, scale as i8),
        precision @ 39..=76 => DataType::Decimal256(precision as u8, scale as i8),
        _ => DataType::Utf8,
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Decimal {
    /// The number without its point.
    pub units: i256,
    pub scale: u8,
    whole: u8,
}

impl Decimal {
    /// Reads digits with an optional minus and point.
    pub fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix('-').unwrap_or(text);
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let whole = whole.trim_start_matches('0');
        if digits.is_empty() || whole.len() + fraction.len() > MAX_DIGITS {
            return None;
        }
        let mut units = i256::ZERO;
        for piece in whole.as_bytes().chunks(18).chain(fraction.as_bytes().chunks(18)) {
            let add = |sum: i64, digit: &u8| {
                digit.is_ascii_digit().then(|| sum * 10 + i64::from(digit - b'0'))
            };
            units = units.wrapping_mul(10i64.pow(piece.len() as u32).into());
            units = units.wrapping_add(piece.iter().try_fold(0, add)?.into());
        }
        let units = if digits.len() < text.len() { units.wrapping_neg() } else { units };
        Some(Self { units, scale: fraction.len() as u8, whole: whole.len() as u8 })
    }

    pub fn from_integer(number: i64) -> Self {
        let whole = number.unsigned_abs().checked_ilog10().map_or(0, |log| log as u8 + 1);
        Self { units: number.into(), scale: 0, whole }
    }

    /// The units in a column of this precision and scale, if no digit is lost.
    pub fn fitted(&self, precision: u8, scale: i8) -> Option<i256> {
        let scale = u8::try_from(scale).ok()?;
        let shift = scale.checked_sub(self.scale).filter(|_| self.whole + scale <= precision)?;
        self.units.checked_mul(i256::from_i128(10).checked_pow(shift.into())?)
    }

    pub fn minus(&self, count: u64) -> Option<Self> {
        let one = i256::from_i128(10).checked_pow(self.scale.into())?;
        let units = self.units.checked_sub(one.checked_mul(i256::from_i128(count.into()))?)?;
        Self::parse(&Self { units, ..*self }.to_string())
    }

    pub fn is_below(&self, other: &Self) -> bool {
        let scale = self.scale.max(other.scale) as i8;
        let units = |number: &Self| number.fitted(u8::MAX, scale);
        units(self).zip(units(other)).is_some_and(|(own, other)| own < other)
    }

    pub fn data_type(&self) -> DataType {
        decimal_type(self.whole.max(ROOM).into(), self.scale.into())
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.units.is_negative() { "-" } else { "" };
        let scale = usize::from(self.scale);
        let digits = self.units.to_string();
        let digits = format!("{:0>1$}", digits.trim_start_matches('-'), scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        write!(f, "{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" })
    }
}
