//! The kinds of stream that a sink takes, each turned into pages.
//!
//! Rust values are encoded into columns as they come, and Arrow batches only get a time and a diff.
//! From here on the sink sees nothing but pages, so it is compiled once for all row types.

use std::sync::Arc;

use arrow_array::RecordBatch;
use timely::Container;

use crate::batch::{Layout, Page, UpdateBatch};
use crate::codec::{Row, RowCodec, RowType, TypeMatch};
use crate::error::{Result, err};
use crate::shard::{Arrow, RowEncoder};
use crate::time::ShardTime;

/// The pages and checkpoints that a sink's input has been converted to, and the shard that they are for.
pub struct Converted<T> {
    pub(crate) layout: Arc<Layout>,
    pub(crate) row_type: Option<Arc<RowType>>,
    pub(crate) page_bytes: usize,
    pub(crate) pages: Vec<Page>,
    pub(crate) checkpoints: Vec<(T, Arc<str>)>,
}

/// The conversion behind [`SinkInput`]. It cannot be named outside the crate.
pub trait Convert<T>: Container {
    /// What is kept between containers.
    #[doc(hidden)]
    type Pending: Default;

    #[doc(hidden)]
    fn convert(
        &mut self,
        stamp: &[T],
        pending: &mut Self::Pending,
        converted: &mut Converted<T>,
    ) -> Result<()>;

    #[doc(hidden)]
    fn flush(_: &mut Self::Pending, _: &mut Converted<T>) -> Result<()> {
        Ok(())
    }
}

/// A container that a sink can store. The trait is sealed.
///
/// | Container | Meaning |
/// |---|---|
/// | `Vec<(D, T, R)>` | Updates. `R` is any integer type; a diff beyond 64 bits is an error |
/// | `Vec<RecordBatch>` | Each row is inserted once, at the time of its message |
/// | `Vec<UpdateBatch<T>>` | Arrow rows with their own times and diffs |
///
/// Arrow columns are found by name, and are not touched row by row.
#[diagnostic::on_unimplemented(
    message = "a shard cannot store the rows, times or diffs of `{Self}`",
    note = "send `(row, time, diff)` with an integer diff, `RecordBatch` or `UpdateBatch`"
)]
pub trait SinkInput<T>: Convert<T> {
    /// The row type of the shard that it goes to.
    type Rows;
}

impl<D: Row, T: ShardTime, R: TryInto<i64> + 'static> SinkInput<T> for Vec<(D, T, R)> {
    type Rows = D;
}

impl<D: Row, T: ShardTime, R: TryInto<i64> + 'static> Convert<T> for Vec<(D, T, R)> {
    type Pending = Option<RowEncoder<D, T>>;

    fn convert(
        &mut self,
        _: &[T],
        pending: &mut Self::Pending,
        converted: &mut Converted<T>,
    ) -> Result<()> {
        let encoder = match pending {
            Some(encoder) => encoder,
            None => {
                let codec = RowCodec::<D>::new()?;
                if let Some(stored) = converted
                    .row_type
                    .as_ref()
                    .filter(|stored| stored.compare(codec.row_type()) != TypeMatch::Same)
                {
                    return Err(err!(TypeMismatch, "it holds {stored}, not {}", codec.row_type()));
                }
                pending.insert(RowEncoder::new(&converted.layout)?)
            }
        };
        for (row, time, diff) in self.drain(..) {
            let diff = diff
                .try_into()
                .map_err(|_| err!(Overflow, "a diff at {time:?} overflows 64 bits"))?;
            converted.pages.extend(encoder.push(&row, time, diff, converted.page_bytes)?);
        }
        Ok(())
    }

    fn flush(pending: &mut Self::Pending, converted: &mut Converted<T>) -> Result<()> {
        converted.pages.extend(pending.as_mut().map(RowEncoder::flush).transpose()?.flatten());
        Ok(())
    }
}

impl<T: ShardTime> SinkInput<T> for Vec<RecordBatch> {
    type Rows = Arrow;
}

impl<T: ShardTime> Convert<T> for Vec<RecordBatch> {
    type Pending = ();

    fn convert(&mut self, stamp: &[T], (): &mut (), converted: &mut Converted<T>) -> Result<()> {
        let [time] = stamp else {
            return Err(err!(
                InvalidInput,
                "record batches sent at {stamp:?} have no one time: send UpdateBatches"
            ));
        };
        let time = converted.layout.time.erase(time)?;
        self.drain(..).try_for_each(|rows| {
            converted.layout.page_at(&rows, &time, 1).map(|page| converted.pages.push(page))
        })
    }
}

impl<T: ShardTime> SinkInput<T> for Vec<UpdateBatch<T>> {
    type Rows = Arrow;
}

impl<T: ShardTime> Convert<T> for Vec<UpdateBatch<T>> {
    type Pending = ();

    fn convert(&mut self, _: &[T], (): &mut (), converted: &mut Converted<T>) -> Result<()> {
        self.drain(..).try_for_each(|updates| {
            updates.to_page(&converted.layout).map(|page| converted.pages.push(page))
        })
    }
}

/// A frontier without data, which is all the input that a group itself has.
impl<T: ShardTime> Convert<T> for Vec<()> {
    type Pending = ();

    fn convert(&mut self, _: &[T], (): &mut (), _: &mut Converted<T>) -> Result<()> {
        Ok(())
    }
}
