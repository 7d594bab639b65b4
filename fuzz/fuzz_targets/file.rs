//! A whole file of any bytes: its format, its encoding, and resuming it.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| timely_persist::ingest::fuzz::file(input));
