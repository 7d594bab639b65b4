//! JSON lines, arrays and indented objects.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| timely_persist::ingest::fuzz::json(input));
