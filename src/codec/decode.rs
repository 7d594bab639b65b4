//! Reads rows out of columns.
//!
//! The columns are checked against the row's layout and downcast once, into a tree of [`Reader`]s.
//! Each row is then shown to the type's `Deserialize` straight from the arrays. Stored values that
//! the type cannot take, such as a null without an `Option` or an unknown variant, are errors that
//! name the field. No default is ever put in their place.

use std::marker::PhantomData;
use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types as arrow;
use arrow_array::{Array, ArrayRef, BinaryArray, BooleanArray, StringArray};
use arrow_buffer::NullBuffer;
use serde::de::value::StrDeserializer;
use serde::de::{DeserializeSeed, Deserializer, EnumAccess, SeqAccess, VariantAccess, Visitor};

use super::Row;
use super::error::{CodecError, Outcome};
use super::layout::{NodeLayout, RowLayout};
use super::shape::{Id, Name, NodeKind, RowType};
use super::unpack::unpack;
use crate::error::{Error, Result, err};

/// The rows in `columns`, which must be those of `layout`.
pub(super) fn rows<D: Row>(layout: &RowLayout, columns: &[ArrayRef]) -> Result<Vec<D>> {
    let RowLayout { row_type, fields, .. } = layout;
    if columns.len() != fields.len() {
        let (wanted, found) = (fields.len(), columns.len());
        return Err(err!(TypeMismatch, "{row_type} has {wanted} columns, not {found}"));
    }
    let len = columns.first().map_or(0, |column| column.len());
    for (field, column) in fields.iter().zip(columns) {
        let (name, wanted, found) = (field.name(), field.data_type(), column.data_type());
        if wanted != found {
            return Err(err!(TypeMismatch, "column `{name}` is {found}, not {wanted}"));
        }
        if column.len() != len {
            return Err(err!(BadData, "column `{name}` has {} rows, not {len}", column.len()));
        }
    }
    fitted_rows(layout, columns, len)
}

/// [`rows`] for columns of `len` rows that may differ from the layout's in what can be null.
pub(super) fn fitted_rows<D: Row>(
    layout: &RowLayout,
    columns: &[ArrayRef],
    len: usize,
) -> Result<Vec<D>> {
    let RowLayout { row_type, root, .. } = layout;
    let reader = Reader::flat(row_type, root, &mut columns.iter())
        .ok_or_else(|| err!(TypeMismatch, "the columns are not the arrays of {row_type}"))?;
    let mut rows = Vec::with_capacity(len);
    for row in 0..len {
        let value = reader.read(row, PhantomData::<D>).map_err(Error::from);
        rows.push(value.map_err(|error| error.context(format_args!("reading {row_type}")))?);
    }
    Ok(rows)
}

/// The arrays of one [`NodeLayout`], downcast once for all their rows.
struct Reader<'de> {
    /// Nulls that the type has no `Option` for.
    stray_nulls: Option<&'de NullBuffer>,
    values: TypedArray<'de>,
}

macro_rules! values {
    ($($kind:ident $native:ident $arrow:ident $visit:ident,)*) => {
        /// An array as its concrete type, with the readers of its children.
        enum TypedArray<'de> {
            $($kind(&'de [$native]),)*
            Unit,
            Bool(&'de BooleanArray),
            Char(&'de StringArray),
            String(&'de StringArray),
            Bytes(&'de BinaryArray),
            Variant(&'de StringArray),
            Packed(&'de BinaryArray, &'de RowType, Id),
            Optional(Option<&'de NullBuffer>, Box<Reader<'de>>),
            List(&'de [i32], Box<Reader<'de>>),
            Record(&'de [Name], Vec<Reader<'de>>),
        }

        impl<'de> TypedArray<'de> {
            fn scalar(kind: NodeKind, array: &'de ArrayRef) -> Option<Self> {
                Some(match kind {
                    $(NodeKind::$kind => {
                        Self::$kind(array.as_primitive_opt::<arrow::$arrow>()?.values())
                    })*
                    NodeKind::Bool => Self::Bool(array.as_boolean_opt()?),
                    NodeKind::Char => Self::Char(array.as_string_opt()?),
                    NodeKind::String => Self::String(array.as_string_opt()?),
                    _ => Self::Bytes(array.as_binary_opt()?),
                })
            }

            #[inline]
            fn visit<V: Visitor<'de>>(&self, row: usize, visitor: V) -> Outcome<V::Value> {
                match self {
                    $(Self::$kind(values) => visitor.$visit(values[row]),)*
                    Self::Unit => visitor.visit_unit(),
                    Self::Bool(array) => visitor.visit_bool(array.value(row)),
                    Self::Char(array) => {
                        visitor.visit_char(array.value(row).parse().map_err(CodecError::data)?)
                    }
                    Self::String(array) => visitor.visit_borrowed_str(array.value(row)),
                    Self::Bytes(array) | Self::Packed(array, ..) => {
                        visitor.visit_borrowed_bytes(array.value(row))
                    }
                    Self::Variant(array) => visitor.visit_enum(Variant(array.value(row))),
                    Self::Optional(Some(nulls), _) if nulls.is_null(row) => visitor.visit_none(),
                    Self::Optional(_, inner) => inner.read(row, Present(visitor)),
                    Self::List(offsets, items) => {
                        let rows = offsets[row] as usize..offsets[row + 1] as usize;
                        visit_all(ListReader { items, rows }, visitor)
                    }
                    Self::Record(names, children) => {
                        visit_all(RecordReader { names, children, row, next: 0 }, visitor)
                    }
                }
            }
        }
    };
}

values! {
    I8 i8 Int8Type visit_i8, I16 i16 Int16Type visit_i16,
    I32 i32 Int32Type visit_i32, I64 i64 Int64Type visit_i64,
    U8 u8 UInt8Type visit_u8, U16 u16 UInt16Type visit_u16,
    U32 u32 UInt32Type visit_u32, U64 u64 UInt64Type visit_u64,
    F32 f32 Float32Type visit_f32, F64 f64 Float64Type visit_f64,
}

impl<'de> Reader<'de> {
    fn new(values: TypedArray<'de>) -> Self {
        Self { stray_nulls: None, values }
    }

    /// The reader of a layout that takes any number of `columns`.
    fn flat(
        row_type: &'de RowType,
        layout: &NodeLayout,
        columns: &mut std::slice::Iter<'de, ArrayRef>,
    ) -> Option<Self> {
        match layout {
            NodeLayout::Unit => Some(Self::new(TypedArray::Unit)),
            NodeLayout::Flat(id, children) => {
                let children = children.iter().map(|child| Self::flat(row_type, child, columns));
                let children = children.collect::<Option<_>>()?;
                Some(Self::new(TypedArray::Record(&row_type.node(*id).names, children)))
            }
            column => Self::column(row_type, column, columns.next()?),
        }
    }

    fn column(row_type: &'de RowType, layout: &NodeLayout, array: &'de ArrayRef) -> Option<Self> {
        let values = match layout {
            NodeLayout::Unit | NodeLayout::Flat(..) => return None,
            NodeLayout::Scalar(kind) => TypedArray::scalar(*kind, array)?,
            NodeLayout::Decimal => TypedArray::String(array.as_string_opt()?),
            NodeLayout::Variant(_) => TypedArray::Variant(array.as_string_opt()?),
            NodeLayout::Packed(id) => TypedArray::Packed(array.as_binary_opt()?, row_type, *id),
            NodeLayout::Optional(inner) => {
                let inner = Self::new(Self::column(row_type, inner, array)?.values);
                return Some(Self::new(TypedArray::Optional(array.nulls(), Box::new(inner))));
            }
            NodeLayout::List(_, item) => {
                let list = array.as_list_opt::<i32>()?;
                let items = Self::column(row_type, item, list.values())?;
                TypedArray::List(list.value_offsets(), Box::new(items))
            }
            NodeLayout::ByteList => {
                let binary = array.as_binary_opt::<i32>()?;
                let items = Self::new(TypedArray::U8(binary.value_data()));
                TypedArray::List(binary.value_offsets(), Box::new(items))
            }
            NodeLayout::Nested(id, _, children) => {
                let children = children.iter().zip(array.as_struct_opt()?.columns());
                let children = children.map(|(child, array)| Self::column(row_type, child, array));
                TypedArray::Record(&row_type.node(*id).names, children.collect::<Option<_>>()?)
            }
        };
        Some(Self { stray_nulls: array.nulls(), values })
    }

    #[inline]
    fn read<S: DeserializeSeed<'de>>(&self, row: usize, seed: S) -> Outcome<S::Value> {
        if self.stray_nulls.is_some_and(|nulls| nulls.is_null(row)) {
            return Err(CodecError::data(
                "a null is stored where the type has no Option: make it one",
            ));
        }
        match &self.values {
            TypedArray::Packed(array, row_type, id) => {
                unpack(row_type, *id, array.value(row), seed)
            }
            values => seed.deserialize(ValueReader { values, row }),
        }
    }
}

/// The deserializer of one value. The layout was traced from the type that reads it, so it can
/// ignore which kind of value the type asks for.
struct ValueReader<'a, 'de> {
    values: &'a TypedArray<'de>,
    row: usize,
}

impl<'de> Deserializer<'de> for ValueReader<'_, 'de> {
    type Error = CodecError;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.values.visit(self.row, visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The visitor of an `Option`, as the seed of its contents.
struct Present<V>(V);

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Present<V> {
    type Value = V::Value;

    fn deserialize<D: Deserializer<'de>>(self, contents: D) -> Result<V::Value, D::Error> {
        self.0.visit_some(contents)
    }
}

/// A variant without data, by its name.
struct Variant<'de>(&'de str);

impl<'de> EnumAccess<'de> for Variant<'de> {
    type Error = CodecError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<(S::Value, Self)> {
        Ok((seed.deserialize(StrDeserializer::<CodecError>::new(self.0))?, self))
    }
}

impl<'de> VariantAccess<'de> for Variant<'de> {
    type Error = CodecError;

    fn unit_variant(self) -> Outcome {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<S::Value> {
        seed.deserialize(ValueReader { values: &TypedArray::Unit, row: 0 })
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, _: V) -> Outcome<V::Value> {
        Err(CodecError::data(format_args!("variant `{}` is stored without data", self.0)))
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], visitor: V) -> Outcome<V::Value> {
        self.tuple_variant(0, visitor)
    }
}

/// Shows `visitor` a sequence, and fails if it would drop the end of it.
#[inline]
fn visit_all<'de, A, V>(mut sequence: A, visitor: V) -> Outcome<V::Value>
where
    A: SeqAccess<'de, Error = CodecError>,
    V: Visitor<'de>,
{
    let value = visitor.visit_seq(&mut sequence)?;
    if sequence.size_hint() != Some(0) {
        return Err(CodecError::data("Deserialize reads only part of a stored sequence"));
    }
    Ok(value)
}

/// The elements of one list, being read.
struct ListReader<'a, 'de> {
    items: &'a Reader<'de>,
    rows: Range<usize>,
}

impl<'de> SeqAccess<'de> for ListReader<'_, 'de> {
    type Error = CodecError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        self.rows.next().map(|row| self.items.read(row, seed)).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.rows.len())
    }
}

/// The fields of one tuple or struct, being read.
struct RecordReader<'a, 'de> {
    names: &'a [Name],
    children: &'a [Reader<'de>],
    row: usize,
    next: usize,
}

impl<'de> SeqAccess<'de> for RecordReader<'_, 'de> {
    type Error = CodecError;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        let index = self.next;
        let Some(child) = self.children.get(index) else { return Ok(None) };
        self.next += 1;
        child.read(self.row, seed).map(Some).map_err(|error| error.in_field(self.names, index))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.children.len() - self.next)
    }
}
