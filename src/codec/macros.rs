//! Boilerplate that the two serializers, `encode` and `pack`, share.
//!
//! Serde has five traits for writing the fields of tuples, structs and variants. A record is
//! written the same way under all of them, so each serializer has one type for it, and this macro
//! forwards to that.

/// Implements serde's traits for tuples and structs by `put`, `put_named` and `finish`.
macro_rules! serialize_record {
    ($record:ident: $($tuple:ident $method:ident),*; $($named:ident),*) => {
        $(impl serde::ser::$tuple for $record<'_> {
            type Ok = ();
            type Error = CodecError;

            #[inline]
            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Outcome {
                self.put(value)
            }

            #[inline]
            fn end(self) -> Outcome {
                self.finish()
            }
        })*
        $(impl serde::ser::$named for $record<'_> {
            type Ok = ();
            type Error = CodecError;

            #[inline]
            fn serialize_field<T: Serialize + ?Sized>(&mut self, name: &str, value: &T) -> Outcome {
                self.put_named(name, value)
            }

            fn skip_field(&mut self, name: &str) -> Outcome {
                Err(CodecError::skipped(name))
            }

            #[inline]
            fn end(self) -> Outcome {
                self.finish()
            }
        })*
    };
}
pub(super) use serialize_record;
