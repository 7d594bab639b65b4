//! A server's address, and synchronous connections to it. No message ever shows a password.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio_postgres::config::{Host, TargetSessionAttrs};
use tokio_postgres::{AsyncMessage, Client, Config, Notification};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::TlsOptions;
use crate::error::{Error, ErrorKind, Result, err};
use crate::storage::runtime;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a silent network is borne before a connection counts as lost.
const NETWORK_TIMEOUT: Duration = Duration::from_secs(60);

/// Where a server is, and how to log in. It shows as `postgres://user@host:port/database`.
#[derive(Clone)]
pub(crate) struct Server {
    config: Config,
    tls: MakeRustlsConnect,
}

impl Server {
    pub fn is_url(text: &str) -> bool {
        text.starts_with("postgres://") || text.starts_with("postgresql://")
    }

    /// Reads a URL as libpq does, with `PGPASSWORD` and the `PGSSL…` variables for what it lacks.
    pub fn parse(url: &str) -> Result<Self> {
        // The parser's own message may quote any part of the URL.
        let malformed = || {
            err!(
                Usage,
                "a PostgreSQL URL is postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=MODE, with special characters percent-encoded"
            )
        };
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        // An unencoded `@` or `/` in a password would put its tail where the host or database is shown.
        let authority = address.split_once("://").map_or("", |(_, rest)| rest);
        let after_login = authority
            .split_once('@')
            .filter(|(login, _)| !login.contains('/'))
            .map_or(authority, |(_, rest)| rest);
        if !Self::is_url(url) || after_login.contains('@') {
            return Err(malformed());
        }
        let mut tls = TlsOptions::from_environment();
        let mut is_ours = |pair: &str| {
            url::form_urlencoded::parse(pair.as_bytes()).any(|(key, value)| tls.set(&key, &value))
        };
        let others: Vec<&str> =
            query.split('&').filter(|pair| !pair.is_empty() && !is_ours(pair)).collect();
        let rest = if others.is_empty() {
            address.to_owned()
        } else {
            // The parser would take all before an `@`, even a `password=`, for the user's name.
            format!("{address}?{}", others.join("&").replace('@', "%40"))
        };
        let mut config: Config = rest.parse().map_err(|_| malformed())?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(err!(
                Usage,
                "the PostgreSQL URL names no host: add one, or ?host=/folder/of/the/socket"
            ));
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("timely-persist");
        }
        config.keepalives_idle(NETWORK_TIMEOUT / 2).tcp_user_timeout(NETWORK_TIMEOUT);
        let (mode, tls) = tls.connector()?;
        config.ssl_mode(mode);
        Ok(Self { config, tls })
    }

    /// Of several hosts, uses only one that takes writes. A standby would answer from the past.
    /// A single host is the user's own choice, and a standby there can still be read.
    pub fn primary(mut self) -> Self {
        if self.config.get_hosts().len().max(self.config.get_hostaddrs().len()) > 1 {
            self.config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
        self
    }

    /// The first host, with its port.
    pub fn address(&self) -> String {
        let config = &self.config;
        let host = match config.get_hosts().first() {
            Some(Host::Tcp(name)) => name.clone(),
            #[cfg(unix)]
            Some(Host::Unix(folder)) => folder.display().to_string(),
            None => config.get_hostaddrs().first().map(ToString::to_string).unwrap_or_default(),
        };
        format!("{host}:{}", config.get_ports().first().unwrap_or(&5432))
    }

    pub fn connect(&self) -> Result<Connection> {
        self.connect_listening(|_| {})
    }

    /// Connects, and calls `notified` for each notification that the connection gets.
    pub fn connect_listening(
        &self,
        notified: impl Fn(Notification) + Send + 'static,
    ) -> Result<Connection> {
        let server = self.clone();
        // The client's own time-out covers only the socket, not the login.
        let timeout = 2 * self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let connect = async move {
            let (client, mut connection) = server.config.connect(server.tls).await?;
            tokio::spawn(async move {
                let mut messages =
                    futures::stream::poll_fn(|context| connection.poll_message(context));
                while let Some(Ok(message)) = messages.next().await {
                    if let AsyncMessage::Notification(notification) = message {
                        notified(notification);
                    }
                }
            });
            Ok(client)
        };
        let client = call(timeout, connect)
            .map_err(|error| error.context(format_args!("cannot connect to {self}")))?;
        Ok(Connection { client: Arc::new(client) })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.config.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        write!(f, "postgres://{user}{}/{}", self.address(), self.config.get_dbname().unwrap_or(""))
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// One session. It ends, and rolls back, when this and every future that uses it are dropped.
#[derive(Clone)]
pub(crate) struct Connection {
    client: Arc<Client>,
}

impl Connection {
    /// Runs `work` for at most `timeout`. A failure that may pass is [`ErrorKind::Transient`], and the
    /// work may then have been done; the connection should not be used again.
    pub fn run<R: Send + 'static, F>(
        &self,
        timeout: Duration,
        work: impl FnOnce(Arc<Client>) -> F,
    ) -> Result<R>
    where
        F: Future<Output = Result<R, tokio_postgres::Error>> + Send + 'static,
    {
        call(timeout, work(Arc::clone(&self.client)))
    }

    /// Runs statements that have no parameters.
    pub fn batch(&self, timeout: Duration, sql: impl Into<String>) -> Result<()> {
        let sql = sql.into();
        self.run(timeout, |client| async move { client.batch_execute(&sql).await })
    }

    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }
}

fn call<R: Send + 'static>(
    timeout: Duration,
    work: impl Future<Output = Result<R, tokio_postgres::Error>> + Send + 'static,
) -> Result<R> {
    match runtime::wait(async move { tokio::time::timeout(timeout, work).await })? {
        Ok(outcome) => outcome.map_err(|cause| classify(&cause).with_source(cause)),
        Err(_) => Err(err!(Transient, "PostgreSQL did not answer within {timeout:?}")),
    }
}

/// Sorts a client's error into those that may pass and those that will not.
pub(crate) fn classify(error: &tokio_postgres::Error) -> Error {
    if let Some(refusal) = error.as_db_error() {
        // Lost connections, deadlocks, exhausted resources, shut-downs, and a standby after a failover.
        let code = refusal.code().code();
        let passes =
            ["08", "40", "53", "57P", "55P03", "25006"].iter().any(|class| code.starts_with(class));
        let detail = refusal.detail().map(|detail| format!(" ({detail})")).unwrap_or_default();
        let kind = if passes { ErrorKind::Transient } else { ErrorKind::External };
        return Error::new(kind, format_args!("PostgreSQL says: {}{detail}", refusal.message()));
    }
    let cause = std::error::Error::source(error);
    let network = cause.and_then(|cause| cause.downcast_ref::<std::io::Error>());
    // A refused certificate arrives as invalid data.
    let passes = error.is_closed()
        || network.is_some_and(|cause| cause.kind() != std::io::ErrorKind::InvalidData);
    let cause = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
    Error::new(
        if passes { ErrorKind::Transient } else { ErrorKind::External },
        format_args!("{error}{cause}"),
    )
}
