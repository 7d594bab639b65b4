//! Opens a shard to be read as a Rust type that names some of its columns.
//!
//! The conversion is [`Projection`]'s. Here the type is checked against the shard before anything is read, so that
//! a mistake is reported where it was made. Nothing here writes.

use arrow_array::Array;
use arrow_schema::DataType;

use super::core::Core;
use super::state::State;
use super::{Shard, Store};
use crate::batch::Scan;
use crate::codec::{Projection, Row};
use crate::error::{Result, err};
use crate::time::ShardTime;

impl Core {
    /// How `D` reads the shard in this state, once it is checked against the columns and the stored type.
    pub(crate) fn projection<D: Row>(&self, state: &State) -> Result<Projection<D>> {
        let checked = Projection::new(&state.schema).and_then(|projection| {
            state.row_type.iter().try_for_each(|stored| projection.check_stored(stored))?;
            Ok(projection)
        });
        checked.map_err(|error| self.blame(error))
    }

    /// Checks that `D` can read the shard as it was last seen. Text may be read as numbers, unless that is
    /// plainly a mistake: it was written as a Rust string, or none of its first values is one.
    pub(crate) fn check_readable_as<D: Row>(&self) -> Result<()> {
        let state = self.last_seen();
        for (position, wanted) in self.projection::<D>(&state)?.parsed_columns(&state.schema) {
            if state.row_type.is_some() || self.starts_without(&state, position, &wanted) {
                let (name, rows) =
                    (state.schema.fields()[position].name().clone(), std::any::type_name::<D>());
                let why = err!(
                    TypeMismatch,
                    "cannot read it as {rows}: column `{name}` has text, not {wanted}: use String"
                );
                return Err(self.blame(why));
            }
        }
        Ok(())
    }

    /// Whether a column's first page has values, and none that is a `wanted`. It takes no lease, so a failure to
    /// read proves nothing, and is left to the read itself.
    fn starts_without(&self, state: &State, position: usize, wanted: &DataType) -> bool {
        let scan = Scan::all(self.storage(), &self.layout_of(state).project(vec![position]));
        let largest = state.runs.iter().max_by_key(|run| run.updates);
        largest.and_then(|run| scan.pages(run).next()?.ok()).is_some_and(|page| {
            let is_empty = |array: &dyn Array| array.null_count() == array.len();
            let parsed = arrow_cast::cast(page.column(0), wanted);
            !is_empty(page.column(0)) && parsed.is_ok_and(|parsed| is_empty(&parsed))
        })
    }
}

impl<D, T: ShardTime> Shard<D, T> {
    /// The same shard, read by the names of `E`'s fields.
    pub(super) fn read_as<E: Row>(&self) -> Result<Shard<E, T>> {
        self.core.check_readable_as::<E>().map(|()| self.with_rows(true))
    }
}

impl Store {
    /// Opens an existing shard to read the columns that `D` names. It neither creates nor changes one.
    ///
    /// Fields find their columns by name, in any order, and other columns are not fetched. Rows that
    /// agree in those columns are one row, with the sum of their counts. A field without a column must
    /// be an `Option` or have a `#[serde(default)]`, and is warned of.
    ///
    /// | Column | Field |
    /// |---|---|
    /// | Integer, or decimal without a fraction | Any integer type that holds the values |
    /// | Any number | `rust_decimal::Decimal`, exactly; `f64` or `OrderedFloat<f64>`, as the nearest |
    /// | Date, time | `chrono::NaiveDate`, `NaiveTime` |
    /// | Timestamp | `chrono::DateTime` if it has a zone, and `NaiveDateTime` if not |
    /// | Text, JSON | `String`, an enum without data, `uuid::Uuid`, or any type that reads a string |
    /// | Text that an ingest has filled with numbers or booleans | Also those types |
    /// | Decimal, date, time, timestamp, duration | Also `String`, or any type that reads one |
    /// | Bytes | `Vec<u8>`, `uuid::Uuid` |
    /// | List, struct | `Vec`, and a struct that names some of the fields |
    ///
    /// It fails with [`NotFound`](crate::ErrorKind::NotFound) if there is no such shard, and with
    /// [`TypeMismatch`](crate::ErrorKind::TypeMismatch) if a field cannot read its column. A read fails
    /// with [`BadData`](crate::ErrorKind::BadData) at a value that does not fit, such as a null in a
    /// field that is no `Option`. The handle takes no appends.
    ///
    /// ```
    /// use serde::{Deserialize, Serialize};
    /// use timely_persist::{Description, Store};
    ///
    /// #[derive(Serialize, Deserialize)]
    /// struct Order { id: i64, city: String, items: Option<i64> }
    /// #[derive(Debug, PartialEq, Serialize, Deserialize)]
    /// struct Items { items: u8 }
    ///
    /// let store = Store::in_memory()?;
    /// let order = |id| (Order { id, city: "Oslo".into(), items: Some(3) }, 0, 1);
    /// store.shard::<Order, u64>("orders")?.append(Description::between(0, 1), [order(1), order(2)])?;
    /// let items = store.read_shard::<Items, u64>("orders")?;
    /// assert_eq!(items.snapshot(&0)?.next().transpose()?, Some((Items { items: 3 }, 2)));
    /// # Ok::<(), timely_persist::Error>(())
    /// ```
    pub fn read_shard<D: Row, T: ShardTime>(&self, name: &str) -> Result<Shard<D, T>> {
        self.open_shard::<T>(name)?.read_as()
    }
}
