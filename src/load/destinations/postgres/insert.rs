//! The insert loader: multi-row `INSERT`s into the staging table.
//!
//! Each request is one transaction on a session of its own. Readers see none of its rows until the
//! step's commit moves them.

use std::sync::Arc;

use super::encode::{Encoded, fields};
use super::screen::ValueScreen;
use super::session::LONG;
use crate::error::Result;
use crate::load::destinations::names::list;
use crate::load::{InsertRequest, RequestBuilder};
use crate::load::{Step, StepUpdates};

/// The parameters of one statement. The protocol allows 65,535, but longer statements plan slowly.
const PARAMETERS: usize = 4096;

/// Encoded updates: a builder while it grows, and then a request.
pub(super) struct Inserts {
    screen: Arc<ValueScreen>,
    step: Arc<Step>,
    tuples: Vec<u8>,
    rows: usize,
    max_bytes: usize,
}

impl Inserts {
    pub fn new(screen: &Arc<ValueScreen>, step: &Arc<Step>, max_bytes: usize) -> Self {
        let (screen, step) = (Arc::clone(screen), Arc::clone(step));
        Self { screen, step, tuples: Vec::new(), rows: 0, max_bytes }
    }
}

impl RequestBuilder<StepUpdates> for Inserts {
    type Request = Self;

    fn accept(&mut self, piece: StepUpdates) -> Result<Option<Self>> {
        let before = self.tuples.len();
        let tuples = self.screen.tuples(&self.step, &piece.updates, true)?;
        (0..piece.updates.len()).try_for_each(|row| tuples.write(row, true, &mut self.tuples))?;
        drop(tuples);
        self.rows += piece.updates.len();
        // Full if another piece like this one would not fit.
        let full = 2 * self.tuples.len() - before > self.max_bytes;
        let empty = Self::new(&self.screen, &self.step, self.max_bytes);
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
        let session = self.screen.sessions.borrow(&self.step)?;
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
        self.screen.sessions.give_back(&self.step, session)
    }
}
