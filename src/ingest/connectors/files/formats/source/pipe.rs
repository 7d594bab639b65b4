//! Reads a pipe on a thread of its own, so that waiting for more can have a deadline.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};

use super::decode::ByteReader;

const BLOCK_BYTES: usize = 64 << 10;
const QUEUED_BLOCKS: usize = 16;
/// How long bytes that have arrived wait for others to share their chunk.
const LINGER: Duration = Duration::from_millis(50);

/// The receiving end. After it is dropped, the thread ends when its current read returns.
pub(super) struct Pipe {
    /// An empty block marks the end, so that a thread that died is not mistaken for it.
    blocks: Receiver<io::Result<Vec<u8>>>,
}

impl Pipe {
    pub fn spawn(mut reader: ByteReader) -> io::Result<Self> {
        let (sender, blocks) = crossbeam_channel::bounded(QUEUED_BLOCKS);
        std::thread::Builder::new().name("persist-pipe".into()).spawn(move || {
            let mut buffer = vec![0; BLOCK_BYTES];
            loop {
                let block = match reader.read(&mut buffer) {
                    Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
                    read => read.map(|count| buffer[..count].to_vec()),
                };
                let more = block.as_ref().is_ok_and(|block| !block.is_empty());
                if sender.send(block).is_err() || !more {
                    return;
                }
            }
        })?;
        Ok(Self { blocks })
    }

    /// Appends about `want` bytes, or those that come soon; with `wait`, at least one. Returns
    /// whether the pipe has ended.
    pub fn fill(&self, into: &mut Vec<u8>, want: usize, wait: bool) -> io::Result<bool> {
        let goal = into.len() + want;
        let mut deadline = (!wait).then(|| Instant::now() + LINGER);
        while into.len() < goal {
            let received = match deadline {
                Some(deadline) => self.blocks.recv_deadline(deadline),
                None => self.blocks.recv().map_err(RecvTimeoutError::from),
            };
            let block = match received {
                Ok(block) => block?,
                Err(RecvTimeoutError::Timeout) => break,
                Err(_) => return Err(io::Error::other("its reader failed")),
            };
            if block.is_empty() {
                return Ok(true);
            }
            into.extend_from_slice(&block);
            deadline.get_or_insert_with(|| Instant::now() + LINGER);
        }
        Ok(false)
    }
}
