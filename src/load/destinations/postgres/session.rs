//! Connections that are set up for loading, and the ones that a process keeps.
//!
//! The leader has one for the step's transaction. Loaders take others from a pool, and return them only
//! after a success, so a session in the pool is never within a transaction.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use super::sql::{self, StepSql};
use crate::error::{Error, Result, err};
use crate::load::Step;
use crate::storage::postgres::{Connection, Server};
use crate::storage::sql::quote;

/// The limit for a statement whose work does not grow with the data.
pub(super) const BRIEF: Duration = Duration::from_secs(60);

/// The limit for any other. A dead peer is noticed much sooner, by the socket's keep-alive.
pub(super) const LONG: Duration = Duration::from_secs(7 * 24 * 3600);

/// What a database can hold, where that is not the same in all.
#[derive(Clone, Copy)]
pub(super) struct DatabaseLimits {
    /// Whether text is converted to an encoding that lacks some characters.
    pub converts_text: bool,
    /// The size of the largest row.
    pub row_bytes: usize,
}

#[derive(Clone)]
pub(super) struct Session {
    pub connection: Connection,
    /// The schema that the tables are in, quoted.
    pub schema: Arc<str>,
}

impl Session {
    fn open(server: &Server) -> Result<Self> {
        let session = Self { connection: server.connect()?, schema: "".into() };
        // The hold moves once a commit is confirmed, so the commit must be durable by then.
        let sql = "SELECT current_schema()::text, CASE WHEN current_setting('synchronous_commit') = 'off' \
                   THEN set_config('synchronous_commit', 'on', false) END";
        let schema = session
            .query(sql, &[])?
            .first()
            .map(|row| get::<Option<String>>(row, 0))
            .transpose()?;
        let schema = schema.flatten().ok_or_else(|| {
            err!(External, "no schema of the search path exists: create one, or set search_path")
        })?;
        Ok(Self { schema: quote(&schema).into(), ..session })
    }

    fn limits(&self) -> Result<DatabaseLimits> {
        // SQL_ASCII stores bytes as they come. A page spends 32 bytes on itself and its first row.
        let sql = "SELECT current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII'), \
                   current_setting('block_size')::integer - 32";
        let rows = self.query(sql, &[])?;
        let row = rows.first().ok_or_else(|| Error::internal("a SELECT gave no row"))?;
        let row_bytes = get::<i32>(row, 1)?.unsigned_abs() as usize;
        Ok(DatabaseLimits { converts_text: get(row, 0)?, row_bytes })
    }

    pub fn sql<'a>(&'a self, step: &'a Step) -> StepSql<'a> {
        StepSql { schema: &self.schema, step }
    }

    /// Runs a brief statement whose parameters are text.
    pub fn query(&self, sql: impl Into<String>, texts: &[&str]) -> Result<Vec<Row>> {
        let (sql, texts): (_, Vec<String>) =
            (sql.into(), texts.iter().map(|&text| text.into()).collect());
        self.connection.run(BRIEF, |client| async move {
            let typed: Vec<_> =
                texts.iter().map(|text| (text as &(dyn ToSql + Sync), Type::TEXT)).collect();
            client.query_typed(&sql, &typed).await
        })
    }

    /// Runs a statement of any length, and counts the rows that it changed.
    pub fn change(&self, sql: String) -> Result<u64> {
        self.connection.run(LONG, |client| async move { client.execute_typed(&sql, &[]).await })
    }
}

pub(super) fn get<'a, V: tokio_postgres::types::FromSql<'a>>(row: &'a Row, at: usize) -> Result<V> {
    row.try_get(at).map_err(
        |cause| err!(External, from cause, "PostgreSQL gave an unexpected answer: {cause}"),
    )
}

pub(super) struct Sessions {
    pub server: Server,
    /// The leader's, which has the step's transaction.
    main: Mutex<Option<Session>>,
    /// Those that staged rows, with the fence that they did it under. A new fence follows every
    /// failure, which may have broken them.
    idle: Mutex<Vec<(String, Session)>>,
    /// Known once any session has been opened.
    limits: OnceLock<DatabaseLimits>,
}

impl Sessions {
    pub fn new(server: Server) -> Self {
        Self { server, main: Mutex::default(), idle: Mutex::default(), limits: OnceLock::new() }
    }

    fn open(&self) -> Result<Session> {
        let session = Session::open(&self.server)?;
        if self.limits.get().is_none() {
            let _ = self.limits.set(session.limits()?);
        }
        Ok(session)
    }

    pub fn limits(&self, step: &Step) -> Result<DatabaseLimits> {
        self.limits.get().map_or_else(|| self.aside(step, Session::limits), |known| Ok(*known))
    }

    pub fn main(&self) -> Result<Session> {
        match &mut *self.main.lock() {
            Some(session) => Ok(session.clone()),
            none => Ok(none.insert(self.open()?).clone()),
        }
    }

    /// The session in which a step has begun. A new one would commit each statement on its own.
    pub fn begun(&self) -> Result<Session> {
        self.main.lock().clone().ok_or_else(|| Error::internal("no step has begun"))
    }

    fn take_idle(&self, step: &Step) -> Result<Session> {
        let idle = {
            let mut idle = self.idle.lock();
            idle.retain(|(fence, session)| {
                *fence == step.fence() && !session.connection.is_closed()
            });
            idle.pop()
        };
        idle.map_or_else(|| self.open(), |(_, session)| Ok(session))
    }

    /// Asks the server something outside of the step's transactions, which an error would end.
    pub fn aside<R>(&self, step: &Step, ask: impl FnOnce(&Session) -> Result<R>) -> Result<R> {
        let session = self.take_idle(step)?;
        let answer = ask(&session)?;
        self.idle.lock().push((step.fence().to_owned(), session));
        Ok(answer)
    }

    /// A session of its own for staging, within a transaction.
    pub fn borrow(&self, step: &Step) -> Result<Session> {
        let session = self.take_idle(step)?;
        session.connection.batch(BRIEF, sql::begin(&session.schema, &[step]))?;
        Ok(session)
    }

    /// Commits what a borrowed session has staged.
    pub fn give_back(&self, step: &Step, session: Session) -> Result<()> {
        session.connection.batch(BRIEF, "COMMIT")?;
        self.idle.lock().push((step.fence().to_owned(), session));
        Ok(())
    }

    /// Ends all sessions, which rolls back what they have open.
    pub fn close(&self) {
        self.main.lock().take();
        self.idle.lock().clear();
    }
}
