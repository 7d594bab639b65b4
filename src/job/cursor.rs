//! Walks sorted pages key by key.
//!
//! An operator has one cursor on a step's changes and one on its state. Both only move forward, so the two
//! are merged with a page of each in memory. A page is turned into Rust values only if a key of it is wanted.

use std::rc::Rc;

use super::keyed::{KeyedFormat, PageKeys};
use super::values::Counted;
use crate::batch::{Page, Pages, count_below};
use crate::codec::Row;
use crate::error::Result;

pub(super) struct KeyCursor<K, V> {
    format: Rc<KeyedFormat<K, V>>,
    pages: Pages,
    /// The present page, its keys, and how many of its rows have been passed.
    page: Option<Page>,
    keys: PageKeys,
    passed: usize,
    /// The page's remaining rows, once any was wanted.
    rows: Option<std::vec::IntoIter<((K, V), isize)>>,
}

impl<K: Row, V: Row> KeyCursor<K, V> {
    pub fn new(format: &Rc<KeyedFormat<K, V>>, pages: Pages) -> Self {
        let (format, pages) = (Rc::clone(format), Box::new(pages.fuse()));
        Self { format, pages, page: None, keys: PageKeys::default(), passed: 0, rows: None }
    }

    fn remaining(&self) -> usize {
        self.page.as_ref().map_or(0, |page| page.num_rows() - self.passed)
    }

    /// The next key, in a form that is only good for comparing.
    pub fn peek(&mut self) -> Result<Option<&[u8]>> {
        while self.remaining() == 0 {
            let Some(page) = self.pages.next().transpose()? else { return Ok(None) };
            self.keys = self.format.keys(&page)?;
            (self.page, self.passed, self.rows) = (Some(page), 0, None);
        }
        Ok(Some(self.keys.get(self.passed)))
    }

    /// Passes over all keys before `key`, and then gives each of that key's updates to `visit`.
    pub fn visit(
        &mut self,
        key: &[u8],
        mut visit: impl FnMut(K, V, isize) -> Result<()>,
    ) -> Result<()> {
        while let Some(order) = self.peek()?.map(|next| next.cmp(key)).filter(|order| order.is_le())
        {
            if order.is_lt() {
                let before =
                    count_below(self.remaining(), |at| self.keys.get(self.passed + at) < key);
                self.rows.iter_mut().for_each(|rows| _ = rows.nth(before - 1));
                self.passed += before;
                continue;
            }
            if let Some(page) = self.page.as_ref().filter(|_| self.rows.is_none()) {
                let rest = page.slice(self.passed, self.remaining());
                self.rows = Some(self.format.decode(&rest)?.into_iter());
            }
            self.passed += 1;
            if let Some(((key, value), count)) = self.rows.as_mut().and_then(Iterator::next) {
                visit(key, value, count)?;
            }
        }
        Ok(())
    }

    /// The values of `key`. If there are any, `decoded` is set to the key as a Rust value.
    pub fn values(&mut self, key: &[u8], decoded: &mut Option<K>) -> Result<Counted<V>> {
        let mut values = Vec::new();
        self.visit(key, |key, value, count| {
            decoded.get_or_insert(key);
            values.push((value, count));
            Ok(())
        })?;
        Ok(values)
    }
}
