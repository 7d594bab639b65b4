//! The deserializer that tracing uses: it notes what a type asks for, and answers with a sample.
//!
//! A type's `Deserialize` calls `deserialize_u32`, `deserialize_struct` and so on to say what it
//! wants. A [`Probe`] records each such call in the [`Search`], and then gives the type a made-up
//! value, so that it goes on to ask for the next. A type that calls `deserialize_any` does not say
//! what it wants, and is refused. The exception is `rust_decimal`, which is known to write a string.

use std::any::type_name;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::de::value::StrDeserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::error::CodecError;
use super::known::Meaning;
use super::samples::{BYTE_LENGTHS, NUMBERS, STRINGS};
use super::search::{Search, Stop};
use super::shape::{DECIMAL, Id, MAX_TYPE_DEPTH, Name, NameList, Node, NodeKind};

/// What a type made of its sample, or the end of the pass.
type Probed<T> = Result<T, Stop>;

/// Lets `read` deserialize the slot `id`, and tells `search` whether it took the sample.
pub(super) fn visit<T>(
    search: &mut Search,
    id: Id,
    choice: usize,
    depth: usize,
    read: impl FnOnce(Probe<'_>) -> Probed<T>,
) -> Probed<T> {
    let (toward, choice) = search.enter(id, choice, depth)?;
    let probe = Probe { search, id, toward, choice, depth, newtypes: 0 };
    // Some types reject a value by panicking.
    let outcome = catch_unwind(AssertUnwindSafe(|| read(probe))).unwrap_or(Err(Stop));
    search.leave(id, outcome.is_err() && toward.is_none());
    outcome
}

/// The deserializer of one slot, during one pass.
pub(super) struct Probe<'a> {
    search: &'a mut Search,
    id: Id,
    /// The child that the pass is steered to, if it goes through this slot.
    toward: Option<usize>,
    /// Which sample to offer. The first is always the empty one.
    choice: usize,
    /// How many slots enclose this one.
    depth: usize,
    /// How many newtypes have been entered in this slot. One that contains itself would never end.
    newtypes: usize,
}

impl<'a> Probe<'a> {
    fn record<'de, V: Visitor<'de>>(&mut self, node: Node, arity: usize) -> Probed<()> {
        let node = Node { meaning: Meaning::of::<V::Value>(), ..node };
        self.search.record(self.id, node, arity, [type_name::<V>(), type_name::<V::Value>()])
    }

    fn child<T>(&mut self, index: usize, read: impl FnOnce(Probe<'_>) -> Probed<T>) -> Probed<T> {
        let child = *self.search.node(self.id).children.get(index).ok_or(Stop)?;
        visit(self.search, child, self.choice, self.depth + 1, read)
    }

    fn pick<T: Copy>(&self, samples: &[T]) -> T {
        samples[self.choice % samples.len()]
    }

    /// Whether an option or a collection gets an element.
    fn is_filled(&self) -> bool {
        self.toward.is_some() || self.choice > 0
    }

    fn children(self, len: usize) -> Children<'a> {
        Children { probe: self, next: 0, len }
    }

    /// Offers all `len` fields of a tuple or a struct, and refuses a type that reads fewer.
    fn fields<'de, V: Visitor<'de>>(self, len: usize, visitor: V) -> Probed<V::Value> {
        let mut fields = self.children(len);
        let value = visitor.visit_seq(&mut fields)?;
        if fields.next < len {
            let why = "Deserialize names more fields than it reads, as with `alias`; use `rename`";
            return Err(fields.probe.search.refuse(fields.probe.id, CodecError::mismatch(why)));
        }
        Ok(value)
    }
}

fn plain(kind: NodeKind) -> Node {
    Node { kind, ..Node::default() }
}

fn named(kind: NodeKind, label: &'static str, names: NameList) -> Node {
    let names = names.iter().copied().map(Name::Borrowed).collect();
    Node { kind, label: label.into(), names, ..Node::default() }
}

macro_rules! scalars {
    ($($method:ident $kind:ident $visit:ident |$probe:ident| $sample:expr;)*) => {$(
        fn $method<V: Visitor<'de>>(mut self, visitor: V) -> Probed<V::Value> {
            self.record::<V>(plain(NodeKind::$kind), 0)?;
            let $probe = &self;
            visitor.$visit($sample)
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Stop;

    scalars! {
        deserialize_bool Bool visit_bool |p| p.pick(&[false, true]);
        deserialize_i8 I8 visit_i8 |p| p.pick(NUMBERS) as i8;
        deserialize_i16 I16 visit_i16 |p| p.pick(NUMBERS) as i16;
        deserialize_i32 I32 visit_i32 |p| p.pick(NUMBERS).into();
        deserialize_i64 I64 visit_i64 |p| p.pick(NUMBERS).into();
        deserialize_i128 I128 visit_i128 |p| p.pick(NUMBERS).into();
        deserialize_u8 U8 visit_u8 |p| p.pick(NUMBERS) as u8;
        deserialize_u16 U16 visit_u16 |p| p.pick(NUMBERS);
        deserialize_u32 U32 visit_u32 |p| p.pick(NUMBERS).into();
        deserialize_u64 U64 visit_u64 |p| p.pick(NUMBERS).into();
        deserialize_u128 U128 visit_u128 |p| p.pick(NUMBERS).into();
        deserialize_f32 F32 visit_f32 |p| p.pick(NUMBERS).into();
        deserialize_f64 F64 visit_f64 |p| p.pick(NUMBERS).into();
        deserialize_char Char visit_char |p| p.pick(&['\0', 'a', 'A', '1']);
        deserialize_str String visit_borrowed_str |p| p.pick(STRINGS);
        deserialize_string String visit_borrowed_str |p| p.pick(STRINGS);
        deserialize_bytes Bytes visit_borrowed_bytes |p| &[1; 64][..p.pick(BYTE_LENGTHS)];
        deserialize_byte_buf Bytes visit_borrowed_bytes |p| &[1; 64][..p.pick(BYTE_LENGTHS)];
    }

    fn deserialize_unit<V: Visitor<'de>>(mut self, visitor: V) -> Probed<V::Value> {
        self.record::<V>(plain(NodeKind::Unit), 0)?;
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Probed<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Probed<V::Value> {
        if self.newtypes > MAX_TYPE_DEPTH {
            return Err(self.search.too_large(self.id));
        }
        visitor.visit_newtype_struct(Self { newtypes: self.newtypes + 1, ..self })
    }

    fn deserialize_option<V: Visitor<'de>>(mut self, visitor: V) -> Probed<V::Value> {
        self.record::<V>(plain(NodeKind::Option), 1)?;
        if self.is_filled() {
            self.child(0, |probe| visitor.visit_some(probe))
        } else {
            visitor.visit_none()
        }
    }

    fn deserialize_seq<V: Visitor<'de>>(mut self, visitor: V) -> Probed<V::Value> {
        self.record::<V>(plain(NodeKind::of_sequence::<V::Value>()), 1)?;
        let len = usize::from(self.is_filled());
        visitor.visit_seq(self.children(len))
    }

    fn deserialize_map<V: Visitor<'de>>(mut self, visitor: V) -> Probed<V::Value> {
        self.record::<V>(plain(NodeKind::Map), 2)?;
        let len = 2 * usize::from(self.is_filled());
        visitor.visit_map(self.children(len))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Probed<V::Value> {
        self.deserialize_tuple_struct("", len, visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        mut self,
        label: &'static str,
        len: usize,
        visitor: V,
    ) -> Probed<V::Value> {
        self.record::<V>(named(NodeKind::Tuple, label, &[]), len)?;
        self.fields(len, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        label: &'static str,
        names: NameList,
        visitor: V,
    ) -> Probed<V::Value> {
        self.record::<V>(named(NodeKind::Struct, label, names), names.len())?;
        if let Some((_, omitted)) = self.search.omitted.filter(|field| field.0 == self.id) {
            return visitor.visit_map(AllBut { probe: self, names, omitted, next: 0 });
        }
        match self.toward.filter(|_| self.search.by_name) {
            Some(index) => visitor.visit_map(Chosen { probe: self, index, name: names.get(index) }),
            None => self.fields(names.len(), visitor),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        mut self,
        label: &'static str,
        names: NameList,
        visitor: V,
    ) -> Probed<V::Value> {
        self.record::<V>(named(NodeKind::Enum, label, names), names.len())?;
        let index = self.toward.or(self.choice.checked_rem(names.len())).ok_or(Stop)?;
        visitor.visit_enum(Chosen { probe: self, index, name: names.get(index) })
    }

    fn deserialize_any<V: Visitor<'de>>(mut self, visitor: V) -> Probed<V::Value> {
        if Meaning::of::<V::Value>() != Meaning::Decimal {
            return Err(self.search.refuse(self.id, CodecError::untyped()));
        }
        self.record::<V>(named(NodeKind::String, DECIMAL, &[]), 0)?;
        visitor.visit_borrowed_str(self.pick(STRINGS))
    }

    serde::forward_to_deserialize_any!(identifier ignored_any);

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// The first `len` children of a slot, in order.
struct Children<'a> {
    probe: Probe<'a>,
    next: usize,
    len: usize,
}

impl<'de> SeqAccess<'de> for Children<'_> {
    type Error = Stop;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<Option<S::Value>> {
        if self.next == self.len {
            return Ok(None);
        }
        self.next += 1;
        self.probe.child(self.next - 1, |probe| seed.deserialize(probe)).map(Some)
    }
}

impl<'de> MapAccess<'de> for Children<'_> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<Option<S::Value>> {
        self.next_element_seed(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<S::Value> {
        self.next_element_seed(seed)?.ok_or(Stop)
    }
}

/// The fields of a struct by name, without one of them.
struct AllBut<'a> {
    probe: Probe<'a>,
    names: NameList,
    omitted: usize,
    next: usize,
}

impl<'de> MapAccess<'de> for AllBut<'_> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<Option<S::Value>> {
        self.next += usize::from(self.next == self.omitted);
        let name = self.names.get(self.next);
        name.map(|name| seed.deserialize(StrDeserializer::new(name))).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<S::Value> {
        self.next += 1;
        self.probe.child(self.next - 1, |probe| seed.deserialize(probe))
    }
}

/// One variant of an enum, or one field of a struct without those before it.
struct Chosen<'a> {
    probe: Probe<'a>,
    index: usize,
    name: Option<&'static &'static str>,
}

impl<'de> MapAccess<'de> for Chosen<'_> {
    type Error = Stop;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<Option<S::Value>> {
        let name = self.name.take();
        name.map(|name| seed.deserialize(StrDeserializer::new(name))).transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Probed<S::Value> {
        self.probe.child(self.index, |probe| seed.deserialize(probe))
    }
}

impl<'de> EnumAccess<'de> for Chosen<'_> {
    type Error = Stop;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Probed<(S::Value, Self)> {
        Ok((self.next_key_seed(seed)?.ok_or(Stop)?, self))
    }
}

impl<'de> VariantAccess<'de> for Chosen<'_> {
    type Error = Stop;

    fn unit_variant(mut self) -> Probed<()> {
        self.next_value()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Probed<S::Value> {
        self.next_value_seed(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(mut self, len: usize, visitor: V) -> Probed<V::Value> {
        self.probe.child(self.index, |probe| probe.deserialize_tuple(len, visitor))
    }

    fn struct_variant<V: Visitor<'de>>(mut self, names: NameList, visitor: V) -> Probed<V::Value> {
        self.probe.child(self.index, |probe| probe.deserialize_struct("", names, visitor))
    }
}
