//! One sorted input of an upsert, and what the merge asks of its rows: their cursors, times and marks of deletion.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, Float64Array, StringArray};
use arrow_schema::DataType;
use serde_json::Value;

use crate::batch::{Cursor, Cursors, Page, Pages, SortablePage, is_json, page};
use crate::error::Result;

/// A page that rows of are being compared.
pub struct ComparedPage {
    pub sortable: SortablePage,
    cursors: OnceCell<Cursors>,
}

/// One row of a page.
#[derive(Clone)]
pub struct RowRef(pub Rc<ComparedPage>, pub usize);

impl RowRef {
    pub fn new(page: Page, row: usize) -> Self {
        Self(
            Rc::new(ComparedPage { sortable: SortablePage::new(page), cursors: OnceCell::new() }),
            row,
        )
    }

    pub fn cursor(&self, column: Option<usize>) -> Result<Cursor> {
        let Some(column) = column else { return Ok(Cursor::Null) };
        let page = &self.0.sortable.page;
        if is_json(page.schema_ref().field(column)) {
            return json_cursor(page.column(column).as_string(), self.1);
        }
        if let Some(cursors) = self.0.cursors.get() {
            return Ok(cursors.get(self.1));
        }
        let cursors = Cursors::new(self.0.sortable.page.column(column))?;
        Ok(self.0.cursors.get_or_init(|| cursors).get(self.1))
    }

    /// Whether the value in `column` marks the row as deleted.
    pub fn is_marked(&self, column: usize) -> Result<bool> {
        let array = self.0.sortable.page.column(column);
        let is_set = |number: f64| number != 0.0 && !number.is_nan();
        Ok(match array.data_type() {
            _ if array.is_null(self.1) => false,
            DataType::Utf8 => {
                let text = array.as_string::<i32>().value(self.1).trim();
                let unmarked =
                    ["", "f", "false", "n", "no"].iter().any(|no| text.eq_ignore_ascii_case(no));
                !unmarked && text.parse::<f64>().ok().is_none_or(is_set)
            }
            DataType::Boolean => array.as_boolean().value(self.1),
            number if number.is_numeric() => {
                let value = arrow_cast::cast(&array.slice(self.1, 1), &DataType::Float64)?;
                is_set(value.as_primitive::<arrow_array::types::Float64Type>().value(0))
            }
            _ => true,
        })
    }

    pub fn time(&self) -> u64 {
        page::time_array(&self.0.sortable.page)
            .as_primitive::<arrow_array::types::UInt64Type>()
            .value(self.1)
    }
}

/// The cursor of a column that no schema gave a type: as text, 9 would come after 10.
fn json_cursor(column: &StringArray, row: usize) -> Result<Cursor> {
    let text = if column.is_null(row) { "null" } else { column.value(row) };
    let typed: ArrayRef = match serde_json::from_str(text) {
        Ok(Value::Null) => return Ok(Cursor::Null),
        Ok(Value::Number(number)) => Arc::new(Float64Array::from(vec![number.as_f64()])),
        Ok(Value::String(string)) => Arc::new(StringArray::from(vec![string])),
        _ => return Ok(Cursor::Bytes(text.into())),
    };
    Ok(Cursors::new(&typed)?.get(0))
}

/// A sorted run, read key by key.
pub struct Side {
    pages: Pages,
    /// Pages that have been read ahead. None is empty.
    ahead: VecDeque<Page>,
    /// The next row, unless all have been taken.
    pub at: Option<RowRef>,
    /// The rows of the pages so far.
    pub read: u64,
}

impl Side {
    pub fn new(pages: Pages) -> Result<Self> {
        let mut side =
            Self { pages: Box::new(pages.fuse()), ahead: VecDeque::new(), at: None, read: 0 };
        side.turn_page().map(|()| side)
    }

    fn read_page(&mut self) -> Result<Option<Page>> {
        self.pages.find(|page| !page.as_ref().is_ok_and(|page| page.num_rows() == 0)).transpose()
    }

    fn turn_page(&mut self) -> Result<()> {
        let page =
            self.ahead.pop_front().map_or_else(|| self.read_page(), |page| Ok(Some(page)))?;
        self.read += page.as_ref().map_or(0, |page| page.num_rows() as u64);
        self.at = page.map(|page| RowRef::new(page, 0));
        Ok(())
    }

    /// The rows from the next on, as far as their `cost` is within about `limit`, and whether those are all that are left.
    pub fn upcoming(
        &mut self,
        cost: fn(&Page) -> usize,
        limit: usize,
    ) -> Result<(Vec<Page>, bool)> {
        let (mut held, mut is_all) = (self.ahead.iter().map(cost).sum::<usize>(), false);
        while held < limit && !is_all {
            let page = self.read_page()?;
            (held, is_all) = (held + page.as_ref().map_or(0, cost), page.is_none());
            self.ahead.extend(page);
        }
        let present = self.at.iter().map(|RowRef(own, row)| {
            own.sortable.page.slice(*row, own.sortable.page.num_rows() - row)
        });
        Ok((present.chain(self.ahead.iter().cloned()).collect(), is_all))
    }

    /// Skips the rows before `of`'s key, and hands those with that key to `each`.
    pub fn take(
        &mut self,
        of: &RowRef,
        key: &[usize],
        mut each: impl FnMut(RowRef) -> Result<()>,
    ) -> Result<()> {
        while let Some(RowRef(held, row)) = &mut self.at {
            let compare = |row| held.sortable.compare(row, &of.0.sortable, of.1, key);
            match compare(*row)? {
                std::cmp::Ordering::Less => {
                    *row = held.sortable.partition_point(*row, |row| Ok(compare(row)?.is_lt()))?
                }
                std::cmp::Ordering::Equal => {
                    each(RowRef(Rc::clone(held), *row))?;
                    *row += 1;
                }
                std::cmp::Ordering::Greater => break,
            }
            if *row == held.sortable.page.num_rows() {
                self.turn_page()?;
            }
        }
        Ok(())
    }
}
