//! An exchange that copies fixed-size rows as they lie in memory, in place of serializing them.
//!
//! Abomonation is unsound for types with pointers, padding or invalid bit patterns. So [`FixedRow`] is
//! sealed to numbers and tuples of them, and padding is refused when the program is compiled.

use std::io::Write;

use abomonation::Abomonation;
use timely::container::{
    Accountable, CapacityContainerBuilder, DrainContainer, PushInto, SizableContainer,
};
use timely::dataflow::Stream;
use timely::dataflow::channels::ContainerBytes;
use timely::dataflow::channels::pact::ExchangeCore;
use timely::dataflow::operators::Operator;
use timely::progress::Timestamp;

mod sealed {
    pub trait Plain {
        /// The bytes of all fields. Less than the type's size if it has padding.
        const FIELD_BYTES: usize;
    }
}

use sealed::Plain;

/// A row that [`exchange_fixed`] can copy: an integer, a float, or a tuple of up to six of these.
///
/// Any bits are a value of such a type, and it holds no pointer. One with padding, such as
/// `(u32, u64)`, is refused when the program is compiled. The trait is sealed.
pub trait FixedRow: Plain + Abomonation + Copy + Send + 'static {}

impl<D: Plain + Abomonation + Copy + Send + 'static> FixedRow for D {}

macro_rules! plain {
    ($($number:ty),*; $(($($field:ident),*)),*) => {
        $(impl Plain for $number {
            const FIELD_BYTES: usize = size_of::<Self>();
        })*
        $(impl<$($field: Plain),*> Plain for ($($field,)*) {
            const FIELD_BYTES: usize = 0 $(+ $field::FIELD_BYTES)*;
        })*
    };
}

plain!(u8, u16, u32, u64, usize, i8, i16, i32, i64, isize, f32, f64;
    (A, B), (A, B, C), (A, B, C, D), (A, B, C, D, E), (A, B, C, D, E, F));

struct FixedRows<D>(Vec<D>);

// `abomonation` is unsound in general (RUSTSEC-2021-0120): it reads padding, rebuilds pointers, and
// makes references at any alignment. None of that can happen here.
//
// - A `FixedRow` has no padding, which `exchange_fixed` asserts, so `encode` reads only initialized
//   bytes.
// - Its fields are numbers. So `exhume` does nothing, there is no pointer or length to trust, and any
//   bytes are a valid row: a peer with another layout can cause wrong rows, but nothing undefined.
// - `decode` is given exactly one row's bytes, at a multiple of the row's size from an aligned start,
//   and the row is copied out before the bytes are freed.
#[allow(unsafe_code)]
impl<D: FixedRow> ContainerBytes for FixedRows<D> {
    fn from_bytes(bytes: timely::bytes::arc::Bytes) -> Self {
        let (count, rows) = bytes
            .split_first_chunk()
            .map_or((0, &[][..]), |(count, rows)| (u64::from_le_bytes(*count), rows));
        let mut copy: Vec<u8> = Vec::with_capacity(rows.len() + align_of::<D>());
        let start = copy.as_ptr().addr().wrapping_neg() % align_of::<D>();
        copy.resize(start, 0);
        copy.extend_from_slice(rows);
        let rows = copy[start..].chunks_exact_mut(size_of::<D>()).take(count as usize);
        let mut decoded = Vec::with_capacity(rows.len());
        // SAFETY: see above.
        decoded.extend(
            rows.filter_map(|row| unsafe { abomonation::decode::<D>(row) }.map(|(row, _)| *row)),
        );
        Self(decoded)
    }

    fn length_in_bytes(&self) -> usize {
        8 + size_of_val(&self.0[..]).next_multiple_of(8)
    }

    fn into_bytes<W: Write>(&self, writer: &mut W) {
        let padding = self.length_in_bytes() - 8 - size_of_val(&self.0[..]);
        let written = writer.write_all(&(self.0.len() as u64).to_le_bytes());
        // SAFETY: see above.
        let written = written.and_then(|()| {
            self.0.iter().try_for_each(|row| unsafe { abomonation::encode(row, writer) })
        });
        written
            .and_then(|()| writer.write_all(&[0; 8][..padding]))
            .expect("timely reserves length_in_bytes");
    }
}

impl<D> Default for FixedRows<D> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<D> Accountable for FixedRows<D> {
    fn record_count(&self) -> i64 {
        self.0.record_count()
    }
}

impl<D: 'static> DrainContainer for FixedRows<D> {
    type Item<'a> = D;
    type DrainIter<'a> = std::vec::Drain<'a, D>;

    fn drain(&mut self) -> Self::DrainIter<'_> {
        self.0.drain(..)
    }
}

impl<D> SizableContainer for FixedRows<D> {
    fn at_capacity(&self) -> bool {
        self.0.at_capacity()
    }

    fn ensure_capacity(&mut self, stash: &mut Option<Self>) {
        if self.0.capacity() == 0 {
            self.0.ensure_capacity(&mut stash.take().map(|rows| rows.0));
        }
    }
}

impl<D> PushInto<D> for FixedRows<D> {
    fn push_into(&mut self, row: D) {
        self.0.push(row);
    }
}

/// Sends each row to worker `route(row) % peers`, as timely's `exchange` does, but between processes
/// as raw memory. All processes must be copies of one binary. Stored data never takes this form.
///
/// ```
/// use timely_persist::timely::dataflow::operators::{Inspect, ToStream};
/// use timely_persist::{exchange_fixed, timely};
///
/// timely::example(|scope| {
///     let rows = (0..10_u64).map(|n| (n, n * n)).to_stream(scope).container::<Vec<_>>();
///     exchange_fixed(rows, |row| row.0).inspect(|row| assert_eq!(row.1, row.0 * row.0));
/// });
/// ```
///
/// ```compile_fail
/// # use timely_persist::timely::dataflow::operators::ToStream;
/// timely_persist::timely::example(|scope| {
///     let padded = [(1_u8, 2_u64)].to_stream(scope).container::<Vec<_>>();
///     timely_persist::exchange_fixed(padded, |row| row.1);
/// });
/// ```
pub fn exchange_fixed<'scope, T: Timestamp, D: FixedRow>(
    rows: Stream<'scope, T, Vec<D>>,
    route: impl FnMut(&D) -> u64 + 'static,
) -> Stream<'scope, T, Vec<D>> {
    const { assert!(D::FIELD_BYTES == size_of::<D>(), "a row with padding cannot be copied as memory") };
    let wrapped = rows.unary::<CapacityContainerBuilder<FixedRows<D>>, _, _, _>(
        timely::dataflow::channels::pact::Pipeline,
        "wrap",
        |_, _| {
            |input, output| {
                input.for_each(|stamp, rows| {
                    output.session(&stamp).give_container(&mut FixedRows(std::mem::take(rows)))
                })
            }
        },
    );
    let exchange = ExchangeCore::<CapacityContainerBuilder<FixedRows<D>>, _>::new(route);
    wrapped.unary(exchange, "exchange_fixed", |_, _| {
        |input, output| {
            input.for_each(|stamp, rows: &mut FixedRows<D>| {
                output.session(&stamp).give_container(&mut rows.0)
            })
        }
    })
}
