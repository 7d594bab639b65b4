//! Dialects, titles and headers, and the cutting of CSV into records.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| timely_persist::ingest::fuzz::csv(input));
