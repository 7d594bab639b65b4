//! Blobs in an S3-compatible store.
//!
//! This file turns AWS's usual settings into a client of `object_store`. For parts, that client makes
//! only four plain requests, which every such store has: put, get a range, list, and delete one object. A log
//! also needs conditions on puts.

mod http;
mod prefix;

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ClientConfigKey, RetryConfig};

use self::prefix::StorePrefix;
use super::{Blob, Bucket, Tagged};
use crate::error::{Result, err};
use crate::threads::in_parallel;

/// Settings by the names of their environment variables.
type Settings = HashMap<String, String>;

/// Each of these says where credentials come from.
const CREDENTIALS: [[&str; 2]; 4] = [
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    ["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    ["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"; 2],
    ["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];

fn has_credentials(settings: &Settings) -> bool {
    CREDENTIALS.iter().any(|source| source.iter().all(|name| settings.contains_key(*name)))
}

/// A [`Blob`] and [`Bucket`] on S3, or on a store that speaks its protocol. Clones share their connections.
///
/// Making one sends no request. A missing bucket shows in the first write as
/// [`NotFound`](crate::ErrorKind::NotFound), and refused credentials or an untrusted certificate in
/// the first call as [`InvalidInput`](crate::ErrorKind::InvalidInput).
///
/// ```
/// use timely_persist::storage::S3Blob;
///
/// let endpoint = ("AWS_ENDPOINT_URL", "http://127.0.0.1:9000");
/// let keys = [("AWS_ACCESS_KEY_ID", "me"), ("AWS_SECRET_ACCESS_KEY", "secret")];
/// let blob = S3Blob::with_settings("s3://lake/sales 2024", keys.into_iter().chain([endpoint]))?;
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct S3Blob(Arc<StorePrefix>);

impl S3Blob {
    /// Keeps blobs under `s3://bucket/prefix`, with the settings of the `AWS_…` environment variables,
    /// and then of the profile in `~/.aws`. The bucket must exist. The prefix is taken as it is
    /// written, and is not percent-decoded. It fails as [`with_settings`](Self::with_settings) does.
    ///
    /// An EC2 instance's role is used only with `AWS_EC2_METADATA_DISABLED=false`, so that missing
    /// credentials are an error and not a long wait for an address that is not there.
    pub fn from_environment(url: &str) -> Result<Self> {
        let variables = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let mut settings: Settings = variables
            .filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty())
            .collect();
        add_profile(&mut settings);
        Self::with_settings(url, settings)
    }

    /// The same with these settings alone, each named as its environment variable is: such as
    /// `AWS_ENDPOINT_URL`, `AWS_REGION`, `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`.
    ///
    /// It fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) if the URL or a setting is
    /// malformed, if there are no credentials, or if `AWS_CA_BUNDLE` names no file of certificates.
    pub fn with_settings(
        url: &str,
        settings: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Result<Self> {
        let settings: Settings = settings
            .into_iter()
            .map(|(name, value)| (name.into().to_uppercase(), value.into()))
            .collect();
        let location =
            url.strip_prefix("s3://").map(|rest| rest.split_once('/').unwrap_or((rest, "")));
        let is_name = |bucket: &str| {
            !bucket.is_empty()
                && bucket.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c))
        };
        let (bucket, prefix) = location
            .filter(|(bucket, _)| is_name(bucket))
            .ok_or_else(|| err!(Usage, "write an S3 store as s3://BUCKET/PREFIX"))?;
        let instance_role = settings
            .get("AWS_EC2_METADATA_DISABLED")
            .is_some_and(|value| value.eq_ignore_ascii_case("false"));
        if !has_credentials(&settings) && !instance_role {
            return Err(err!(
                InvalidInput,
                "there are no AWS credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, \
                 or AWS_EC2_METADATA_DISABLED=false to use an instance's role"
            ));
        }
        let client = settings.get("AWS_CA_BUNDLE").map(|file| http::trusting(file)).transpose()?;
        let mut builder = AmazonS3Builder::new()
            // First, since it replaces all settings of the client.
            .with_client_options(client.unwrap_or_default())
            .with_http_connector(http::StrictQueries)
            // Blobs are deleted one at a time anyway, and some servers have no other way.
            .with_disable_bulk_delete(true)
            // The store retries by itself, and knows which calls are safe to repeat.
            .with_retry(RetryConfig {
                max_retries: 0,
                retry_timeout: Duration::from_secs(60),
                ..RetryConfig::default()
            })
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), "120s");
        for (name, value) in &settings {
            if name.starts_with("AWS_ENDPOINT") && url::Url::parse(value).is_err() {
                return Err(err!(
                    InvalidInput,
                    "{name} must be a URL, such as https://s3.example.com"
                ));
            }
            if name.starts_with("AWS_ENDPOINT")
                && value.starts_with("http://")
                && !settings.contains_key("AWS_ALLOW_HTTP")
            {
                builder = builder.with_allow_http(true);
            }
            if let Ok(key) = name.to_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
        }
        // Fails only if the program has chosen a provider already, which then serves.
        let _ = super::crypto_provider().install_default();
        let store = builder
            .with_bucket_name(bucket)
            .build()
            .map_err(|cause| err!(InvalidInput, from cause, "cannot use {url}: {cause}"))?;
        Ok(Self(Arc::new(StorePrefix::new(&store, prefix, url))))
    }
}

/// Fills in what the environment leaves open from the shared credentials and config files.
fn add_profile(settings: &mut Settings) {
    let profile = settings.get("AWS_PROFILE").cloned().unwrap_or_else(|| "default".to_owned());
    let keys_given = has_credentials(settings);
    for (variable, file) in
        [("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config")]
    {
        let path = settings
            .get(variable)
            .map(PathBuf::from)
            .or_else(|| Some(std::env::home_dir()?.join(".aws").join(file)));
        let (text, mut within) =
            (path.and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default(), false);
        for line in text.lines().map(str::trim) {
            if let Some(section) = line.strip_prefix('[').and_then(|line| line.strip_suffix(']')) {
                within = section.trim().trim_start_matches("profile ").trim() == profile;
            } else if let Some((key, value)) = line.split_once('=').filter(|_| within) {
                let name = match key.trim() {
                    "region" if !settings.contains_key("AWS_DEFAULT_REGION") => {
                        "AWS_REGION".to_owned()
                    }
                    "endpoint_url" if !settings.contains_key("AWS_ENDPOINT") => {
                        "AWS_ENDPOINT_URL".to_owned()
                    }
                    "ca_bundle" => "AWS_CA_BUNDLE".to_owned(),
                    key @ ("aws_access_key_id" | "aws_secret_access_key" | "aws_session_token")
                        if !keys_given =>
                    {
                        key.to_uppercase()
                    }
                    _ => continue,
                };
                settings.entry(name).or_insert_with(|| value.trim().to_owned());
            }
        }
    }
}

/// How many ranges of one object are read side by side.
const REQUESTS_AT_ONCE: usize = 4;

impl Blob for S3Blob {
    fn put(&self, key: &str, value: Bytes) -> Result<()> {
        self.0.put(key, value)
    }

    fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        self.0.objects()?.get(key, range)
    }

    fn get_ranges(&self, key: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        super::ranges::get_together(ranges, |spans| {
            let fetched =
                in_parallel(spans.to_vec(), REQUESTS_AT_ONCE, |span| self.get(key, span))?;
            Ok(fetched.into_iter().collect())
        })
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        self.0.objects()?.list(folder)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.0.objects()?.delete(key)
    }
}

impl Bucket for S3Blob {
    fn get_tagged(&self, key: &str, known: Option<&str>) -> Result<Tagged> {
        self.0.objects()?.get_tagged(key, known)
    }

    fn put_if(&self, key: &str, value: Bytes, tag: Option<&str>) -> Result<Option<String>> {
        self.0.objects()?.put_if(key, value, tag)
    }
}
