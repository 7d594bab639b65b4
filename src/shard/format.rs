//! The two forms in which callers see a shard's rows: Rust values, and Arrow record batches.
//!
//! Inside, updates are always pages of Arrow columns. A [`RowFormat`] turns pages into the caller's form, and
//! a [`RowEncoder`] turns Rust values into pages. Fields are matched to columns by name and type before any
//! row is converted, so a type that does not fit the shard is an error, and never a wrong value.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array};
use arrow_schema::{DataType, Field};

use crate::batch::{Layout, Page, UpdateBatch, page};
use crate::codec::{ColumnEncoder, Projection, Row, RowCodec};
use crate::error::{Result, err};
use crate::time::ShardTime;

/// Stands for a shard's row type where its rows are read and written as Arrow record batches.
///
/// ```
/// use timely_persist::{Arrow, Description, Shard, Store};
///
/// let shard = Store::in_memory()?.shard::<char, u64>("letters")?;
/// shard.append(Description::between(0, 1), [('a', 0, 1), ('b', 0, 3)])?;
/// let table: Shard<Arrow, u64> = shard.arrow();
/// let batches = table.snapshot(&0)?.collect::<Result<Vec<_>, _>>()?;
/// assert_eq!((batches[0].rows().num_rows(), batches[0].diffs()), (2, &[1, 3][..]));
/// # Ok::<(), timely_persist::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Arrow;

/// Turns a page into updates in the caller's form.
pub(crate) type Decoder<U> = Box<dyn Fn(&Page) -> Result<Vec<U>> + Send>;

mod sealed {
    pub trait Sealed {}
    impl<D: crate::Row> Sealed for D {}
    impl Sealed for super::Arrow {}
}

/// The form of a shard's rows: any [`Row`] type, or [`Arrow`]. The trait is sealed.
///
/// [`Snapshot`](crate::Snapshot) has an example of the first, and [`Arrow`] of the second.
pub trait RowFormat: sealed::Sealed + 'static {
    /// What a snapshot yields: `(row, count)`, or an [`UpdateBatch`].
    type Entry<T: ShardTime>;

    /// What a listener yields: `(row, time, diff)`, or an [`UpdateBatch`].
    type Update<T: ShardTime>: 'static;

    /// The decoder of pages of `layout`. With `by_name`, it narrows that to the columns it reads.
    #[doc(hidden)]
    fn decoder<T: ShardTime>(
        layout: &mut Arc<Layout>,
        by_name: bool,
    ) -> Result<Decoder<Self::Update<T>>>;

    #[doc(hidden)]
    fn entry<T: ShardTime>(update: Self::Update<T>) -> Self::Entry<T>;
}

impl RowFormat for Arrow {
    type Entry<T: ShardTime> = UpdateBatch<T>;
    type Update<T: ShardTime> = UpdateBatch<T>;

    fn decoder<T: ShardTime>(layout: &mut Arc<Layout>, _: bool) -> Result<Decoder<UpdateBatch<T>>> {
        let layout = Arc::clone(layout);
        Ok(Box::new(move |page| Ok(vec![UpdateBatch::from_page(&layout, page)?])))
    }

    fn entry<T: ShardTime>(update: UpdateBatch<T>) -> UpdateBatch<T> {
        update
    }
}

impl<D: Row> RowFormat for D {
    type Entry<T: ShardTime> = (D, i64);
    type Update<T: ShardTime> = (D, T, i64);

    fn decoder<T: ShardTime>(
        layout: &mut Arc<Layout>,
        by_name: bool,
    ) -> Result<Decoder<(D, T, i64)>> {
        if !by_name {
            let codec = RowCodec::<D>::new()?;
            let places = places(&codec, layout)?;
            if is_verbatim(&codec, layout, &places) {
                return Ok(Box::new(move |page| {
                    let columns: Vec<ArrayRef> =
                        places.iter().map(|&place| Arc::clone(page.column(place))).collect();
                    Ok(updates(codec.decode(&columns)?, page))
                }));
            }
        }
        let projection = Projection::<D>::of_columns(layout.rows_schema())?;
        *layout =
            layout.project(projection.columns().iter().map(|&at| layout.columns[at]).collect());
        let layout = Arc::clone(layout);
        Ok(Box::new(move |page| Ok(updates(projection.decode(&layout.rows(page)?)?, page))))
    }

    fn entry<T: ShardTime>((row, _, count): (D, T, i64)) -> (D, i64) {
        (row, count)
    }
}

/// The `rows` of a page, with its times and diffs.
fn updates<D, T: ShardTime>(rows: Vec<D>, page: &Page) -> Vec<(D, T, i64)> {
    let times = page::times(page);
    let update = |(index, (row, diff)): (usize, (D, &i64))| (row, times.get(index), *diff);
    rows.into_iter().zip(page::diffs(page)).enumerate().map(update).collect()
}

/// For each of a row type's fields, the layout's column of that name and type. All must be used.
fn places<D: Row>(codec: &RowCodec<D>, layout: &Layout) -> Result<Vec<usize>> {
    let columns = &layout.arrow.fields()[..layout.columns.len()];
    let place = |field: &Field| {
        columns.iter().position(|column| {
            column.name() == field.name() && is_same_type(column.data_type(), field.data_type())
        })
    };
    let places: Option<Vec<usize>> = codec.fields().iter().map(place).collect();
    places.filter(|places| places.len() == columns.len()).ok_or_else(|| match layout.is_whole() {
        true => {
            let (stored, wanted) = (&layout.schema, codec.row_type());
            err!(
                TypeMismatch,
                "it holds {stored}, not {wanted}: use a type with those fields, or open it with `read_shard` to read some of them"
            )
        }
        false => err!(
            InvalidInput,
            "only some columns cannot be read as {}: read them as Arrow",
            codec.row_type()
        ),
    })
}

/// Whether two types differ at most in the order of their structs' fields. A field that a struct has
/// gained is stored last, wherever the Rust type has it.
fn is_same_type(a: &DataType, b: &DataType) -> bool {
    let is_same = |a: &Field, b: &Field| {
        a.is_nullable() == b.is_nullable() && is_same_type(a.data_type(), b.data_type())
    };
    match (a, b) {
        (DataType::List(a), DataType::List(b)) => is_same(a, b),
        (DataType::Struct(a), DataType::Struct(b)) => {
            a.len() == b.len()
                && a.iter().all(|a| b.find(a.name()).is_some_and(|(_, b)| is_same(a, b)))
        }
        _ => a == b,
    }
}

/// Whether the columns at `places` are the very arrays of the row type, with nothing to reorder.
fn is_verbatim<D: Row>(codec: &RowCodec<D>, layout: &Layout, places: &[usize]) -> bool {
    let is_equal = |(field, &place): (&Field, &usize)| {
        field.data_type() == layout.arrow.field(place).data_type()
    };
    codec.fields().iter().zip(places).all(is_equal)
}

/// Collects typed updates into pages.
pub struct RowEncoder<D, T> {
    layout: Arc<Layout>,
    /// For each field of `D`, the position of its column.
    places: Vec<usize>,
    rows: ColumnEncoder<D>,
    times: Vec<T>,
    diffs: Vec<i64>,
}

impl<D: Row, T: ShardTime> RowEncoder<D, T> {
    pub(crate) fn new(layout: &Arc<Layout>) -> Result<Self> {
        let codec = RowCodec::<D>::new()?;
        let (places, rows) = (places(&codec, layout)?, codec.encoder());
        Ok(Self { layout: Arc::clone(layout), places, rows, times: Vec::new(), diffs: Vec::new() })
    }

    /// Adds an update, and gives a page once it holds about `page_bytes`.
    #[inline]
    pub(crate) fn push(
        &mut self,
        row: &D,
        time: T,
        diff: i64,
        page_bytes: usize,
    ) -> Result<Option<Page>> {
        self.rows.push(row)?;
        self.times.push(time);
        self.diffs.push(diff);
        match self.rows.bytes() + 16 * self.diffs.len() >= page_bytes {
            true => self.flush(),
            false => Ok(None),
        }
    }

    /// Gives the updates so far, unless there are none.
    pub(crate) fn flush(&mut self) -> Result<Option<Page>> {
        if self.diffs.is_empty() {
            return Ok(None);
        }
        let mut columns: Vec<_> = self.places.iter().zip(self.rows.finish()?).collect();
        columns.sort_by_key(|(place, _)| **place);
        let as_stored = |(&place, array): (&usize, ArrayRef)| {
            self.layout.schema.widen(self.layout.columns[place], &array)
        };
        let columns = columns.into_iter().map(as_stored).collect::<Result<_>>()?;
        let times = self.layout.time.column(&self.times)?;
        let diffs = Arc::new(Int64Array::from(self.diffs.clone()));
        self.times.clear();
        self.diffs.clear();
        self.layout.page(columns, times, diffs).map(Some)
    }
}

type Flush<D, T> = fn(&mut RowEncoder<D, T>) -> Result<Option<Page>>;

/// A [`RowEncoder`] that is made on first use, and can be flushed where `D` need not be a [`Row`].
pub(crate) struct LazyEncoder<D, T>(Option<(RowEncoder<D, T>, Flush<D, T>)>);

impl<D, T: ShardTime> LazyEncoder<D, T> {
    pub fn new() -> Self {
        Self(None)
    }

    pub fn get(&mut self, layout: &Arc<Layout>) -> Result<&mut RowEncoder<D, T>>
    where
        D: Row,
    {
        Ok(match &mut self.0 {
            Some((encoder, _)) => encoder,
            none => &mut none.insert((RowEncoder::new(layout)?, RowEncoder::flush)).0,
        })
    }

    pub fn flush(&mut self) -> Result<Option<Page>> {
        self.0.as_mut().map_or(Ok(None), |(encoder, flush)| flush(encoder))
    }
}
