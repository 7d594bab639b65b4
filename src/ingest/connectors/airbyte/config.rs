//! A connector's config: its file, its changes, and the secrets in it.
//!
//! A change may be the only copy of a rotated token, so the file is replaced at once and atomically.
//! Old secrets stay hidden after a change, since the connector may still print them.

use std::collections::HashSet;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::error::{Error, Result, err};
use crate::ingest::values::json::{Json, quote};

/// A field with one of these in its name is a secret, whatever the spec says.
const SECRET_WORDS: [&str; 7] =
    ["password", "passphrase", "secret", "token", "key", "credential", "authorization"];

/// Hiding anything shorter would garble the logs, and show the secret by its gaps.
const SHORTEST_SECRET: usize = 3;

#[derive(Default)]
pub struct ConnectorConfig {
    /// Where changes go. There is none for a pipe.
    pub file: Option<PathBuf>,
    pub text: String,
    /// The names of the secret fields. `None` without a spec, when any value may be one.
    secret_fields: Option<HashSet<String>>,
    /// Every spelling of every secret that the config has had, longest first.
    secrets: Vec<String>,
}

impl ConnectorConfig {
    pub fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let text = std::fs::read_to_string(path)
            .map_err(|cause| Error::io(format_args!("cannot read the config {shown}"), cause))?;
        let plain = text.trim_start_matches('\u{feff}');
        // Other messages of the parser could quote a value.
        match serde_json::from_str::<Value>(plain).map_err(|cause| (cause.line(), cause.column())) {
            Ok(Value::Object(_)) => {}
            Ok(_) => return Err(err!(InvalidInput, "the config {shown} must be a JSON object")),
            Err((line, column)) => {
                return Err(err!(
                    InvalidInput,
                    "the config {shown} is not JSON: see line {line}, column {column}"
                ));
            }
        }
        let file = path.canonicalize().ok().filter(|file| file.is_file());
        let mut config = Self { file, text: plain.to_owned(), ..Self::default() };
        config.gather_secrets();
        Ok(config)
    }

    /// Narrows the secrets down to those that `spec` marks, and those that look like one.
    pub fn apply_spec(&mut self, spec: &Value) {
        let (mut names, mut pending) = (HashSet::new(), vec![("", spec)]);
        while let Some((name, schema)) = pending.pop() {
            if schema["airbyte_secret"] == true {
                names.insert(name.to_owned());
            }
            for (keyword, inner) in schema.as_object().into_iter().flatten() {
                match inner {
                    Value::Object(fields) if keyword == "properties" => {
                        pending.extend(fields.iter().map(|(name, field)| (name.as_str(), field)));
                    }
                    Value::Array(options) => pending.extend(options.iter().map(|o| (name, o))),
                    _ => pending.push((name, inner)),
                }
            }
        }
        (self.secret_fields, self.secrets) = (Some(names), Vec::new());
        self.gather_secrets();
    }

    fn gather_secrets(&mut self) {
        let config: Value = serde_json::from_str(&self.text).unwrap_or_default();
        let (mut found, mut pending) = (Vec::new(), vec![("", false, &config)]);
        while let Some((name, within, value)) = pending.pop() {
            let marked = within || self.secret_fields.as_ref().is_some_and(|s| s.contains(name));
            let secret = marked || SECRET_WORDS.iter().any(|w| name.to_lowercase().contains(w));
            match value {
                Value::Object(fields) => {
                    pending.extend(fields.iter().map(|(name, field)| (&**name, marked, field)));
                }
                Value::Array(items) => pending.extend(items.iter().map(|i| (name, marked, i))),
                Value::String(text) if secret || self.secret_fields.is_none() => {
                    let escaped = quote(text);
                    found.extend([escaped[1..escaped.len() - 1].to_owned(), percent(text)]);
                    found.push(text.clone());
                    // Logs come line by line, and a private key has many.
                    found.extend(text.lines().map(|line| line.trim().to_owned()));
                }
                Value::String(text) => found.extend(password_in_url(text).map(String::from)),
                Value::Number(number) if secret => found.push(number.to_string()),
                _ => {}
            }
        }
        self.secrets.extend(found.into_iter().filter(|secret| secret.len() >= SHORTEST_SECRET));
        self.secrets.sort_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
        self.secrets.dedup();
    }

    pub fn redact(&self, text: &str) -> String {
        self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "****"))
    }

    /// Takes over the fields of `changes`, and keeps the result for the next run.
    pub fn update(&mut self, changes: Json<'_>) -> Result<()> {
        let mut fields = Json::parse(&self.text).map(Json::members).unwrap_or_default();
        let mut changed = false;
        for (name, value) in changes.members() {
            match fields.iter_mut().rfind(|(known, _)| *known == name) {
                Some((_, old)) if old.tidy() == value.tidy() => continue,
                Some((_, old)) => *old = value,
                None => fields.push((name, value)),
            }
            changed = true;
        }
        if !changed {
            return Ok(());
        }
        let line = |(name, value): &(_, Json<'_>)| {
            format!("  {}: {}", quote(AsRef::<str>::as_ref(name)), value.tidy())
        };
        self.text =
            format!("{{\n{}\n}}\n", fields.iter().map(line).collect::<Vec<_>>().join(",\n"));
        self.gather_secrets();
        // The file is out of date until it has been written.
        let file = self.file.take().ok_or_else(|| {
            err!(Io, "the connector changed its config, which the next run needs: give the config as a file that can be written")
        })?;
        replace(&file, &self.text).map_err(|cause| {
            let file = file.display();
            err!(Io, from cause, "cannot save the connector's changed config, which the next run needs, to {file}: {cause}; make its folder writable")
        })?;
        self.file = Some(file);
        Ok(())
    }
}

/// Replaces a file durably and in one step. The new one is private until it has the old one's mode.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    let (folder, old) = (path.parent().unwrap_or(path), path.metadata()?);
    let mut new = tempfile::NamedTempFile::new_in(folder)?;
    new.write_all(text.as_bytes())?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        // Only a privileged user can give a file away, and for others it is theirs already.
        let _ = fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
    }
    new.as_file().set_permissions(old.permissions())?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    if cfg!(unix) { std::fs::File::open(folder)?.sync_all() } else { Ok(()) }
}

fn percent(text: &str) -> String {
    let encode = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(encode).collect()
}

fn password_in_url(text: &str) -> Option<&str> {
    let authority = text.split_once("://")?.1.split('/').next()?;
    Some(authority.rsplit_once('@')?.0.split_once(':')?.1)
}
