//! Dates and timestamps in all the spellings that are read.
//!
//! One pass over the text stands in for trying dozens of `chrono` patterns on every cell. The
//! calendar itself is `chrono`'s.

use arrow_schema::TimeUnit;
use chrono::{Month, NaiveDate};

use super::style::{Ambiguity, DateOrder, Miss, Style};

pub const DAY_SECONDS: i64 = 86_400;

const WHICH_ORDER: Miss = Miss::Ambiguous(Ambiguity::DateOrder);
const WHICH_CENTURY: Miss = Miss::Ambiguous(Ambiguity::Century);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// Since 1970: in UTC if `zoned`, and on the wall clock if not.
    pub seconds: i64,
    pub nanos: u32,
    pub has_time: bool,
    pub zoned: bool,
}

impl Moment {
    /// The timestamp in `unit`, if that is exact.
    pub fn in_unit(self, unit: TimeUnit) -> Option<i64> {
        let per_second = per_second(unit);
        let (nanos, step) = (i64::from(self.nanos), 1_000_000_000 / per_second);
        let whole = self.seconds.checked_mul(per_second).filter(|_| nanos % step == 0)?;
        whole.checked_add(nanos / step)
    }
}

pub fn per_second(unit: TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// Days since 1970, if the date exists.
pub fn days(year: u32, month: u32, day: u32) -> Option<i32> {
    Some(NaiveDate::from_ymd_opt(year as i32, month, day)?.to_epoch_days())
}

pub fn read(text: &str, style: Style) -> Result<Moment, Miss> {
    let mut scanner = MomentScanner::new(text.as_bytes());
    let date = scanner.date(style).ok_or(Miss::Unfit)?;
    let mut moment = Moment { seconds: 0, nanos: 0, has_time: false, zoned: false };
    if !scanner.rest.is_empty() {
        moment = scanner.time().ok_or(Miss::Unfit)?;
    }
    moment.seconds += i64::from(date?) * DAY_SECONDS;
    Ok(moment)
}

/// Whether `text` starts with a date whose year has two digits.
pub fn has_short_year(text: &str, style: Style) -> bool {
    let mut scanner = MomentScanner::new(text.as_bytes());
    scanner.date(style).is_some() && scanner.has_short_year
}

/// A date, a time of day or both, in ISO 8601 alone.
#[derive(Clone, Copy, Debug, Default)]
pub struct Iso {
    /// The date as it is written, in days since 1970.
    pub days: i32,
    /// What follows it, as a moment of 1 January 1970.
    pub time: Moment,
    /// Digits beyond nanoseconds were dropped, and not all were zero.
    pub is_cut: bool,
}

/// Reads a date with or without a time. A schema has said that it is one, so nothing is guessed.
#[inline]
pub fn read_iso(text: &str) -> Option<Iso> {
    let (date, rest) = text.as_bytes().split_first_chunk::<10>()?;
    let mut scanner = MomentScanner::new(date);
    let year = scanner.digits(4).filter(|_| scanner.skip("-"))?;
    let month = scanner.digits(2).filter(|_| scanner.skip("-"))?;
    let days = days(year, month, scanner.digits(2)?)?;
    let [b'T' | b't' | b' ', time @ ..] = rest else {
        return rest.is_empty().then_some(Iso { days, ..Iso::default() });
    };
    Some(Iso { days, ..read_iso_time(time)? })
}

/// Reads a time of day, with or without a zone.
pub fn read_iso_time(text: &[u8]) -> Option<Iso> {
    let mut scanner = MomentScanner::new(text);
    let hour = scanner.digits(2)?;
    let (seconds, nanos, more) = scanner.within_hour(&["."])?;
    scanner.skip(" ");
    let time = scanner.in_zone(hour, seconds, nanos)?;
    Some(Iso { days: 0, time, is_cut: more.iter().any(|digit| *digit != b'0') })
}

/// `20240131`, which is a date only in a column that the user says has dates.
pub fn read_compact(text: &str) -> Option<Moment> {
    let (value, 8) = MomentScanner::new(text.as_bytes()).number().filter(|_| text.len() == 8)?
    else {
        return None;
    };
    let seconds = i64::from(days(value / 10_000, value / 100 % 100, value % 100)?) * DAY_SECONDS;
    Some(Moment { seconds, nanos: 0, has_time: false, zoned: false })
}

/// The text that is still to be read.
struct MomentScanner<'a> {
    rest: &'a [u8],
    has_short_year: bool,
}

/// One of the three parts of a date.
#[derive(Clone, Copy)]
enum DatePart {
    /// A value, and how many digits it was written with.
    Digits(u32, usize),
    Month(u32),
}

impl<'a> MomentScanner<'a> {
    fn new(rest: &'a [u8]) -> Self {
        Self { rest, has_short_year: false }
    }

    fn take(&mut self, wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let (taken, rest) =
            self.rest.split_at(self.rest.iter().take_while(|byte| wanted(byte)).count());
        self.rest = rest;
        taken
    }

    /// Skips `word`, in any case, if it is next.
    fn skip(&mut self, word: &str) -> bool {
        let split = self.rest.split_at_checked(word.len());
        let found = split.filter(|(start, _)| start.eq_ignore_ascii_case(word.as_bytes()));
        found.map(|(_, rest)| self.rest = rest).is_some()
    }

    fn number(&mut self) -> Option<(u32, usize)> {
        let digits = Some(self.take(u8::is_ascii_digit)).filter(|d| (1..=9).contains(&d.len()))?;
        Some((digits.iter().fold(0, |sum, digit| sum * 10 + u32::from(digit - b'0')), digits.len()))
    }

    fn digits(&mut self, count: usize) -> Option<u32> {
        self.number().filter(|(_, width)| *width == count).map(|(value, _)| value)
    }

    fn sixtieths(&mut self) -> Option<u32> {
        self.digits(2).filter(|value| *value < 60)
    }

    fn part(&mut self) -> Option<DatePart> {
        match self.take(u8::is_ascii_alphabetic) {
            [] => self.number().map(|(value, width)| DatePart::Digits(value, width)),
            b"Sept" => Some(DatePart::Month(9)),
            name => {
                let month: Month = str::from_utf8(name).ok()?.parse().ok()?;
                Some(DatePart::Month(month.number_from_month()))
            }
        }
    }

    /// `None` if this is no date, and an error if it is one of two.
    fn date(&mut self, style: Style) -> Option<Result<i32, Miss>> {
        use DatePart::{Digits, Month};
        let is_mark = |byte: &u8| b"-/., ".contains(byte);
        let (first, mark) = (self.part()?, self.take(is_mark));
        let (second, next_mark) = (self.part()?, self.take(is_mark));
        let third = self.part()?;
        let regular = mark == next_mark && matches!(mark, b"-" | b"/" | b"." | b". ");
        let full_year = |year: u32, width: usize| match width {
            4 => Some(year),
            2 => Some(year + if year < 69 { 2000 } else { 1900 }),
            _ => None,
        };
        let (date, year_width) = match (first, second, third) {
            (Digits(year, 4), Digits(month, ..=2), Digits(day, ..=2)) if regular => {
                (Ok(days(year, month, day)?), 4)
            }
            (Digits(year, 4), Month(month), Digits(day, ..=2)) => (Ok(days(year, month, day)?), 4),
            (Digits(day, ..=2), Month(month), Digits(year, width))
            | (Month(month), Digits(day, ..=2), Digits(year, width)) => {
                (Ok(days(full_year(year, width)?, month, day)?), width)
            }
            (Digits(a, a_width @ ..=2), Digits(b, b_width @ ..=2), Digits(year, width))
                if regular =>
            {
                // "1.2.10" is more likely a version.
                if width == 2 && mark != b"/" && a_width + b_width < 4 && !style.short_years {
                    return None;
                }
                let year = full_year(year, width)?;
                let date = match (style.order, days(year, b, a), days(year, a, b)) {
                    (Some(DateOrder::DayFirst), date, _) => Ok(date?),
                    (Some(DateOrder::MonthFirst), _, date) => Ok(date?),
                    // No convention puts the month first between full stops.
                    (None, date, _) if mark.starts_with(b".") => Ok(date?),
                    (None, Some(one), Some(other)) if one != other => Err(WHICH_ORDER),
                    (None, one, other) => Ok(one.or(other)?),
                };
                (date, width)
            }
            _ => return None,
        };
        self.has_short_year = year_width == 2;
        // In `24-01-31` the year is as likely to come first.
        let may_lead = self.has_short_year
            && mark == b"-"
            && matches!((first, second), (Digits(..), Digits(..)));
        Some(if may_lead && !style.short_years { Err(WHICH_CENTURY) } else { date })
    }

    /// What follows a date, as a moment of 1 January 1970.
    fn time(&mut self) -> Option<Moment> {
        (self.skip("T") || self.skip(", ") || self.skip(" ")).then_some(())?;
        self.skip(" ");
        let (mut hour, ..=2) = self.number()? else { return None };
        let (seconds, nanos, []) = self.within_hour(&[".", ","])? else { return None };
        let _ = self.skip(" ") || self.skip("\u{202f}");
        let afternoon = self.skip("PM");
        if afternoon || self.skip("AM") {
            (1..=12).contains(&hour).then_some(())?;
            hour = hour % 12 + if afternoon { 12 } else { 0 };
            self.skip(" ");
        }
        self.in_zone(hour, seconds, nanos)
    }

    /// What follows the hour: its seconds and nanoseconds, and any digits of a finer fraction. The
    /// fraction starts with one of `marks`.
    fn within_hour(&mut self, marks: &[&str]) -> Option<(u32, u32, &'a [u8])> {
        let minutes = self.skip(":").then(|| self.sixtieths())??;
        if !self.skip(":") {
            return Some((minutes * 60, 0, &[]));
        }
        let seconds = minutes * 60 + self.sixtieths()?;
        if !marks.iter().any(|mark| self.skip(mark)) {
            return Some((seconds, 0, &[]));
        }
        let fraction = self.take(u8::is_ascii_digit);
        let (kept, more) = fraction.split_at(fraction.len().min(9));
        let (value, width) = Self::new(kept).number()?;
        Some((seconds, value * 10_u32.pow(9 - width as u32), more))
    }

    /// A time of day in the zone that the text ends with, if it has one.
    fn in_zone(&mut self, hour: u32, seconds: u32, nanos: u32) -> Option<Moment> {
        let zoned = !self.rest.is_empty();
        let offset = if zoned { self.offset()? } else { 0 };
        let seconds = i64::from(hour * 3600 + seconds) - offset;
        (hour < 24 && self.rest.is_empty()).then_some(Moment {
            seconds,
            nanos,
            has_time: true,
            zoned,
        })
    }

    /// Seconds east of Greenwich.
    fn offset(&mut self) -> Option<i64> {
        if self.skip("Z") || self.skip("UTC") || self.skip("GMT") {
            return Some(0);
        }
        let sign = if self.skip("-") { -1 } else { self.skip("+").then_some(1)? };
        let (hours, minutes) = match self.number()? {
            (both, 4) => (both / 100, both % 100),
            (hours, 2) if self.skip(":") => (hours, self.sixtieths()?),
            (hours, 2) => (hours, 0),
            _ => return None,
        };
        (hours < 24 && minutes < 60).then(|| sign * i64::from(hours * 3600 + minutes * 60))
    }
}
