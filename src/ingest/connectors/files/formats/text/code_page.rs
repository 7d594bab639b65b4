//! Guesses the encoding of text that is not UTF-8, such as what Excel saves on Windows.
//!
//! Such encodings agree with ASCII, which is all that cutting a file into records looks at. So the file
//! is cut as it is, and each chunk is decoded where it is parsed. That lets the guess wait for the first
//! byte beyond ASCII, however late it comes.

use std::borrow::Cow;
use std::collections::BTreeSet;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

/// How much text a guess looks at, from its first byte beyond ASCII on.
const SAMPLE_BYTES: usize = 256 << 10;
/// So many different characters beyond ASCII are too few to tell one Latin code page from another.
const FEW_CHARACTERS: usize = 3;

/// The encoding of whole lines, unless they are all ASCII. It is UTF-8 also for damaged UTF-8 and for what
/// is no text at all, so that those are reported and not misread.
pub(super) fn guess(lines: &[u8]) -> Option<&'static Encoding> {
    let first = Encoding::ascii_valid_up_to(lines);
    if first == lines.len() {
        return None;
    }
    let (mut sound, mut unsound) = (0, 0);
    for piece in lines[first..].utf8_chunks() {
        sound += piece.valid().bytes().filter(|byte| *byte >= 0xc0).count();
        unsound += usize::from(!piece.invalid().is_empty());
    }
    let sample = &lines[first.saturating_sub(16)..lines.len().min(first + SAMPLE_BYTES)];
    if sound >= unsound || sample.iter().any(|byte| matches!(byte, 0 | 2..=8 | 0x0e..=0x19)) {
        return Some(UTF_8);
    }
    let guessed = likeliest(sample);
    let is_utf8 = |line: &[u8]| !line.is_ascii() && str::from_utf8(line).is_ok();
    let is_mixed = guessed.is_single_byte() && sample.split(|byte| *byte == b'\n').any(is_utf8);
    // A byte that the code page leaves unused becomes a control character.
    let has_unused =
        lossy(sample, Some(guessed)).contains(|own| ('\u{80}'..'\u{a0}').contains(&own));
    Some(if is_mixed || has_unused { UTF_8 } else { guessed })
}

/// The detector is made for prose, and takes a lone `£` for a Polish `Ł`. So the most common code page,
/// that of Western Europe and the Americas, stands unless there is evidence for another.
fn likeliest(sample: &[u8]) -> &'static Encoding {
    let different: BTreeSet<_> = sample.iter().filter(|byte| !byte.is_ascii()).collect();
    let has_run = sample.windows(2).any(|two| !two[0].is_ascii() && !two[1].is_ascii());
    if different.len() <= FEW_CHARACTERS && !has_run {
        return WINDOWS_1252;
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(sample, false);
    detector.guess(None, Utf8Detection::Deny)
}

/// The first word beyond ASCII, by which a user can tell whether `code_page` is the right one.
pub(super) fn first_word(bytes: &[u8], code_page: &'static Encoding) -> String {
    let first = Encoding::ascii_valid_up_to(bytes);
    let text =
        lossy(&bytes[first.saturating_sub(20)..bytes.len().min(first + 40)], Some(code_page));
    let mut words = text.split(|own: char| own.is_ascii() && !own.is_alphanumeric());
    words.find(|word| !word.is_ascii()).unwrap_or_default().to_owned()
}

/// `bytes` as text, to look at and not to store. A byte that is not in the encoding becomes another
/// character. Without a `code_page` that is `?`, so that offsets stay the same.
pub(super) fn lossy<'a>(bytes: &'a [u8], code_page: Option<&'static Encoding>) -> Cow<'a, str> {
    if let Some(code_page) = code_page {
        return code_page.decode_without_bom_handling(bytes).0;
    }
    if let Ok(text) = simdutf8::basic::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for piece in bytes.utf8_chunks() {
        text.push_str(piece.valid());
        text.extend(piece.invalid().iter().map(|_| '?'));
    }
    text.into()
}
