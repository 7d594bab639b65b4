//! The form in which a page is spilled: its columns, without the bytes that all of their values share.
//!
//! A large sort spends much of its time in the kernel, on writing and reading its spills. Most numbers, and the
//! lengths of most text, differ within a page only in their lowest one or two bytes. Leaving the others out
//! more than halves a typical page, and takes about as long as copying it.
//!
//! Only the process that packed a page unpacks it, so this is no stored format.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray, StringArray, make_array};
use arrow_buffer::{
    ArrowNativeType, BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer,
};
use arrow_data::ArrayData;
use arrow_schema::{DataType, SchemaRef};
use bytes::{Buf, BufMut, Bytes};
use num_traits::{AsPrimitive, PrimInt};

use super::{Page, page};
use crate::error::{Error, Result};

/// An unsigned number that stands for the bits of any value of its width.
trait Bits: ArrowNativeType + PrimInt + AsPrimitive<u128> {
    fn truncate(bits: u128) -> Self;
}

impl<T: ArrowNativeType + PrimInt + AsPrimitive<u128>> Bits for T
where
    u128: AsPrimitive<T>,
{
    #[inline]
    fn truncate(bits: u128) -> Self {
        bits.as_()
    }
}

/// Whether a column is packed. All others follow as one Arrow stream.
fn is_packed(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Utf8 | DataType::Binary)
        || matches!(data_type.primitive_width(), Some(4 | 8 | 16))
}

pub(super) fn pack(page: &Page) -> Result<Bytes> {
    let mut out = Vec::with_capacity(page::bytes(page) + 32 * page.num_columns());
    out.put_u64_le(page.num_rows() as u64);
    let mut others = Vec::new();
    for (index, array) in page.columns().iter().enumerate() {
        match is_packed(array.data_type()) {
            true => pack_column(array, &mut out),
            false => others.push(index),
        }
    }
    if !others.is_empty() {
        out.extend_from_slice(&page::encode(&page.project(&others)?)?);
    }
    Ok(out.into())
}

/// Reads what [`pack`] made of a page with this schema. The caller has verified a checksum of the bytes.
pub(super) fn unpack(schema: &SchemaRef, mut bytes: Bytes) -> Result<Page> {
    let (rows, mut columns) = (bytes.get_u64_le() as usize, Vec::new());
    for data_type in schema.fields().iter().map(|field| field.data_type()) {
        let column = is_packed(data_type).then(|| unpack_column(data_type, rows, &mut bytes));
        columns.push(column.transpose()?);
    }
    let others = (!bytes.is_empty()).then(|| page::decode(bytes)).transpose()?;
    let mut others = others.iter().flat_map(Page::columns).cloned();
    let columns = columns.into_iter().map(|column| column.or_else(|| others.next()));
    let columns = columns.collect::<Option<_>>();
    let columns = columns.ok_or_else(|| Error::internal("a spilled page lacks a column"))?;
    Ok(Page::try_new(Arc::clone(schema), columns)?)
}

fn pack_column(array: &ArrayRef, out: &mut Vec<u8>) {
    let (rows, nulls) = (array.len(), array.nulls().filter(|nulls| nulls.null_count() > 0));
    out.put_u8(nulls.is_some().into());
    if let Some(nulls) = nulls {
        out.extend_from_slice(&nulls.inner().sliced()[..rows.div_ceil(8)]);
    }
    let (offsets, values) = match array.data_type() {
        DataType::Utf8 => (array.as_string().value_offsets(), array.as_string::<i32>().values()),
        DataType::Binary => (array.as_binary().value_offsets(), array.as_binary::<i32>().values()),
        fixed => {
            let data = array.to_data();
            return match fixed.primitive_width() {
                Some(4) => pack_numbers(&data.buffer::<u32>(0)[..rows], out),
                Some(8) => pack_numbers(&data.buffer::<u64>(0)[..rows], out),
                _ => pack_numbers(&data.buffer::<u128>(0)[..rows], out),
            };
        }
    };
    let length = |(start, end): (&i32, &i32)| (end - start) as u32;
    pack_numbers(&Vec::from_iter(offsets.iter().zip(&offsets[1..]).map(length)), out);
    out.extend_from_slice(&values[offsets[0] as usize..offsets[rows] as usize]);
}

fn unpack_column(data_type: &DataType, rows: usize, bytes: &mut Bytes) -> Result<ArrayRef> {
    let nulls = (bytes.get_u8() == 1).then(|| {
        NullBuffer::new(BooleanBuffer::new(bytes.split_to(rows.div_ceil(8)).into(), 0, rows))
    });
    let values = match data_type.primitive_width() {
        Some(4) => Buffer::from_vec(unpack_numbers::<u32>(rows, bytes)),
        Some(8) => Buffer::from_vec(unpack_numbers::<u64>(rows, bytes)),
        Some(_) => Buffer::from_vec(unpack_numbers::<u128>(rows, bytes)),
        None => {
            let (mut offsets, mut end) = (vec![0; rows + 1], 0);
            for (offset, length) in offsets[1..].iter_mut().zip(unpack_numbers::<u32>(rows, bytes))
            {
                end += length as i32;
                *offset = end;
            }
            let offsets = OffsetBuffer::new(ScalarBuffer::from(offsets));
            let values = bytes.split_to(end as usize).into();
            return Ok(match data_type {
                DataType::Utf8 => Arc::new(StringArray::try_new(offsets, values, nulls)?),
                _ => Arc::new(BinaryArray::try_new(offsets, values, nulls)?),
            });
        }
    };
    let data = ArrayData::builder(data_type.clone()).len(rows).add_buffer(values).nulls(nulls);
    Ok(make_array(data.build()?))
}

/// Writes the bytes that all `values` share, how many others each has, and then those.
fn pack_numbers<T: Bits>(values: &[T], out: &mut Vec<u8>) {
    fn put<T: Bits, const WIDTH: usize>(values: &[T], out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + WIDTH * values.len(), 0);
        for (low, value) in out[start..].as_chunks_mut::<WIDTH>().0.iter_mut().zip(values) {
            low.copy_from_slice(&value.as_().to_le_bytes()[..WIDTH]);
        }
    }
    let first = values.first().copied().unwrap_or_else(T::zero);
    let varying: u128 = values.iter().fold(T::zero(), |bits, value| bits | (*value ^ first)).as_();
    let width = varying.checked_ilog2().map_or(0, |highest| (highest / 8 + 1).next_power_of_two());
    out.put_u128_le(first.as_() & u128::MAX.unbounded_shl(8 * width));
    out.put_u8(width as u8);
    match width {
        0 => {}
        1 => put::<T, 1>(values, out),
        2 => put::<T, 2>(values, out),
        4 => put::<T, 4>(values, out),
        8 => put::<T, 8>(values, out),
        _ => put::<T, 16>(values, out),
    }
}

fn unpack_numbers<T: Bits>(rows: usize, bytes: &mut Bytes) -> Vec<T> {
    fn get<T: Bits, const WIDTH: usize>(shared: T, bytes: &[u8]) -> Vec<T> {
        let value = |low: &[u8; WIDTH]| {
            let mut all = [0; 16];
            all[..WIDTH].copy_from_slice(low);
            shared | T::truncate(u128::from_le_bytes(all))
        };
        bytes.as_chunks().0.iter().map(value).collect()
    }
    let (shared, width) = (T::truncate(bytes.get_u128_le()), usize::from(bytes.get_u8()));
    let low = bytes.split_to(width * rows);
    match width {
        0 => vec![shared; rows],
        1 => get::<T, 1>(shared, &low),
        2 => get::<T, 2>(shared, &low),
        4 => get::<T, 4>(shared, &low),
        8 => get::<T, 8>(shared, &low),
        _ => get::<T, 16>(shared, &low),
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::{BooleanArray, Date32Array, Decimal128Array, Float64Array, Int64Array};

    use super::*;

    #[test]
    fn any_slice_of_a_page_comes_back_equal() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let (base, bits, nulls) = (random.i128(..), random.u32(0..=128), random.u8(0..3));
            let mut value = || {
                let low = random.u128(..).unbounded_shr(128 - bits) as i128;
                (random.u8(0..4) >= nulls).then_some(base ^ low)
            };
            let values: Vec<_> = (0..40).map(|_| value()).collect();
            let values = || values.iter().copied();
            let text = |value: i128| "é".repeat(value as usize % 300);
            let columns: [ArrayRef; 7] = [
                Arc::new(Decimal128Array::from_iter(values())),
                Arc::new(BooleanArray::from_iter(values().map(|own| Some(own? % 2 == 0)))),
                Arc::new(Int64Array::from_iter(values().map(|own| Some(own? as i64)))),
                Arc::new(Date32Array::from_iter(values().map(|own| Some(own? as i32)))),
                Arc::new(Float64Array::from_iter(
                    values().map(|own| Some(f64::from_bits(own? as u64))),
                )),
                Arc::new(StringArray::from_iter(values().map(|own| own.map(text)))),
                Arc::new(BinaryArray::from_iter(values().map(|own| own.map(i128::to_le_bytes)))),
            ];
            let whole = Page::try_from_iter(('a'..).map(String::from).zip(columns)).unwrap();
            let page = whole.slice(random.usize(0..20), random.usize(0..=20));
            assert_eq!(unpack(page.schema_ref(), pack(&page).unwrap()).unwrap(), page);
        }
    }

    #[test]
    fn small_numbers_take_a_byte_each() {
        let column: ArrayRef = Arc::new(Int64Array::from_iter_values((0..1000).map(|n| n % 200)));
        let page = Page::try_from_iter([("n", column)]).unwrap();
        assert!(pack(&page).unwrap().len() < 1100);
    }
}
