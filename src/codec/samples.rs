//! The made-up values that tracing offers to a type.
//!
//! A type that validates, such as a date, a URL or a non-zero number, rejects most values, and
//! tracing sees what follows it only once it has accepted one. So these cover the common formats.
//!
//! The samples decide how much of such a type is seen, and so which columns it gets. To change them
//! is to lock such types out of their shards.

pub(super) const STRINGS: &[&str] = &[
    "",
    "1",
    "a",
    "2000-01-01",
    "2000-01-01T00:00:00Z",
    "2000-01-01T00:00:00",
    "00:00:00",
    "00000000-0000-4000-8000-000000000000",
    "127.0.0.1",
    "::1",
    "https://example.com/",
    "a@example.com",
    "1.0.0",
    "UTC",
    "Mon",
    "January",
];
pub(super) const NUMBERS: &[u16] = &[0, 1, 2, 10, 100, 2000];
pub(super) const BYTE_LENGTHS: &[usize] = &[0, 1, 4, 8, 12, 16, 20, 32, 64];

/// How many choices it takes to offer every sample.
pub(super) const SAMPLES: usize = STRINGS.len();
