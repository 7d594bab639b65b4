//! Ready-made slices. Each is half-open, so that none overlaps the next.
//!
//! They are made lazily, so a range may be vast. A step that would overflow ends at the end of the range, and
//! a step of zero is raised to the smallest there is, so the iterators always end.

use std::ops::Range;
use std::time::{Duration, SystemTime};

fn cut<P: Ord + Copy>(
    range: Range<P>,
    after: impl Fn(P) -> Option<P>,
) -> impl Iterator<Item = Range<P>> {
    let from = move |start: P| {
        (start < range.end).then(|| start..after(start).map_or(range.end, |end| end.min(range.end)))
    };
    std::iter::successors(from(range.start), move |last| from(last.end))
}

/// Cuts a range of integers into ranges of `step`, or of one if that is zero. The last may be shorter.
///
/// ```
/// let slices: Vec<_> = timely_persist::ingest::integer_ranges(0..25, 10).collect();
/// assert_eq!(slices, [0..10, 10..20, 20..25]);
/// ```
pub fn integer_ranges(range: Range<i64>, step: u64) -> impl Iterator<Item = Range<i64>> + Send {
    cut(range, move |start| start.checked_add_unsigned(step.max(1)))
}

/// Cuts a span of time into windows of `length`, or of a microsecond if that is longer. The last may
/// be shorter.
///
/// ```
/// use std::time::{Duration, SystemTime};
///
/// let (now, hour) = (SystemTime::now(), Duration::from_secs(3600));
/// assert_eq!(timely_persist::ingest::time_windows(now - 24 * hour..now, hour).count(), 24);
/// ```
pub fn time_windows(
    span: Range<SystemTime>,
    length: Duration,
) -> impl Iterator<Item = Range<SystemTime>> + Send {
    cut(span, move |start| start.checked_add(length.max(Duration::from_micros(1))))
}
