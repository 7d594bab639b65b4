//! A synchronous session with a server.
//!
//! The client library is asynchronous, so each call runs on the crate's I/O threads while the caller
//! waits. Every call has a time limit, and every failure is sorted by whether it may pass.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio_postgres::{AsyncMessage, Client, Config, Notification, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::{Error, ErrorKind, Result, err};
use crate::storage::runtime;

pub(super) type OnNotification = Arc<dyn Fn(Notification) + Send + Sync>;

/// One session. It ends, and rolls back, when this and every future that uses it are dropped.
#[derive(Clone)]
pub(crate) struct Connection {
    client: Arc<Client>,
    /// The one host that it has logged in to, and how.
    pub(super) config: Arc<Config>,
}

/// The rows of a result, as text.
pub(crate) type TextRows = Vec<Vec<Option<String>>>;

impl Connection {
    /// Logs in, and calls `notified` for each notification that the session gets.
    pub(super) fn open(
        config: Config,
        tls: MakeRustlsConnect,
        timeout: Duration,
        notified: OnNotification,
    ) -> Result<Self> {
        let config = Arc::new(config);
        let own = Arc::clone(&config);
        let connect = async move {
            let (client, mut connection) = own.connect(tls).await?;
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
        call(timeout, connect).map(|client| Self { client: Arc::new(client), config })
    }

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

    /// Runs statements that have no parameters, and gives the rows of all.
    pub fn rows(&self, timeout: Duration, sql: impl Into<String>) -> Result<TextRows> {
        let sql = sql.into();
        self.run(timeout, |client| async move {
            let mut rows = Vec::new();
            for message in client.simple_query(&sql).await? {
                if let SimpleQueryMessage::Row(row) = message {
                    let cells = (0..row.len()).map(|at| Ok(row.try_get(at)?.map(String::from)));
                    rows.push(cells.collect::<Result<_, tokio_postgres::Error>>()?);
                }
            }
            Ok(rows)
        })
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

/// The error for a server's refusal with this SQLSTATE.
pub(super) fn refused(code: &str, message: &str, detail: Option<&str>) -> Error {
    // Lost connections, deadlocks, exhausted resources, shut-downs, and a standby after a failover.
    let passes =
        ["08", "40", "53", "57P", "55P03", "25006"].iter().any(|class| code.starts_with(class));
    let detail = detail.map(|detail| format!(" ({detail})")).unwrap_or_default();
    let kind = if passes { ErrorKind::Transient } else { ErrorKind::External };
    Error::new(kind, format_args!("PostgreSQL says: {message}{detail}"))
}

/// Sorts a client's error into those that may pass and those that will not.
pub(super) fn classify(error: &tokio_postgres::Error) -> Error {
    if let Some(refusal) = error.as_db_error() {
        return refused(refusal.code().code(), refusal.message(), refusal.detail());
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
