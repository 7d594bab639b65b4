//! The checks that the targets in `fuzz/` run. Only `cargo fuzz` and the unit tests build this module.
//!
//! They are kept beside the private parsers that they check, and the unit tests run them on random
//! input, so a change that breaks one is noticed without a fuzzer.

pub use super::connectors::airbyte::fuzz::airbyte;
pub use super::connectors::files::fuzz::{csv, escapes, file, json, partitions, values};

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: [&[u8]; 9] = [
        b"Sales, by day\n\nid,name,day\n1,\"a, \"\"b\"\"\",1/25/24\n2,c\nTotal,,\n",
        b"id\tnote\n1\tone\\ntwo\n2\t\\N\n3\tC:\\\\x\n",
        b"id;ort\r\n1;K\xf6ln\r\n2;\"Gie\xdfen \\\"x\\\"\"\r\n",
        b"\"a\" \"b\"\n\"r1\" 1.5 2\n\"r2\" 3 4\n",
        b"[\n {\"a\": 1, \"b\": \"}\\\"\"},\n {\"a\": [2.50, {}]},{\"c\":null}\n]",
        b"{\"a\":{\"0\":1,\"1\":2},\"b\":{\"0\":\"x\"}}\n",
        b"year=2024/city=S%C3%A3o/day=2024-01-31/a.csv",
        b"1.234,5\n(1.50)\n31-Jan-24\n2024-01-31T10:30:05.25+01:00\n",
        br#"{"type":"RECORD","record":{"stream":"a","data":{"1":1e3,"9":{"a":2}}}}"#,
    ];

    /// A sample, with pieces of other samples in place of some of its own.
    fn input(random: &mut fastrand::Rng) -> Vec<u8> {
        let mut input = SAMPLES[random.usize(..SAMPLES.len())].to_vec();
        for _ in 0..random.usize(..4) {
            let other = SAMPLES[random.usize(..SAMPLES.len())];
            let piece = other[random.usize(..other.len())..].iter().take(random.usize(..6));
            let start = random.usize(..=input.len());
            input.splice(start..input.len().min(start + random.usize(..4)), piece.copied());
        }
        input
    }

    #[test]
    fn the_checks_hold_for_damaged_samples() {
        let rounds = std::env::var("FUZZ_ROUNDS").map_or(1000, |rounds| rounds.parse().unwrap());
        for seed in 0..rounds {
            let mut random = fastrand::Rng::with_seed(seed);
            let plain = input(&mut random);
            let chosen = [&[random.u8(..) >> random.u8(..8)], &plain[..]].concat();
            let passed = std::panic::catch_unwind(|| {
                [airbyte, partitions].iter().for_each(|check| check(&plain));
                [csv, escapes, file, json, values].iter().for_each(|check| check(&chosen));
            });
            assert!(passed.is_ok(), "seed {seed}: {}", chosen.escape_ascii());
        }
    }
}
