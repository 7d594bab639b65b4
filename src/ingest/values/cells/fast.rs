//! Parsers for the one spelling of each value that Arrow prints. Whatever they decline goes to the
//! general parsers, and whatever they accept needs no note of its spelling.

use std::ops::Range;
use std::sync::LazyLock;

use crate::ingest::values::moment::{DAY_SECONDS, days};

const POWERS: [u64; 19] = {
    let mut powers = [1; 19];
    let mut index = 1;
    while index < powers.len() {
        powers[index] = powers[index - 1] * 10;
        index += 1;
    }
    powers
};

const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);

/// If each byte is below ten, the four numbers of two digits that they make, in 16 bits each.
#[inline(always)]
fn pairs(word: u64) -> Option<u64> {
    let valid = (word | word.wrapping_add(0x7676_7676_7676_7676)) & 0x8080_8080_8080_8080 == 0;
    valid.then(|| (word * 10 + (word >> 8)) & 0x00ff_00ff_00ff_00ff)
}

/// One to eight digits, in one word, with no branch on their number.
#[inline(always)]
fn few_digits(data: &[u8], start: usize, count: usize) -> Option<u64> {
    let word = u64::from_le_bytes(*data.get(start..start + 8)?.first_chunk()?);
    let pairs = pairs((word ^ ZEROS) << (64 - 8 * count))?;
    let fours = (pairs.wrapping_mul(100) + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours.wrapping_mul(10_000) + (fours >> 32)) & 0xffff_ffff)
}

/// One to eighteen digits.
#[inline(always)]
fn digits(data: &[u8], start: usize, count: usize) -> Option<u64> {
    match count {
        1..=8 => few_digits(data, start, count),
        9..=18 => many_digits(data, start, count),
        _ => None,
    }
}

fn many_digits(data: &[u8], start: usize, count: usize) -> Option<u64> {
    let high = digits(data, start, count - 8)?;
    Some(high * POWERS[8] + few_digits(data, start + count - 8, 8)?)
}

/// A number of up to eighteen digits with exactly `scale` of them after a point, without the point.
#[inline(always)]
pub fn fixed(data: &[u8], span: Range<usize>, scale: usize) -> Option<i64> {
    let negative = *data.get(span.start)? == b'-';
    let start = span.start + usize::from(negative);
    let point = span.end.checked_sub(scale + usize::from(scale > 0))?;
    let whole = point.checked_sub(start).filter(|whole| whole + scale <= 18)?;
    let mut value = digits(data, start, whole)?;
    if scale > 0 {
        (data[point] == b'.').then_some(())?;
        value = value * POWERS[scale] + digits(data, point + 1, scale)?;
    }
    let needless = (whole > 1) & (data[start] == b'0') | negative & (value == 0);
    (!needless).then_some(if negative { -(value as i64) } else { value as i64 })
}

#[inline(always)]
fn pair(tens: u8, ones: u8) -> Option<u32> {
    let (tens, ones) = (tens.wrapping_sub(b'0'), ones.wrapping_sub(b'0'));
    (tens < 10 && ones < 10).then(|| u32::from(tens) * 10 + u32::from(ones))
}

const YEARS: Range<u32> = 1800..2200;

/// The first day of each month of [`YEARS`] and of the one after, which saves calls into `chrono`.
static MONTHS: LazyLock<Vec<i32>> = LazyLock::new(|| {
    let months = YEARS.start * 12..=YEARS.end * 12;
    months.filter_map(|month| days(month / 12, month % 12 + 1, 1)).collect()
});

/// `2024-01-31`, as days since 1970.
#[inline(always)]
pub fn date(text: &[u8]) -> Option<i32> {
    let &[y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1] = text else { return None };
    let pairs = pairs(u64::from_le_bytes([y0, y1, y2, y3, m0, m1, d0, d1]) ^ ZEROS)?;
    let [century, year, month, day] =
        [0, 16, 32, 48].map(|shift| u32::from((pairs >> shift) as u8));
    let years = (century * 100 + year).checked_sub(YEARS.start)?;
    let months = years * 12 + month.checked_sub(1).filter(|month| *month < 12)?;
    let &[first, next] = MONTHS.get(months as usize..)?.first_chunk()?;
    Some(first + day.checked_sub(1)? as i32).filter(|date| *date < next)
}

/// `2024-01-31T23:59:59`, with a `Z` if `zoned`, as seconds since 1970.
#[inline(always)]
pub fn timestamp(text: &[u8], zoned: bool) -> Option<i64> {
    let (day, time) = if zoned { text.strip_suffix(b"Z")? } else { text }.split_at_checked(10)?;
    let &[b'T', h0, h1, b':', m0, m1, b':', s0, s1] = time else { return None };
    let (hour, minute, second) = (pair(h0, h1)?, pair(m0, m1)?, pair(s0, s1)?);
    let seconds =
        i64::from(date(day)?) * DAY_SECONDS + i64::from(hour * 3600 + minute * 60 + second);
    (hour < 24 && minute < 60 && second < 60).then_some(seconds)
}
