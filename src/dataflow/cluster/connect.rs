//! Connects the processes of a cluster, for timely to take over.
//!
//! Timely's own start takes whoever calls for a process, so a port scan ends it. Here each process
//! calls those before it, and both sides send a [`Greeting`]. A connection counts only once its
//! greeting fits this cluster. No read waits, so a caller that stays silent holds nobody up.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use crate::error::{Result, err};

/// How every greeting starts. The digit is the version of what follows.
const MAGIC: &[u8; 16] = b"timely-persist 1";
const GREETING_BYTES: usize = MAGIC.len() + 4 * size_of::<u64>();

/// Stands for the receiver in an answer that turns a caller away.
const NOBODY: u64 = u64::MAX;

/// How many callers may owe their greeting. Beyond that the oldest is cut off; a process calls again.
const MAX_CALLERS: usize = 64;

const POLL: Duration = Duration::from_millis(5);
const CALL_AGAIN: Duration = Duration::from_millis(100);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// When a process first says whom it waits for, and how often after that.
const FIRST_NOTE: Duration = Duration::from_secs(1);
const NEXT_NOTE: Duration = Duration::from_secs(30);

/// What a process says of itself. It is sent as [`MAGIC`] and these fields, little-endian.
#[derive(Clone, Copy)]
struct Greeting {
    process: u64,
    processes: u64,
    workers: u64,
    /// The process that the sender takes the receiver for.
    receiver: u64,
}

impl Greeting {
    fn send(self, mut stream: &TcpStream) -> io::Result<()> {
        let fields = [self.process, self.processes, self.workers, self.receiver];
        stream.write_all(&[&MAGIC[..], fields.map(u64::to_le_bytes).as_flattened()].concat())
    }
}

/// A connection whose other side has not greeted yet.
struct Handshake {
    stream: TcpStream,
    received: Vec<u8>,
}

impl Handshake {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self { stream, received: Vec::new() })
    }

    /// The greeting, once all of it is there. What follows it is left for timely.
    fn poll(&mut self) -> io::Result<Option<Greeting>> {
        let missing = (GREETING_BYTES - self.received.len()) as u64;
        let read = (&self.stream).take(missing).read_to_end(&mut self.received);
        if self.received.iter().zip(MAGIC).any(|(got, expected)| got != expected) {
            return Err(io::Error::other("another program, or another version, is there"));
        }
        let fields = self.received.get(MAGIC.len()..).unwrap_or_default().as_chunks().0;
        if let Ok(fields) = <[[u8; 8]; 4]>::try_from(fields) {
            let [process, processes, workers, receiver] = fields.map(u64::from_le_bytes);
            return Ok(Some(Greeting { process, processes, workers, receiver }));
        }
        match read {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(cause) => Err(cause),
            Ok(_) => Err(io::Error::other("it closed the connection")),
        }
    }
}

/// Another process of the cluster.
struct Peer {
    stream: TcpStream,
    workers: u64,
}

impl Peer {
    fn has_gone(&self) -> bool {
        match self.stream.peek(&mut [0]) {
            Ok(bytes) => bytes == 0,
            Err(cause) => cause.kind() != io::ErrorKind::WouldBlock,
        }
    }
}

/// One process's view of a cluster that is starting.
struct Gathering<'a> {
    addresses: &'a [String],
    process: usize,
    workers: u64,
    peers: Vec<Option<Peer>>,
    callers: VecDeque<Handshake>,
    /// The call to the first missing process, if one is under way.
    call: Option<Handshake>,
    next_call: Instant,
    /// Why the last call to that process failed.
    call_failure: Option<io::Error>,
}

impl Gathering<'_> {
    fn greeting(&self, receiver: u64) -> Greeting {
        let (process, processes) = (self.process as u64, self.addresses.len() as u64);
        Greeting { process, processes, workers: self.workers, receiver }
    }

    fn first_missing(&self) -> Option<usize> {
        (0..self.peers.len()).find(|index| *index != self.process && self.peers[*index].is_none())
    }

    /// Takes new callers, and answers those whose greeting has come.
    fn listen(&mut self, listeners: &[TcpListener]) {
        for listener in listeners {
            // A failure here is a caller that has left already, or a shortage that passes.
            let accepted = listener.incoming().map_while(io::Result::ok).take(MAX_CALLERS);
            self.callers.extend(accepted.filter_map(|stream| Handshake::new(stream).ok()));
        }
        for mut caller in std::mem::take(&mut self.callers) {
            match caller.poll() {
                Ok(None) => self.callers.push_back(caller),
                Ok(Some(greeting)) => self.answer(caller.stream, greeting),
                Err(cause) => tracing::debug!(%cause, "ignored a stray connection"),
            }
        }
        self.callers.drain(..self.callers.len().saturating_sub(MAX_CALLERS));
    }

    /// Admits a caller that has a free place in this cluster, and turns any other away.
    fn answer(&mut self, stream: TcpStream, caller: Greeting) {
        let own = self.greeting(caller.process);
        let fits = caller.processes == own.processes
            && caller.receiver == own.process
            && (own.process + 1..own.processes).contains(&caller.process)
            && self.peers[caller.process as usize].as_ref().is_none_or(Peer::has_gone);
        if !fits {
            let from = stream.peer_addr().map(|from| format!(" from {from}")).unwrap_or_default();
            tracing::warn!(
                "turned away process {} of {}{from}: this is process {} of {}, and has no place for it",
                caller.process,
                caller.processes,
                own.process,
                own.processes
            );
            let _ = self.greeting(NOBODY).send(&stream);
        } else if own.send(&stream).is_ok() {
            self.peers[caller.process as usize] = Some(Peer { stream, workers: caller.workers });
        }
    }

    /// Takes the call to process `index` a step further. Fails only if that turns this one away.
    fn call(&mut self, index: usize) -> Result<()> {
        if Instant::now() < self.next_call {
            return Ok(());
        }
        let (own, address) = (self.greeting(index as u64), &self.addresses[index]);
        let call = self.call.take().map_or_else(|| dial(address, own), Ok);
        match call.and_then(|mut call| Ok((call.poll()?, call))) {
            Ok((None, call)) => self.call = Some(call),
            Ok((Some(answer), call)) if answer.receiver == own.process => {
                self.peers[index] = Some(Peer { stream: call.stream, workers: answer.workers });
                self.call_failure = None;
            }
            Ok((Some(answer), _)) => return Err(turned_away(address, own, answer)),
            Err(cause) => {
                (self.call_failure, self.next_call) = (Some(cause), Instant::now() + CALL_AGAIN);
            }
        }
        Ok(())
    }

    /// Checked only when all are connected, so that every process hears of it and none waits on.
    fn check_workers(&self) -> Result<()> {
        let mut others = self.peers.iter().enumerate();
        let differing = others.find_map(|(index, peer)| {
            peer.as_ref().map(|peer| (index, peer.workers)).filter(|own| own.1 != self.workers)
        });
        differing.map_or(Ok(()), |(index, workers)| {
            Err(err!(
                InvalidInput,
                "the number of workers is {} here and {workers} in process {index}: give every process the same --workers",
                self.workers
            ))
        })
    }
}

/// Connects to `address`, and greets it.
fn dial(address: &str, greeting: Greeting) -> io::Result<Handshake> {
    let mut connected = Err(io::Error::other("its name has no address"));
    for resolved in address.to_socket_addrs()? {
        connected = connected.or_else(|_| TcpStream::connect_timeout(&resolved, CONNECT_TIMEOUT));
    }
    let stream = connected?;
    // A call to a free port of this machine can be given that very port, and reach itself.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    greeting.send(&stream)?;
    Handshake::new(stream)
}

fn turned_away(address: &str, own: Greeting, answer: Greeting) -> crate::Error {
    if (answer.process, answer.processes) == (own.receiver, own.processes) {
        return err!(
            InvalidInput,
            "the cluster at {address} has a process {} already: give each process its own --process",
            own.process
        );
    }
    err!(
        InvalidInput,
        "{address} is process {} of {}, and not {} of {}: give every process the same --processes and host file",
        answer.process,
        answer.processes,
        own.receiver,
        own.processes
    )
}

/// Listens on each of the addresses in `own`, which timely separates by spaces.
fn bind(own: &str) -> io::Result<Vec<TcpListener>> {
    let bind = |address| {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true).map(|()| listener)
    };
    own.split_whitespace().map(bind).collect()
}

/// Waits for all processes, however long that takes. Gives a connection to each but this one.
pub(super) fn connect(
    addresses: &[String],
    process: usize,
    workers: usize,
) -> Result<Vec<Option<TcpStream>>> {
    let own = addresses.get(process).ok_or_else(|| {
        err!(InvalidInput, "process {process} has no address: give one for each process, from 0")
    })?;
    let listeners =
        bind(own).map_err(|cause| err!(Io, "cannot start the workers at {own}: {cause}"))?;
    let mut gathering = Gathering {
        addresses,
        process,
        workers: workers as u64,
        peers: addresses.iter().map(|_| None).collect(),
        callers: VecDeque::new(),
        call: None,
        next_call: Instant::now(),
        call_failure: None,
    };
    let mut next_note = Instant::now() + FIRST_NOTE;
    while let Some(missing) = gathering.first_missing() {
        if Instant::now() >= next_note {
            let cause = gathering.call_failure.as_ref().map(|cause| format!(": {cause}"));
            let (address, cause) = (&addresses[missing], cause.unwrap_or_default());
            tracing::warn!("waiting for process {missing} at {address}{cause}");
            next_note = Instant::now() + NEXT_NOTE;
        }
        if missing < process {
            gathering.call(missing)?;
        }
        gathering.listen(&listeners);
        std::thread::sleep(POLL);
    }
    gathering.check_workers()?;
    tracing::info!(process, processes = addresses.len(), "the cluster is connected");
    Ok(gathering.peers.into_iter().map(|peer| peer.map(|peer| peer.stream)).collect())
}
