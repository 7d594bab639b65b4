//! Names that a destination takes, for any shard or column.
//!
//! A name stays as it is where it can. Otherwise it is cut, cleaned and given a hash of the original.
//! The choice is recorded with the progress, so these rules can change without renaming anything.

use twox_hash::XxHash3_64;

/// Which names a destination takes for its tables, or for its columns. By default it takes any.
///
/// ```
/// use timely_persist::load::NameRules;
///
/// let rules = NameRules::ANY.max_bytes(30).fold(str::to_lowercase).reserves(|name| name == "rowid");
/// assert_eq!(rules.pick("Total", |_| false), "Total");
/// assert!(rules.pick("ROWID", |_| false).starts_with("ROWID_"));
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct NameRules {
    max_bytes: usize,
    pub(super) fold: fn(&str) -> String,
    allows: fn(char) -> bool,
    reserves: fn(&str) -> bool,
}

impl NameRules {
    /// Any name of up to a mebibyte that is not empty.
    pub const ANY: Self =
        Self { max_bytes: 1 << 20, fold: str::to_owned, allows: |_| true, reserves: |_| false };

    /// The longest name, which is at least 16 bytes.
    pub const fn max_bytes(self, bytes: usize) -> Self {
        Self { max_bytes: if bytes < 16 { 16 } else { bytes }, ..self }
    }

    /// Gives what two names have in common if the destination takes them for the same.
    pub const fn fold(self, fold: fn(&str) -> String) -> Self {
        Self { fold, ..self }
    }

    /// Says whether a character may be in a name. ASCII letters, digits and `_` always may.
    pub const fn allows(self, allows: fn(char) -> bool) -> Self {
        Self { allows, ..self }
    }

    /// Says whether a folded name is reserved. It must reserve nothing that starts with `x` and ends
    /// in eight hex digits, since that is what a reserved name becomes.
    pub const fn reserves(self, reserves: fn(&str) -> bool) -> Self {
        Self { reserves, ..self }
    }

    /// A name for `wanted` whose folded form is not taken. It is `wanted` if that will do.
    pub fn pick(&self, wanted: &str, is_taken: impl Fn(&str) -> bool) -> String {
        let allows = |c: char| c.is_ascii_alphanumeric() || c == '_' || (self.allows)(c);
        let mut name = wanted.to_owned();
        for attempt in 0u64.. {
            let (fits, folded) = ((1..=self.max_bytes).contains(&name.len()), (self.fold)(&name));
            if fits && name.chars().all(allows) && !(self.reserves)(&folded) && !is_taken(&folded) {
                break;
            }
            let clean: String = wanted.chars().map(|c| if allows(c) { c } else { '_' }).collect();
            let stem = &clean[..clean.floor_char_boundary(self.max_bytes - 10)];
            name = format!(
                "{stem}_{:08x}",
                XxHash3_64::oneshot(wanted.as_bytes()).wrapping_add(attempt) as u32
            );
            if (self.reserves)(&(self.fold)(&name)) {
                name.insert(0, 'x');
            }
        }
        name
    }

    /// `names`, followed by a name for each of `wanted` that has none yet.
    pub(super) fn extend<'a>(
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
