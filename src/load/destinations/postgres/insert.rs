//! The insert loader: multi-row `INSERT`s into the staging table.

use std::sync::Arc;

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use super::encode::{Tuples, fields};
use super::session::{LONG, Sessions};
use crate::error::Result;
use crate::load::destinations::names::list;
use crate::load::{InsertRequest, RequestBuilder};
use crate::load::{Step, StepUpdates};

/// The parameters of one statement. The protocol allows 65,535, but longer statements plan slowly.
const PARAMETERS: usize = 4096;

/// A value that is in binary form already.
#[derive(Debug)]
struct Encoded<'a>(&'a [u8]);

impl ToSql for Encoded<'_> {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.extend_from_slice(self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// Encoded updates: a builder while it grows, and then a request.
pub(super) struct Inserts {
    sessions: Arc<Sessions>,
    step: Arc<Step>,
    tuples: Vec<u8>,
    rows: usize,
    max_bytes: usize,
}

impl Inserts {
    pub fn new(sessions: &Arc<Sessions>, step: &Arc<Step>, max_bytes: usize) -> Self {
        let (sessions, step) = (Arc::clone(sessions), Arc::clone(step));
        Self { sessions, step, tuples: Vec::new(), rows: 0, max_bytes }
    }
}

impl RequestBuilder<StepUpdates> for Inserts {
    type Request = Self;

    fn accept(&mut self, piece: StepUpdates) -> Result<Option<Self>> {
        let before = self.tuples.len();
        let tuples = Tuples::new(&self.step, &piece.updates)?;
        (0..piece.updates.len()).try_for_each(|row| tuples.write(row, true, &mut self.tuples))?;
        drop(tuples);
        self.rows += piece.updates.len();
        // Full if another piece like this one would not fit.
        let full = 2 * self.tuples.len() - before > self.max_bytes;
        let empty = Self::new(&self.sessions, &self.step, self.max_bytes);
        Ok(full.then(|| std::mem::replace(self, empty)))
    }

    fn finish(self) -> Result<Self> {
        Ok(self)
    }
}

fn statement(table: &str, rows: usize, width: usize) -> String {
    let row =
        |row: usize| format!("({})", list((1..=width).map(|at| format!("${}", row * width + at))));
    format!("INSERT INTO {table} VALUES {}", list((0..rows).map(row)))
}

impl InsertRequest for Inserts {
    /// Called once: after a failure the whole step starts again, with a new staging table.
    fn submit(&mut self) -> Result<()> {
        let session = self.sessions.borrow(&self.step)?;
        let (table, width) = (session.sql(&self.step).staging(), self.step.columns().len() + 1);
        let (tuples, rows, full) =
            (std::mem::take(&mut self.tuples), self.rows, (PARAMETERS / width).max(1));
        session.connection.run(LONG, |client| async move {
            let mut values = fields(&tuples, width);
            for (size, times) in [(full, rows / full), (rows % full, 1)] {
                if size * times > 0 {
                    let statement = client.prepare(&statement(&table, size, width)).await?;
                    for _ in 0..times {
                        let mut parameters = Vec::with_capacity(size * width);
                        for value in values.by_ref().take(size * width) {
                            parameters.push(value.map(Encoded));
                        }
                        client.execute_raw(&statement, parameters).await?;
                    }
                }
            }
            Ok(())
        })?;
        self.sessions.give_back(&self.step, session)
    }
}
