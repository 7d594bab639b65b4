//! Writes the values that no Arrow type holds exactly. This encoding is stored, and never changes.
//!
//! A value is written by the shape in its [`RowType`]. A *count* is unsigned LEB128, at its
//! shortest.
//!
//! | Kind | Bytes |
//! |---|---|
//! | Unit | None |
//! | Boolean | 0 or 1 |
//! | Integer, float | Big-endian at full width: two's complement, or the IEEE 754 bits |
//! | Character | Its code point, as a `u32` |
//! | String, bytes | The count of bytes, then those; strings are UTF-8 |
//! | Option | 0, or 1 and the value |
//! | Newtype | Its contents |
//! | Tuple, struct | The fields, in order |
//! | Enum | The variant's position in the shape as a count, then its contents: a unit, one value, a tuple or a struct |
//! | List | The count of elements, then those |
//! | Set | As a list, with the elements sorted by their bytes |
//! | Map | As a set, each element being a key and then its value |
//!
//! An element that would take no bytes is written as one 0, so that no count exceeds the bytes
//! that follow it.
//!
//! Where the shape is unknown, the value describes itself. It and each value within it (newtypes
//! aside) start with the number of their [`NodeKind`] in one byte, a set having that of a list. A
//! tuple or a struct then has the count of its fields. Each field of a struct follows its name, and
//! a variant has its name in place of its position. Names are written as untagged strings.

use std::ops::Range;

use serde::ser::{self, Serialize, Serializer};
use smallvec::SmallVec;

use super::error::{CodecError, Outcome, check_field, check_size};
use super::known::trim_decimal;
use super::macros::serialize_record;
use super::position::ShapePosition;
use super::shape::{Id, NodeKind, RowType, find_variant};

/// Appends `value`, whose shape is the node `id`.
pub(super) fn pack<T: Serialize + ?Sized>(
    row_type: &RowType,
    id: Id,
    value: &T,
    out: &mut Vec<u8>,
) -> Outcome {
    let start = out.len();
    value.serialize(Packer { place: ShapePosition::new(row_type, id), out })?;
    check_size(out.len() - start)
}

fn put_count(out: &mut Vec<u8>, mut count: usize) {
    while count >= 0x80 {
        out.push(count as u8 | 0x80);
        count >>= 7;
    }
    out.push(count as u8);
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) -> Outcome {
    check_size(bytes.len())?;
    put_count(out, bytes.len());
    out.extend_from_slice(bytes);
    Ok(())
}

/// The serializer of one value, which it appends to `out`.
struct Packer<'a> {
    place: ShapePosition<'a>,
    out: &'a mut Vec<u8>,
}

impl<'a> Packer<'a> {
    /// Starts a value: checks its `kind` against the shape, or where that is unknown writes it as a
    /// tag.
    fn begin(&mut self, kind: NodeKind) -> Outcome {
        if self.place.is_unknown() {
            self.out.push(kind as u8);
        } else if !self.place.is(kind) {
            return Err(CodecError::disagree(kind, self.place.node.kind));
        }
        Ok(())
    }

    fn fixed(mut self, kind: NodeKind, bytes: &[u8]) -> Outcome {
        self.begin(kind)?;
        self.out.extend_from_slice(bytes);
        Ok(())
    }

    fn child<T: Serialize + ?Sized>(&mut self, index: usize, value: &T) -> Outcome {
        value.serialize(Packer { place: self.place.child(index)?, out: self.out })
    }

    /// Writes which variant it is, and returns the packer of its contents.
    fn variant(mut self, hint: u32, name: &str) -> Outcome<Self> {
        self.begin(NodeKind::Enum)?;
        let mut index = 0;
        if self.place.is_unknown() {
            put_bytes(self.out, name.as_bytes())?;
        } else {
            index = find_variant(&self.place.node.names, hint, name)
                .ok_or_else(|| CodecError::unknown_variant(name))?;
            put_count(self.out, index);
        }
        Ok(Self { place: self.place.child(index)?, out: self.out })
    }

    fn record(mut self, kind: NodeKind, mut len: usize) -> Outcome<RecordPacker<'a>> {
        self.begin(kind)?;
        if self.place.is_unknown() {
            put_count(self.out, len);
        } else {
            len = self.place.node.children.len();
        }
        Ok(RecordPacker { packer: self, kind, len, next: 0 })
    }

    fn elements(mut self, kind: NodeKind) -> Outcome<CollectionPacker<'a>> {
        self.begin(kind)?;
        let sorted = kind == NodeKind::Map || self.place.node.kind == NodeKind::Set;
        let start = self.out.len();
        Ok(CollectionPacker {
            packer: self,
            start,
            end: start,
            count: 0,
            sorted,
            spans: SmallVec::new(),
        })
    }
}

macro_rules! numbers {
    ($($method:ident $type:ident $kind:ident,)*) => {$(
        fn $method(self, value: $type) -> Outcome {
            self.fixed(NodeKind::$kind, &value.to_be_bytes())
        }
    )*};
}

impl<'a> Serializer for Packer<'a> {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = CollectionPacker<'a>;
    type SerializeMap = CollectionPacker<'a>;
    type SerializeTuple = RecordPacker<'a>;
    type SerializeTupleStruct = RecordPacker<'a>;
    type SerializeTupleVariant = RecordPacker<'a>;
    type SerializeStruct = RecordPacker<'a>;
    type SerializeStructVariant = RecordPacker<'a>;

    numbers! {
        serialize_i8 i8 I8, serialize_i16 i16 I16, serialize_i32 i32 I32, serialize_i64 i64 I64,
        serialize_u8 u8 U8, serialize_u16 u16 U16, serialize_u32 u32 U32, serialize_u64 u64 U64,
        serialize_i128 i128 I128, serialize_u128 u128 U128,
        serialize_f32 f32 F32, serialize_f64 f64 F64,
    }

    fn serialize_bool(self, value: bool) -> Outcome {
        self.fixed(NodeKind::Bool, &[value.into()])
    }

    fn serialize_char(self, value: char) -> Outcome {
        self.fixed(NodeKind::Char, &u32::from(value).to_be_bytes())
    }

    fn serialize_str(mut self, value: &str) -> Outcome {
        let value = if self.place.node.is_decimal() { trim_decimal(value) } else { value };
        self.begin(NodeKind::String)?;
        put_bytes(self.out, value.as_bytes())
    }

    fn serialize_bytes(mut self, value: &[u8]) -> Outcome {
        self.begin(NodeKind::Bytes)?;
        put_bytes(self.out, value)
    }

    fn serialize_none(self) -> Outcome {
        self.fixed(NodeKind::Option, &[0])
    }

    fn serialize_some<T: Serialize + ?Sized>(mut self, value: &T) -> Outcome {
        self.begin(NodeKind::Option)?;
        self.out.push(1);
        self.child(0, value)
    }

    fn serialize_unit(mut self) -> Outcome {
        self.begin(NodeKind::Unit)
    }

    fn serialize_unit_struct(self, _: &str) -> Outcome {
        self.serialize_unit()
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Outcome {
        value.serialize(self)
    }

    fn serialize_unit_variant(self, _: &str, hint: u32, name: &str) -> Outcome {
        self.variant(hint, name)?.serialize_unit()
    }

    fn serialize_newtype_variant<T>(self, _: &str, hint: u32, name: &str, value: &T) -> Outcome
    where
        T: Serialize + ?Sized,
    {
        value.serialize(self.variant(hint, name)?)
    }

    fn serialize_seq(self, _: Option<usize>) -> Outcome<CollectionPacker<'a>> {
        self.elements(NodeKind::List)
    }

    fn collect_seq<I: IntoIterator<Item: Serialize>>(self, values: I) -> Outcome {
        let mut elements = self.elements(NodeKind::List)?;
        elements.sorted |=
            elements.packer.place.is_unknown() && NodeKind::of_sequence::<I>() == NodeKind::Set;
        values.into_iter().try_for_each(|value| elements.put(0, &value))?;
        elements.finish()
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<CollectionPacker<'a>> {
        self.elements(NodeKind::Map)
    }

    fn serialize_tuple(self, len: usize) -> Outcome<RecordPacker<'a>> {
        self.record(NodeKind::Tuple, len)
    }

    fn serialize_tuple_struct(self, _: &str, len: usize) -> Outcome<RecordPacker<'a>> {
        self.record(NodeKind::Tuple, len)
    }

    fn serialize_struct(self, _: &str, len: usize) -> Outcome<RecordPacker<'a>> {
        self.record(NodeKind::Struct, len)
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        i: u32,
        name: &str,
        n: usize,
    ) -> Outcome<RecordPacker<'a>> {
        self.variant(i, name)?.record(NodeKind::Tuple, n)
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        i: u32,
        name: &str,
        n: usize,
    ) -> Outcome<RecordPacker<'a>> {
        self.variant(i, name)?.record(NodeKind::Struct, n)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// A list, a set or a map. Its count goes in last, because serde need not know it beforehand.
struct CollectionPacker<'a> {
    packer: Packer<'a>,
    start: usize,
    /// Where the last whole element ends.
    end: usize,
    count: usize,
    sorted: bool,
    /// Where each element is, if they are to be sorted.
    spans: SmallVec<[Range<usize>; 16]>,
}

impl CollectionPacker<'_> {
    /// Writes the last or only part of an element.
    fn put<T: Serialize + ?Sized>(&mut self, child: usize, value: &T) -> Outcome {
        self.packer.child(child, value)?;
        let out = &mut *self.packer.out;
        if out.len() == self.end {
            out.push(0);
        }
        if self.sorted {
            self.spans.push(self.end..out.len());
        }
        self.end = out.len();
        self.count += 1;
        check_size(self.end - self.start)
    }

    fn finish(mut self) -> Outcome {
        let out = self.packer.out;
        if out.len() != self.end {
            return Err(CodecError::disagree("a key without a value", "both"));
        }
        if self.sorted {
            self.spans.sort_unstable_by(|a, b| out[a.clone()].cmp(&out[b.clone()]));
            put_count(out, self.count);
            self.spans.into_iter().for_each(|span| out.extend_from_within(span));
            out.drain(self.start..self.end);
        } else {
            put_count(out, self.count);
            let width = out.len() - self.end;
            out[self.start..].rotate_right(width);
        }
        Ok(())
    }
}

impl ser::SerializeSeq for CollectionPacker<'_> {
    type Ok = ();
    type Error = CodecError;

    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        self.put(0, value)
    }

    fn end(self) -> Outcome {
        self.finish()
    }
}

impl ser::SerializeMap for CollectionPacker<'_> {
    type Ok = ();
    type Error = CodecError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Outcome {
        self.packer.child(0, key)
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        self.put(1, value)
    }

    fn end(self) -> Outcome {
        self.finish()
    }
}

/// A tuple or a struct.
struct RecordPacker<'a> {
    packer: Packer<'a>,
    kind: NodeKind,
    len: usize,
    next: usize,
}

impl RecordPacker<'_> {
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        self.next += 1;
        self.packer.child(self.next - 1, value)
    }

    fn put_named<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Outcome {
        if self.packer.place.is_unknown() {
            put_bytes(self.packer.out, name.as_bytes())?;
        } else {
            check_field(name, self.packer.place.node.names.get(self.next).map(|name| &**name))?;
        }
        self.put(value)
    }

    fn finish(self) -> Outcome {
        if self.next != self.len {
            return Err(CodecError::wrong_length(self.kind, self.next, self.len));
        }
        Ok(())
    }
}

serialize_record! {
    RecordPacker: SerializeTuple serialize_element, SerializeTupleStruct serialize_field,
    SerializeTupleVariant serialize_field; SerializeStruct, SerializeStructVariant
}
