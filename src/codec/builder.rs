//! The buffers that rows are written into, and how they become arrays.
//!
//! A [`Builder`] is a tree with the form of a [`NodeLayout`], whose leaves are plain vectors. Those
//! become Arrow buffers as they are. Arrow wants a value in every child of a struct even where the
//! struct is null, so a `None` pushes a blank into everything below it, and all columns keep one
//! length.

use std::sync::Arc;

use arrow_array::types as arrow;
use arrow_array::{
    ArrayRef, BinaryArray, BooleanArray, ListArray, PrimitiveArray, StringArray, StructArray,
};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow_schema::{FieldRef, Fields};

use super::error::{CodecError, Outcome, check_size};
use super::layout::{NodeLayout, RowLayout};
use super::shape::{Id, Name, Node, NodeKind};
use crate::error::{Error, Result};

/// Takes the values without their spare capacity, which a memory budget would not see.
fn take<T: ArrowNativeType>(values: &mut Vec<T>) -> ScalarBuffer<T> {
    let mut values = std::mem::take(values);
    values.shrink_to_fit();
    values.into()
}

/// Booleans, eight to a byte.
#[derive(Default)]
pub(super) struct Bits {
    bytes: Vec<u8>,
    len: usize,
}

impl Bits {
    #[inline]
    pub(super) fn push(&mut self, bit: bool) {
        match self.bytes.last_mut() {
            Some(last) if !self.len.is_multiple_of(8) => *last |= u8::from(bit) << (self.len % 8),
            _ => self.bytes.push(bit.into()),
        }
        self.len += 1;
    }

    fn finish(&mut self) -> BooleanBuffer {
        BooleanBuffer::new(take(&mut self.bytes).into_inner(), 0, std::mem::take(&mut self.len))
    }
}

/// Where each value of variable length starts, and where the last one ends.
#[derive(Default)]
pub(super) struct Offsets {
    starts: Vec<i32>,
    end: i32,
}

impl Offsets {
    #[inline]
    pub(super) fn push(&mut self, len: usize) -> Outcome {
        check_size(len)?;
        self.starts.push(self.end);
        self.end = self.end.checked_add(len as i32).ok_or_else(|| {
            CodecError::data("a column of one batch is larger than 2 GiB; write smaller batches")
        })?;
        Ok(())
    }

    fn push_empty(&mut self) {
        self.starts.push(self.end);
    }

    fn bytes(&self) -> usize {
        size_of_val(self.starts.as_slice())
    }

    fn finish(&mut self) -> OffsetBuffer<i32> {
        self.starts.reserve_exact(1);
        self.starts.push(std::mem::take(&mut self.end));
        OffsetBuffer::new(take(&mut self.starts))
    }
}

/// Strings or byte strings.
#[derive(Default)]
pub(super) struct Strings {
    offsets: Offsets,
    data: Vec<u8>,
}

impl Strings {
    #[inline]
    pub(super) fn push(&mut self, value: &[u8]) -> Outcome {
        self.offsets.push(value.len())?;
        self.data.extend_from_slice(value);
        Ok(())
    }

    /// Adds the value that `write` appends.
    pub(super) fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>) -> Outcome) -> Outcome {
        let start = self.data.len();
        write(&mut self.data)?;
        self.offsets.push(self.data.len() - start)
    }
}

/// The builders of the fields of a tuple or a struct.
pub(super) struct RecordBuilder {
    pub(super) kind: NodeKind,
    pub(super) names: Vec<Name>,
    pub(super) children: Vec<Builder>,
    /// The fields of its one array, unless it is flattened.
    nested: Option<Fields>,
}

macro_rules! builder {
    ($($kind:ident $native:ident $arrow:ident,)*) => {
        /// The values so far of one [`NodeLayout`].
        // A plain tag is quicker to test than one folded into a vector's capacity.
        #[repr(u8)]
        pub(super) enum Builder {
            $($kind(Vec<$native>),)*
            Unit,
            Bool(Bits),
            Char(Strings),
            String(Strings),
            Decimal(Strings),
            Bytes(Strings),
            Variant(Strings, Vec<Name>),
            Packed(Strings, Arc<RowLayout>, Id),
            Optional(Bits, Box<Builder>),
            /// Without a field for its items, it is a list of bytes.
            List(Offsets, Box<Builder>, Option<FieldRef>),
            Record(RecordBuilder),
        }

        impl Builder {
            fn scalar(kind: NodeKind) -> Self {
                match kind {
                    $(NodeKind::$kind => Self::$kind(Vec::new()),)*
                    NodeKind::Bool => Self::Bool(Bits::default()),
                    NodeKind::Char => Self::Char(Strings::default()),
                    NodeKind::String => Self::String(Strings::default()),
                    _ => Self::Bytes(Strings::default()),
                }
            }

            /// What `Deserialize` reads here.
            pub(super) fn kind(&self) -> NodeKind {
                match self {
                    $(Self::$kind(_) => NodeKind::$kind,)*
                    Self::Unit => NodeKind::Unit,
                    Self::Bool(_) => NodeKind::Bool,
                    Self::Char(_) => NodeKind::Char,
                    Self::String(_) | Self::Decimal(_) => NodeKind::String,
                    Self::Bytes(_) => NodeKind::Bytes,
                    Self::Variant(..) => NodeKind::Enum,
                    Self::Packed(_, layout, id) => layout.row_type.node(*id).kind,
                    Self::Optional(..) => NodeKind::Option,
                    Self::List(..) => NodeKind::List,
                    Self::Record(record) => record.kind,
                }
            }

            /// Fills the place of a value that a null hides.
            pub(super) fn push_blank(&mut self) {
                match self {
                    $(Self::$kind(values) => values.push($native::default()),)*
                    Self::Unit => {}
                    Self::Bool(bits) => bits.push(false),
                    Self::Char(strings)
                    | Self::String(strings)
                    | Self::Decimal(strings)
                    | Self::Bytes(strings)
                    | Self::Variant(strings, _)
                    | Self::Packed(strings, ..) => strings.offsets.push_empty(),
                    Self::Optional(present, inner) => {
                        present.push(false);
                        inner.push_blank();
                    }
                    Self::List(offsets, ..) => offsets.push_empty(),
                    Self::Record(record) => record.children.iter_mut().for_each(Self::push_blank),
                }
            }

            pub(super) fn bytes(&self) -> usize {
                match self {
                    $(Self::$kind(values) => size_of_val(values.as_slice()),)*
                    Self::Unit => 0,
                    Self::Bool(bits) => bits.bytes.len(),
                    Self::Char(strings)
                    | Self::String(strings)
                    | Self::Decimal(strings)
                    | Self::Bytes(strings)
                    | Self::Variant(strings, _)
                    | Self::Packed(strings, ..) => strings.offsets.bytes() + strings.data.len(),
                    Self::Optional(present, inner) => present.bytes.len() + inner.bytes(),
                    Self::List(offsets, items, _) => offsets.bytes() + items.bytes(),
                    Self::Record(record) => record.children.iter().map(Self::bytes).sum(),
                }
            }

            fn numbers(&mut self, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
                match self {
                    $(Self::$kind(values) => {
                        Ok(Arc::new(PrimitiveArray::<arrow::$arrow>::try_new(take(values), nulls)?))
                    })*
                    other => Err(Error::internal(format_args!("{} has no array", other.kind()))),
                }
            }
        }
    };
}

builder! {
    I8 i8 Int8Type, I16 i16 Int16Type, I32 i32 Int32Type, I64 i64 Int64Type,
    U8 u8 UInt8Type, U16 u16 UInt16Type, U32 u32 UInt32Type, U64 u64 UInt64Type,
    F32 f32 Float32Type, F64 f64 Float64Type,
}

impl Builder {
    pub(super) fn new(layout: &Arc<RowLayout>, node: &NodeLayout) -> Self {
        let boxed = |inner| Box::new(Self::new(layout, inner));
        let record = |id, children: &[NodeLayout], nested| {
            let Node { kind, names, .. } = layout.row_type.node(id).clone();
            let children = children.iter().map(|child| Self::new(layout, child)).collect();
            Self::Record(RecordBuilder { kind, names, children, nested })
        };
        match node {
            NodeLayout::Unit => Self::Unit,
            NodeLayout::Scalar(kind) => Self::scalar(*kind),
            NodeLayout::Decimal => Self::Decimal(Strings::default()),
            NodeLayout::Variant(id) => {
                Self::Variant(Strings::default(), layout.row_type.node(*id).names.clone())
            }
            NodeLayout::Optional(inner) => Self::Optional(Bits::default(), boxed(inner)),
            NodeLayout::List(field, item) => {
                Self::List(Offsets::default(), boxed(item), Some(Arc::clone(field)))
            }
            NodeLayout::ByteList => {
                Self::List(Offsets::default(), Box::new(Self::U8(Vec::new())), None)
            }
            NodeLayout::Nested(id, fields, children) => record(*id, children, Some(fields.clone())),
            NodeLayout::Flat(id, children) => record(*id, children, None),
            NodeLayout::Packed(id) => Self::Packed(Strings::default(), Arc::clone(layout), *id),
        }
    }

    /// Moves the values into arrays, at the end of `columns`.
    pub(super) fn finish(&mut self, columns: &mut Vec<ArrayRef>) -> Result<()> {
        match self {
            Self::Unit => {}
            Self::Record(RecordBuilder { nested: None, children, .. }) => {
                children.iter_mut().try_for_each(|child| child.finish(columns))?;
            }
            column => columns.push(column.array(None)?),
        }
        Ok(())
    }

    /// Moves the values into one array, with the `nulls` of an enclosing `Option`.
    fn array(&mut self, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        Ok(match self {
            Self::Bool(bits) => Arc::new(BooleanArray::new(bits.finish(), nulls)),
            Self::Char(strings)
            | Self::String(strings)
            | Self::Decimal(strings)
            | Self::Variant(strings, _) => {
                let data = take(&mut strings.data).into_inner();
                Arc::new(StringArray::try_new(strings.offsets.finish(), data, nulls)?)
            }
            Self::Bytes(strings) | Self::Packed(strings, ..) => {
                let data = take(&mut strings.data).into_inner();
                Arc::new(BinaryArray::try_new(strings.offsets.finish(), data, nulls)?)
            }
            Self::Optional(present, inner) => {
                let nulls = NullBuffer::new(present.finish());
                inner.array(Some(nulls).filter(|nulls| nulls.null_count() > 0))?
            }
            Self::List(offsets, items, field) => match (&mut **items, field) {
                (Self::U8(data), None) => {
                    let data = take(data).into_inner();
                    Arc::new(BinaryArray::try_new(offsets.finish(), data, nulls)?)
                }
                (items, Some(field)) => {
                    let (field, items) = (Arc::clone(field), items.array(None)?);
                    Arc::new(ListArray::try_new(field, offsets.finish(), items, nulls)?)
                }
                _ => return Err(Error::internal("a list of bytes holds something else")),
            },
            Self::Record(RecordBuilder { nested: Some(fields), children, .. }) => {
                let arrays = children.iter_mut().map(|child| child.array(None));
                let arrays = arrays.collect::<Result<_>>()?;
                Arc::new(StructArray::try_new(fields.clone(), arrays, nulls)?)
            }
            numbers => numbers.numbers(nulls)?,
        })
    }
}
