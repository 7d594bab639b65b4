//! Rows in PostgreSQL's binary form, which both `COPY` and statement parameters take.
//!
//! No value is rounded or rewritten to fit. One that PostgreSQL cannot hold goes to
//! [`Step::bad_value`], and is written as null if that allows it.

use arrow_array::cast::AsArray;
use arrow_array::types::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Decimal256Type, Float32Type, Float64Type,
    Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type, UInt16Type, UInt32Type, UInt64Type,
};
use arrow_array::{Array, ArrayRef};
use arrow_buffer::NullBuffer;
use arrow_schema::{DataType, Field, TimeUnit};
use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use crate::error::{Result, err};
use crate::load::Step;
use crate::load::export::json::JsonValues;
use crate::{Time, UpdateBatch};

/// From 1970 to 2000, where PostgreSQL counts from.
const EPOCH_DAYS: i64 = 10_957;
const DAY_MICROS: i64 = 86_400_000_000;

/// The dates and timestamps that PostgreSQL takes, as it counts them.
const DATES: std::ops::Range<i64> = -2_451_545..2_145_031_949;
const TIMESTAMPS: std::ops::Range<i64> = -211_813_488_000_000_000..9_223_371_331_200_000_000;

const RANGE: &str = "is outside the range of PostgreSQL's type";
const NULL: [u8; 4] = (-1i32).to_be_bytes();

pub(super) fn sql_type(field: &Field) -> String {
    use DataType as D;
    let name = match field.data_type() {
        D::Boolean => "boolean",
        D::Int8 | D::Int16 | D::UInt8 => "smallint",
        D::Int32 | D::UInt16 => "integer",
        D::Int64 | D::UInt32 => "bigint",
        D::UInt64 => "numeric(20,0)",
        D::Decimal128(precision, scale) | D::Decimal256(precision, scale) => {
            return format!("numeric({precision},{scale})");
        }
        D::Float32 => "real",
        D::Float64 => "double precision",
        D::Date32 => "date",
        D::Time32(_) | D::Time64(_) => "time",
        D::Duration(_) => "interval",
        D::Timestamp(_, None) => "timestamp",
        D::Timestamp(_, Some(_)) => "timestamptz",
        D::Binary => "bytea",
        D::Utf8 if !crate::batch::is_json(field) => "text",
        // Not `jsonb`, which rewrites its text and refuses some.
        _ => "json",
    };
    name.to_owned()
}

type EncodeOutcome = Result<(), &'static str>;

/// Appends the value of a row that is not null, after its length. Otherwise it appends nothing, and
/// says why PostgreSQL cannot hold the value.
type CellEncoder<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> EncodeOutcome + 'a>;

#[inline]
fn put(bytes: &[u8], out: &mut Vec<u8>) -> EncodeOutcome {
    out.extend_from_slice(&(bytes.len() as u32).to_be_bytes());
    out.extend_from_slice(bytes);
    Ok(())
}

fn each<'a, P: ArrowPrimitiveType>(
    array: &ArrayRef,
    write: impl Fn(P::Native, &mut Vec<u8>) -> EncodeOutcome + 'a,
) -> CellEncoder<'a> {
    let values = array.as_primitive::<P>().values().clone();
    Box::new(move |row, out| write(values[row], out))
}

/// A column of times or durations, as microseconds.
fn micros<'a>(
    array: &ArrayRef,
    unit: TimeUnit,
    write: impl Fn(i128, &mut Vec<u8>) -> EncodeOutcome + 'a,
) -> Result<CellEncoder<'a>> {
    let narrow = matches!(array.data_type(), DataType::Time32(_));
    let counts = arrow_cast::cast(array, if narrow { &DataType::Int32 } else { &DataType::Int64 })?;
    Ok(each::<Int64Type>(
        &arrow_cast::cast(&counts, &DataType::Int64)?,
        move |count, out| match unit {
            TimeUnit::Second => write(i128::from(count) * 1_000_000, out),
            TimeUnit::Millisecond => write(i128::from(count) * 1000, out),
            TimeUnit::Microsecond => write(count.into(), out),
            TimeUnit::Nanosecond if count % 1000 == 0 => write((count / 1000).into(), out),
            TimeUnit::Nanosecond => Err("is finer than the microseconds that PostgreSQL keeps"),
        },
    ))
}

fn within(value: i128, range: impl std::ops::RangeBounds<i64>) -> Result<i64, &'static str> {
    i64::try_from(value).ok().filter(|value| range.contains(value)).ok_or(RANGE)
}

/// A `numeric`, from its digits in base 10,000, the least first, with whole groups after the point.
#[inline]
fn numeric(groups: &[u16], negative: bool, scale: u8, out: &mut Vec<u8>) -> EncodeOutcome {
    let count = groups.len() as u16;
    let weight = count.wrapping_sub(u16::from(scale.div_ceil(4)) + 1);
    out.extend_from_slice(&(8 + 2 * u32::from(count)).to_be_bytes());
    for word in [count, weight, if negative { 0x4000 } else { 0 }, scale.into()] {
        out.extend_from_slice(&word.to_be_bytes());
    }
    groups.iter().rev().for_each(|group| out.extend_from_slice(&group.to_be_bytes()));
    Ok(())
}

/// How many zeros fill up the last group after the point.
fn padding(scale: u8) -> u32 {
    u32::from(scale.wrapping_neg() % 4)
}

fn decimal(value: i128, precision: u8, scale: u8, out: &mut Vec<u8>) -> EncodeOutcome {
    let small = u64::try_from(value.unsigned_abs()).ok();
    let small = small.filter(|small| small.checked_ilog10().unwrap_or(0) < precision.into());
    let Some(mut rest) = small.and_then(|small| small.checked_mul(10u64.pow(padding(scale))))
    else {
        return long_decimal(&value.to_string(), precision, scale, out);
    };
    let (mut groups, mut count) = ([0; 5], 0);
    while rest > 0 {
        (groups[count], rest) = ((rest % 10_000) as u16, rest / 10_000);
        count += 1;
    }
    numeric(&groups[..count], value < 0, scale, out)
}

fn long_decimal(unscaled: &str, precision: u8, scale: u8, out: &mut Vec<u8>) -> EncodeOutcome {
    let mut digits: Vec<u16> =
        unscaled.bytes().filter(u8::is_ascii_digit).map(|digit| (digit - b'0').into()).collect();
    if digits.len() > precision.into() {
        return Err(RANGE);
    }
    digits.extend((0..padding(scale)).map(|_| 0));
    let groups = digits.rchunks(4).map(|group| group.iter().fold(0, |sum, digit| sum * 10 + digit));
    numeric(&groups.collect::<Vec<_>>(), unscaled.starts_with('-'), scale, out)
}

fn cell<'a>(field: &Field, array: &'a ArrayRef) -> Result<CellEncoder<'a>> {
    use DataType as D;
    Ok(match *array.data_type() {
        D::Boolean => Box::new(move |row, out| put(&[array.as_boolean().value(row).into()], out)),
        D::Int8 => each::<Int8Type>(array, |value, out| put(&i16::from(value).to_be_bytes(), out)),
        D::UInt8 => {
            each::<UInt8Type>(array, |value, out| put(&i16::from(value).to_be_bytes(), out))
        }
        D::Int16 => each::<Int16Type>(array, |value, out| put(&value.to_be_bytes(), out)),
        D::UInt16 => {
            each::<UInt16Type>(array, |value, out| put(&i32::from(value).to_be_bytes(), out))
        }
        D::Int32 => each::<Int32Type>(array, |value, out| put(&value.to_be_bytes(), out)),
        D::UInt32 => {
            each::<UInt32Type>(array, |value, out| put(&i64::from(value).to_be_bytes(), out))
        }
        D::Int64 => each::<Int64Type>(array, |value, out| put(&value.to_be_bytes(), out)),
        D::UInt64 => each::<UInt64Type>(array, |value, out| decimal(value.into(), 20, 0, out)),
        D::Decimal128(precision, scale) => each::<Decimal128Type>(array, move |value, out| {
            decimal(value, precision, scale.unsigned_abs(), out)
        }),
        D::Decimal256(precision, scale) => each::<Decimal256Type>(array, move |value, out| {
            long_decimal(&value.to_string(), precision, scale.unsigned_abs(), out)
        }),
        // One NaN for all, so that retractions still match after a dump and restore.
        D::Float32 => each::<Float32Type>(array, |value, out| {
            put(&if value.is_nan() { 0x7fc0 << 16 } else { value.to_bits() }.to_be_bytes(), out)
        }),
        D::Float64 => each::<Float64Type>(array, |value, out| {
            put(&if value.is_nan() { 0x7ff8 << 48 } else { value.to_bits() }.to_be_bytes(), out)
        }),
        D::Date32 => each::<Date32Type>(array, |days, out| {
            put(&(within((i64::from(days) - EPOCH_DAYS).into(), DATES)? as i32).to_be_bytes(), out)
        }),
        D::Time32(unit) | D::Time64(unit) => {
            micros(array, unit, |time, out| put(&within(time, 0..=DAY_MICROS)?.to_be_bytes(), out))?
        }
        D::Timestamp(unit, _) => micros(array, unit, |time, out| {
            put(&within(time - i128::from(EPOCH_DAYS * DAY_MICROS), TIMESTAMPS)?.to_be_bytes(), out)
        })?,
        // Microseconds, and then no days and no months.
        D::Duration(unit) => micros(array, unit, |time, out| {
            put(&(i128::from(within(time, ..)?) << 64).to_be_bytes(), out)
        })?,
        D::Binary => Box::new(move |row, out| put(array.as_binary::<i32>().value(row), out)),
        D::Utf8 => {
            let (texts, is_json) = (array.as_string::<i32>(), sql_type(field) == "json");
            let has_nul = |bytes: &[u8]| memchr::memchr(0, bytes).is_some();
            let offsets = texts.value_offsets();
            let any_nul =
                has_nul(&texts.value_data()[offsets[0] as usize..offsets[texts.len()] as usize]);
            Box::new(move |row, out| match texts.value(row) {
                text if any_nul && has_nul(text.as_bytes()) => {
                    Err("has a NUL character, which PostgreSQL's text cannot hold")
                }
                text if is_json && serde_json::from_str::<serde::de::IgnoredAny>(text).is_err() => {
                    Err("is not valid JSON")
                }
                text => put(text.as_bytes(), out),
            })
        }
        D::List(_) | D::Struct(_) => {
            let values = JsonValues::new(field, array)?;
            Box::new(move |row, out| {
                let mut text = String::new();
                values
                    .write(row, &mut text)
                    .map_err(|_| "is beyond the dates that can be written as text")?;
                put(text.as_bytes(), out)
            })
        }
        ref other => {
            return Err(err!(
                TypeMismatch,
                "column `{}` cannot be loaded as {other}",
                field.name()
            ));
        }
    })
}

/// A value that is in binary form already.
#[derive(Debug)]
pub(super) struct Encoded<'a>(pub &'a [u8]);

impl ToSql for Encoded<'_> {
    fn to_sql(
        &self,
        _: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.extend_from_slice(self.0);
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

/// Why the database cannot hold a value that its type could.
#[derive(Clone, Copy)]
pub(super) enum Unstorable {
    Character,
    Size,
}

impl Unstorable {
    fn why(self) -> &'static str {
        match self {
            Self::Character => "has a character that the database's encoding lacks (UTF8 has all)",
            Self::Size => "makes the row too big for a page of PostgreSQL",
        }
    }
}

/// Writes the rows of one batch as tuples: the number of fields, and each field after its length.
pub(super) struct Tuples<'a> {
    step: &'a Step,
    updates: &'a UpdateBatch<Time>,
    cells: Vec<(Option<&'a NullBuffer>, CellEncoder<'a>)>,
    /// For each value, row by row. It is empty until one is refused.
    refusals: Vec<Option<Unstorable>>,
}

impl<'a> Tuples<'a> {
    pub fn new(step: &'a Step, updates: &'a UpdateBatch<Time>) -> Result<Self> {
        let columns = updates.rows().schema_ref().fields().iter().zip(updates.rows().columns());
        let cells = columns.map(|(field, array)| Ok((array.nulls(), cell(field, array)?)));
        Ok(Self { step, updates, cells: cells.collect::<Result<_>>()?, refusals: Vec::new() })
    }

    pub fn len(&self) -> usize {
        self.updates.len()
    }

    pub fn diff(&self, row: usize) -> i64 {
        self.updates.diffs()[row]
    }

    /// Makes a value a bad one.
    pub fn refuse(&mut self, row: usize, column: usize, refusal: Unstorable) {
        self.refusals.resize(self.len() * self.cells.len(), None);
        self.refusals[row * self.cells.len() + column] = Some(refusal);
    }

    #[inline]
    fn refusal(&self, row: usize, column: usize) -> Option<Unstorable> {
        *self.refusals.get(row * self.cells.len() + column)?
    }

    /// The bytes that a value would be written as, unless it is null or bad. Nothing is reported.
    pub fn value<'b>(
        &self,
        row: usize,
        column: usize,
        scratch: &'b mut Vec<u8>,
    ) -> Option<&'b [u8]> {
        let (nulls, cell) = &self.cells[column];
        if nulls.is_some_and(|nulls| nulls.is_null(row)) || self.refusal(row, column).is_some() {
            return None;
        }
        scratch.clear();
        cell(row, scratch).ok()?;
        scratch.get(NULL.len()..)
    }

    /// Appends a row, with its diff as a last field if `with_diff`.
    pub fn write(&self, row: usize, with_diff: bool, out: &mut Vec<u8>) -> Result<()> {
        out.extend_from_slice(&(self.cells.len() as u16 + u16::from(with_diff)).to_be_bytes());
        for (column, (nulls, cell)) in self.cells.iter().enumerate() {
            if nulls.is_some_and(|nulls| nulls.is_null(row)) {
                out.extend_from_slice(&NULL);
            } else if let Err(why) = self
                .refusal(row, column)
                .map_or_else(|| cell(row, out), |refusal| Err(refusal.why()))
            {
                self.step.bad_value(self.updates, row, column, why)?;
                out.extend_from_slice(&NULL);
            }
        }
        if with_diff {
            let _ = put(&self.updates.diffs()[row].to_be_bytes(), out);
        }
        Ok(())
    }
}

/// The fields of tuples that have `width` each. `None` is null.
pub(super) fn fields(mut tuples: &[u8], width: usize) -> impl Iterator<Item = Option<&[u8]>> {
    (0..).map_while(move |index: usize| {
        let start = if index.is_multiple_of(width) { 2 } else { 0 };
        let (length, rest) = tuples.get(start..)?.split_first_chunk()?;
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        let (field, rest) = rest.split_at_checked(length.unwrap_or(0))?;
        tuples = rest;
        Some(length.map(|_| field))
    })
}
