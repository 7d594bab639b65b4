//! Names that a destination takes, for any shard or column.
//!
//! A name stays as it is where it can. Otherwise it is cut, cleaned and given a hash of the original.
//! The choice is recorded with the progress, so these rules can change without renaming anything.

use twox_hash::XxHash3_64;

/// What the tables, indexes and files of our own start with.
pub(super) const OURS: &str = "_tpersist";

pub(super) struct Rules {
    pub max_bytes: usize,
    /// What two names have in common if the destination takes them for the same.
    pub fold: fn(&str) -> String,
    pub allows: fn(char) -> bool,
    /// Given a folded name. Nothing that starts with `x` may be reserved.
    pub reserves: fn(&str) -> bool,
}

pub(super) fn hash(text: &str) -> u64 {
    XxHash3_64::oneshot(text.as_bytes())
}

impl Rules {
    /// A name for `wanted` whose folded form is not taken.
    pub fn pick(&self, wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
        let mut name = wanted.to_owned();
        for attempt in 0u64.. {
            let (fits, folded) = ((1..=self.max_bytes).contains(&name.len()), (self.fold)(&name));
            if fits
                && name.chars().all(self.allows)
                && !(self.reserves)(&folded)
                && !is_taken(&folded)
            {
                break;
            }
            let clean: String =
                wanted.chars().map(|c| if (self.allows)(c) { c } else { '_' }).collect();
            let stem = &clean[..clean.floor_char_boundary(self.max_bytes - 10)];
            name = format!("{stem}_{:08x}", hash(wanted).wrapping_add(attempt) as u32);
            if (self.reserves)(&(self.fold)(&name)) {
                name.insert(0, 'x');
            }
        }
        name
    }

    /// `names`, followed by a name for each of `wanted` that has none yet.
    pub fn extend<'a>(
        &self,
        mut names: Vec<String>,
        wanted: impl Iterator<Item = &'a str>,
    ) -> Vec<String> {
        let mut taken: std::collections::HashSet<_> =
            names.iter().map(|name| (self.fold)(name)).collect();
        for wanted in wanted.skip(names.len()) {
            let name = self.pick(wanted, |name| taken.contains(name));
            taken.insert((self.fold)(&name));
            names.push(name);
        }
        names
    }
}

/// An SQL identifier.
pub(super) fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The name of the index that finds retracted rows.
pub(super) fn index_of(table: &str) -> String {
    format!("{OURS}_rows_{:016x}", hash(table))
}

/// The items with commas between them.
pub(super) fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}
