//! Moves messages over a socket in the background, so that a busy caller holds up neither direction.
//!
//! One task reads ahead, up to a limit, so the server works on while the caller commits. Another writes,
//! and repeats the last acknowledgement, so the server does not take a slow caller for dead.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes, BytesMut};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use futures::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::AbortHandle;

use super::login::{Socket, network_error};
use super::lsn::Lsn;
use crate::error::{Error, Result, err};

/// How much is read ahead, and how much of that at a time.
const AHEAD_BYTES: usize = 8 << 20;
const CHUNK_BYTES: usize = 256 << 10;

/// How often the last acknowledgement is repeated.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// The seconds from 1970 to 2000, from which the protocol counts.
const EPOCH: Duration = Duration::from_secs(946_684_800);

/// Whole messages, with their part of the limit on reading ahead.
type Chunk = (Bytes, Option<OwnedSemaphorePermit>);

enum Outgoing {
    Message(Vec<u8>),
    Acknowledgement(Lsn),
}

/// The caller's end of the two tasks. Dropping it closes the socket.
pub(super) struct Wire {
    incoming: Receiver<Result<Chunk>>,
    chunk: Chunk,
    outgoing: mpsc::UnboundedSender<Outgoing>,
    tasks: [AbortHandle; 2],
}

impl Wire {
    /// Starts the tasks on the runtime of the caller. A socket that is `networked` has room for
    /// thousands of small messages, which are then taken together.
    pub fn start(socket: Box<dyn Socket>, networked: bool) -> Self {
        let (reading, writing) = tokio::io::split(socket);
        let (chunks, incoming) = crossbeam_channel::unbounded();
        let (outgoing, queue) = mpsc::unbounded_channel();
        let reader = tokio::spawn(async move {
            if let Err(error) = read(reading, &chunks, networked).await {
                let _ = chunks.send(Err(error));
            }
        });
        // A socket that cannot be written ends the reader too, which may have the server's last words.
        let tasks = [reader.abort_handle(), tokio::spawn(write(writing, queue)).abort_handle()];
        Self { incoming, chunk: Chunk::default(), outgoing, tasks }
    }

    pub fn send(&self, tag: u8, body: &[u8]) {
        let _ = self.outgoing.send(Outgoing::Message(message(tag, body)));
    }

    /// Tells the server that all before `position` is durable, now and from now on.
    pub fn acknowledge(&self, position: Lsn) {
        let _ = self.outgoing.send(Outgoing::Acknowledgement(position));
    }

    /// The tag and body of the next message, if one comes within `patience`.
    pub fn receive(&mut self, patience: Duration) -> Result<Option<(u8, Bytes)>> {
        if self.chunk.0.is_empty() {
            self.chunk = Chunk::default();
            self.chunk = match self.incoming.recv_timeout(patience) {
                Ok(chunk) => chunk?,
                Err(RecvTimeoutError::Timeout) => return Ok(None),
                Err(RecvTimeoutError::Disconnected) => return Err(closed()),
            };
        }
        let messages = &mut self.chunk.0;
        let (tag, length) = (messages.get_u8(), messages.get_u32() as usize);
        Ok(Some((tag, messages.split_to(length - 4))))
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.tasks.iter().for_each(AbortHandle::abort);
    }
}

pub(super) fn closed() -> Error {
    err!(Transient, "the server has closed the replication connection")
}

fn message(tag: u8, body: &[u8]) -> Vec<u8> {
    [&[tag][..], &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// How many of `bytes` are whole messages.
fn whole_messages(bytes: &[u8]) -> Result<usize> {
    let mut end = 0;
    while let Some(&[_, a, b, c, d]) = bytes[end..].first_chunk() {
        match i32::from_be_bytes([a, b, c, d]) {
            ..4 => return Err(err!(External, "the server does not speak PostgreSQL's protocol")),
            length if bytes.len() - end > length as usize => end += 1 + length as usize,
            _ => break,
        }
    }
    Ok(end)
}

async fn read(
    mut socket: ReadHalf<Box<dyn Socket>>,
    chunks: &Sender<Result<Chunk>>,
    networked: bool,
) -> Result<()> {
    let (mut buffer, room) = (BytesMut::new(), Arc::new(Semaphore::new(AHEAD_BYTES)));
    loop {
        buffer.reserve(CHUNK_BYTES);
        let (before, mut outcome) = (buffer.len(), socket.read_buf(&mut buffer).await);
        while matches!(outcome, Ok(1..))
            && buffer.len() - before < CHUNK_BYTES
            && let Some(more) =
                tokio::task::unconstrained(socket.read_buf(&mut buffer)).now_or_never()
        {
            outcome = more;
        }
        let (arrived, whole) = (buffer.len() - before, whole_messages(&buffer)?);
        if whole > 0 {
            let permit = Arc::clone(&room).acquire_many_owned(whole.min(AHEAD_BYTES) as u32).await;
            // A small chunk is copied, or it would keep its whole buffer alive.
            let messages = match whole < CHUNK_BYTES {
                true => Bytes::copy_from_slice(&buffer.split_to(whole)),
                false => buffer.split_to(whole).freeze(),
            };
            let _ = chunks.send(Ok((messages, permit.ok())));
        }
        if outcome.map_err(network_error)? == 0 {
            return Err(closed());
        }
        // The server sends each change by itself, and waking a reader for each would slow it down.
        if networked && arrived < CHUNK_BYTES / 8 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

async fn write(
    mut socket: WriteHalf<Box<dyn Socket>>,
    mut queue: mpsc::UnboundedReceiver<Outgoing>,
) -> std::io::Result<()> {
    let mut acknowledged = None;
    loop {
        let bytes = match (tokio::time::timeout(HEARTBEAT, queue.recv()).await, acknowledged) {
            (Ok(Some(Outgoing::Message(bytes))), _) => bytes,
            (Ok(Some(Outgoing::Acknowledgement(position))), _) | (Err(_), Some(position)) => {
                acknowledged = Some(position);
                status(position)
            }
            (Err(_), None) => continue,
            (Ok(None), _) => return Ok(()),
        };
        socket.write_all(&bytes).await?;
        socket.flush().await?;
    }
}

/// Gives `position` as written, flushed and applied, and asks how far the server has read.
fn status(position: Lsn) -> Vec<u8> {
    let now = (SystemTime::UNIX_EPOCH + EPOCH).elapsed().unwrap_or_default().as_micros() as u64;
    let numbers = [position.0, position.0, position.0, now].map(u64::to_be_bytes);
    message(b'd', &[b"r", numbers.as_flattened(), &[1]].concat())
}
