//! What is saved of an ingest of files.

use std::collections::{BTreeMap, BTreeSet};

use arrow_schema::DataType;
use serde::{Deserialize, Serialize};

use crate::batch::Schema;
use crate::ingest::formats::{Position, Spelling};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FileState {
    /// Each file that has been read, and how far, in the order in which they were first read.
    pub files: Vec<(String, Position)>,
    /// The columns in which a stored value does not print as its file spelled it.
    pub spelling: Spelling,
    /// How often each column that is not text had changed its type when this was saved.
    pub typed: BTreeMap<String, usize>,
    /// The columns whose type the user has given, in this run or an earlier one.
    pub fixed: BTreeSet<String>,
}

impl FileState {
    pub fn position(&self, key: &str) -> Option<&Position> {
        self.files.iter().find(|(known, _)| known == key).map(|(_, position)| position)
    }

    pub fn advance(&mut self, key: &str, position: &Position) {
        match self.files.iter_mut().rev().find(|(known, _)| known == key) {
            Some((_, known)) => known.clone_from(position),
            None => self.files.push((key.to_owned(), position.clone())),
        }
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
