//! Tells the records that a stream sends again from new ones.
//!
//! A stream resumes at its cursor, or a lookback before it, so it repeats the records there. The
//! *overlap* is a fingerprint of each stored record that a resumed read would send: those from that
//! *floor* on, and those with a null cursor. It is a multiset, so equal records are kept apart.
//!
//! A small overlap is saved with the state. A large one, or one that was made under other columns,
//! is rebuilt from the shard, which in append mode holds exactly those records.
//!
//! A source's columns change, and a record that comes again must still be known. So a stored record is
//! compared only in the columns where it can be expected to come back the same. Those are the columns of
//! the first run, unless they have [changed](Overlap::columns_changed) since. Any other column is
//! *optional*: it counts for a record that has a value there, and was stored after the column's last
//! change. A fingerprint is the sum of a hash of the former and of each optional value that counts. A
//! record that is sent is tried under each set of optional columns that occurs, the largest first.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::{Array, ArrayRef};
use arrow_buffer::i256;
use arrow_row::{RowConverter, SortField};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::IngestProgress;
use super::lookback::lookback_units;
use crate::batch::{BufferOptions, Cursor, Cursors, Layout, Page, Scan, Share, page};
use crate::error::{Result, err};
use crate::shard::Core;

/// An overlap of up to this many records is saved.
const MAX_SAVED: usize = 2000;

/// Nor is one saved whose records have more sets of optional columns than this.
const MAX_SAVED_SETS: usize = 256;

/// Changes whenever the fingerprint of a record may: with the version of `arrow-row`, or the hash.
const FINGERPRINT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SavedOverlap {
    /// The versions of the fingerprint and of the schema, and the lookback, that it was made with.
    made_with: (u32, u32, String),
    /// How many columns the first run had. A column that is added later may come with values for
    /// records that were stored without it.
    columns: usize,
    /// The position of each column that has changed, with the highest cursor at that time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    changed: Vec<(usize, String)>,
    /// The sets of optional columns that count in `records`, but for the empty one.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    optional: BTreeSet<Vec<usize>>,
    /// The cursor's type, and the highest that was read. After a reset the shard may hold higher ones.
    highest: (String, String),
    /// Each cursor with its fingerprints, 16 hex digits each. Absent if there were too many.
    records: Option<Vec<(String, String)>>,
}

fn hex(bytes: impl IntoIterator<Item = u8>) -> String {
    bytes.into_iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    text.as_bytes()
        .chunks(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok())
        .collect()
}

fn spell(cursor: &Cursor) -> String {
    match cursor {
        Cursor::Null => String::new(),
        Cursor::Number(number) => format!("n{number}"),
        Cursor::Float(bits) => format!("f{bits}"),
        Cursor::Bytes(bytes) => format!("b{}", hex(bytes.iter().copied())),
    }
}

fn unspell(text: &str) -> Option<Cursor> {
    Some(match text.split_at_checked(1) {
        None => Cursor::Null,
        Some(("n", number)) => Cursor::Number(i256::from_string(number)?),
        Some(("f", bits)) => Cursor::Float(bits.parse().ok()?),
        Some((_, bytes)) => Cursor::Bytes(unhex(bytes)?),
    })
}

/// A hash of each row of some columns.
fn row_hashes(columns: &[ArrayRef], seed: u64) -> Result<Vec<u64>> {
    let fields = columns.iter().map(|array| SortField::new(array.data_type().clone()));
    let rows = RowConverter::new(fields.collect())?.convert_columns(columns)?;
    Ok(rows.iter().map(|row| XxHash3_64::oneshot_with_seed(seed, row.data())).collect())
}

/// What the fingerprints of a page's records are made of.
struct PageHashes {
    /// Of the columns that always count.
    always: Vec<u64>,
    /// Of each optional column, by its position: the hash of each value that is not null.
    optional: BTreeMap<usize, Vec<Option<u64>>>,
}

impl PageHashes {
    /// The optional columns in which a record has a value.
    fn filled(&self, row: usize) -> impl Iterator<Item = usize> {
        self.optional.iter().filter(move |(_, hashes)| hashes[row].is_some()).map(|(at, _)| *at)
    }

    /// A record's fingerprint with these optional columns, if it has values in all of them.
    fn fingerprint(&self, row: usize, optional: &[usize]) -> Option<u64> {
        let add = |sum: u64, at| Some(sum.wrapping_add(self.optional.get(at)?[row]?));
        optional.iter().try_fold(self.always[row], add)
    }
}

pub(super) struct Overlap {
    layout: Arc<Layout>,
    column: usize,
    lookback: i256,
    columns: usize,
    /// The columns that have changed, each with the highest cursor that was stored before it did. There
    /// is none while that is being found out, and then every stored record is from before.
    changed: BTreeMap<usize, Option<Cursor>>,
    /// The sets of optional columns that count in `records`, but for the empty one.
    optional: BTreeSet<Vec<usize>>,
    /// The shard, for as long as it has all of `records`, so that they can be rebuilt from it.
    shard: Option<Arc<Core>>,
    buffer: BufferOptions,
    /// Whether repeats are left out. An upsert needs no such help.
    filters: bool,
    records: BTreeMap<Cursor, Vec<u64>>,
    /// The stored records that this read has not sent again yet.
    expected: HashMap<u64, u64>,
    /// The highest cursor that was stored when this read began, and the last one that it sent.
    stored: Cursor,
    last: Cursor,
    progress: IngestProgress,
}

impl Overlap {
    pub fn new(
        layout: &Arc<Layout>,
        field: &str,
        options: &super::IngestOptions,
        filters: bool,
    ) -> Result<Self> {
        let (fields, column) = (layout.schema.fields(), layout.schema.positions([field])?[0]);
        Ok(Self {
            layout: Arc::clone(layout),
            column,
            lookback: lookback_units(options.lookback, fields[column].data_type())?,
            columns: fields.len(),
            changed: BTreeMap::new(),
            optional: BTreeSet::new(),
            shard: None,
            buffer: options.buffer.clone(),
            filters,
            records: BTreeMap::new(),
            expected: HashMap::new(),
            stored: Cursor::Null,
            last: Cursor::Null,
            progress: options.progress.clone(),
        })
    }

    fn cursor_type(&self) -> String {
        self.layout.arrow.field(self.column).data_type().to_string()
    }

    fn made_with(&self) -> (u32, u32, String) {
        (FINGERPRINT, self.layout.schema.version(), self.lookback.to_string())
    }

    /// Takes up where the run that saved a state left off.
    pub fn restore(
        &mut self,
        saved: Option<&SavedOverlap>,
        core: &Arc<Core>,
        share: Share,
    ) -> Result<()> {
        self.columns = saved.map_or(self.columns, |saved| saved.columns.min(self.columns));
        self.shard = Some(Arc::clone(core));
        // A cursor that was saved under another type cannot be compared with today's.
        let comparable = saved.filter(|saved| saved.highest.0 == self.cursor_type());
        let changed = saved.iter().flat_map(|saved| &saved.changed);
        self.changed = changed.map(|(at, then)| (*at, comparable.and(unspell(then)))).collect();
        let parse = |(cursor, prints): &(String, String)| {
            let prints = unhex(prints)?
                .as_chunks()
                .0
                .iter()
                .map(|bytes| u64::from_be_bytes(*bytes))
                .collect();
            Some((unspell(cursor)?, prints))
        };
        let usable = saved
            .filter(|saved| saved.made_with == self.made_with())
            .and_then(|saved| saved.records.as_ref());
        match usable.and_then(|records| records.iter().map(parse).collect()) {
            Some(records) => {
                self.records = records;
                self.optional = saved.map(|saved| saved.optional.clone()).unwrap_or_default();
            }
            None if self.filters => {
                let highest = comparable.and_then(|saved| unspell(&saved.highest.1));
                self.rebuild(core, highest, share)?;
            }
            None => {}
        }
        Ok(())
    }

    /// Finds the records in the shard, as far as the `highest` cursor that was read.
    fn rebuild(&mut self, core: &Arc<Core>, highest: Option<Cursor>, share: Share) -> Result<()> {
        let (state, pin) = core.pinned(|_| Ok(None))?;
        if state.schema != self.layout.schema {
            return Err(err!(
                SchemaChanged,
                "its columns changed as the ingest started: run it again"
            ));
        }
        (self.records, self.optional) = Default::default();
        let scan = Scan { advance: state.upper.clone(), ..Scan::all(core.storage(), &self.layout) };
        let remember = |page: Result<Page>| {
            let page = page?;
            let cursors = Cursors::new(page.column(self.column))?;
            let was_read =
                |row| highest.as_ref().is_none_or(|highest| cursors.get(row) <= *highest);
            self.remember(&page::filter(&page, (0..page.num_rows()).map(was_read).collect())?)
        };
        let read = scan
            .merged(state.runs.iter().map(|run| &**run), share)
            .and_then(|mut all| all.try_for_each(remember));
        read.map_err(|error| core.explain(pin.as_ref(), error))?;
        let highest = self.highest();
        self.changed.values_mut().for_each(|then| _ = then.get_or_insert_with(|| highest.clone()));
        Ok(())
    }

    /// Stops comparing the records so far in these columns, where they may come back with other values.
    pub fn columns_changed(&mut self, names: &[&str]) -> Result<()> {
        let positions = self.layout.schema.positions(names)?;
        if self.records.is_empty() || positions.is_empty() {
            return Ok(());
        }
        let Some(core) = self.shard.clone() else {
            return Err(err!(
                SchemaChanged,
                "its source's columns changed during the read: run it again"
            ));
        };
        self.changed.extend(positions.into_iter().map(|at| (at, None)));
        self.rebuild(&core, Some(self.highest()), Share::join(self.buffer.clone()))?;
        self.begin();
        Ok(())
    }

    pub fn save(&self) -> Option<SavedOverlap> {
        let spelled = |(cursor, prints): (&Cursor, &Vec<u64>)| {
            (spell(cursor), hex(prints.iter().flat_map(|p| p.to_be_bytes())))
        };
        let few = self.records.len() <= MAX_SAVED
            && self.optional.len() <= MAX_SAVED_SETS
            && self.records.values().map(Vec::len).sum::<usize>() <= MAX_SAVED;
        let records = few.then(|| self.records.iter().map(spelled).collect());
        let changed =
            self.changed.iter().filter_map(|(at, then)| Some((*at, spell(then.as_ref()?))));
        self.filters.then(|| SavedOverlap {
            changed: changed.collect(),
            optional: if few { self.optional.clone() } else { BTreeSet::new() },
            made_with: self.made_with(),
            columns: self.columns,
            highest: (self.cursor_type(), spell(&self.highest())),
            records,
        })
    }

    /// Expects a read from the floor on.
    pub fn begin(&mut self) {
        self.expected.clear();
        self.records
            .values()
            .flatten()
            .for_each(|print| *self.expected.entry(*print).or_default() += 1);
        (self.stored, self.last) = (self.highest(), Cursor::Null);
    }

    /// Checks the order of a page's records, and gives those that are new.
    pub fn admit(&mut self, page: Page) -> Result<Page> {
        if page::diffs(&page).iter().any(|diff| *diff < 0) {
            return Err(err!(
                InvalidInput,
                "a stream that resumes at its cursor cannot retract: checkpoint by position or by slices"
            ));
        }
        let (cursors, floor) = (Cursors::new(page.column(self.column))?, self.floor(&self.stored));
        let (mut keep, mut hashes, mut nulls) = (vec![true; page.num_rows()], None, 0);
        for (row, keep) in keep.iter_mut().enumerate() {
            let cursor = cursors.get(row);
            let null = cursor == Cursor::Null;
            if !null && cursor < self.last {
                return Err(self.disorder(&page, row));
            }
            if self.filters && !null && cursor < floor {
                *keep = false;
                if self.progress.0.stale.fetch_add(1, Relaxed) == 0 {
                    tracing::warn!(
                        "leaving out records from before the saved cursor; if they are late, set a lookback"
                    );
                }
            } else if self.filters && cursor <= self.stored && !self.expected.is_empty() {
                let hashes = match &hashes {
                    Some(hashes) => hashes,
                    None => hashes.insert(self.hashes(&page)?),
                };
                *keep = !self.take_expected(hashes, row);
            }
            nulls += u64::from(null && *keep);
            if !null {
                self.last = cursor;
            }
        }
        self.progress.0.null_cursors.fetch_add(nulls, Relaxed);
        let page = page::filter(&page, keep)?;
        self.shard.take_if(|_| page.num_rows() > 0);
        if self.filters { self.remember(&page).map(|()| page) } else { Ok(page) }
    }

    /// Whether a record is one that is expected again, which it then no longer is.
    fn take_expected(&mut self, hashes: &PageHashes, row: usize) -> bool {
        let expected = |optional: &[usize]| {
            let print = hashes.fingerprint(row, optional)?;
            self.expected.get(&print).filter(|count| **count > 0).map(|_| (optional.len(), print))
        };
        // Most records come back as they were stored, and need no search.
        let found = expected(&hashes.filled(row).collect::<Vec<_>>())
            .or_else(|| self.optional.iter().filter_map(|optional| expected(optional)).max())
            .or_else(|| expected(&[]));
        found
            .and_then(|(_, print)| self.expected.get_mut(&print))
            .map(|count| *count -= 1)
            .is_some()
    }

    fn disorder(&self, page: &Page, row: usize) -> crate::Error {
        let field = self.layout.arrow.field(self.column).name();
        let value = arrow_cast::display::array_value_to_string(page.column(self.column), row)
            .unwrap_or_default();
        err!(
            BadData,
            "a record is out of order: its cursor `{field}`, {value}, is lower than the one before. \
             Checkpoints every so many records need ascending cursors: sort the records, or checkpoint by slices"
        )
    }

    fn highest(&self) -> Cursor {
        self.records.keys().next_back().cloned().unwrap_or_default()
    }

    fn floor(&self, highest: &Cursor) -> Cursor {
        match highest {
            Cursor::Number(number) => {
                Cursor::Number(number.checked_sub(self.lookback).unwrap_or(i256::MIN))
            }
            other => other.clone(),
        }
    }

    fn hashes(&self, page: &Page) -> Result<PageHashes> {
        let (always, mut optional): (Vec<_>, Vec<_>) = (0..self.layout.schema.len())
            .partition(|at| *at < self.columns && !self.changed.contains_key(at));
        let always: Vec<_> = always.into_iter().map(|at| Arc::clone(page.column(at))).collect();
        let mut always =
            if always.is_empty() { vec![0; page.num_rows()] } else { row_hashes(&always, 0)? };
        // A cursor of a new type may be spelled otherwise, and still counts by what it means.
        if self.changed.contains_key(&self.column) {
            optional.retain(|at| *at != self.column);
            let cursors = Cursors::new(page.column(self.column))?;
            for (row, hash) in always.iter_mut().enumerate() {
                *hash = XxHash3_64::oneshot_with_seed(*hash, spell(&cursors.get(row)).as_bytes());
            }
        }
        let values = |at: usize| {
            let hashes =
                row_hashes(&page.columns()[at..=at], 1 + at as u64)?.into_iter().enumerate();
            Ok((
                at,
                hashes.map(|(row, hash)| page.column(at).is_valid(row).then_some(hash)).collect(),
            ))
        };
        Ok(PageHashes {
            always,
            optional: optional.into_iter().map(values).collect::<Result<_>>()?,
        })
    }

    /// Adds stored records, and forgets those that fall below the floor.
    fn remember(&mut self, page: &Page) -> Result<()> {
        let column = Cursors::new(page.column(self.column))?;
        let mut cursors: Vec<Cursor> = (0..page.num_rows()).map(|row| column.get(row)).collect();
        let floor = self.floor(cursors.iter().max().unwrap_or(&Cursor::Null).max(&self.highest()));
        let within = |cursor: &Cursor| *cursor == Cursor::Null || *cursor >= floor;
        let page = page::filter(page, cursors.iter().map(within).collect())?;
        cursors.retain(within);
        let hashes = self.hashes(&page)?;
        for (row, (cursor, count)) in cursors.into_iter().zip(page::diffs(&page)).enumerate() {
            let counts = |at: &usize| {
                self.changed
                    .get(at)
                    .is_none_or(|then| then.as_ref().is_some_and(|then| cursor > *then))
            };
            let optional: Vec<_> = hashes.filled(row).filter(counts).collect();
            let print = hashes.fingerprint(row, &optional).unwrap_or_default();
            self.optional.extend(Some(optional).filter(|optional| !optional.is_empty()));
            self.records
                .entry(cursor)
                .or_default()
                .extend(std::iter::repeat_n(print, (*count).max(0) as usize));
        }
        let mut kept = self.records.split_off(&floor);
        kept.extend(self.records.remove_entry(&Cursor::Null));
        self.records = kept;
        Ok(())
    }
}
