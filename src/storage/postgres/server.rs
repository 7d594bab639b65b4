//! A server's hosts, and how to log in to them. No message ever shows a password.
//!
//! The hosts are tried here, one at a time, and not by the client library: each may have a password of
//! its own, and a socket takes no TLS. Every session starts by lifting the time limits of its role, as
//! `pg_dump` does. They are meant for an application's queries, while a read or a load takes as long as
//! its data, and is idle whenever the shard is the slower side.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio_postgres::config::{ChannelBinding, SslMode, SslNegotiation};
use tokio_postgres::{Config, Notification, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::{Connection, OnNotification};
use super::parameters::{ConnectionParameters, after_scheme, home_file, invalid};
use super::replication::ReplicationConnection;
use super::{passfile, tls};
use crate::error::{Error, ErrorKind, Result, err};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a silent network is borne before a connection counts as lost.
const NETWORK_TIMEOUT: Duration = Duration::from_secs(60);

/// The settings by which a server ends a statement or session. Older servers lack the last two.
const TIME_LIMITS: [&str; 5] = [
    "statement_timeout",
    "lock_timeout",
    "idle_in_transaction_session_timeout",
    "idle_session_timeout",
    "transaction_timeout",
];

/// One of a server's hosts.
#[derive(Clone)]
struct ServerHost {
    /// A host name, an address, or the folder of a socket.
    name: String,
    /// Where to connect, instead of looking the name up.
    address: Option<IpAddr>,
    port: u16,
}

impl ServerHost {
    fn all(parameters: &ConnectionParameters) -> Result<Vec<Self>> {
        let [names, addresses, ports] = ["host", "hostaddr", "port"].map(|of| parameters.list(of));
        let count = names.len().max(addresses.len()).max(1);
        if ![names.len(), addresses.len()].iter().all(|given| [0, count].contains(given)) {
            return Err(invalid("hostaddr", "one address for each host"));
        }
        if ![0, 1, count].contains(&ports.len()) {
            return Err(invalid("port", "one port, or one for each host"));
        }
        let host = |at: usize| {
            let [name, address, port] =
                [names.get(at), addresses.get(at), ports.get(at).or(ports.first())]
                    .map(|item| item.copied().filter(|item| !item.is_empty()));
            // libpq's default is a socket in a folder that was chosen when it was built.
            let name = name.filter(|name| address.is_none() || !name.starts_with('/')).or(address);
            let name = name.ok_or_else(|| {
                err!(
                    Usage,
                    "the PostgreSQL URL names no host: add one, or ?host=/folder/of/the/socket, or set PGHOST"
                )
            })?;
            let address = address.map(str::parse).transpose();
            let port = port.map_or(Ok(5432), |port| port.trim().parse());
            Ok(Self {
                name: name.to_owned(),
                address: address.map_err(|_| invalid("hostaddr", "an IP address"))?,
                port: port.map_err(|_| {
                    invalid("port", "a number, and a password's special characters percent-encoded")
                })?,
            })
        };
        (0..count).map(host).collect()
    }

    fn is_socket(&self) -> bool {
        self.name.starts_with('/')
    }
}

/// Where a server is, and how to log in. It shows as `postgres://user@host:port/database`.
#[derive(Clone)]
pub(crate) struct Server {
    /// There is at least one.
    hosts: Vec<ServerHost>,
    /// What all hosts share.
    config: Config,
    tls: MakeRustlsConnect,
    passfile: Option<PathBuf>,
    /// The kind of host to settle for, as `target_session_attrs` names it.
    wanted: &'static str,
    shuffles: bool,
}

impl Server {
    pub fn is_url(text: &str) -> bool {
        after_scheme(text).is_some()
    }

    /// Reads a URL as libpq does, with a service file and the `PG…` variables for what it lacks.
    pub fn parse(url: &str) -> Result<Self> {
        let parameters = ConnectionParameters::gather(url)?;
        let hosts = ServerHost::all(&parameters)?;
        refuse_unsupported(&parameters, &hosts)?;
        let (mode, tls) = tls::connector(&parameters, !hosts.iter().all(ServerHost::is_socket))?;
        let mut config = shared_config(&parameters)?;
        config.ssl_mode(mode);
        let kinds = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"];
        let order = parameters.choice("load_balance_hosts", &["disable", "random"])?;
        Ok(Self {
            hosts,
            config,
            tls,
            passfile: parameters
                .get("passfile")
                .map(PathBuf::from)
                .or_else(|| home_file(".pgpass")),
            wanted: parameters.choice("target_session_attrs", &kinds)?.unwrap_or("any"),
            shuffles: order == Some("random"),
        })
    }

    /// Of several hosts, uses only one that takes writes. A standby would answer from the past.
    /// A single host is the user's own choice, and a standby there can still be read.
    pub fn primary(mut self) -> Self {
        if self.hosts.len() > 1 {
            self.wanted = "read-write";
        }
        self
    }

    /// The first host, with its port. Saved states hold this text, so it must never change.
    pub fn address(&self) -> String {
        format!("{}:{}", self.hosts[0].name, self.hosts[0].port)
    }

    pub fn connect(&self) -> Result<Connection> {
        self.connect_listening(|_| {})
    }

    /// Connects, and calls `notified` for each notification that the connection gets.
    pub fn connect_listening(
        &self,
        notified: impl Fn(Notification) + Send + Sync + 'static,
    ) -> Result<Connection> {
        let notified: OnNotification = Arc::new(notified);
        let mut hosts: Vec<_> = self.hosts.iter().collect();
        if self.shuffles {
            fastrand::shuffle(&mut hosts);
        }
        let rounds: &[&str] =
            if self.wanted == "prefer-standby" { &["standby", "any"] } else { &[self.wanted] };
        let mut failure: Option<Error> = None;
        for (wanted, host) in rounds.iter().flat_map(|kind| hosts.iter().map(move |at| (kind, at)))
        {
            match self.log_in(host, wanted, &notified) {
                Ok(connection) => return Ok(connection),
                // A wrong password on one host says more than another host that is down.
                Err(error) => {
                    failure = failure
                        .filter(|first| first.kind() != ErrorKind::Transient)
                        .or(Some(error));
                }
            }
        }
        let failure = failure.unwrap_or_else(|| Error::internal("there is no host"));
        Err(failure.context(format_args!("cannot connect to {self}")))
    }

    /// A replication connection to the host that `beside` has chosen. Setting `stop` ends its waits.
    pub fn replicate(
        &self,
        beside: &Connection,
        stop: Arc<AtomicBool>,
    ) -> Result<ReplicationConnection> {
        let config = Config::clone(&beside.config);
        let timeout = 2 * config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let mut connection = ReplicationConnection::open(config, self.tls.clone(), timeout, stop)?;
        connection.rows(&self.session_start()).map(|_| connection)
    }

    fn log_in(
        &self,
        host: &ServerHost,
        wanted: &str,
        notified: &OnNotification,
    ) -> Result<Connection> {
        let mut config = self.config.clone();
        config.host(&host.name).port(host.port);
        if let Some(address) = host.address {
            config.hostaddr(address);
        }
        if host.is_socket() {
            config.ssl_mode(SslMode::Disable);
        }
        if let (None, Some(password)) = (config.get_password(), self.filed_password(host)) {
            config.password(password);
        }
        // The client's own time-out covers only the socket, not the login.
        let timeout = 2 * config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        let connection = Connection::open(config, self.tls.clone(), timeout, Arc::clone(notified))?;
        let sql = self.session_start();
        let answers =
            connection.run(timeout, |client| async move { client.simple_query(&sql).await })?;
        let (standby, read_only) = answers
            .iter()
            .rev()
            .find_map(|answer| match answer {
                SimpleQueryMessage::Row(row) => {
                    Some((row.try_get(0).ok()? == Some("t"), row.try_get(1).ok()? == Some("on")))
                }
                _ => None,
            })
            .unwrap_or_default();
        match (wanted, standby, read_only) {
            ("read-write", _, true) => Err(err!(Transient, "the database does not allow writes")),
            ("read-only", _, false) | ("primary", true, _) | ("standby", false, _) => {
                Err(err!(Transient, "the server is not {wanted}, as target_session_attrs asks"))
            }
            _ => Ok(connection),
        }
    }

    fn filed_password(&self, host: &ServerHost) -> Option<Vec<u8>> {
        let user = self.config.get_user().map(String::from).or_else(|| whoami::username().ok())?;
        let database = self.config.get_dbname().unwrap_or(&user);
        passfile::password(
            self.passfile.as_ref()?,
            [&host.name, &host.port.to_string(), database, &user],
        )
    }

    /// Statements that lift the time limits, but for those that the user set for this connection. The
    /// last one tells whether the host is a standby, and whether it is read-only.
    fn session_start(&self) -> String {
        let options =
            self.config.get_options().unwrap_or_default().to_lowercase().replace('-', "_");
        let lifted: Vec<_> =
            TIME_LIMITS.into_iter().filter(|name| !options.contains(name)).collect();
        // On its own and first, or a short limit could end the query that lifts it.
        let first =
            if lifted.contains(&"statement_timeout") { "SET statement_timeout = 0;" } else { "" };
        format!(
            "{first} SELECT set_config(name, '0', false) FROM unnest('{{{}}}'::text[]) name
                 WHERE current_setting(name, true) <> '0';
             SELECT pg_is_in_recovery(), current_setting('transaction_read_only')",
            lifted.join(",")
        )
    }
}

/// Refuses a demand that cannot be met, since to ignore it would be less safe than the user asked.
fn refuse_unsupported(parameters: &ConnectionParameters, hosts: &[ServerHost]) -> Result<()> {
    let sockets = hosts.iter().filter(|host| host.is_socket()).count();
    let modes = ["disable", "allow", "prefer", "require"];
    let is_set = |name, harmless: &[&str]| {
        parameters.get(name).is_some_and(|value| !harmless.contains(&&*value.to_lowercase()))
    };
    let demands = [
        (
            "gssencmode",
            parameters.choice("gssencmode", &modes)? == Some("require") && sockets < hosts.len(),
        ),
        ("sslcertmode", parameters.choice("sslcertmode", &modes)? == Some("require")),
        ("requirepeer", parameters.has("requirepeer") && sockets > 0),
        ("require_auth", parameters.has("require_auth")),
        ("min_protocol_version", is_set("min_protocol_version", &["3.0"])),
        ("replication", is_set("replication", &["false", "off", "no", "0"])),
    ];
    match demands.into_iter().find(|(_, demanded)| *demanded) {
        Some((name, _)) => Err(invalid(name, "left out: what it demands is not supported")),
        None => Ok(()),
    }
}

fn shared_config(parameters: &ConnectionParameters) -> Result<Config> {
    let mut config = Config::new();
    parameters.get("user").map(|user| config.user(user));
    parameters.password.as_ref().map(|password| config.password(password));
    parameters.get("dbname").map(|database| config.dbname(database));
    parameters.get("options").map(|options| config.options(options));
    let name = parameters.get("application_name").or(parameters.get("fallback_application_name"));
    config.application_name(name.unwrap_or("timely-persist"));

    // Zero asks libpq for no limit, or the system's. Here it leaves ours, so that nothing hangs.
    let positive = |name| -> Result<Option<u32>> {
        Ok(parameters.number::<i32>(name)?.filter(|number| *number > 0).map(i32::unsigned_abs))
    };
    let seconds = |name| positive(name).map(|n| n.map(|n| Duration::from_secs(n.into())));
    let unanswered = positive("tcp_user_timeout")?.map(|n| Duration::from_millis(n.into()));
    config
        .connect_timeout(seconds("connect_timeout")?.unwrap_or(CONNECT_TIMEOUT))
        .keepalives(parameters.number::<i32>("keepalives")? != Some(0))
        .keepalives_idle(seconds("keepalives_idle")?.unwrap_or(NETWORK_TIMEOUT / 2))
        .tcp_user_timeout(unanswered.unwrap_or(NETWORK_TIMEOUT));
    seconds("keepalives_interval")?.map(|interval| config.keepalives_interval(interval));
    positive("keepalives_count")?.map(|count| config.keepalives_retries(count));

    let binding = parameters.choice("channel_binding", &["disable", "prefer", "require"])?;
    config.channel_binding(match binding {
        Some("disable") => ChannelBinding::Disable,
        Some("require") => ChannelBinding::Require,
        _ => ChannelBinding::Prefer,
    });
    if parameters.choice("sslnegotiation", &["postgres", "direct"])? == Some("direct") {
        config.ssl_negotiation(SslNegotiation::Direct);
    }
    Ok(config)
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
