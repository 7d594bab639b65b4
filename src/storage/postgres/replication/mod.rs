//! A replication connection: it makes slots, copies tables at their snapshots, and streams their changes.
//!
//! The client library cannot stream, so once it has done the [`login`], the few messages of a simple
//! query, a copy and a stream are read here, from a [`wire`]. A slot may wait for other transactions for
//! any time, so no call has a limit. A dead network is noticed by its keep-alives.

mod login;
mod lsn;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use tokio_postgres::Config;
use tokio_postgres::config::Host;
use tokio_postgres_rustls::MakeRustlsConnect;

pub(crate) use self::lsn::Lsn;
use self::wire::Wire;
use super::connection::{TextRows, refused};
use crate::error::{Error, Result, err};
use crate::storage::runtime;

/// How soon a wait notices that it is to stop.
const STOP_CHECK: Duration = Duration::from_millis(100);

/// How long a server gets to end a session.
const FAREWELL: Duration = Duration::from_secs(5);

/// One message of a stream.
pub(crate) enum Streamed {
    /// A message of the slot's plugin, and when the server sent it, in microseconds since 2000.
    Data { sent: i64, message: Bytes },
    /// All transactions that committed before `position` have been sent. A server that `is_waiting` for
    /// an acknowledgement may be shutting down, and does not end until it has one.
    Keepalive { position: Lsn, is_waiting: bool },
}

/// The SQLSTATE of a refusal, as the source of its error.
#[derive(Debug, thiserror::Error)]
#[error("SQLSTATE {0}")]
struct Refusal(String);

/// The SQLSTATE with which a server refused, on either kind of connection.
pub(crate) fn sql_state(error: &Error) -> Option<&str> {
    let source = std::error::Error::source(error)?;
    match source.downcast_ref::<tokio_postgres::Error>() {
        Some(cause) => cause.code().map(|code| code.code()),
        None => source.downcast_ref::<Refusal>().map(|refusal| &*refusal.0),
    }
}

/// A session in replication mode, which takes SQL too. After an error it must not be used again.
pub(crate) struct ReplicationConnection {
    wire: Wire,
    stop: Arc<AtomicBool>,
}

impl ReplicationConnection {
    pub(super) fn open(
        config: Config,
        tls: MakeRustlsConnect,
        timeout: Duration,
        stop: Arc<AtomicBool>,
    ) -> Result<Self> {
        let networked = matches!(config.get_hosts(), [Host::Tcp(_)]);
        let wire = runtime::wait(async move {
            match tokio::time::timeout(timeout, login::log_in(config, tls)).await {
                Ok(socket) => Ok(Wire::start(socket?, networked)),
                Err(_) => Err(err!(Transient, "PostgreSQL did not answer within {timeout:?}")),
            }
        });
        Ok(Self { wire: wire??, stop })
    }

    /// Runs a command of replication, or statements of SQL, and gives their rows.
    pub fn rows(&mut self, command: &str) -> Result<TextRows> {
        let mut rows = Vec::new();
        self.run(command, b'Z', |tag, body| {
            if tag == b'D' {
                rows.push(cells(body).ok_or_else(malformed)?);
            }
            Ok(())
        })?;
        Ok(rows)
    }

    /// Runs a `COPY … TO STDOUT`, and hands over each row as its line.
    pub fn copy(&mut self, sql: &str, mut take: impl FnMut(Bytes) -> Result<()>) -> Result<()> {
        self.run(sql, b'Z', |tag, line| if tag == b'd' { take(line) } else { Ok(()) })
    }

    /// Runs a `START_REPLICATION`. From its return on, this session holds the slot.
    pub fn start_stream(&mut self, command: &str) -> Result<()> {
        self.run(command, b'W', |tag, _| if tag == b'Z' { Err(malformed()) } else { Ok(()) })
    }

    /// The stream's next message, if one comes within `patience`.
    pub fn next(&mut self, patience: Duration) -> Result<Option<Streamed>> {
        match self.receive(patience)? {
            Some((b'd', body)) => streamed(body).map(Some).ok_or_else(malformed),
            // A server that shuts down ends the stream as if it were complete.
            Some((b'c' | b'C', _)) => Err(wire::closed()),
            _ => Ok(None),
        }
    }

    /// Lets the server forget all before `position`. It is repeated until the next one, as a sign of life.
    pub fn acknowledge(&self, position: Lsn) {
        self.wire.acknowledge(position);
    }

    /// Ends the session, and gives the server a moment to take the last acknowledgement and free the slot.
    pub fn close(mut self) {
        self.wire.send(b'X', &[]);
        let started = Instant::now();
        while started.elapsed() < FAREWELL && self.wire.receive(STOP_CHECK).is_ok() {}
    }

    /// Sends a command, and hands over each message of the answer before the one tagged `last`.
    fn run(
        &mut self,
        command: &str,
        last: u8,
        mut take: impl FnMut(u8, Bytes) -> Result<()>,
    ) -> Result<()> {
        self.wire.send(b'Q', &[command.as_bytes(), &[0]].concat());
        loop {
            match self.receive(STOP_CHECK)? {
                Some((tag, _)) if tag == last => return Ok(()),
                Some((tag, body)) => take(tag, body)?,
                None => {}
            }
        }
    }

    fn receive(&mut self, patience: Duration) -> Result<Option<(u8, Bytes)>> {
        if self.stop.load(Relaxed) {
            return Err(err!(Aborted, "it was stopped"));
        }
        match self.wire.receive(patience)? {
            Some((b'E', fields)) => Err(refusal(&fields)),
            message => Ok(message),
        }
    }
}

fn malformed() -> Error {
    err!(External, "the server sent a malformed message on the replication connection")
}

/// An error's fields are each a letter, text and a zero.
fn refusal(fields: &[u8]) -> Error {
    let field = |letter: u8| {
        let mut fields = fields.split(|byte| *byte == 0);
        fields.find_map(|field| field.strip_prefix(&[letter])).map(String::from_utf8_lossy)
    };
    let (code, message) = (field(b'C').unwrap_or_default(), field(b'M').unwrap_or_default());
    refused(&code, &message, field(b'D').as_deref()).with_source(Refusal(code.into_owned()))
}

fn cells(mut row: Bytes) -> Option<Vec<Option<String>>> {
    let count = row.try_get_u16().ok()?;
    let cell = |_| {
        let Ok(length) = usize::try_from(row.try_get_i32().ok()?) else { return Some(None) };
        let text = String::from_utf8(row.get(..length)?.to_vec()).ok()?;
        row.advance(length);
        Some(Some(text))
    };
    (0..count).map(cell).collect()
}

fn streamed(mut body: Bytes) -> Option<Streamed> {
    let (kind, position) = (body.try_get_u8().ok()?, Lsn(body.try_get_u64().ok()?));
    // The end of the log before data, and the server's clock in a keep-alive.
    body.try_get_u64().ok()?;
    match kind {
        b'w' => Some(Streamed::Data { sent: body.try_get_i64().ok()?, message: body }),
        b'k' => Some(Streamed::Keepalive { position, is_waiting: body.try_get_u8().ok()? != 0 }),
        _ => None,
    }
}
