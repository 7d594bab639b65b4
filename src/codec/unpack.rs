//! Reads the encoding that [`super::pack`] specifies, trusting none of its bytes.
//!
//! A binary column can also be written as Arrow, so a value may be anything. Every count is checked
//! against the bytes that are left before anything is allocated, depth is limited, and bytes that
//! are left over are an error. So a malformed value is an error, and never a panic or a huge
//! allocation.

use serde::de::value::StrDeserializer;
use serde::de::{
    Deserialize, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess,
    Visitor,
};

use super::error::{CodecError, Outcome, check_field};
use super::position::ShapePosition;
use super::shape::{Id, NameList, NodeKind, RowType};

/// The most elements that a collection is told to make room for before they have been read.
const MAX_SIZE_HINT: usize = 1024;

/// Reads all of `bytes` as one value, whose shape is the node `id`.
pub(super) fn unpack<'de, S: DeserializeSeed<'de>>(
    row_type: &RowType,
    id: Id,
    mut bytes: &'de [u8],
    seed: S,
) -> Outcome<S::Value> {
    let value =
        seed.deserialize(Unpacker { place: ShapePosition::new(row_type, id), input: &mut bytes })?;
    if bytes.is_empty() { Ok(value) } else { Err(malformed("bytes are left over")) }
}

fn malformed(how: &str) -> CodecError {
    CodecError::data(format_args!("a binary value does not fit the row type: {how}"))
}

/// The deserializer of one value, which it takes off the front of `input`.
struct Unpacker<'a, 'de> {
    place: ShapePosition<'a>,
    input: &'a mut &'de [u8],
}

impl<'a, 'de> Unpacker<'a, 'de> {
    fn take<const N: usize>(&mut self) -> Outcome<[u8; N]> {
        let (head, rest) =
            self.input.split_first_chunk().ok_or_else(|| malformed("it is short"))?;
        *self.input = rest;
        Ok(*head)
    }

    fn flag(&mut self) -> Outcome<bool> {
        match self.take()? {
            [0] => Ok(false),
            [1] => Ok(true),
            _ => Err(malformed("a flag is neither 0 nor 1")),
        }
    }

    /// Reads unsigned LEB128. Only the shortest form is accepted, so that a count has one encoding.
    fn count(&mut self) -> Outcome<usize> {
        let mut count = 0u64;
        for shift in [0, 7, 14, 21, 28] {
            let [byte] = self.take()?;
            count |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                let shortest = byte != 0 || shift == 0;
                let count = usize::try_from(count).ok().filter(|_| shortest);
                return count.ok_or_else(|| malformed("a count is invalid"));
            }
        }
        Err(malformed("a count is too large"))
    }

    fn bytes(&mut self) -> Outcome<&'de [u8]> {
        let len = self.count()?;
        self.input.split_off(..len).ok_or_else(|| malformed("it is short"))
    }

    fn text(&mut self) -> Outcome<&'de str> {
        str::from_utf8(self.bytes()?).map_err(|_| malformed("a string is not UTF-8"))
    }

    fn char(&mut self) -> Outcome<char> {
        let code = u32::from_be_bytes(self.take()?);
        char::from_u32(code).ok_or_else(|| malformed("a character is invalid"))
    }

    /// Checks that a `kind` comes next: by the shape, or where that is unknown by the value's own
    /// tag.
    fn begin(&mut self, kind: NodeKind) -> Outcome {
        let found = if self.place.is_unknown() {
            self.take()? == [kind as u8]
        } else {
            self.place.is(kind)
        };
        if found { Ok(()) } else { Err(malformed(&format!("it has no {kind} where one is read"))) }
    }

    fn child(&mut self, index: usize) -> Outcome<Unpacker<'_, 'de>> {
        Ok(Unpacker { place: self.place.child(index)?, input: self.input })
    }

    fn record<V>(
        mut self,
        kind: NodeKind,
        len: usize,
        names: NameList,
        visitor: V,
    ) -> Outcome<V::Value>
    where
        V: Visitor<'de>,
    {
        self.begin(kind)?;
        let stored =
            if self.place.is_unknown() { self.count()? } else { self.place.node.children.len() };
        if stored != len {
            return Err(CodecError::wrong_length(kind, stored, len));
        }
        let mut record = RecordUnpacker { unpacker: self, names, len, next: 0 };
        let value = visitor.visit_seq(&mut record)?;
        if record.next == len { Ok(value) } else { Err(malformed("fields are left over")) }
    }

    fn elements<T>(
        mut self,
        kind: NodeKind,
        visit: impl FnOnce(&mut CollectionUnpacker<'a, 'de>) -> Outcome<T>,
    ) -> Outcome<T> {
        self.begin(kind)?;
        let left = self.count()?;
        if left > self.input.len() {
            return Err(malformed("it is short"));
        }
        let mut elements = CollectionUnpacker { unread: self.input.len(), unpacker: self, left };
        let value = visit(&mut elements)?;
        if elements.left == 0 { Ok(value) } else { Err(malformed("elements are left over")) }
    }
}

macro_rules! scalars {
    ($($method:ident $kind:ident $visit:ident |$from:ident| $value:expr;)*) => {$(
        fn $method<V: Visitor<'de>>(mut self, visitor: V) -> Outcome<V::Value> {
            self.begin(NodeKind::$kind)?;
            let $from = &mut self;
            visitor.$visit($value)
        }
    )*};
}

impl<'de> Deserializer<'de> for Unpacker<'_, 'de> {
    type Error = CodecError;

    scalars! {
        deserialize_bool Bool visit_bool |from| from.flag()?;
        deserialize_i8 I8 visit_i8 |from| i8::from_be_bytes(from.take()?);
        deserialize_i16 I16 visit_i16 |from| i16::from_be_bytes(from.take()?);
        deserialize_i32 I32 visit_i32 |from| i32::from_be_bytes(from.take()?);
        deserialize_i64 I64 visit_i64 |from| i64::from_be_bytes(from.take()?);
        deserialize_i128 I128 visit_i128 |from| i128::from_be_bytes(from.take()?);
        deserialize_u8 U8 visit_u8 |from| u8::from_be_bytes(from.take()?);
        deserialize_u16 U16 visit_u16 |from| u16::from_be_bytes(from.take()?);
        deserialize_u32 U32 visit_u32 |from| u32::from_be_bytes(from.take()?);
        deserialize_u64 U64 visit_u64 |from| u64::from_be_bytes(from.take()?);
        deserialize_u128 U128 visit_u128 |from| u128::from_be_bytes(from.take()?);
        deserialize_f32 F32 visit_f32 |from| f32::from_be_bytes(from.take()?);
        deserialize_f64 F64 visit_f64 |from| f64::from_be_bytes(from.take()?);
        deserialize_char Char visit_char |from| from.char()?;
        deserialize_str String visit_borrowed_str |from| from.text()?;
        deserialize_string String visit_borrowed_str |from| from.text()?;
        deserialize_bytes Bytes visit_borrowed_bytes |from| from.bytes()?;
        deserialize_byte_buf Bytes visit_borrowed_bytes |from| from.bytes()?;
    }

    fn deserialize_unit<V: Visitor<'de>>(mut self, visitor: V) -> Outcome<V::Value> {
        self.begin(NodeKind::Unit)?;
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Outcome<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Outcome<V::Value> {
        self.begin(NodeKind::Option)?;
        if self.flag()? { visitor.visit_some(self.child(0)?) } else { visitor.visit_none() }
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.elements(NodeKind::List, |elements| visitor.visit_seq(elements))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.elements(NodeKind::Map, |elements| visitor.visit_map(elements))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Outcome<V::Value> {
        self.record(NodeKind::Tuple, len, &[], visitor)
    }

    fn deserialize_tuple_struct<V>(self, _: &str, len: usize, visitor: V) -> Outcome<V::Value>
    where
        V: Visitor<'de>,
    {
        self.deserialize_tuple(len, visitor)
    }

    fn deserialize_struct<V>(self, _: &str, names: NameList, visitor: V) -> Outcome<V::Value>
    where
        V: Visitor<'de>,
    {
        self.record(NodeKind::Struct, names.len(), names, visitor)
    }

    fn deserialize_enum<V>(mut self, _: &str, _: NameList, visitor: V) -> Outcome<V::Value>
    where
        V: Visitor<'de>,
    {
        self.begin(NodeKind::Enum)?;
        visitor.visit_enum(self)
    }

    /// Refused even where the bytes could answer: an untagged enum may pick another variant.
    /// Only a decimal is known to mean a string.
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match self.place.node.is_decimal() {
            true => self.deserialize_str(visitor),
            false => Err(CodecError::untyped()),
        }
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }
}

impl<'de> EnumAccess<'de> for Unpacker<'_, 'de> {
    type Error = CodecError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Outcome<(S::Value, Self)> {
        let (index, name) = if self.place.is_unknown() {
            (0, self.text()?)
        } else {
            let index = self.count()?;
            let name = self.place.node.names.get(index);
            (index, &**name.ok_or_else(|| malformed("there is no such variant"))?)
        };
        let variant = seed.deserialize(StrDeserializer::<CodecError>::new(name))?;
        Ok((variant, Self { place: self.place.child(index)?, input: self.input }))
    }
}

impl<'de> VariantAccess<'de> for Unpacker<'_, 'de> {
    type Error = CodecError;

    fn unit_variant(self) -> Outcome {
        <()>::deserialize(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Outcome<S::Value> {
        seed.deserialize(self)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Outcome<V::Value> {
        self.deserialize_tuple(len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, names: NameList, visitor: V) -> Outcome<V::Value> {
        self.deserialize_struct("", names, visitor)
    }
}

/// A tuple or a struct.
struct RecordUnpacker<'a, 'de> {
    unpacker: Unpacker<'a, 'de>,
    names: NameList,
    len: usize,
    next: usize,
}

impl<'de> SeqAccess<'de> for RecordUnpacker<'_, 'de> {
    type Error = CodecError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        if self.next == self.len {
            return Ok(None);
        }
        if self.unpacker.place.is_unknown() && !self.names.is_empty() {
            check_field(self.unpacker.text()?, self.names.get(self.next).copied())?;
        }
        self.next += 1;
        seed.deserialize(self.unpacker.child(self.next - 1)?).map(Some)
    }
}

/// A list, a set or a map.
struct CollectionUnpacker<'a, 'de> {
    unpacker: Unpacker<'a, 'de>,
    left: usize,
    /// How many bytes were unread after the last whole element.
    unread: usize,
}

impl<'de> CollectionUnpacker<'_, 'de> {
    /// Reads the last or only part of an element.
    fn take<S: DeserializeSeed<'de>>(&mut self, child: usize, seed: S) -> Outcome<S::Value> {
        self.left = self.left.checked_sub(1).ok_or_else(|| malformed("it is short"))?;
        let value = seed.deserialize(self.unpacker.child(child)?)?;
        if self.unpacker.input.len() == self.unread && self.unpacker.take()? != [0] {
            return Err(malformed("an empty element is not 0"));
        }
        self.unread = self.unpacker.input.len();
        Ok(value)
    }
}

impl<'de> SeqAccess<'de> for CollectionUnpacker<'_, 'de> {
    type Error = CodecError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        (self.left > 0).then(|| self.take(0, seed)).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        (self.left <= MAX_SIZE_HINT).then_some(self.left)
    }
}

impl<'de> MapAccess<'de> for CollectionUnpacker<'_, 'de> {
    type Error = CodecError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        (self.left > 0).then(|| seed.deserialize(self.unpacker.child(0)?)).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<S::Value> {
        self.take(1, seed)
    }

    fn size_hint(&self) -> Option<usize> {
        SeqAccess::size_hint(self)
    }
}
