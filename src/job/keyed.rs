//! Pairs of a key and a value as pages, in the form in which an operator's state is stored.
//!
//! The key's columns come first, so the stored order is by key. Keys are compared and hashed in `arrow-row`'s
//! form, whose bytes sort as the stored order does. That form is never stored.

use std::sync::Arc;

use arrow_array::{Array, ArrayRef};
use arrow_row::{RowConverter, Rows, SortField};

use super::values::count_overflow;
use crate::batch::{KeyRange, Layout, Page, Schema, page};
use crate::codec::{Row, RowCodec};
use crate::error::{Error, Result};
use crate::time::{ShardTime, TimeType};

/// The layout of a shard of `D` rows and `T` times.
fn layout_of<D: Row, T: ShardTime>(codec: &RowCodec<D>) -> Result<Arc<Layout>> {
    let time: Option<TimeType> = T::time_type();
    let time = time.ok_or_else(|| Error::internal("a job's times have no type"))?;
    Ok(Layout::new(Arc::new(Schema::new(codec.fields())?), time))
}

/// Pairs each of a page's decoded rows with its diff.
pub(super) fn with_diffs<D>(rows: Vec<D>, page: &Page) -> Result<Vec<(D, isize)>> {
    let counted =
        |(row, diff): (D, &i64)| Ok((row, (*diff).try_into().map_err(|_| count_overflow())?));
    rows.into_iter().zip(page::diffs(page)).map(counted).collect()
}

/// The keys of a page's rows. There are none for a key without columns, such as `()`.
#[derive(Default)]
pub(super) struct PageKeys(Option<Rows>);

impl PageKeys {
    pub fn get(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |rows| rows.row(row).data())
    }
}

pub(super) struct KeyedFormat<K, V> {
    pub codec: RowCodec<(K, V)>,
    pub layout: Arc<Layout>,
    key_columns: usize,
    keys: RowConverter,
}

impl<K: Row, V: Row> KeyedFormat<K, V> {
    pub fn new() -> Result<Self> {
        let codec = RowCodec::<(K, V)>::new()?;
        let key = codec.fields().iter().take_while(|field| field.name().starts_with("_0"));
        let key: Vec<_> = key.map(|field| SortField::new(field.data_type().clone())).collect();
        Ok(Self {
            layout: layout_of::<_, u64>(&codec)?,
            key_columns: key.len(),
            keys: RowConverter::new(key)?,
            codec,
        })
    }

    pub fn keys(&self, page: &Page) -> Result<PageKeys> {
        let columns = Some(&page.columns()[..self.key_columns]).filter(|key| !key.is_empty());
        Ok(PageKeys(columns.map(|key| self.keys.convert_columns(key)).transpose()?))
    }

    pub fn decode(&self, page: &Page) -> Result<Vec<((K, V), isize)>> {
        with_diffs(self.codec.decode(&page.columns()[..self.layout.columns.len()])?, page)
    }

    /// A range that has every key whose first column is among `leading`, unless keys have no column.
    pub fn range(&self, leading: &[ArrayRef]) -> Result<Option<KeyRange>> {
        if self.key_columns == 0 {
            return Ok(None);
        }
        let field = SortField::new(self.layout.arrow.field(0).data_type().clone());
        let converter = RowConverter::new(vec![field])?;
        let convert = |array: &ArrayRef| converter.convert_columns(std::slice::from_ref(array));
        let converted = leading.iter().map(convert).collect::<Result<Vec<_>, _>>()?;
        let mut values = Vec::new();
        for (array, rows) in leading.iter().zip(&converted) {
            values.extend((0..array.len()).filter(|at| array.is_valid(*at)).map(|at| rows.row(at)));
        }
        values.sort();
        values.dedup();
        KeyRange::among(&converter.convert_rows(values)?[0]).map(Some)
    }
}
