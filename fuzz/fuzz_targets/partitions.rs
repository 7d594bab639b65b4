//! Hive partitions in a path.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| timely_persist::ingest::fuzz::partitions(input));
