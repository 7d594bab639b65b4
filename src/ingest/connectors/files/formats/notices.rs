//! Tells the user of each guess once.
//!
//! A file is opened several times in one ingest: for its columns, for its rows, and again after each
//! widening. And a folder may have thousands of files that are all alike.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::error::Error;

/// For how many files each kind of guess is told.
const FILES: usize = 5;

/// The guesses that have been told, by kind. Clones share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Notices {
    said: Arc<Mutex<HashMap<String, Vec<String>>>>,
    is_silent: bool,
}

impl Notices {
    /// Notices that tell nothing, for a file that is read again.
    pub fn silent() -> Self {
        Self { is_silent: true, ..Self::default() }
    }

    /// Warns of `guess`, unless this `kind` has been told of `file` already, or of many others.
    pub fn say(&self, kind: &str, file: &str, guess: Error) {
        let mut said = self.said.lock().unwrap_or_else(PoisonError::into_inner);
        let files = said.entry(kind.to_owned()).or_default();
        if !self.is_silent && files.len() <= FILES && !files.iter().any(|known| known == file) {
            files.push(file.to_owned());
            match files.len() > FILES {
                true => guess.context("here and, without further warning, in later files").warn(),
                false => guess.warn(),
            }
        }
    }
}
