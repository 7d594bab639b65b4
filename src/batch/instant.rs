//! The order of text that spells a moment.
//!
//! A cursor of such text is compared by its instant, so that zones and precisions may differ. Saved
//! states hold those instants, so which text counts must never change. That is why this is Arrow's
//! strict parser, and not the one that reads the values of a source.

/// The nanoseconds since 1970 that ISO 8601 text stands for, whatever its zone and precision.
pub(crate) fn instant(text: &str) -> Option<i128> {
    let dated = text.as_bytes().get(4) == Some(&b'-');
    let moment =
        dated.then(|| arrow_cast::parse::string_to_datetime(&chrono::Utc, text).ok())??;
    Some(
        i128::from(moment.timestamp()) * 1_000_000_000
            + i128::from(moment.timestamp_subsec_nanos()),
    )
}
