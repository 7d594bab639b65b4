//! Finds the rows that are too big for a page, and the values that they must do without.
//!
//! PostgreSQL compresses a long value or moves it out of its row, so only rows of hundreds of columns
//! can be too big. How much such a value leaves behind is the server's secret. So a row's size is
//! bounded from both sides here, and a row that the bounds do not decide is tried on the server. No row
//! that fits is ever cut, which matters since an earlier step may have stored it whole.
//!
//! Where a row is cut depends on its values alone, not on the loader or on columns that are added
//! later. So its retraction is cut in the same place, and finds it.

use tokio_postgres::error::SqlState;

use super::encode::{Encoded, Tuples, Unstorable, sql_type};
use super::session::{BRIEF, LONG, Session, Sessions};
use crate::error::Result;
use crate::load::Step;
use crate::load::destinations::names::list;

/// A row's header, without the bitmap of nulls.
const HEADER: usize = 24;

/// The header of a row of 1,600 columns, and the diff that a staged row ends with.
const MOST_OVERHEAD: usize = 224 + 8;

/// The most that a value of variable length takes: up to 24 bytes stay in the row, after padding.
const MOST_INLINE: usize = 24 + 3;

/// The least that such a value takes once it is compressed or moved.
const LEAST_COMPRESSED: usize = 9;

/// How a type's values lie in a row.
#[derive(Clone, Copy)]
enum HeapForm {
    /// As many bytes as are sent, aligned to that number or to 8.
    Fixed,
    Numeric,
    Bytes,
}

/// The room that a value takes in its row.
#[derive(Clone, Copy)]
struct Footprint {
    least: usize,
    most: usize,
    align: usize,
}

const NO_ROOM: Footprint = Footprint { least: 0, most: 0, align: 1 };

impl HeapForm {
    fn of(sql_type: &str) -> Self {
        match sql_type {
            "text" | "json" | "bytea" => Self::Bytes,
            _ if sql_type.starts_with("numeric") => Self::Numeric,
            _ => Self::Fixed,
        }
    }

    fn footprint(self, sent: &[u8]) -> Footprint {
        let bytes = sent.len();
        let (least, most) = match self {
            Self::Fixed => return Footprint { least: bytes, most: bytes, align: bytes.min(8) },
            // It is sent with a header of 8 bytes and stored with one of 3 or 5, and without zeros.
            Self::Numeric => (3, bytes - 3),
            Self::Bytes if sent.is_ascii() => (bytes + 1, bytes + 1),
            // The database's encoding may take fewer bytes than UTF-8, or more.
            Self::Bytes => (bytes / 6 + 1, 2 * bytes + 1),
        };
        let least = if most > 24 { least.min(LEAST_COMPRESSED) } else { least };
        Footprint { least, most: most.min(MOST_INLINE), align: 1 }
    }
}

/// The room that values take one after the other, by one of their bounds.
fn total(values: impl Iterator<Item = Footprint>, bound: fn(Footprint) -> usize) -> usize {
    let add = |at: usize, value: Footprint| at.next_multiple_of(value.align) + bound(value);
    values.fold(0, add).next_multiple_of(8)
}

/// Cuts the rows of `tuples` that take more than `limit` bytes. A row loses its last values, and those
/// of its key last of all. `has_diff` says whether a row of that diff is sent with it.
pub(super) fn screen(
    tuples: &mut Tuples<'_>,
    sessions: &Sessions,
    step: &Step,
    limit: usize,
    has_diff: impl Fn(i64) -> bool,
) -> Result<()> {
    let width = step.columns().len();
    if MOST_OVERHEAD + width * MOST_INLINE.next_multiple_of(8) <= limit {
        return Ok(());
    }
    let forms: Vec<_> = step.schema().fields().iter().map(|f| HeapForm::of(&sql_type(f))).collect();
    let mut scratch = Vec::new();
    let mut measure = |tuples: &Tuples<'_>, row: usize| -> Vec<Footprint> {
        let footprint = |(column, form): (usize, &HeapForm)| {
            tuples.value(row, column, &mut scratch).map_or(NO_ROOM, |sent| form.footprint(sent))
        };
        forms.iter().enumerate().map(footprint).collect()
    };

    let (mut too_big, mut unsure) = (Vec::new(), [Vec::new(), Vec::new()]);
    for row in 0..tuples.len() {
        let values = measure(tuples, row);
        if HEADER + total(values.iter().copied(), |value| value.least) > limit {
            too_big.push(row);
        } else if MOST_OVERHEAD + total(values.iter().copied(), |value| value.most) > limit {
            unsure[usize::from(has_diff(tuples.diff(row)))].push(row);
        }
    }
    for (rows, with_diff) in unsure.iter().zip([false, true]).filter(|(rows, _)| !rows.is_empty()) {
        let parameters = rows.iter().map(|&row| parameters(tuples, row, width, with_diff));
        let trial = |session: &Session| try_rows(session, step, parameters.collect(), with_diff);
        too_big.extend(sessions.aside(step, trial)?.into_iter().map(|at| rows[at]));
    }

    let order: Vec<_> = step.identifying_columns(width).collect();
    let counts: Vec<_> = (1..=width).collect();
    for row in too_big {
        let values = measure(tuples, row);
        let kept = counts.partition_point(|&count| {
            let mut values = values.clone();
            order[count..].iter().for_each(|&column| values[column] = NO_ROOM);
            MOST_OVERHEAD + total(values.into_iter(), |value| value.most) <= limit
        });
        for &column in order[kept..].iter().filter(|&&column| values[column].most > 0) {
            tuples.refuse(row, column, Unstorable::Size);
        }
    }
    Ok(())
}

/// A row's values in binary form.
type SentRow = Vec<Option<Vec<u8>>>;

fn parameters(tuples: &Tuples<'_>, row: usize, width: usize, with_diff: bool) -> SentRow {
    let value = |column| tuples.value(row, column, &mut Vec::new()).map(<[u8]>::to_vec);
    (0..width).map(value).chain(with_diff.then(|| Some(vec![0; 8]))).collect()
}

/// The positions of those `rows` that the server finds too big. They go into a table that is never
/// committed.
fn try_rows(
    session: &Session,
    step: &Step,
    rows: Vec<SentRow>,
    with_diff: bool,
) -> Result<Vec<usize>> {
    let (table, create) = session.sql(step).trial_table(with_diff);
    session.connection.batch(BRIEF, format!("BEGIN; {create}; SAVEPOINT empty"))?;
    let width = step.columns().len() + usize::from(with_diff);
    let sql =
        format!("INSERT INTO {table} VALUES ({})", list((1..=width).map(|n| format!("${n}"))));
    let too_big = session.connection.run(LONG, |client| async move {
        let statement = client.prepare(&sql).await?;
        let insert = |at: usize| {
            let mut values = Vec::with_capacity(width);
            for value in &rows[at] {
                values.push(value.as_deref().map(Encoded));
            }
            client.execute_raw(&statement, values)
        };
        let mut too_big = Vec::new();
        // Mostly all fit, which takes one round trip to learn.
        if futures::future::try_join_all((0..rows.len()).map(insert)).await.is_err() {
            client.batch_execute("ROLLBACK TO empty").await?;
            for at in 0..rows.len() {
                match insert(at).await {
                    Err(error) if error.code() == Some(&SqlState::PROGRAM_LIMIT_EXCEEDED) => {
                        too_big.push(at);
                        client.batch_execute("ROLLBACK TO empty").await?;
                    }
                    other => _ = other?,
                }
            }
        }
        Ok(too_big)
    })?;
    session.connection.batch(BRIEF, "ROLLBACK").map(|()| too_big)
}
