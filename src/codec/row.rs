//! The public face of the codec: which Rust types a shard can hold, and as what columns.
//!
//! [`Row`] has no methods, and every type with serde's traits has it. The compiler cannot see
//! whether those two traits agree, so that is checked when a shard is opened, and again for each
//! value.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// A type that a shard can hold: any owned type with serde's two traits.
///
/// A row comes back as it was written, or its type is refused when the shard is opened.
///
/// ```
/// use serde::{Deserialize, Serialize};
/// use timely_persist::{ErrorKind, Store};
///
/// #[derive(Serialize, Deserialize)]
/// struct Visit {
///     page: String,
///     seconds: Option<u32>,
/// }
///
/// let store = Store::in_memory()?;
/// let visits = store.shard::<Visit, u64>("visits")?;
/// assert_eq!(visits.schema()?.to_string(), "(page Utf8 not null, seconds UInt32)");
///
/// // This type has no fixed shape.
/// let refused = store.shard::<serde_json::Value, u64>("anything").unwrap_err();
/// assert_eq!(refused.kind(), ErrorKind::TypeMismatch);
/// # Ok::<(), timely_persist::Error>(())
/// ```
///
/// # Errors
///
/// Opening a shard fails with [`TypeMismatch`](crate::ErrorKind::TypeMismatch) for a type that is
/// [refused](#what-is-refused), or that cannot hold the shard's rows. A fault of the type that
/// shows only in some values fails the write of such a value in the same way. A value that is too
/// large or too deep fails its write with [`BadData`](crate::ErrorKind::BadData).
///
/// # Columns
///
/// A struct has a column for each field, and a tuple has `_0`, `_1` and so on. Structs and tuples
/// directly inside those are flattened, to names such as `from.city` and `_0_1`. Any other row is
/// the one column `value`.
///
/// | Rust | Arrow |
/// |---|---|
/// | `bool`, floats, integers of up to 64 bits | The same type; `usize` and `isize` have 64 bits |
/// | `String`, `char`, an enum without data, `chrono`'s dates and times, `rust_decimal::Decimal` | `Utf8` |
/// | `Vec<u8>`, byte strings, `[u8; N]` from 16 bytes up | `Binary`, holding those bytes |
/// | `Option<T>` | The column of `T`, nullable |
/// | `Vec<T>` and other sequences | `List` |
/// | A struct or tuple inside an `Option` or a sequence | `Struct` |
/// | A newtype, `Box<T>`, `Arc<T>` | The column of `T` |
/// | A field of type `()` | None |
/// | An enum with data, a map, a `HashSet`, 128-bit integers, an `Option` inside an `Option`, a recursive type | `Binary`, in a stable encoding |
///
/// A type with a compact and a readable form is stored in the compact one, as when timely
/// exchanges it. One value may take up to 1 GiB, and nest up to 256 levels deep.
///
/// # Equal rows
///
/// Updates consolidate when their columns are equal. Maps, `HashSet`s and `BinaryHeap`s are
/// therefore stored sorted, and a map that remembers its order of insertion does not keep it.
/// Other sequences are stored in the order that they serialize in: an unordered collection of your
/// own must sort itself, or a retraction may not cancel its row. Floats are compared by their
/// bits, so `0.0` and `-0.0` are two rows. A `rust_decimal::Decimal` is stored without zeros at the end
/// of its fraction, so `1.50` cancels `1.5`. With that crate's `serde-str` feature it is a plain
/// string, and they are two rows.
///
/// # Changing a type
///
/// Opening a shard with [`Store::shard`](crate::Store::shard) changes it to a type that extends its
/// own. No part is rewritten, and a row that was read as the new type can be retracted.
///
/// | Change | Old rows |
/// |---|---|
/// | A wider number, or a field that becomes an `Option` | Keep their values |
/// | A new `Option` field, also in a struct within a struct, an `Option` or a `Vec` | Have `None` |
/// | A new field with `#[serde(default)]`, in the same places | Have the default as it was at the change, also when read as Arrow |
/// | A new variant without data, anywhere in an enum without data | Keep their values |
/// | A new variant at the end of an enum with data | Keep their values |
///
/// Inside a value that is stored as `Binary`, such as a map or a variant's data, the only possible
/// change is a variant at the end of an enum. An enum without data cannot gain a variant with data,
/// unless it is inside such a value.
///
/// # What is refused
///
/// - Types that look at the data to learn what it is: `#[serde(flatten)]`, enums with `untagged` or
///   `tag`, `serde_json::Value`, and all else that calls `deserialize_any`, but for `Decimal`.
/// - Fields with `skip_serializing_if`, `skip_serializing`, `skip_deserializing` or `alias`.
/// - Any other disagreement between `Serialize` and `Deserialize` about names or types.
///
/// What serde never shows cannot be stored or noticed: a `#[serde(skip)]` field comes back as its
/// default, and serde's compact form of a `SocketAddrV6` has no scope or flow.
///
/// # Types that validate
///
/// The shape of a type is learnt by deserializing made-up values. If a type rejects them all, the
/// tuple elements after it cannot be seen. Those are stored as `Binary` with their own
/// description, so a change to their types is found on reading, not on opening. Each row of such a
/// type is also read back before it is accepted, which is slower. Any other `Deserialize` is
/// trusted to accept the values that its `Serialize` writes.
#[diagnostic::on_unimplemented(
    message = "a shard cannot store rows of type `{Self}`",
    note = "derive serde's `Serialize` and `Deserialize`, for a type that borrows nothing"
)]
pub trait Row: Serialize + DeserializeOwned + 'static {}

impl<D: Serialize + DeserializeOwned + 'static> Row for D {}
