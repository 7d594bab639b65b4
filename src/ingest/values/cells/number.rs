//! Numbers in all the spellings that are read, held exactly.

use crate::ingest::values::style::{Ambiguity, DecimalSeparator, Miss, Style};

/// The most digits of a `Decimal128`.
pub const MAX_DIGITS: u32 = 38;
/// Any number of this many digits comes back unchanged from an `f64`.
pub const FLOAT_DIGITS: u32 = 15;

const AMBIGUOUS: Miss = Miss::Ambiguous(Ambiguity::DecimalSeparator);

/// `digits` times ten to the `exponent`, with the zeros that were written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number {
    negative: bool,
    digits: u128,
    exponent: i32,
    /// It was written with an exponent.
    pub scientific: bool,
}

/// Reads a number. Unless `lenient`, what may be a code (`007`, `+49`, `12E3`) is not one.
pub fn read(text: &str, style: Style, lenient: bool) -> Result<Number, Miss> {
    if let Some(decimal) = style.decimal {
        return read_as(text, decimal, lenient).ok_or(Miss::Unfit);
    }
    let point = read_as(text, DecimalSeparator::Point, lenient);
    if !style.commas_likely && !text.contains(',') {
        return point.ok_or(Miss::Unfit);
    }
    match (point, read_as(text, DecimalSeparator::Comma, lenient)) {
        (Some(point), Some(comma)) if point != comma => Err(AMBIGUOUS),
        (Some(point), _) => Ok(point),
        (None, Some(comma)) if style.commas_likely => Ok(comma),
        (None, Some(_)) => Err(AMBIGUOUS),
        (None, None) => Err(Miss::Unfit),
    }
}

pub fn read_as(text: &str, decimal: DecimalSeparator, lenient: bool) -> Option<Number> {
    let (mark, group) = match decimal {
        DecimalSeparator::Point => (b'.', b','),
        DecimalSeparator::Comma => (b',', b'.'),
    };
    let (negative, unsigned) = match text.as_bytes() {
        // As accountants write it. Without a fraction it may be a footnote or an open range.
        [b'(', rest @ .., b')'] | [rest @ .., b'-'] if lenient || rest.contains(&mark) => {
            (true, rest)
        }
        [b'-', rest @ ..] | [0xe2, 0x88, 0x92, rest @ ..] => (true, rest),
        [b'+', rest @ ..] if lenient => (false, rest),
        bytes => (false, bytes),
    };
    let mut digits = 0;
    let (whole, mut rest) = take_digits(unsigned, &mut digits)?;
    let leading_zero = unsigned.first() == Some(&b'0');
    if leading_zero && whole > 1 && !lenient {
        return None;
    }
    let separator =
        group_separator(rest, group).filter(|_| (1..=3).contains(&whole) && !leading_zero);
    while let Some(next) = separator.and_then(|separator| rest.strip_prefix(separator)) {
        let (3, after) = take_digits(next, &mut digits)? else { return None };
        rest = after;
    }
    let mut scale = 0;
    if let Some(fraction) = rest.strip_prefix(&[mark]) {
        (scale, rest) = take_digits(fraction, &mut digits)?;
        // "1." is an ordinal as often as a number.
        if scale == 0 && !lenient {
            return None;
        }
    }
    // "555 123 456" may be a telephone number.
    if whole + scale == 0 || (separator == Some(b" ") && scale == 0 && mark == b'.' && !lenient) {
        return None;
    }
    let power = match rest {
        [] => 0,
        [b'E', b'0'..=b'9', ..] if scale == 0 && !lenient => return None,
        [b'e' | b'E', power @ ..] => str::from_utf8(power).ok()?.parse::<i16>().ok()?,
        _ => return None,
    };
    let exponent = i32::from(power) - i32::try_from(scale).ok()?;
    Some(Number { negative, digits, exponent, scientific: !rest.is_empty() })
}

/// Appends the leading digits of `bytes` to `value`. Returns their count and what follows.
fn take_digits<'a>(bytes: &'a [u8], value: &mut u128) -> Option<(usize, &'a [u8])> {
    let count = bytes.iter().take_while(|byte| byte.is_ascii_digit()).count();
    for byte in &bytes[..count] {
        if *value >= 10_u128.pow(MAX_DIGITS - 1) {
            return None;
        }
        *value = *value * 10 + u128::from(byte - b'0');
    }
    Some((count, &bytes[count..]))
}

/// The thousands separator that `bytes` begin with: `group`, a space or an apostrophe of any kind.
fn group_separator(bytes: &[u8], group: u8) -> Option<&[u8]> {
    let length = match bytes {
        [first, ..] if [group, b' ', b'\''].contains(first) => 1,
        [0xc2, 0xa0, ..] => 2,
        [0xe2, 0x80, 0xaf | 0x89 | 0x99, ..] => 3,
        _ => return None,
    };
    Some(&bytes[..length])
}

/// The floats that have no digits.
pub fn not_finite(text: &str) -> Option<f64> {
    let known = matches!(text, "NaN" | "nan")
        || matches!(text.strip_prefix('-').unwrap_or(text), "inf" | "Inf" | "Infinity");
    known.then(|| text.parse().ok()).flatten()
}

impl Number {
    /// Digits after the point.
    pub fn scale(self) -> u32 {
        self.exponent.min(0).unsigned_abs()
    }

    /// Digits before the point.
    pub fn whole(self) -> u32 {
        self.digits.checked_ilog10().map_or(0, |log| (log + 1).saturating_add_signed(self.exponent))
    }

    /// The number in units of ten to the `-scale`, if that is exact.
    pub fn scaled(self, scale: i8) -> Option<i128> {
        let shift = self.exponent + i32::from(scale);
        let power = || 10_u128.checked_pow(shift.unsigned_abs());
        let magnitude = match shift {
            _ if self.digits == 0 => 0,
            0 => self.digits,
            1.. => self.digits.checked_mul(power()?)?,
            _ => power()
                .filter(|power| self.digits.is_multiple_of(*power))
                .map(|power| self.digits / power)?,
        };
        i128::try_from(magnitude).ok().map(|value| if self.negative { -value } else { value })
    }

    /// The nearest float, if the number is within their range.
    pub fn nearest_float(self) -> Option<f64> {
        // Both operands are exact, so the one rounding is the right one.
        let magnitude = if self.digits < 1 << 53 && (-19..=0).contains(&self.exponent) {
            self.digits as u64 as f64 / 10_u64.pow(self.scale()) as f64
        } else {
            format!("{}e{}", self.digits, self.exponent).parse().ok()?
        };
        magnitude.is_finite().then_some(if self.negative { -magnitude } else { magnitude })
    }

    /// The float that prints as this number, if there is one.
    pub fn float(self) -> Option<f64> {
        let float = self.nearest_float()?;
        let short = self.digits < 10_u128.pow(FLOAT_DIGITS) && float.is_normal();
        (short || self.is_printed_as(&format!("{float:e}"))).then_some(float)
    }

    /// Whether `text` has the same value.
    pub fn is_printed_as(self, text: &str) -> bool {
        let reduced = |Self { mut digits, mut exponent, .. }| {
            while digits != 0 && digits % 10 == 0 {
                (digits, exponent) = (digits / 10, exponent + 1);
            }
            (digits, if digits == 0 { 0 } else { exponent })
        };
        read_as(text, DecimalSeparator::Point, true).map(reduced) == Some(reduced(self))
    }
}
