//! The crate's one error type.
//!
//! An [`Error`] has a message for people, and typed facts for programs: its [`ErrorKind`], the
//! failure that caused it, and the settings that it suggests. Nothing is decided by a message's text.
//! An error is made where the failure is met, and each layer that it passes puts its own place in
//! front with [`Error::context`], which keeps the facts.

mod hint;
mod kind;

use std::fmt::{self, Display};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use self::hint::Hint;
pub use self::kind::ErrorKind;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error, as the cause of one of ours.
pub(crate) type Cause = Box<dyn std::error::Error + Send + Sync>;

/// A failure: its [`ErrorKind`], and a message that says what failed, where, and what to do.
///
/// The message is complete by itself. If another library's or the system's error caused it, that is
/// its [`source`](std::error::Error::source) too.
///
/// It can be cloned and sent between workers, because all workers of a dataflow report one cause.
/// The source stays behind when it goes to another process.
///
/// ```
/// use std::error::Error as _;
/// use timely_persist::{Error, ErrorKind};
///
/// let cause = std::io::Error::from(std::io::ErrorKind::TimedOut);
/// let error = Error::transient(&cause).with_source(cause).context("page 7");
/// assert_eq!((error.kind(), &*error.to_string()), (ErrorKind::Transient, "page 7: timed out"));
/// assert!(error.source().is_some_and(|source| source.is::<std::io::Error>()));
/// ```
#[derive(Clone, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: Arc<str>,
    #[serde(default)]
    details: Arc<Details>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Details {
    hints: Vec<Hint>,
    is_usage: bool,
    /// The key of the part that was not found, if that is the failure.
    missing_part: Option<String>,
    /// The shards that the message names, so that no layer puts one of them in front again.
    #[serde(default)]
    shards: Vec<String>,
    #[serde(skip)]
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

// The source is only ever read, so a panic cannot leave it half changed.
impl UnwindSafe for Details {}
impl RefUnwindSafe for Details {}

impl Error {
    /// An error of the given kind, for those who implement this crate's traits.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string().into(), details: Arc::default() }
    }

    /// A failure of a stream or loader that is worth another try after a pause, such as a time-out.
    pub fn transient(cause: impl Display) -> Self {
        Self::new(ErrorKind::Transient, cause)
    }

    /// A failure of a stream or loader that trying again will not cure.
    pub fn external(cause: impl Display) -> Self {
        Self::new(ErrorKind::External, cause)
    }

    /// An [`InvalidInput`](ErrorKind::InvalidInput) error that [`is_usage`](Self::is_usage).
    pub fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message).with_details(|details| details.is_usage = true)
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the arguments are wrong by themselves, whatever the store and the data hold: a
    /// malformed URL, an unknown encoding, two options that exclude each other.
    pub fn is_usage(&self) -> bool {
        self.details.is_usage
    }

    /// The settings that the message suggests.
    pub fn hints(&self) -> &[Hint] {
        &self.details.hints
    }

    /// The message, with each [`Hint`] in it called what `name` says. With `None` it stays as it is.
    pub fn message_with(&self, name: impl Fn(&Hint) -> Option<String>) -> String {
        self.hints().iter().fold(self.message.to_string(), |message, hint| match name(hint) {
            Some(name) => message.replace(&hint.to_string(), &name),
            None => message,
        })
    }

    /// The same error, with where it happened in front of its message.
    #[must_use]
    pub fn context(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message).into(), ..self }
    }

    /// The same error, with the failure that caused it. The message does not change.
    #[must_use]
    pub fn with_source(self, source: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        self.with_details(|details| details.source = Some(source.into().into()))
    }

    /// The same error, with settings that its message names as they display.
    #[must_use]
    pub(crate) fn with_hints(self, hints: impl IntoIterator<Item = Hint>) -> Self {
        self.with_details(|details| details.hints.extend(hints))
    }

    fn with_details(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.details));
        self
    }

    /// The same error, for a caller to whom it means something else.
    pub(crate) fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// `Io` in place of `Indeterminate`, for a step of which nobody needs to know whether it took effect.
    pub(crate) fn without_doubt(self) -> Self {
        match self.kind() {
            ErrorKind::Indeterminate => self.with_kind(ErrorKind::Io),
            _ => self,
        }
    }

    /// The same error, with a shard's name in front, unless it [names](Self::naming_shard) that shard.
    pub(crate) fn in_shard(self, name: &str) -> Self {
        self.in_named("shard", name)
    }

    /// [`in_shard`](Self::in_shard) for any `kind` of thing with a log: a shard, a group or a job.
    pub(crate) fn in_named(self, kind: impl Display, name: &str) -> Self {
        match self.details.shards.iter().any(|named| named == name) {
            true => self,
            false => self.context(format_args!("{kind} `{name}`")).naming_shard(name),
        }
    }

    /// The same error, whose message has the name of this shard already.
    pub(crate) fn naming_shard(self, name: &str) -> Self {
        self.with_details(|details| details.shards.push(name.to_owned()))
    }

    /// The same error, as the report that the part with this key is not there.
    pub(crate) fn of_missing_part(self, key: &str) -> Self {
        self.with_details(|details| details.missing_part = Some(key.to_owned()))
    }

    /// The key of the part that was not found, if that is the failure.
    pub(crate) fn missing_part(&self) -> Option<&str> {
        self.details.missing_part.as_deref()
    }

    /// Whether the two are one failure, reported twice.
    #[cfg(feature = "airbyte")]
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.message, &other.message)
    }

    /// Logs the error as a warning. A subscriber gets the error itself, and so its hints.
    pub(crate) fn warn(&self) {
        tracing::warn!(message = self as &dyn std::error::Error);
    }

    /// An error whose message is that of its cause.
    pub(crate) fn caused_by(kind: ErrorKind, cause: impl Into<Cause>) -> Self {
        let cause = cause.into();
        Self::new(kind, &cause).with_source(cause)
    }

    /// An I/O failure, with what was being done in front of its cause.
    pub(crate) fn io(doing: impl Display, cause: impl Into<Cause>) -> Self {
        Self::caused_by(ErrorKind::Io, cause).context(doing)
    }

    /// A failure of a user's SQLite database, as a source or a destination.
    pub(crate) fn sqlite(cause: rusqlite::Error) -> Self {
        use rusqlite::ErrorCode::{DatabaseBusy, DatabaseCorrupt, DatabaseLocked};
        match cause.sqlite_error_code() {
            Some(DatabaseBusy | DatabaseLocked) => Self::transient(&cause),
            // SQLite has this one code for a damaged file and for a read that the disk failed.
            Some(DatabaseCorrupt) => Self::external(format_args!(
                "{cause}, or the disk failed a read: try again, and if this stays, run PRAGMA integrity_check on it"
            )),
            _ => Self::external(&cause),
        }
        .with_source(cause)
    }

    /// A failure that no input should be able to cause.
    pub(crate) fn internal(cause: impl Display) -> Self {
        Self::new(ErrorKind::Internal, cause)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// Shows the message, since `main` prints a returned error through `Debug`.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.details.source.as_deref().map(|source| source as _)
    }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(cause: arrow_schema::ArrowError) -> Self {
        Self::caused_by(ErrorKind::BadData, cause)
    }
}

/// Builds an [`Error`] from a kind and a format string. In place of a kind, `Usage` makes an
/// [`Error::usage`].
///
/// ```text
/// err!(BadData, "line {line} is cut short")
/// err!(Io, from cause, "cannot spill: {cause}")                     `cause` becomes its source
/// err!(Sealed, naming name, "shard `{name}` is sealed")             no layer repeats the shard's name
/// err!(Conflict, [replace = Hint::Replace], "… pass {replace}")     with hints, named for the message
/// ```
macro_rules! err {
    ($kind:ident, from $cause:ident, $($rest:tt)*) => {{
        let error = $crate::error::err!($kind, $($rest)*);
        error.with_source($cause)
    }};
    ($kind:ident, naming $shard:expr, $($rest:tt)*) => {
        $crate::error::err!($kind, $($rest)*).naming_shard($shard)
    };
    ($kind:ident, [$($name:ident = $hint:expr),+ $(,)?], $($rest:tt)*) => {{
        $(let $name: $crate::Hint = $hint;)+
        let error = $crate::error::err!($kind, $($rest)*);
        error.with_hints([$($name),+])
    }};
    (Usage, $($format:tt)*) => {
        $crate::error::Error::usage(format_args!($($format)*))
    };
    ($kind:ident, $($format:tt)*) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format_args!($($format)*))
    };
}
pub(crate) use err;

/// Runs `work`, and turns a panic in it into an error that names `what`.
pub(crate) fn catch_panic<R>(what: &str, work: impl FnOnce() -> Result<R>) -> Result<R> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str);
        let cause = cause.or_else(|| panic.downcast_ref::<&str>().copied());
        Err(err!(Internal, "{what} panicked: {}", cause.unwrap_or("no message")))
    })
}
