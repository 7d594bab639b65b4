//! What was settled about a text file, and how its columns are matched with a shard's.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use arrow_schema::Field;
use encoding_rs::{Encoding, UTF_8};
use serde::{Deserialize, Serialize};

use super::csv::Dialect;
use super::json::JsonShape;
use crate::ingest::values::style::Style;

/// All that is needed to read a record without the rest of its file. Stored in positions.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct FileLayout {
    /// `None` for JSON.
    pub dialect: Option<Dialect>,
    /// The columns in file order, distinct. For JSON Lines, the keys seen in samples.
    pub names: Vec<String>,
    /// Columns with a blank header, and an upsert's cursor. They count only once they hold a value.
    pub unnamed: BTreeSet<usize>,
    /// How numbers and dates are spelled, where a column has no evidence of its own.
    pub style: Style,
    /// The columns that differ from `style`.
    pub styles: BTreeMap<usize, Style>,
    /// The encoding that was guessed at the first byte beyond ASCII, if the user gave none.
    #[serde(default)]
    pub guessed_encoding: Option<String>,
    /// How the objects of a JSON file are arranged.
    #[serde(default)]
    pub json: JsonShape,
}

impl FileLayout {
    /// The layout of a file with this header.
    pub fn with_header(dialect: Dialect, header: &[String]) -> Self {
        let header: Vec<_> = header.iter().map(|name| name.trim()).collect();
        Self {
            dialect: Some(dialect),
            names: distinct_names(&header),
            unnamed: (0..header.len()).filter(|column| header[*column].is_empty()).collect(),
            ..Self::default()
        }
    }

    /// The encoding that chunks must be decoded from, unless they are UTF-8.
    pub fn code_page(&self) -> Option<&'static Encoding> {
        Encoding::for_label(self.guessed_encoding.as_ref()?.as_bytes()).filter(|own| *own != UTF_8)
    }

    pub fn style_of(&self, column: usize) -> Style {
        self.styles.get(&column).copied().unwrap_or(self.style)
    }
}

/// Calls the third column `column_3` if its name is empty, and the second `id` `id_2`.
pub(super) fn distinct_names(header: &[&str]) -> Vec<String> {
    let written: HashSet<&str> = header.iter().copied().collect();
    let mut taken = HashSet::new();
    let mut suffixes = HashMap::new();
    let distinct = |(index, &name): (usize, &&str)| {
        let stem = if name.is_empty() { format!("column_{}", index + 1) } else { name.to_owned() };
        let mut unique = stem.clone();
        while taken.contains(&unique) || (unique != name && written.contains(&*unique)) {
            let suffix = suffixes.entry(stem.clone()).or_insert(1);
            *suffix += 1;
            unique = format!("{stem}_{suffix}");
        }
        taken.insert(unique.clone());
        unique
    };
    header.iter().enumerate().map(distinct).collect()
}

fn fold(name: &str) -> String {
    name.trim().to_lowercase()
}

/// Whether two names differ at most in case and surrounding blanks.
pub(crate) fn same_name(a: &str, b: &str) -> bool {
    fold(a) == fold(b)
}

/// The field that each name stands for. Exact matches go first, and no field is used twice.
pub(super) fn match_names(names: &[String], fields: &[Field]) -> Vec<Option<usize>> {
    let mut free: HashMap<&str, usize> =
        fields.iter().enumerate().map(|(index, field)| (field.name().as_str(), index)).collect();
    let mut matches: Vec<_> = names.iter().map(|name| free.remove(name.as_str())).collect();
    if !free.is_empty() && matches.contains(&None) {
        let mut folded = HashMap::new();
        for (name, index) in free {
            let first = folded.entry(fold(name)).or_insert(index);
            *first = index.min(*first);
        }
        for (name, slot) in names.iter().zip(&mut matches).filter(|(_, slot)| slot.is_none()) {
            *slot = folded.remove(&fold(name));
        }
    }
    matches
}
