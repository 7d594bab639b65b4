//! libpq's connection parameters, from a URL, a service file and the environment, in that order.
//!
//! The client library has a parser too, but it knows half of the parameters, and fills in a port where
//! `PGPORT` should count. A password may be anywhere in a malformed URL, so no message quotes a value.

use std::collections::HashMap;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result, err};

/// Every parameter, with the variable that stands in for it, if there is one.
const KNOWN: &[(&str, &str)] = &[
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("fallback_application_name", ""),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("keepalives_count", ""),
    ("tcp_user_timeout", ""),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("requiressl", "PGREQUIRESSL"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    // These are refused where they demand what the client library cannot do.
    ("gssencmode", "PGGSSENCMODE"),
    ("requirepeer", "PGREQUIREPEER"),
    ("require_auth", "PGREQUIREAUTH"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("replication", ""),
    // These change nothing: text always travels as UTF-8, and the rest tune what is never used.
    ("client_encoding", ""),
    ("sslcompression", ""),
    ("sslpassword", ""),
    ("krbsrvname", ""),
    ("gsslib", ""),
    ("gssdelegation", ""),
    ("max_protocol_version", ""),
];

/// The parameters that have a value. It has no `Debug`, since it may hold a password.
#[derive(Default)]
pub(super) struct ConnectionParameters {
    values: HashMap<&'static str, String>,
    /// Apart from the others, because it need not be UTF-8.
    pub password: Option<Vec<u8>>,
}

pub(super) fn after_scheme(url: &str) -> Option<&str> {
    url.strip_prefix("postgres://").or_else(|| url.strip_prefix("postgresql://"))
}

pub(super) fn home_file(name: &str) -> Option<PathBuf> {
    Some(std::env::home_dir()?.join(name))
}

fn malformed() -> Error {
    err!(
        Usage,
        "a PostgreSQL URL is postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=MODE, with special characters percent-encoded"
    )
}

fn known(name: &str) -> Option<&'static str> {
    KNOWN.iter().map(|(known, _)| *known).find(|known| *known == name)
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

impl ConnectionParameters {
    pub fn gather(url: &str) -> Result<Self> {
        let mut all = Self::of_url(url)?;
        if let Some(service) = all.values.remove("service").or_else(|| variable("PGSERVICE")) {
            all.add_service(&service)?;
        }
        for (name, source) in KNOWN.iter().filter(|(_, source)| !source.is_empty()) {
            all.fill(name, variable(source).unwrap_or_default().into())?;
        }
        Ok(all)
    }

    fn of_url(url: &str) -> Result<Self> {
        let rest = after_scheme(url).ok_or_else(malformed)?;
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let login = address.split_once('@').filter(|(login, _)| !login.contains('/'));
        let (login, address) = login.unwrap_or(("", address));
        // An unencoded `@` or `/` in a password would put its tail where the host or database is shown.
        if address.contains('@') {
            return Err(malformed());
        }
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (authority, database) = address.split_once('/').unwrap_or((address, ""));
        let (hosts, ports): (Vec<_>, Vec<_>) =
            authority.split(',').map(host_and_port).collect::<Option<_>>().ok_or_else(malformed)?;

        // The query beats the rest of the URL.
        let mut all = Self::default();
        all.add_query(query)?;
        for (name, value) in [
            ("user", user),
            ("password", password),
            ("host", &hosts.join(",")),
            ("port", &ports.join(",")),
            ("dbname", database),
        ] {
            all.fill(name, decode(value))?;
        }
        Ok(all)
    }

    fn add_query(&mut self, query: &str) -> Result<()> {
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(malformed)?;
            let name = percent_decode_str(name).decode_utf8_lossy();
            let (name, value) = match (&*name, value) {
                // JDBC's spelling, which libpq takes too, and the client library's.
                ("ssl", "true") => ("sslmode", "require"),
                ("keepalives_retries", _) => ("keepalives_count", value),
                other => other,
            };
            let Some(name) = known(name) else {
                let may_be_secret = query.contains('@') || self.password.is_some();
                return Err(match may_be_secret {
                    true => malformed(),
                    false => err!(Usage, "a PostgreSQL URL has no parameter `{name}`"),
                });
            };
            let mut value = decode(value);
            let earlier = self.values.remove(name);
            if let (Some(earlier), "host" | "hostaddr" | "port") = (earlier, name) {
                value = [earlier.as_bytes(), b",", &value].concat();
            }
            self.password.take_if(|_| name == "password");
            self.fill(name, value)?;
        }
        Ok(())
    }

    /// Adds the section of this name, from the user's service file or else the system's.
    fn add_service(&mut self, service: &str) -> Result<()> {
        let own = variable("PGSERVICEFILE").map(PathBuf::from);
        let own = own.or_else(|| home_file(".pg_service.conf"));
        let system = variable("PGSYSCONFDIR").map(|at| PathBuf::from(at).join("pg_service.conf"));
        let header = format!("[{service}]");
        for path in own.into_iter().chain(system).filter(|path| path.exists()) {
            let text = std::fs::read(&path).map_err(|cause| {
                Error::io(format_args!("cannot read {}", path.display()), cause)
            })?;
            let text = String::from_utf8_lossy(&text);
            let mut lines = text.lines().map(str::trim).zip(1..);
            if !lines.any(|(line, _)| line.starts_with(&header)) {
                continue;
            }
            let section = lines.take_while(|(line, _)| !line.starts_with('['));
            for (line, number) in
                section.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
            {
                let setting = line.split_once('=');
                let Some((Some(name), value)) = setting.map(|(name, value)| (known(name), value))
                else {
                    let path = path.display();
                    return Err(err!(
                        InvalidInput,
                        "line {number} of {path} is not PARAMETER=VALUE"
                    ));
                };
                self.fill(name, value.into())?;
            }
            return Ok(());
        }
        Err(err!(
            InvalidInput,
            "the PostgreSQL service is not defined in PGSERVICEFILE, ~/.pg_service.conf or PGSYSCONFDIR: check its name"
        ))
    }

    /// Sets a parameter that has no value yet. An empty value is none.
    fn fill(&mut self, name: &'static str, value: Vec<u8>) -> Result<()> {
        match name {
            _ if value.is_empty() => {}
            "password" => _ = self.password.get_or_insert(value),
            _ => {
                let value = String::from_utf8(value).map_err(|_| malformed())?;
                self.values.entry(name).or_insert(value);
            }
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.values.contains_key(name)
    }

    /// The items of a parameter that has one for each host.
    pub fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).map_or_else(Vec::new, |list| list.split(',').collect())
    }

    /// The value of a parameter that must be one of `choices`.
    pub fn choice(&self, name: &str, choices: &[&'static str]) -> Result<Option<&'static str>> {
        let find = |value| choices.iter().copied().find(|choice| *choice == value);
        let wrong = || invalid(name, &format!("one of {}", choices.join(", ")));
        self.get(name).map(|value| find(value).ok_or_else(wrong)).transpose()
    }

    pub fn number<N: FromStr>(&self, name: &str) -> Result<Option<N>> {
        let parse = |value: &str| value.trim().parse().map_err(|_| invalid(name, "a whole number"));
        self.get(name).map(parse).transpose()
    }
}

/// The error for a parameter whose value is not what it `should` be.
pub(super) fn invalid(name: &str, should: &str) -> Error {
    let source = KNOWN.iter().find(|(known, source)| *known == name && !source.is_empty());
    let source = source.map(|(_, source)| format!(", or {source},")).unwrap_or_default();
    err!(Usage, "`{name}` in a PostgreSQL URL{source} must be {should}")
}

/// Splits `host`, `host:port` or `[IPv6]:port`.
fn host_and_port(text: &str) -> Option<(&str, &str)> {
    let Some(bracketed) = text.strip_prefix('[') else {
        return Some(text.split_once(':').unwrap_or((text, "")));
    };
    let (host, rest) = bracketed.split_once(']')?;
    Some((host, if rest.is_empty() { rest } else { rest.strip_prefix(':')? }))
}

#[cfg(test)]
mod tests {
    use super::ConnectionParameters;

    fn spelled(url: &str) -> String {
        let all = ConnectionParameters::of_url(url).unwrap();
        let mut pairs: Vec<_> = all.values.iter().map(|(k, v)| format!("{k}={v}")).collect();
        pairs.sort();
        pairs.join(" ")
    }

    #[test]
    fn urls_are_read_as_libpq_reads_them() {
        for (url, expected) in [
            ("postgresql://", ""),
            ("postgres://:5433", "port=5433"),
            ("postgres://a%40b@[2001:db8::1]/d+b", "dbname=d+b host=2001:db8::1 user=a@b"),
            ("postgres://a:1,b/x?dbname=y&ssl=true", "dbname=y host=a,b port=1, sslmode=require"),
            ("postgres://%2Frun%2Fpg/x?port=7", "dbname=x host=/run/pg port=7"),
            ("postgres://a?host=b&host=c&options=-c%20x%3D1", "host=b,c options=-c x=1"),
        ] {
            assert_eq!(spelled(url), expected, "{url}");
        }
        let all = ConnectionParameters::of_url("postgres://u:%ff:x@h").unwrap();
        assert_eq!(all.password.unwrap(), b"\xff:x");
    }
}
