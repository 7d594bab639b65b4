//! Writes rows into columns, checking each value against the traced shape on the way.
//!
//! A [`Builder`] is the serializer here, and each one accepts only the kind of value that
//! `Deserialize` asked for in its place. So a `Serialize` that writes another type, skips a field
//! or renames one fails with `TypeMismatch` when the row is written, and not when someone tries to
//! read it.

use std::fmt::Display;
use std::io::Write;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow_array::ArrayRef;
use serde::ser::{Impossible, Serialize, SerializeSeq, Serializer};

use super::Row;
use super::builder::{Builder, Offsets, RecordBuilder};
use super::error::{CodecError, Outcome, check_field, check_size};
use super::known::trim_decimal;
use super::layout::RowLayout;
use super::macros::serialize_record;
use super::pack::pack;
use super::shape::{NodeKind, ROOT, RowType, find_variant};
use super::unpack::unpack;
use crate::error::{Error, Result, err};

/// Gathers rows into columns.
pub(crate) struct ColumnEncoder<D> {
    layout: Arc<RowLayout>,
    /// Whether each row also has to pass [`read_back`].
    read_back: bool,
    builder: Builder,
    /// A failed push leaves part of a row behind, which would pair later values with wrong rows.
    failure: Option<Error>,
    rows: PhantomData<fn(D) -> D>,
}

impl<D: Row> ColumnEncoder<D> {
    pub(super) fn new(layout: &Arc<RowLayout>, read_back: bool) -> Self {
        let builder = Builder::new(layout, &layout.root);
        Self { layout: Arc::clone(layout), read_back, builder, failure: None, rows: PhantomData }
    }

    /// Adds a row. It fails with `TypeMismatch` if the row departs from the shape, and with
    /// `BadData` if it is too large or its `Serialize` fails. After that, [`finish`](Self::finish)
    /// fails too.
    #[inline]
    pub(crate) fn push(&mut self, row: &D) -> Result<()> {
        if let Err(error) = self.builder.put(row) {
            return Err(self.fail(error.into()));
        }
        if self.read_back {
            return read_back(&self.layout.row_type, row).map_err(|error| self.fail(error));
        }
        Ok(())
    }

    #[cold]
    fn fail(&mut self, error: Error) -> Error {
        self.failure.insert(error).clone()
    }

    /// About how many bytes the rows so far take.
    pub(crate) fn bytes(&self) -> usize {
        self.builder.bytes()
    }

    /// Takes the rows so far, as the columns of [`RowCodec::fields`](super::RowCodec::fields).
    pub(crate) fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone());
        }
        let mut columns = Vec::with_capacity(self.layout.fields.len());
        self.builder.finish(&mut columns)?;
        Ok(columns)
    }
}

/// Checks that `row` can be read, and that what is read would be written the same way again.
pub(super) fn read_back<D: Row>(row_type: &RowType, row: &D) -> Result<()> {
    let (mut written, mut rewritten) = (Vec::new(), Vec::new());
    pack(row_type, ROOT, row, &mut written)?;
    let copy = unpack(row_type, ROOT, &written, PhantomData::<D>)
        .map_err(|why| err!(TypeMismatch, "Deserialize rejects what Serialize writes: {why}"))?;
    pack(row_type, ROOT, &copy, &mut rewritten)?;
    if written != rewritten {
        return Err(err!(
            TypeMismatch,
            "Deserialize alters what Serialize writes; make them agree"
        ));
    }
    Ok(())
}

impl Builder {
    #[inline]
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        match self {
            Self::Packed(strings, layout, id) => {
                strings.push_with(|out| pack(&layout.row_type, *id, value, out))
            }
            typed => value.serialize(typed),
        }
    }

    #[cold]
    fn refuse<T>(&self, written: impl Display) -> Outcome<T> {
        Err(CodecError::disagree(written, self.kind()))
    }

    #[cold]
    fn refuse_data<T>(&self, variant: &str) -> Outcome<T> {
        self.refuse(format_args!("variant `{variant}` with data"))
    }

    #[inline]
    fn record(&mut self, kind: NodeKind) -> Outcome<RecordWriter<'_>> {
        match self {
            Self::Record(record) => {
                if record.kind != kind {
                    return Err(CodecError::disagree(kind, record.kind));
                }
                Ok(RecordWriter { record, next: 0 })
            }
            other => other.refuse(kind),
        }
    }
}

macro_rules! scalars {
    ($($method:ident $type:ident $kind:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Outcome {
            let Builder::$kind(values) = self else { return self.refuse(NodeKind::$kind) };
            values.push(value);
            Ok(())
        }
    )*};
}

type Never = Impossible<(), CodecError>;

impl<'a> Serializer for &'a mut Builder {
    type Ok = ();
    type Error = CodecError;
    type SerializeSeq = ListWriter<'a>;
    type SerializeTuple = RecordWriter<'a>;
    type SerializeTupleStruct = RecordWriter<'a>;
    type SerializeStruct = RecordWriter<'a>;
    type SerializeMap = Never;
    type SerializeTupleVariant = Never;
    type SerializeStructVariant = Never;

    scalars! {
        serialize_i8 i8 I8, serialize_i16 i16 I16, serialize_i32 i32 I32, serialize_i64 i64 I64,
        serialize_u8 u8 U8, serialize_u16 u16 U16, serialize_u32 u32 U32, serialize_u64 u64 U64,
        serialize_f32 f32 F32, serialize_f64 f64 F64, serialize_bool bool Bool,
    }

    fn serialize_i128(self, _: i128) -> Outcome {
        self.refuse(NodeKind::I128)
    }

    fn serialize_u128(self, _: u128) -> Outcome {
        self.refuse(NodeKind::U128)
    }

    fn serialize_char(self, value: char) -> Outcome {
        let Builder::Char(strings) = self else { return self.refuse(NodeKind::Char) };
        strings.push(value.encode_utf8(&mut [0; 4]).as_bytes())
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Outcome {
        match self {
            Builder::String(strings) => strings.push(value.as_bytes()),
            Builder::Decimal(strings) => strings.push(trim_decimal(value).as_bytes()),
            other => other.refuse(NodeKind::String),
        }
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Outcome {
        let Builder::String(strings) = self else { return self.serialize_str(&value.to_string()) };
        strings.push_with(|out| write!(out, "{value}").map_err(CodecError::data))
    }

    #[inline]
    fn serialize_bytes(self, value: &[u8]) -> Outcome {
        let Builder::Bytes(strings) = self else { return self.refuse(NodeKind::Bytes) };
        strings.push(value)
    }

    #[inline]
    fn serialize_none(self) -> Outcome {
        let Builder::Optional(..) = self else { return self.refuse(NodeKind::Option) };
        self.push_blank();
        Ok(())
    }

    #[inline]
    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome {
        let Builder::Optional(present, inner) = self else { return self.refuse(NodeKind::Option) };
        present.push(true);
        inner.put(value)
    }

    #[inline]
    fn serialize_unit(self) -> Outcome {
        let Builder::Unit = self else { return self.refuse(NodeKind::Unit) };
        Ok(())
    }

    fn serialize_unit_struct(self, _: &str) -> Outcome {
        self.serialize_unit()
    }

    #[inline]
    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Outcome {
        value.serialize(self)
    }

    #[inline]
    fn serialize_unit_variant(self, _: &str, hint: u32, name: &str) -> Outcome {
        let Builder::Variant(strings, names) = self else { return self.refuse(NodeKind::Enum) };
        find_variant(names, hint, name).ok_or_else(|| CodecError::unknown_variant(name))?;
        strings.push(name.as_bytes())
    }

    /// A variant that holds a `()` counts as one without data.
    fn serialize_newtype_variant<T>(
        self,
        label: &'static str,
        i: u32,
        name: &'static str,
        value: &T,
    ) -> Outcome
    where
        T: Serialize + ?Sized,
    {
        Builder::Unit.put(value).or_else(|_| self.refuse_data(name))?;
        self.serialize_unit_variant(label, i, name)
    }

    #[inline]
    fn serialize_seq(self, _: Option<usize>) -> Outcome<ListWriter<'a>> {
        match self {
            Builder::List(offsets, items, _) => {
                Ok(ListWriter { offsets, bytes_before: items.bytes(), items, count: 0 })
            }
            other => other.refuse(NodeKind::List),
        }
    }

    #[inline]
    fn serialize_tuple(self, _: usize) -> Outcome<RecordWriter<'a>> {
        self.record(NodeKind::Tuple)
    }

    #[inline]
    fn serialize_tuple_struct(self, _: &str, _: usize) -> Outcome<RecordWriter<'a>> {
        self.record(NodeKind::Tuple)
    }

    #[inline]
    fn serialize_struct(self, _: &str, _: usize) -> Outcome<RecordWriter<'a>> {
        self.record(NodeKind::Struct)
    }

    fn serialize_map(self, _: Option<usize>) -> Outcome<Never> {
        self.refuse(NodeKind::Map)
    }

    fn serialize_tuple_variant(self, _: &str, _: u32, name: &str, _: usize) -> Outcome<Never> {
        self.refuse_data(name)
    }

    fn serialize_struct_variant(self, _: &str, _: u32, name: &str, _: usize) -> Outcome<Never> {
        self.refuse_data(name)
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

/// One list, being written.
pub(super) struct ListWriter<'a> {
    offsets: &'a mut Offsets,
    items: &'a mut Builder,
    count: usize,
    bytes_before: usize,
}

impl SerializeSeq for ListWriter<'_> {
    type Ok = ();
    type Error = CodecError;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        self.count += 1;
        self.items.put(value)
    }

    #[inline]
    fn end(self) -> Outcome {
        check_size(self.items.bytes() - self.bytes_before)?;
        self.offsets.push(self.count)
    }
}

/// One tuple or struct, being written.
pub(super) struct RecordWriter<'a> {
    record: &'a mut RecordBuilder,
    next: usize,
}

impl RecordWriter<'_> {
    #[inline]
    fn put<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
        let (index, RecordBuilder { kind, names, children, .. }) = (self.next, &mut *self.record);
        self.next += 1;
        let Some(child) = children.get_mut(index) else {
            return Err(CodecError::wrong_length(*kind, index + 1, index));
        };
        child.put(value).map_err(|error| error.in_field(names, index))
    }

    #[inline]
    fn put_named<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Outcome {
        check_field(name, self.record.names.get(self.next).map(|name| &**name))?;
        self.put(value)
    }

    #[inline]
    fn finish(self) -> Outcome {
        let RecordBuilder { kind, children, .. } = self.record;
        if self.next != children.len() {
            return Err(CodecError::wrong_length(*kind, self.next, children.len()));
        }
        Ok(())
    }
}

serialize_record! {
    RecordWriter: SerializeTuple serialize_element, SerializeTupleStruct serialize_field; SerializeStruct
}
