//! Opens a socket and logs in for replication.
//!
//! The client library has no replication mode, which differs from an ordinary login only by one parameter
//! of the first message. So the library logs in, with SCRAM and channel binding, through a [`LoginStream`]
//! that adds the parameter. The socket is ours, and stays open once the library has let go of it.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, SslNegotiation};
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::{Error, ErrorKind, Result, err};
use crate::storage::postgres::connection::classify;

/// The message that asks a server for TLS.
const TLS_REQUEST: [u8; 8] = [0, 0, 0, 8, 4, 210, 22, 47];

pub(super) trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Socket for S {}

/// A failure of the network may pass. A refused certificate, which arrives as invalid data, will not.
pub(super) fn network_error(cause: io::Error) -> Error {
    let lasts = cause.kind() == io::ErrorKind::InvalidData;
    let kind = if lasts { ErrorKind::External } else { ErrorKind::Transient };
    Error::caused_by(kind, cause).context("the replication connection failed")
}

/// A socket to the one host of `config`, whose server is ready for a command.
pub(super) async fn log_in(mut config: Config, tls: MakeRustlsConnect) -> Result<Box<dyn Socket>> {
    let (mut socket, binding) = match (config.get_hosts(), config.get_ports()) {
        ([Host::Tcp(name)], &[port]) => {
            let socket = connect(&config, name, port).await.map_err(network_error)?;
            encrypt(socket, &config, name, tls).await?
        }
        #[cfg(unix)]
        ([Host::Unix(folder)], [port]) => {
            let socket = tokio::net::UnixStream::connect(folder.join(format!(".s.PGSQL.{port}")));
            (Box::new(socket.await.map_err(network_error)?) as _, ChannelBinding::none())
        }
        _ => return Err(Error::internal("a session has one host")),
    };
    // With these, the library hands the stream straight to `Negotiated`.
    config.ssl_mode(SslMode::Require).ssl_negotiation(SslNegotiation::Direct);
    let binding = std::cell::Cell::new(Some(binding));
    let stream = LoginStream { socket: &mut *socket, binding, first_message: None };
    match config.connect_raw(stream, Negotiated).await.map(drop) {
        Ok(()) => Ok(socket),
        Err(cause) => Err(classify(&cause).with_source(cause)),
    }
}

async fn connect(config: &Config, name: &str, port: u16) -> io::Result<TcpStream> {
    let socket = match config.get_hostaddrs().first() {
        Some(address) => TcpStream::connect((*address, port)).await?,
        None => TcpStream::connect((name, port)).await?,
    };
    socket.set_nodelay(true)?;
    let options = SockRef::from(&socket);
    if config.get_keepalives() {
        options.set_tcp_keepalive(&TcpKeepalive::new().with_time(config.get_keepalives_idle()))?;
    }
    #[cfg(target_os = "linux")]
    options.set_tcp_user_timeout(config.get_tcp_user_timeout().copied())?;
    Ok(socket)
}

/// Starts TLS, as far as the mode wants it and the server has it.
async fn encrypt(
    mut socket: TcpStream,
    config: &Config,
    name: &str,
    mut tls: MakeRustlsConnect,
) -> Result<(Box<dyn Socket>, ChannelBinding)> {
    let agreed = match (config.get_ssl_mode(), config.get_ssl_negotiation()) {
        (SslMode::Disable, _) => false,
        (_, SslNegotiation::Direct) => true,
        _ => {
            socket.write_all(&TLS_REQUEST).await.map_err(network_error)?;
            socket.read_u8().await.map_err(network_error)? == b'S'
        }
    };
    if !agreed {
        return match config.get_ssl_mode() {
            SslMode::Disable | SslMode::Prefer => Ok((Box::new(socket), ChannelBinding::none())),
            _ => Err(err!(External, "the server does not support TLS")),
        };
    }
    let connector = MakeTlsConnect::<TcpStream>::make_tls_connect(&mut tls, name);
    let socket =
        connector.map_err(Error::external)?.connect(socket).await.map_err(network_error)?;
    let binding = socket.channel_binding();
    Ok((Box::new(socket), binding))
}

/// Passes a login on, and adds `replication=database` to its first message.
struct LoginStream<'a> {
    socket: &'a mut dyn Socket,
    /// The library asks for this once.
    binding: std::cell::Cell<Option<ChannelBinding>>,
    /// What is still to be sent of the first message, once the library has written it.
    first_message: Option<Bytes>,
}

impl AsyncRead for LoginStream<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for LoginStream<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.first_message.is_some() {
            return Pin::new(&mut *self.socket).poll_write(context, bytes);
        }
        // The message is its length, a version, pairs of names and values, and a zero.
        let is_whole = bytes.starts_with(&(bytes.len() as u32).to_be_bytes());
        let ([_, _, _, _, pairs @ .., 0], true) = (bytes, is_whole) else {
            return Poll::Ready(Err(io::Error::other("the login began with a partial message")));
        };
        let added = b"replication\0database\0";
        let length = (bytes.len() + added.len()) as u32;
        self.first_message = Some([&length.to_be_bytes(), pairs, added, &[0]].concat().into());
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { socket, first_message, .. } = &mut *self;
        while let Some(rest) = first_message.as_mut().filter(|rest| !rest.is_empty()) {
            match ready!(Pin::new(&mut **socket).poll_write(context, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => rest.advance(written),
            }
        }
        Pin::new(&mut **socket).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_flush(context)
    }
}

impl TlsStream for LoginStream<'_> {
    fn channel_binding(&self) -> ChannelBinding {
        self.binding.take().unwrap_or_else(ChannelBinding::none)
    }
}

/// Stands in for TLS on a stream whose encryption is settled.
struct Negotiated;

impl<'a> TlsConnect<LoginStream<'a>> for Negotiated {
    type Stream = LoginStream<'a>;
    type Error = io::Error;
    type Future = std::future::Ready<io::Result<LoginStream<'a>>>;

    fn connect(self, stream: LoginStream<'a>) -> Self::Future {
        std::future::ready(Ok(stream))
    }
}
