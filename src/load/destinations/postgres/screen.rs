//! Marks the values that this database cannot hold, before either loader sends them.
//!
//! A value that the server refuses fails its whole step, and the server does not say which row it was
//! in. Most such values show as they are encoded. Two kinds depend on the database: text outside its
//! [`charset`](super::charset), and values that make a [row too big](super::row_size). A UTF-8 database
//! and a table of up to 247 columns need neither check.

use std::sync::Arc;

use super::charset::Charset;
use super::encode::Tuples;
use super::row_size;
use super::session::Sessions;
use crate::error::Result;
use crate::load::Step;
use crate::{Time, UpdateBatch};

/// What the loaders of one process share: their sessions, and what those have learned of the database.
pub(super) struct ValueScreen {
    pub sessions: Arc<Sessions>,
    charset: Charset,
}

impl ValueScreen {
    pub fn new(sessions: &Arc<Sessions>) -> Self {
        Self { sessions: Arc::clone(sessions), charset: Charset::default() }
    }

    /// The rows of `updates`, ready to be written: all with their diffs if `staged`, and otherwise only
    /// the retractions. It fails if it has to ask the server, and cannot.
    pub fn tuples<'a>(
        &self,
        step: &'a Step,
        updates: &'a UpdateBatch<Time>,
        staged: bool,
    ) -> Result<Tuples<'a>> {
        let (mut tuples, sessions) = (Tuples::new(step, updates)?, &*self.sessions);
        let limits = sessions.limits(step)?;
        // First, since text that is left out makes room.
        if limits.converts_text {
            self.charset.screen(&mut tuples, sessions, step)?;
        }
        row_size::screen(&mut tuples, sessions, step, limits.row_bytes, |diff| staged || diff < 0)?;
        Ok(tuples)
    }
}
