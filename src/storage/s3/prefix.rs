//! Where in its bucket a store's objects are.
//!
//! A prefix means its own characters, as it does for `aws s3`: the objects of `s3://bucket/100%` start
//! with `100%/`. The first release escaped `%`, `~`, `#`, brackets and all that is not ASCII, and so
//! put them under `100%25/`. A store that is there stays there, since it may still have such writers.
//!
//! `100%25` is also a prefix in its own right. A store that is made under a prefix with a percent sign
//! therefore gets a [`LITERAL`] mark, and is never taken for the old store of another prefix.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::prefix::PrefixStore;

use crate::error::{ErrorKind, Result};
use crate::storage::Blob;
use crate::storage::object::ObjectBlob;

/// The blob that every store has, and writes before any other. Its name is part of the stored format.
const IDENTITY: &str = "timely-persist-store";

/// The blob which says that the prefix it is under is not the escaped form of another.
const LITERAL: &str = "timely-persist-literal-prefix";

/// The two places that a prefix can stand for, and which of them the store is in.
#[derive(Debug)]
pub(super) struct StorePrefix {
    literal: ObjectBlob,
    /// Where the first release put the store, if that is somewhere else.
    escaped: Option<ObjectBlob>,
    needs_mark: bool,
    is_escaped: OnceLock<bool>,
}

impl StorePrefix {
    /// Makes no request. `url` is for messages.
    pub fn new(bucket: &AmazonS3, prefix: &str, url: &str) -> Self {
        let under = |path: Path| ObjectBlob {
            store: Arc::new(PrefixStore::new(bucket.clone(), path)),
            name: url.to_owned(),
        };
        let escaped = Path::from(prefix);
        let segments: Vec<_> = prefix.split('/').filter(|segment| !segment.is_empty()).collect();
        // A request cannot spell `.`, `..` or a control character, so those stay escaped.
        let literal = Path::parse(segments.join("/")).unwrap_or_else(|_| escaped.clone());
        let differs = literal != escaped;
        Self {
            needs_mark: differs && prefix.contains('%'),
            literal: under(literal),
            escaped: differs.then(|| under(escaped)),
            is_escaped: OnceLock::new(),
        }
    }

    /// The store's objects. The first call may look for an old store; if that fails, the next one does.
    pub fn objects(&self) -> Result<&ObjectBlob> {
        let Some(escaped) = &self.escaped else { return Ok(&self.literal) };
        let is_escaped = match self.is_escaped.get() {
            Some(known) => *known,
            None => {
                let found = has(escaped, IDENTITY)? && !has(escaped, LITERAL)?;
                *self.is_escaped.get_or_init(|| found)
            }
        };
        Ok(if is_escaped { escaped } else { &self.literal })
    }

    /// Writes a blob, and before a store's first one the mark, so that no crash leaves it without.
    pub fn put(&self, key: &str, value: Bytes) -> Result<()> {
        let objects = self.objects()?;
        if key == IDENTITY && self.needs_mark && self.is_escaped.get() == Some(&false) {
            objects.put(LITERAL, Bytes::from_static(b"1\n"))?;
        }
        objects.put(key, value)
    }
}

fn has(objects: &ObjectBlob, key: &str) -> Result<bool> {
    match objects.get(key, 0..1) {
        // A policy may allow the literal prefix alone. No usable store is in the other place then.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(false),
        found => found.map(|found| found.is_some()),
    }
}
