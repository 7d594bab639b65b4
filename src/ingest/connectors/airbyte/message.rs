//! What one line of a connector's output is.
//!
//! Lines that are not protocol are logs. But a line that looks as if it was meant as a record or a state
//! is never taken for one, since that would lose data in silence.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::ingest::values::json::{Json, Scanner};

/// What tells a stream from all others of its connector.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Descriptor {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace: Option<String>,
}

impl Descriptor {
    pub fn new(name: &str, namespace: Option<&str>) -> Self {
        let namespace = namespace.filter(|namespace| !namespace.is_empty());
        Self { name: name.to_owned(), namespace: namespace.map(String::from) }
    }

    /// The `stream_descriptor` of an object.
    pub fn within(object: Json<'_>) -> Option<Self> {
        let own = object.get("stream_descriptor")?;
        Some(Self::new(&own.get_string("name")?, own.get_string("namespace").as_deref()))
    }
}

impl std::fmt::Display for Descriptor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.namespace.iter().try_for_each(|namespace| write!(f, "{namespace}."))?;
        f.write_str(&self.name)
    }
}

pub type RecordFields<'a> = Vec<(Cow<'a, str>, Json<'a>)>;

/// A record, without its fields.
#[derive(Default)]
pub struct RecordMessage<'a> {
    pub stream: Cow<'a, str>,
    pub namespace: Option<Cow<'a, str>>,
    pub emitted_at: u64,
    /// What the connector says that it did to the fields.
    pub meta: Option<Json<'a>>,
}

pub struct StateMessage {
    /// `None` for the kinds that cover all streams.
    pub stream: Option<Descriptor>,
    /// The `state` object as it was written, or `None` for a reset.
    pub text: Option<String>,
    /// How many records the connector says it has sent since the last.
    pub records: Option<f64>,
}

pub enum Line<'a> {
    Record(RecordMessage<'a>),
    State(StateMessage),
    /// A message of another type, or a log.
    Other,
    /// It was meant as a record or a state, and this is what is wrong with it.
    Garbled(&'static str),
}

/// Reads a line. The fields of a record replace the contents of `fields`.
pub fn read<'a>(line: &'a [u8], fields: &mut RecordFields<'a>) -> Line<'a> {
    fields.clear();
    let text = simdutf8::basic::from_utf8(line).ok();
    match text.and_then(|text| message(text.trim_start_matches('\u{feff}'), fields)) {
        Some(message) => message,
        None if !resembles_data(line.trim_ascii()) => Line::Other,
        None if text.is_none() => Line::Garbled("is not UTF-8"),
        None => Line::Garbled("is cut short or is not JSON"),
    }
}

/// Whether taking a line for a log could lose a record: a connector's threads can write into each
/// other's lines.
fn resembles_data(line: &[u8]) -> bool {
    let has = |word: &str| memchr::memmem::find(line, word.as_bytes()).is_some();
    let start = br#"{"type""#;
    let torn = line.starts_with(start) || (line.len() > 1 && start.starts_with(line));
    let marks = [r#""RECORD""#, r#""STATE""#, r#""record""#, r#""emitted_at""#];
    torn || (line.starts_with(b"{") && marks.into_iter().any(has))
        || (has(r#""type""#) && marks[..2].iter().copied().any(has))
}

fn message<'a>(text: &'a str, fields: &mut RecordFields<'a>) -> Option<Line<'a>> {
    let (mut scanner, mut kind, mut state) = (Scanner::new(text), None, None);
    let mut body = None;
    scanner.object(|scanner, name| {
        match &*name {
            "type" => kind = scanner.value()?.string(),
            "record" if scanner.peek() == Some(b'{') => body = Some(record(scanner, fields)?),
            "state" => state = Some(scanner.value()?),
            _ => drop(scanner.value()?),
        }
        Some(())
    })?;
    scanner.at_end().then(|| match (kind.as_deref(), body) {
        (Some("RECORD"), Some(Some(record))) => Line::Record(record),
        (Some("RECORD"), _) => Line::Garbled("is a record without a stream or an object as data"),
        (None, Some(Some(_))) => Line::Garbled("is a record without a type"),
        (Some("STATE"), _) => state
            .and_then(read_state)
            .map_or(Line::Garbled("is a state of no known kind or stream"), Line::State),
        _ => Line::Other,
    })
}

/// The inner `None` is for well-formed JSON that is not a record.
fn record<'a>(
    scanner: &mut Scanner<'a>,
    fields: &mut RecordFields<'a>,
) -> Option<Option<RecordMessage<'a>>> {
    let (mut record, mut stream, mut has_data) = (RecordMessage::default(), None, false);
    scanner.object(|scanner, name| {
        if name == "data" && scanner.peek() == Some(b'{') {
            has_data = true;
            return scanner.object(|scanner, name| {
                fields.push((name, scanner.value()?));
                Some(())
            });
        }
        let value = scanner.value()?;
        match &*name {
            "stream" => stream = value.string(),
            "namespace" => record.namespace = value.string(),
            "emitted_at" => {
                let rounded = |_| value.text.parse().map_or(0, |millis: f64| millis as u64);
                record.emitted_at = value.text.parse().unwrap_or_else(rounded);
            }
            "meta" => record.meta = Some(value),
            _ => {}
        }
        Some(())
    })?;
    Some(stream.filter(|_| has_data).map(|stream| RecordMessage { stream, ..record }))
}

fn read_state(state: Json<'_>) -> Option<StateMessage> {
    (state.is_null() || state.text.starts_with('{')).then_some(())?;
    let (stream, contents) = match state.get_string("type").as_deref() {
        Some("STREAM") => {
            let own = state.get("stream")?;
            (Some(Descriptor::within(own)?), own.get("stream_state"))
        }
        Some("GLOBAL") => (None, state.get("global")),
        Some("LEGACY") | None => (None, state.get("data")),
        Some(_) => return None,
    };
    let records = state.get("sourceStats").and_then(|stats| stats.get("recordCount"));
    let records = records.and_then(|count| count.text.parse().ok());
    Some(StateMessage { stream, text: contents.map(|_| state.text.to_owned()), records })
}
