//! [`Blob`] over any `object_store`, for the folder and S3 back ends.
//!
//! Each call is one attempt, awaited on the shared runtime. Its failure gets the kind that tells the
//! store whether to try again: a write may have landed, a read has not, and a refusal will not pass.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};

use super::{Blob, runtime};
use crate::error::{Error, ErrorKind, Result, err};

#[derive(Debug)]
pub(crate) struct ObjectBlob {
    pub store: Arc<dyn ObjectStore>,
    /// The folder or URL, for messages.
    pub name: String,
}

impl ObjectBlob {
    /// Makes one call, whose faults are of kind `fault`. A missing object gives `None`.
    fn call<R, F>(
        &self,
        doing: &str,
        key: &str,
        fault: ErrorKind,
        call: impl FnOnce(Arc<dyn ObjectStore>, Path) -> F,
    ) -> Result<Option<R>>
    where
        R: Send + 'static,
        F: Future<Output = object_store::Result<R>> + Send + 'static,
    {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        // A key means its own characters, which matters for the files of a Delta table.
        let path = Path::parse(key).unwrap_or_else(|_| Path::from(key));
        let (kind, cause) = match runtime::wait(call(Arc::clone(&self.store), path))? {
            Ok(result) => return Ok(Some(result)),
            Err(NotFound { .. }) => return Ok(None),
            Err(cause @ (PermissionDenied { .. } | Unauthenticated { .. })) => {
                (ErrorKind::InvalidInput, cause)
            }
            Err(cause) => match refused_certificate(&cause) {
                None => (fault, cause),
                Some(why) => {
                    return Err(err!(InvalidInput, from cause,
                        "cannot trust the server of {} ({why}): check the endpoint, or set AWS_CA_BUNDLE to the certificate of the authority that signed the server's",
                        self.name
                    ));
                }
            },
        };
        Err(Error::caused_by(kind, cause)
            .context(format_args!("cannot {doing} `{key}` in {}", self.name)))
    }

    #[cfg(feature = "s3")]
    fn need_tag(&self, tag: Option<String>) -> Result<String> {
        let name = &self.name;
        tag.ok_or_else(|| {
            err!(InvalidInput, "the server of {name} gives no ETags, which a log needs")
        })
    }

    fn missing(&self) -> Error {
        Error::new(
            ErrorKind::NotFound,
            format_args!("{} does not exist: create the bucket first", self.name),
        )
    }
}

/// Why TLS refused the server's certificate, if it did. That is wrapped in several errors that do not
/// repeat it.
#[cfg(feature = "s3")]
fn refused_certificate(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    if let Some(refusal @ rustls::Error::InvalidCertificate(_)) = error.downcast_ref() {
        return Some(refusal.to_string());
    }
    // The `source` of an I/O error skips the error that it wraps.
    match error.downcast_ref::<std::io::Error>() {
        Some(wrapper) => refused_certificate(wrapper.get_ref()?),
        None => refused_certificate(error.source()?),
    }
}

#[cfg(not(feature = "s3"))]
fn refused_certificate(_: &object_store::Error) -> Option<String> {
    None
}

#[cfg(feature = "s3")]
impl super::Bucket for ObjectBlob {
    fn get_tagged(&self, key: &str, known: Option<&str>) -> Result<super::Tagged> {
        let options = object_store::GetOptions::new().with_if_none_match(known);
        let found = self.call("read", key, ErrorKind::Io, |store, path| async move {
            match store.get_opts(&path, options).await {
                Ok(found) => Ok(Some((found.meta.e_tag.clone(), found.bytes().await?))),
                Err(object_store::Error::NotModified { .. }) => Ok(None),
                Err(cause) => Err(cause),
            }
        })?;
        Ok(match found {
            None => super::Tagged::Missing,
            Some(None) => super::Tagged::Unchanged,
            Some(Some((tag, value))) => super::Tagged::Value(value, self.need_tag(tag)?),
        })
    }

    fn put_if(&self, key: &str, value: Bytes, tag: Option<&str>) -> Result<Option<String>> {
        use object_store::Error::{AlreadyExists, Precondition};
        use object_store::{PutMode, UpdateVersion};
        let version = |tag: &str| UpdateVersion { e_tag: Some(tag.to_owned()), version: None };
        let mode = tag.map(version).map_or(PutMode::Create, PutMode::Update);
        let put = self.call("write", key, ErrorKind::Indeterminate, |store, path| async move {
            match store.put_opts(&path, value.into(), mode.into()).await {
                // `object_store` gives either of these for a 409 and for a 412.
                Err(AlreadyExists { .. } | Precondition { .. }) => Ok(None),
                other => other.map(Some),
            }
        })?;
        put.ok_or_else(|| self.missing())?.map(|put| self.need_tag(put.e_tag)).transpose()
    }
}

impl Blob for ObjectBlob {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        let put =
            |store: Arc<dyn ObjectStore>, path| async move { store.put(&path, value.into()).await };
        self.call("write", key, ErrorKind::Indeterminate, put)?
            .map(drop)
            .ok_or_else(|| self.missing())
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.call("read", key, ErrorKind::Io, |store, path| async move {
            match store.get_range(&path, range.clone()).await {
                // A range that starts past the end is an error of no particular kind.
                Err(object_store::Error::Generic { .. })
                    if store.head(&path).await?.size <= range.start =>
                {
                    Ok(Bytes::new())
                }
                other => other,
            }
        })
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let list = |store: Arc<dyn ObjectStore>, path| {
            store
                .list(Some(&path))
                .map_ok(|found| (found.location.into(), found.size))
                .try_collect()
        };
        self.call("list", folder, ErrorKind::Io, list)?.ok_or_else(|| self.missing())
    }

    fn delete(&self, key: &str) -> Result<()> {
        let delete = |store: Arc<dyn ObjectStore>, path| async move { store.delete(&path).await };
        self.call("delete", key, ErrorKind::Indeterminate, delete).map(drop)
    }
}
