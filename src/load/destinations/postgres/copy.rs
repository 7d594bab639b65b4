//! The direct loader: binary `COPY`.
//!
//! Rows are encoded into chunks and streamed, so memory does not grow with the step. All of it happens
//! within a transaction, and a failure leaves nothing behind.

use std::pin::Pin;
use std::sync::Arc;

use bytes::Bytes;
use futures::SinkExt;
use tokio_postgres::CopyInSink;

use super::screen::ValueScreen;
use super::session::{BRIEF, LONG, Session};
use crate::error::Result;
use crate::load::{Accepted, DirectLoader};
use crate::load::{Step, StepUpdates};

const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const TRAILER: &[u8] = &[0xff, 0xff];

/// How much is sent at a time.
const CHUNK_BYTES: usize = 256 << 10;

/// A session has one `COPY` at a time, so retractions wait until they are worth a switch.
const RETRACTION_BYTES: usize = 2 << 20;

/// The server's refusal shows only at the end of a `COPY`, so none is longer than this.
const COPY_BYTES: usize = 256 << 20;

/// A `COPY` under way. Dropping it fails the statement.
struct Copying {
    sink: Pin<Box<CopyInSink<Bytes>>>,
    sent: usize,
}

impl Copying {
    fn start(session: &Session, target: &str) -> Result<Self> {
        let sql = format!("COPY {target} FROM STDIN (FORMAT binary)");
        let sink = session.connection.run(LONG, |client| async move {
            let mut sink = Box::pin(client.copy_in(&sql).await?);
            sink.feed(Bytes::from_static(HEADER)).await.map(|()| sink)
        })?;
        Ok(Self { sink, sent: 0 })
    }

    fn send(mut self, session: &Session, tuples: Vec<u8>) -> Result<Self> {
        self.sent += tuples.len();
        session
            .connection
            .run(LONG, |_| async move { self.sink.feed(tuples.into()).await.map(|()| self) })
    }

    fn finish(mut self, session: &Session) -> Result<()> {
        session.connection.run(LONG, |_| async move {
            self.sink.feed(Bytes::from_static(TRAILER)).await?;
            self.sink.as_mut().finish().await.map(drop)
        })
    }
}

/// Copies insertions straight into the table, within the step's transaction, and retractions into the
/// staging table. Or, if `staged`, copies both into the staging table, in a transaction of its own.
pub(super) struct Copier {
    screen: Arc<ValueScreen>,
    session: Session,
    step: Arc<Step>,
    staged: bool,
    copying: Option<Copying>,
    rows: Vec<u8>,
    retractions: Vec<u8>,
}

impl Copier {
    pub fn new(screen: &Arc<ValueScreen>, step: &Arc<Step>, staged: bool) -> Result<Self> {
        let sessions = &screen.sessions;
        Ok(Self {
            session: if staged { sessions.borrow(step)? } else { sessions.begun()? },
            screen: Arc::clone(screen),
            step: Arc::clone(step),
            staged,
            copying: None,
            rows: Vec::new(),
            retractions: Vec::new(),
        })
    }

    fn send_rows(&mut self) -> Result<()> {
        let sql = self.session.sql(&self.step);
        let copying = match self.copying.take() {
            Some(copying) => copying,
            None => Copying::start(
                &self.session,
                &if self.staged { sql.staging() } else { sql.target() },
            )?,
        };
        let rows =
            std::mem::replace(&mut self.rows, Vec::with_capacity(CHUNK_BYTES + CHUNK_BYTES / 8));
        let sent = self.copying.insert(copying.send(&self.session, rows)?).sent;
        if sent >= COPY_BYTES { self.end_copy() } else { Ok(()) }
    }

    fn end_copy(&mut self) -> Result<()> {
        self.copying.take().map_or(Ok(()), |copying| copying.finish(&self.session))
    }

    fn send_retractions(&mut self) -> Result<()> {
        self.end_copy()?;
        let (session, sql) = (&self.session, self.session.sql(&self.step));
        session.connection.batch(BRIEF, sql.create_staging())?;
        Copying::start(session, &sql.staging())?
            .send(session, std::mem::take(&mut self.retractions))?
            .finish(session)
    }
}

impl DirectLoader<StepUpdates> for Copier {
    fn accept(&mut self, piece: &StepUpdates) -> Result<Accepted> {
        let step = Arc::clone(&self.step);
        let tuples = self.screen.tuples(&step, &piece.updates, self.staged)?;
        for (row, &diff) in piece.updates.diffs().iter().enumerate() {
            if self.staged || diff == 1 {
                tuples.write(row, self.staged, &mut self.rows)?;
            } else if diff < 0 {
                tuples.write(row, true, &mut self.retractions)?;
            } else {
                let mut tuple = Vec::new();
                tuples.write(row, false, &mut tuple)?;
                for _ in 0..diff {
                    if self.rows.len() >= CHUNK_BYTES {
                        self.send_rows()?;
                    }
                    self.rows.extend_from_slice(&tuple);
                }
            }
            if self.rows.len() >= CHUNK_BYTES {
                self.send_rows()?;
            }
        }
        if self.retractions.len() >= RETRACTION_BYTES {
            self.send_retractions()?;
        }
        Ok(Accepted::Incomplete)
    }

    fn finish(&mut self) -> Result<()> {
        if !self.rows.is_empty() {
            self.send_rows()?;
        }
        self.end_copy()?;
        if !self.retractions.is_empty() {
            self.send_retractions()?;
        }
        if self.staged {
            self.screen.sessions.give_back(&self.step, self.session.clone())
        } else {
            Ok(())
        }
    }
}
