//! Connections that are set up for loading, and the ones that a process keeps.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_postgres::Row;
use tokio_postgres::types::{ToSql, Type};

use super::sql::StepSql;
use crate::error::{Error, Result, err};
use crate::load::Step;
use crate::storage::postgres::{Connection, Server};
use crate::storage::sql::quote;

/// The limit for a statement whose work does not grow with the data.
pub(super) const BRIEF: Duration = Duration::from_secs(60);

/// The limit for any other. A dead peer is noticed much sooner, by the socket's keep-alive.
pub(super) const LONG: Duration = Duration::from_secs(7 * 24 * 3600);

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
}

impl Sessions {
    pub fn new(server: Server) -> Self {
        Self { server, main: Mutex::default(), idle: Mutex::default() }
    }

    pub fn main(&self) -> Result<Session> {
        match &mut *self.main.lock() {
            Some(session) => Ok(session.clone()),
            none => Ok(none.insert(Session::open(&self.server)?).clone()),
        }
    }

    /// The session in which a step has begun. A new one would commit each statement on its own.
    pub fn begun(&self) -> Result<Session> {
        self.main.lock().clone().ok_or_else(|| Error::internal("no step has begun"))
    }

    /// A session of its own for staging, within a transaction.
    pub fn borrow(&self, step: &Step) -> Result<Session> {
        let idle = {
            let mut idle = self.idle.lock();
            idle.retain(|(fence, session)| {
                *fence == step.fence() && !session.connection.is_closed()
            });
            idle.pop()
        };
        let session =
            idle.map_or_else(|| Session::open(&self.server), |(_, session)| Ok(session))?;
        session.connection.batch(BRIEF, session.sql(step).begin())?;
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
