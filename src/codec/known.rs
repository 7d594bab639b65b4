//! The types of other crates that the codec knows by name.
//!
//! Serde shows a date or a decimal as a string, and a UUID as bytes. That is enough to store them,
//! but not to tell which ingested columns they can read, nor that `1.0` and `1.00` are one number.
//! They are recognised by the name of their type, so that this crate depends on no version of them.

use std::any::type_name;

/// What a string or a byte string stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Meaning {
    #[default]
    Plain,
    /// `rust_decimal::Decimal`.
    Decimal,
    /// `uuid::Uuid`.
    Uuid,
    /// `chrono::NaiveDate`.
    Date,
    /// `chrono::NaiveTime`.
    TimeOfDay,
    /// `chrono::NaiveDateTime`.
    LocalTimestamp,
    /// `chrono::DateTime`, in any zone.
    Instant,
}

impl Meaning {
    pub(super) fn of<T>() -> Self {
        let path = type_name::<T>().split('<').next().unwrap_or_default();
        match (path.split("::").next(), path.rsplit("::").next()) {
            (Some("rust_decimal"), Some("Decimal")) => Self::Decimal,
            (Some("uuid"), Some("Uuid")) => Self::Uuid,
            (Some("chrono"), Some("NaiveDate")) => Self::Date,
            (Some("chrono"), Some("NaiveTime")) => Self::TimeOfDay,
            (Some("chrono"), Some("NaiveDateTime")) => Self::LocalTimestamp,
            (Some("chrono"), Some("DateTime")) => Self::Instant,
            _ => Self::Plain,
        }
    }

    /// The Rust type, for messages.
    pub(super) fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::Plain => return None,
            Self::Decimal => "Decimal",
            Self::Uuid => "Uuid",
            Self::Date => "NaiveDate",
            Self::TimeOfDay => "NaiveTime",
            Self::LocalTimestamp => "NaiveDateTime",
            Self::Instant => "DateTime",
        })
    }
}

/// The one spelling of a decimal: no zeros at the end of its fraction, and no sign before zero.
pub(super) fn trim_decimal(text: &str) -> &str {
    let text = match text.contains('.') {
        true => text.trim_end_matches('0').trim_end_matches('.'),
        false => text,
    };
    if text == "-0" { "0" } else { text }
}

/// Whether `rust_decimal` would round this number as it parses it, which it does in silence. It
/// has 96 bits, and 28 digits after the point.
pub(super) fn is_too_precise(text: &str) -> bool {
    const MAX_SCALE: usize = 28;
    if text.len() <= MAX_SCALE {
        return false;
    }
    let text = trim_decimal(text.split(['e', 'E']).next().unwrap_or_default());
    let digits = text.chars().filter_map(|digit| digit.to_digit(10));
    let whole =
        digits.fold(0_u128, |sum, digit| sum.saturating_mul(10).saturating_add(digit.into()));
    whole >> 96 != 0 || text.split_once('.').is_some_and(|(_, fraction)| fraction.len() > MAX_SCALE)
}
