//! Reads many small ranges of a value in few requests.

use std::ops::Range;

use bytes::Bytes;

use crate::error::Result;

/// Reading this much more takes less time than another request does.
const GAP_BYTES: u64 = 256 << 10;

/// A request grows no further from this size on, since all of it is in memory for a moment.
const SPAN_BYTES: u64 = 2 << 20;

/// The bytes of `ranges`. `get` reads fewer and larger ones, or gives `None` if there is no value.
pub(super) fn get_together(
    ranges: &[Range<u64>],
    get: impl FnOnce(&[Range<u64>]) -> Result<Option<Vec<Bytes>>>,
) -> Result<Option<Vec<Bytes>>> {
    let (mut spans, mut places) = (Vec::<Range<u64>>::new(), Vec::new());
    for range in ranges {
        let is_close = |last: &&mut Range<u64>| {
            range.start.checked_sub(last.end).is_some_and(|gap| gap <= GAP_BYTES)
                && range.end - last.start <= SPAN_BYTES
        };
        match spans.last_mut().filter(is_close) {
            Some(last) => last.end = range.end,
            None => spans.push(range.clone()),
        }
        places.push(spans.len() - 1);
    }
    let Some(fetched) = get(&spans)? else { return Ok(None) };
    let cut = |(range, place): (&Range<u64>, usize)| {
        let (span, bytes) = (&spans[place], &fetched[place]);
        let within = |offset: u64| (offset - span.start).min(bytes.len() as u64) as usize;
        // A slice would keep the gaps in memory.
        if range == span {
            bytes.clone()
        } else {
            Bytes::copy_from_slice(&bytes[within(range.start)..within(range.end)])
        }
    };
    Ok(Some(ranges.iter().zip(places).map(cut).collect()))
}
