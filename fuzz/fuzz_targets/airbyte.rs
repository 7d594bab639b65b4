//! A line of a connector's output, from its bytes to a row.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| timely_persist::ingest::fuzz::airbyte(input));
