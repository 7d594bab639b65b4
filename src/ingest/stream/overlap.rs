//! Tells the records that a stream sends again from new ones.
//!
//! A stream resumes at its cursor, or a lookback before it, so it repeats the records there. The
//! *overlap* is a fingerprint of each stored record that a resumed read would send: those from that
//! *floor* on, and those with a null cursor. It is a multiset, so equal records are kept apart.
//!
//! A small overlap is saved with the state. A large one, or one that was made under other columns,
//! is rebuilt from the shard, which in append mode holds exactly those records.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_buffer::i256;
use arrow_row::{RowConverter, SortField};
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::IngestProgress;
use super::lookback::lookback_units;
use crate::batch::{Cursor, Cursors, Layout, Page, Scan, page};
use crate::error::{Result, err};
use crate::shard::Core;

/// An overlap of up to this many records is saved.
const MAX_SAVED: usize = 2000;

/// Changes whenever the fingerprint of a record may: with the version of `arrow-row`, or the hash.
const FINGERPRINT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SavedOverlap {
    /// The versions of the fingerprint and of the schema, and the lookback, that it was made with.
    made_with: (u32, u32, String),
    /// How many columns, from the first, a fingerprint covers: those of the first run. A column that
    /// is added later may come with values for records that were stored without it.
    columns: usize,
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

pub(super) struct Overlap {
    layout: Arc<Layout>,
    column: usize,
    lookback: i256,
    columns: usize,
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
        share: crate::batch::Share,
    ) -> Result<()> {
        self.columns = saved.map_or(self.columns, |saved| saved.columns.min(self.columns));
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
            Some(records) => self.records = records,
            None if self.filters => {
                let (state, pin) = core.pinned(|_| Ok(None))?;
                if state.schema != self.layout.schema {
                    return Err(err!(
                        SchemaChanged,
                        "its columns changed as the ingest started: run it again"
                    ));
                }
                let scan = Scan {
                    advance: state.upper.clone(),
                    ..Scan::all(core.storage(), &self.layout)
                };
                let highest = saved
                    .filter(|saved| saved.highest.0 == self.cursor_type())
                    .and_then(|saved| unspell(&saved.highest.1));
                let remember = |page: Result<Page>| {
                    let page = page?;
                    let cursors = Cursors::new(page.column(self.column))?;
                    let was_read =
                        |row| highest.as_ref().is_none_or(|highest| cursors.get(row) <= *highest);
                    self.remember(&page::filter(
                        &page,
                        (0..page.num_rows()).map(was_read).collect(),
                    )?)
                };
                let read = scan
                    .merged(state.runs.iter().map(|run| &**run), share)
                    .and_then(|mut all| all.try_for_each(remember));
                read.map_err(|error| core.explain(pin.as_ref(), error))?;
            }
            None => {}
        }
        Ok(())
    }

    pub fn save(&self) -> Option<SavedOverlap> {
        let spelled = |(cursor, prints): (&Cursor, &Vec<u64>)| {
            (spell(cursor), hex(prints.iter().flat_map(|p| p.to_be_bytes())))
        };
        let few = self.records.len() <= MAX_SAVED
            && self.records.values().map(Vec::len).sum::<usize>() <= MAX_SAVED;
        let records = few.then(|| self.records.iter().map(spelled).collect());
        self.filters.then(|| SavedOverlap {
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
        let (mut keep, mut prints, mut nulls) = (vec![true; page.num_rows()], None, 0);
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
                let prints = match &prints {
                    Some(prints) => prints,
                    None => prints.insert(self.fingerprints(&page)?),
                };
                if let Some(count) = self.expected.get_mut(&prints[row]).filter(|count| **count > 0)
                {
                    (*count, *keep) = (*count - 1, false);
                }
            }
            nulls += u64::from(null && *keep);
            if !null {
                self.last = cursor;
            }
        }
        self.progress.0.null_cursors.fetch_add(nulls, Relaxed);
        let page = page::filter(&page, keep)?;
        if self.filters { self.remember(&page).map(|()| page) } else { Ok(page) }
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

    fn fingerprints(&self, page: &Page) -> Result<Vec<u64>> {
        let columns = &page.columns()[..self.columns];
        let fields = columns.iter().map(|array| SortField::new(array.data_type().clone()));
        let rows = RowConverter::new(fields.collect())?.convert_columns(columns)?;
        Ok(rows.iter().map(|row| XxHash3_64::oneshot(row.data())).collect())
    }

    /// Adds stored records, and forgets those that fall below the floor.
    fn remember(&mut self, page: &Page) -> Result<()> {
        let column = Cursors::new(page.column(self.column))?;
        let mut cursors: Vec<Cursor> = (0..page.num_rows()).map(|row| column.get(row)).collect();
        let floor = self.floor(cursors.iter().max().unwrap_or(&Cursor::Null).max(&self.highest()));
        let within = |cursor: &Cursor| *cursor == Cursor::Null || *cursor >= floor;
        let page = page::filter(page, cursors.iter().map(within).collect())?;
        cursors.retain(within);
        for ((cursor, print), count) in
            cursors.into_iter().zip(self.fingerprints(&page)?).zip(page::diffs(&page))
        {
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
