//! What is saved of an ingest of files.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use arrow_schema::DataType;
use serde::{Deserialize, Serialize};

use super::formats::{FilePosition, Spelling};
use super::replay::PIPE;
use crate::batch::Schema;
use crate::error::{Hint, Result, err};
use crate::ingest::{IngestMode, IngestOptions};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FileState {
    /// Each file that has been read, and how far, in the order in which they were first read.
    pub files: Vec<(String, FilePosition)>,
    /// The columns in which a stored value does not print as its file spelled it.
    pub spelling: Spelling,
    /// How often each column that is not text had changed its type when this was saved.
    pub typed: BTreeMap<String, usize>,
    /// The columns whose type the user has given, in this run or an earlier one.
    pub fixed: BTreeSet<String>,
    /// The cursor and the delete marker if the files were upserted, and `None` if they were added.
    pub upserted: Option<(Option<String>, Option<String>)>,
    /// Whether reading the files again, in their order, might not give the rows that are stored.
    pub tangled: bool,
}

impl FileState {
    pub fn position(&self, key: &str) -> Option<&FilePosition> {
        self.files.iter().find(|(known, _)| known == key).map(|(_, position)| position)
    }

    pub fn advance(&mut self, key: &str, position: &FilePosition) {
        let is_last = self.files.last().is_some_and(|(last, _)| last == key);
        // Of two rows for one key the later wins, and this file's new ones come after the next file's.
        self.tangled |= self.upserted.is_some()
            && !is_last
            && self.position(key).is_some_and(|known| known.rows() != position.rows());
        match self.files.iter_mut().rev().find(|(known, _)| known == key) {
            Some((_, known)) => known.clone_from(position),
            None => self.files.push((key.to_owned(), position.clone())),
        }
    }

    /// Gives files their new keys, all at once. What was known by one of those has been overwritten.
    pub fn rename(&mut self, moves: &[(String, String)]) {
        let new: HashMap<_, _> = moves.iter().map(|(from, to)| (from, to)).collect();
        let (taken, before): (HashSet<_>, _) = (new.values().collect(), self.files.len());
        self.files.retain(|(key, _)| new.contains_key(key) || !taken.contains(&key));
        self.tangled |= self.upserted.is_some() && self.files.len() < before;
        for (key, _) in &mut self.files {
            *key = new.get(key).map_or(&*key, |to| to).clone();
        }
    }

    /// Catches a run that leaves out what the last one was told.
    pub fn check(&self, options: &IngestOptions) -> Result<()> {
        match (&self.upserted, options.get_mode()) {
            (Some(_), None) => Err(err!(
                InvalidInput,
                [upsert = Hint::Upsert, append = Hint::Append],
                "its files were upserted so far: say {upsert}, or {append} to add rows whatever their keys"
            )),
            (Some((Some(cursor), _)), Some(IngestMode::Upsert))
                if options.get_cursor().is_none() =>
            {
                tracing::warn!(
                    "earlier upserts went by the cursor `{cursor}`; without it the last row wins"
                );
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Starts a run under `options`, and forgets the pipes of earlier ones: all but `pipes`.
    pub fn begin(&mut self, options: &IngestOptions, pipes: &[&str]) {
        let upserted = (options.get_mode() == Some(IngestMode::Upsert)).then(|| {
            (options.get_cursor().map(String::from), options.get_deleted_when().map(String::from))
        });
        let before = self.files.len();
        self.files.retain(|(key, _)| !key.starts_with(PIPE) || pipes.contains(&key.as_str()));
        self.tangled |= (before > 0 && upserted != self.upserted)
            || (upserted.is_some() && self.files.len() < before);
        self.upserted = upserted;
    }

    /// Notes the shard's present types. Gives the columns that have turned into text since the last
    /// time, with their former types, where the stored values are not what the files say: `NA` was
    /// stored as null, or `1.5` as `1.50`.
    pub fn retype(&mut self, schema: &Schema) -> Vec<(usize, DataType)> {
        let (before, mut misspelled) = (std::mem::take(&mut self.typed), Vec::new());
        for (position, field) in schema.fields().iter().enumerate() {
            let (name, former, text) =
                (field.name(), schema.former_types(position), *field.data_type() == DataType::Utf8);
            if let Some(changes) = before.get(name) {
                if former.len() > changes + usize::from(text) {
                    self.spelling.mark(name);
                }
                misspelled.extend(
                    former
                        .last()
                        .filter(|_| text && self.spelling.is_respelled(name))
                        .map(|was| (position, was.clone())),
                );
            }
            if !text {
                self.typed.insert(name.clone(), former.len());
            }
        }
        misspelled
    }
}
