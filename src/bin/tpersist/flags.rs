//! Puts this command's flags in the place of the library's settings, in errors and in warnings.

use std::fmt;

use timely_persist::{Error, Hint};
use tracing::field::{Field, Visit};
use tracing_subscriber::field::{RecordFields, VisitOutput};
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::{DefaultVisitor, Writer};

/// The message of `error`, with flags for the settings that it suggests.
pub fn message(error: &Error) -> String {
    error.message_with(flag)
}

fn flag(hint: &Hint) -> Option<String> {
    let flag = match hint {
        Hint::Consensus => "--consensus postgres://…",
        Hint::Append => "--mode append",
        Hint::Upsert => "--mode upsert",
        Hint::Overwrite => "--mode overwrite",
        Hint::Encoding(label) => &format!("--encoding {label}"),
        Hint::Delimiter => "--delimiter",
        Hint::NoQuotes => "--no-quotes",
        Hint::Escapes => "--escapes",
        Hint::FileFormat => "--format jsonl",
        Hint::HeaderLine(None) => "--header-line",
        Hint::HeaderLine(Some(line)) => &format!("--header-line {line}"),
        Hint::DecimalPoint => "--decimal point",
        Hint::DecimalComma => "--decimal comma",
        Hint::DayFirst => "--date-order dmy",
        Hint::MonthFirst => "--date-order mdy",
        Hint::ColumnType(None) => "--type",
        Hint::ColumnType(Some(column)) => &format!("--type {column}=TYPE"),
        Hint::TextColumn(column) => &format!("--type {column}=text"),
        Hint::Prefix => "--prefix",
        Hint::Timeout => "--timeout",
        Hint::Discover => "--discover",
        Hint::Replace => "--replace",
        Hint::LoadFormat => "--format",
        Hint::Loader => "--loader",
        Hint::NullBadValues => "--bad-values null",
        Hint::Afresh => "--afresh",
        Hint::Slot => "--slot",
        Hint::Publication => "--publication",
        Hint::DropSlot => "--drop",
        _ => return None,
    };
    Some(flag.to_owned())
}

/// Formats the fields of a log line as usual, but an error of the library by [`message`].
pub struct FieldsWithFlags;

impl<'writer> FormatFields<'writer> for FieldsWithFlags {
    fn format_fields<R: RecordFields>(&self, writer: Writer<'writer>, fields: R) -> fmt::Result {
        let mut visitor = VisitorWithFlags(DefaultVisitor::new(writer, true));
        fields.record(&mut visitor);
        visitor.0.finish()
    }
}

struct VisitorWithFlags<'writer>(DefaultVisitor<'writer>);

impl Visit for VisitorWithFlags<'_> {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.0.record_debug(field, value);
    }

    fn record_error(&mut self, field: &Field, value: &(dyn std::error::Error + 'static)) {
        match value.downcast_ref() {
            Some(error) => self.0.record_str(field, &message(error)),
            None => self.0.record_error(field, value),
        }
    }
}
