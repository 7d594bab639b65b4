//! PostgreSQL behind a loopback proxy that fails requests as a plan says.
//!
//! The proxy passes on one request and then its whole reply, so it always knows whether the server
//! has carried a request out. Once a replication stream has begun, each acknowledgement is a request.

use std::io::{self, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use crate::plan::{Call, Plan, Site, Way};
use crate::servers::Postgres;

/// A server that is quick to log in to and to commit on.
pub fn server() -> Postgres {
    Postgres::start_with(|server| {
        server.configure(
            "fsync = off\nautovacuum = off\njit = off\nwal_level = logical\nwal_writer_delay = 1ms",
        );
        let anyone = "host all all 127.0.0.1/32 trust\n";
        std::fs::write(server.data().join("pg_hba.conf"), anyone).unwrap();
    })
}

/// A schema of its own on a server.
pub struct Database {
    pub schema: String,
    /// The proxy's host and port.
    pub address: String,
    closed: Arc<AtomicBool>,
    /// The test's own connection, which does not go through the proxy.
    client: Client,
    runtime: tokio::runtime::Runtime,
}

impl Database {
    pub fn new(port: u16, plan: &Arc<Plan>) -> Self {
        static SCHEMAS: AtomicUsize = AtomicUsize::new(0);
        let schema = format!("swept_{:07}", SCHEMAS.fetch_add(1, SeqCst));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let direct = url(&format!("127.0.0.1:{port}"), &schema);
        let (client, connection) =
            runtime.block_on(tokio_postgres::connect(&direct, NoTls)).unwrap();
        runtime.spawn(connection);

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let closed = Arc::new(AtomicBool::new(false));
        let (plan, is_closed) = (Arc::clone(plan), Arc::clone(&closed));
        std::thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !is_closed.load(SeqCst)) {
                let plan = Arc::clone(&plan);
                // An error means that one side has hung up, and returning hangs up on the other.
                std::thread::spawn(move || serve(&client?, port, &plan));
            }
        });
        let database = Self { schema, address, closed, client, runtime };
        database.sql(&format!("CREATE SCHEMA {}", database.schema));
        database
    }

    /// The way to the schema through the proxy.
    pub fn url(&self) -> String {
        url(&self.address, &self.schema)
    }

    /// Runs statements, and gives their rows as cells with `|` between. Null is an empty cell.
    pub fn sql(&self, statements: &str) -> Vec<String> {
        let messages = self.runtime.block_on(self.client.simple_query(statements)).unwrap();
        let line = |message| {
            let SimpleQueryMessage::Row(row) = message else { return None };
            let cells: Vec<_> = (0..row.len()).map(|at| row.get(at).unwrap_or("")).collect();
            Some(cells.join("|"))
        };
        messages.into_iter().filter_map(line).collect()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        self.closed.store(true, SeqCst);
        let _ = TcpStream::connect(&self.address);
        let drop_schema = format!("DROP SCHEMA {} CASCADE", self.schema);
        let _ = self.runtime.block_on(self.client.batch_execute(&drop_schema));
    }
}

fn url(address: &str, schema: &str) -> String {
    format!("postgres://tester@{address}/postgres?sslmode=disable&options=-csearch_path%3D{schema}")
}

/// One message: a tag of `tag_bytes`, a length that counts itself, and the rest.
fn message(from: &mut impl Read, tag_bytes: usize) -> io::Result<Vec<u8>> {
    let mut message = vec![0; tag_bytes + 4];
    from.read_exact(&mut message)?;
    let length = u32::from_be_bytes(message[tag_bytes..].try_into().unwrap());
    message.resize(tag_bytes + length as usize, 0);
    from.read_exact(&mut message[tag_bytes + 4..]).map(|()| message)
}

/// The messages up to and with the first that has one of the tags `last`.
fn messages(from: &mut impl Read, last: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let mut all: Vec<Vec<u8>> = Vec::new();
    while all.last().is_none_or(|message| !last.contains(&message[0])) {
        all.push(message(from, 1)?);
    }
    Ok(all)
}

/// Names a request by the first word of its statement, or else by what its first message does.
fn describe(first: &[u8]) -> Call {
    let text = String::from_utf8_lossy(&first[5..]);
    let word = |sql: &str| sql.split([' ', ';', '\0']).next().unwrap().to_owned();
    let (name, has_effect) = match first[0] {
        0 => ("log in".to_owned(), false),
        // A simple query's rows come as a stream, which can break off.
        b'Q' => (word(&text), !text.starts_with("BEGIN") || text.contains("COMMIT")),
        b'P' => {
            let word = word(text.split('\0').nth(1).unwrap());
            let has_effect = word != "SELECT";
            (word, has_effect)
        }
        b'd' => ("copy data".to_owned(), false),
        b'c' => ("copy done".to_owned(), true),
        b'B' => ("execute".to_owned(), true),
        _ => ("close".to_owned(), false),
    };
    Call { site: Site::Postgres, name, has_effect }
}

/// What a server says as it shuts down.
fn shutdown_error() -> Vec<u8> {
    let fields = b"SFATAL\0VFATAL\0C57P01\0Minjected fault\0\0";
    [b"E", &(fields.len() as u32 + 4).to_be_bytes()[..], fields].concat()
}

fn serve(mut client: &TcpStream, port: u16, plan: &Plan) -> io::Result<()> {
    let mut server = &TcpStream::connect(("127.0.0.1", port))?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let (mut requests, mut replies) = (BufReader::new(client), BufReader::new(server));
    let mut request = vec![message(&mut requests, 0)?];
    loop {
        let way = plan.decide(describe(&request[0]));
        if way.is_some_and(|way| !way.takes_effect()) {
            return Ok(());
        }
        server.write_all(&request.concat())?;
        // A reply ends with "ready for a query", "ready for data" or "streaming". Data itself gets none.
        let is_data = request.last().unwrap()[0] == b'd';
        let reply = if is_data { Vec::new() } else { messages(&mut replies, b"ZGW")? };
        // Without the last row, "complete" and "ready".
        let broken_off = || reply[..reply.len().saturating_sub(3)].concat();
        match way {
            None => client.write_all(&reply.concat())?,
            Some(Way::After) => {
                return client.write_all(&[broken_off(), shutdown_error()].concat());
            }
            Some(_) => return client.write_all(&broken_off()),
        }
        if reply.last().is_some_and(|last| last[0] == b'W') {
            return std::thread::scope(|scope| {
                scope.spawn(move || {
                    io::copy(&mut replies, &mut client).and(client.shutdown(Shutdown::Both))
                });
                // The server takes what it has been sent, and then hangs up.
                let passed = pass_acknowledgements(&mut requests, server, plan);
                server.shutdown(Shutdown::Write).and(passed)
            });
        }
        // A request ends with a simple query, a "sync", or data.
        request = messages(&mut requests, b"QSd")?;
    }
}

/// Passes on what a client says during a stream, until it leaves or is struck.
fn pass_acknowledgements(
    from: &mut impl Read,
    mut server: &TcpStream,
    plan: &Plan,
) -> io::Result<()> {
    loop {
        let request = message(from, 1)?;
        let call = Call { site: Site::Postgres, name: "acknowledge".to_owned(), has_effect: true };
        let way = if request[0] == b'd' { plan.decide(call) } else { None };
        if way.is_none_or(Way::takes_effect) {
            server.write_all(&request)?;
        }
        if way.is_some() {
            return Ok(());
        }
    }
}
