//! Walks sorted pages key by key.
//!
//! An operator has one cursor on a step's changes and one on its state. Both only move forward, so the two
//! are merged with a page of each in memory. A page is turned into Rust values only if a key of it is wanted.

use std::cmp::Ordering;
use std::rc::Rc;
use std::vec::IntoIter;

use arrow_buffer::ScalarBuffer;

use super::keyed::{KeyedFormat, hashes};
use super::values::Counted;
use crate::batch::{Page, Pages, SortColumn, compare_rows};
use crate::codec::Row;
use crate::error::{Error, Result};

/// The keys of a page's rows.
struct PageKeys {
    hashes: ScalarBuffer<u32>,
    columns: Vec<SortColumn>,
}

impl PageKeys {
    #[inline]
    fn compare(&self, row: usize, other: &Self, other_row: usize) -> Ordering {
        let by_hash = self.hashes[row].cmp(&other.hashes[other_row]);
        by_hash.then_with(|| compare_rows((&self.columns, row), (&other.columns, other_row)))
    }
}

/// A key as it is stored, which is only good for comparing.
pub(super) struct StoredKey {
    keys: Rc<PageKeys>,
    row: usize,
}

impl StoredKey {
    pub fn hash(&self) -> u32 {
        self.keys.hashes[self.row]
    }

    /// The earlier of two keys in the stored order.
    pub fn earlier(self, other: Self) -> Self {
        if self.keys.compare(self.row, &other.keys, other.row).is_le() { self } else { other }
    }
}

/// A page, as *groups* of rows with the same key.
struct GroupedPage<K, V> {
    page: Page,
    keys: Rc<PageKeys>,
    /// The first row of each group, and how many groups have been passed.
    starts: Vec<u32>,
    passed: usize,
    /// The keys of the last groups and the values of the last rows, once any was wanted.
    decoded_keys: Option<IntoIter<K>>,
    decoded_values: Option<IntoIter<(V, isize)>>,
}

pub(super) struct KeyCursor<K, V> {
    format: Rc<KeyedFormat<K, V>>,
    pages: Pages,
    /// `None` until the next page is needed.
    present: Option<GroupedPage<K, V>>,
    has_ended: bool,
}

impl<K: Row, V: Row> KeyCursor<K, V> {
    pub fn new(format: &Rc<KeyedFormat<K, V>>, pages: Pages) -> Self {
        Self { format: Rc::clone(format), pages, present: None, has_ended: false }
    }

    /// Makes sure of a page with a group that has not been passed, unless all have been.
    #[inline]
    fn fill(&mut self) -> Result<()> {
        match &self.present {
            Some(page) if page.passed < page.starts.len() => Ok(()),
            _ if self.has_ended => Ok(()),
            _ => self.next_page(),
        }
    }

    fn next_page(&mut self) -> Result<()> {
        self.present = None;
        let page = self.pages.find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0));
        self.has_ended = page.is_none();
        let Some(page) = page.transpose()? else { return Ok(()) };
        let (hashes, columns) = (hashes(&page).values().clone(), self.format.key_columns(&page)?);
        let keys = Rc::new(PageKeys { hashes, columns });
        let starts = (1..page.num_rows()).filter(|row| keys.compare(row - 1, &keys, *row).is_ne());
        let starts = [0].into_iter().chain(starts).map(|row| row as u32).collect();
        self.present = Some(GroupedPage {
            page,
            keys,
            starts,
            passed: 0,
            decoded_keys: None,
            decoded_values: None,
        });
        Ok(())
    }

    /// The next key.
    #[inline]
    pub fn peek(&mut self) -> Result<Option<StoredKey>> {
        self.fill()?;
        let key = |page: &GroupedPage<K, V>| StoredKey {
            keys: Rc::clone(&page.keys),
            row: page.starts[page.passed] as usize,
        };
        Ok(self.present.as_ref().map(key))
    }

    /// The hashes of the rows from the next key to the end of its page. The caller has [`peek`](Self::peek)ed.
    pub fn upcoming(&self) -> &[u32] {
        let page = self.present.as_ref().filter(|page| page.passed < page.starts.len());
        page.map_or(&[], |page| &page.keys.hashes[page.starts[page.passed] as usize..])
    }

    /// Whether the next key is this one. The caller has [`peek`](Self::peek)ed.
    pub fn is_at(&self, key: &StoredKey) -> bool {
        let next =
            self.present.as_ref().and_then(|page| Some((page, *page.starts.get(page.passed)?)));
        next.is_some_and(|(page, row)| page.keys.compare(row as usize, &key.keys, key.row).is_eq())
    }

    /// The next key as a Rust value. It can be taken once, after a [`peek`](Self::peek) has found it.
    pub fn take_key(&mut self) -> Result<K> {
        let missing = || Error::internal("a key was taken twice");
        let page = self.present.as_mut().ok_or_else(missing)?;
        let groups = &page.starts[page.passed..];
        let keys = match &mut page.decoded_keys {
            Some(keys) => keys,
            none => none.insert(self.format.decode_keys(&page.page, groups)?.into_iter()),
        };
        keys.len().checked_sub(groups.len()).and_then(|passed| keys.nth(passed)).ok_or_else(missing)
    }

    /// Passes over all keys before `key`, and then gives each of that key's values and counts to `visit`.
    #[inline]
    pub fn visit(
        &mut self,
        key: &StoredKey,
        mut visit: impl FnMut((V, isize)) -> Result<()>,
    ) -> Result<()> {
        loop {
            self.fill()?;
            let Some(page) = &mut self.present else { return Ok(()) };
            let (start, rows) = (page.starts[page.passed] as usize, page.page.num_rows());
            let order = page.keys.compare(start, &key.keys, key.row);
            if order.is_gt() {
                return Ok(());
            }
            page.passed += 1;
            if order.is_lt() {
                continue;
            }
            let values = match &mut page.decoded_values {
                Some(values) => values,
                none => none.insert(
                    self.format.decode_values(&page.page.slice(start, rows - start))?.into_iter(),
                ),
            };
            let end = page.starts.get(page.passed).map_or(rows, |next| *next as usize);
            let passed = values.len() - (rows - start);
            values.by_ref().skip(passed).take(end - start).try_for_each(&mut visit)?;
            // Only a page's last key can go on in the next.
            if end < rows {
                return Ok(());
            }
        }
    }

    /// Adds the values of `key` to `values`.
    pub fn read(&mut self, key: &StoredKey, values: &mut Counted<V>) -> Result<()> {
        self.visit(key, |value| {
            values.push(value);
            Ok(())
        })
    }
}
