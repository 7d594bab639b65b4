//! S3 as people have it: prefixes of any characters, and a certificate authority of their own.

use std::process::Command;

use timely_persist::storage::conformance::check_blob;
use timely_persist::storage::{Blob, MemoryConsensus, S3Blob};
use timely_persist::{Description, ErrorKind, Store};

use crate::servers::{S3, run};
use crate::support::{assert_error, contents};

fn blob(s3: &S3, prefix: &str) -> S3Blob {
    S3Blob::with_settings(&format!("s3://bucket/{prefix}"), s3.settings()).unwrap()
}

/// The keys in the bucket that end with `name`, without it.
fn prefixes_with(s3: &S3, name: &str) -> Vec<String> {
    let all = blob(s3, "").list("").unwrap();
    let mut found: Vec<_> =
        all.iter().filter_map(|(key, _)| key.strip_suffix(name)).map(String::from).collect();
    found.sort();
    found
}

#[test]
fn s3_prefix_means_its_own_characters() {
    let s3 = S3::start();
    // Some are the escaped forms of others, and must stay apart from them.
    let prefixes = [" a+b & c ", "100%", "100%25", "a b", "a%20b", "caf%C3%A9", "café", "~x/[#1]?"];
    let logs = prefixes.map(|_| MemoryConsensus::default());
    for _ in 0..2 {
        for (prefix, log) in prefixes.iter().zip(&logs) {
            Store::builder().open_with(blob(&s3, prefix), log.clone()).unwrap();
        }
    }
    assert_eq!(prefixes_with(&s3, "/timely-persist-store"), prefixes);
    for prefix in [prefixes[0], "/x//é 5%/"] {
        check_blob(&blob(&s3, prefix)).unwrap();
    }
}

#[test]
fn s3_store_under_an_escaped_prefix_still_opens() {
    let (s3, log) = (S3::start(), MemoryConsensus::default());
    let append = |prefix: &str, time: u64| {
        let store = Store::builder().open_with(blob(&s3, prefix), log.clone()).unwrap();
        let shard = store.shard::<u64, u64>("s").unwrap();
        shard.append(Description::between(time, time + 1), [(time, time, 1)]).unwrap();
        shard.flush().unwrap();
        contents(&shard, time).len()
    };
    // The first release left exactly this for the prefix `é 5%`: these keys, and no mark.
    let escaped = "%C3%A9 5%25";
    append(escaped, 0);
    blob(&s3, escaped).delete("timely-persist-literal-prefix").unwrap();
    assert_eq!(append("é 5%", 1), 2);
    assert!(prefixes_with(&s3, "").iter().all(|key| key.starts_with(escaped)));
}

#[test]
fn s3_trusts_the_authorities_of_its_bundle() {
    let mut s3 = S3::start();
    let leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE -CA root.crt -CAkey root.key";
    for (name, more) in [("root", ""), ("other", ""), ("server", leaf)] {
        let words = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
             -keyout {name}.key -out {name}.crt {more}"
        );
        run(Command::new("openssl").args(words.split_whitespace()).current_dir(&s3.folder));
    }
    s3.crash();
    s3.resume();
    let file = |name: &str| s3.folder.path().join(name);
    let both = ["other.crt", "root.crt"].map(|name| std::fs::read(file(name)).unwrap());
    std::fs::write(file("both.crt"), both.concat()).unwrap();
    let trusting = |name: &str| {
        let secure = |(name, value): (String, String)| (name, value.replace("http:", "https:"));
        let bundle = ("AWS_CA_BUNDLE".to_owned(), file(name).display().to_string());
        S3Blob::with_settings(
            "s3://bucket/p",
            s3.settings().into_iter().map(secure).chain([bundle]),
        )
    };
    check_blob(&trusting("both.crt").unwrap()).unwrap();
    let refused = trusting("other.crt").unwrap().list("parts");
    assert_error(refused, ErrorKind::InvalidInput, &["certificate", "AWS_CA_BUNDLE"]);
    assert_error(trusting("none.crt"), ErrorKind::InvalidInput, &["cannot read", "none.crt"]);
    assert_error(trusting("root.key"), ErrorKind::InvalidInput, &["PEM"]);
}
