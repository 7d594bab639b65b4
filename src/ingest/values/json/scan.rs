//! A one-pass JSON scanner that leaves values as the text they were written in.
//!
//! Connectors print what `serde_json` refuses or rounds: a bare `NaN`, half of a surrogate pair,
//! numbers of any length, and nesting of any depth.

use std::borrow::Cow;

/// One well-formed value.
#[derive(Clone, Copy, Debug)]
pub struct Json<'a> {
    pub text: &'a str,
    /// It has escapes, or blanks between its tokens.
    untidy: bool,
    /// It has something that strict parsers refuse.
    pub odd: bool,
}

impl<'a> Json<'a> {
    /// The value that is all of `text`.
    pub fn parse(text: &'a str) -> Option<Self> {
        let mut scanner = Scanner::new(text);
        scanner.value().filter(|_| scanner.at_end())
    }

    pub fn is_null(self) -> bool {
        self.text.starts_with('n')
    }

    /// The contents of a string. Half of a surrogate pair becomes U+FFFD.
    #[inline]
    pub fn string(self) -> Option<Cow<'a, str>> {
        let inner = self.text.strip_prefix('"')?.strip_suffix('"')?;
        Some(if self.untidy { unescape(inner).into() } else { inner.into() })
    }

    /// The members of an object, or none.
    pub fn members(self) -> Vec<(Cow<'a, str>, Self)> {
        let mut members = Vec::new();
        Scanner::new(self.text).object(|scanner, name| {
            members.push((name, scanner.value()?));
            Some(())
        });
        members
    }

    /// The items of an array, or none.
    pub fn items(self) -> Vec<Self> {
        let (mut scanner, mut items) = (Scanner::new(self.text), Vec::new());
        while scanner.eat(if items.is_empty() { b'[' } else { b',' })
            && let Some(item) = scanner.value()
        {
            items.push(item);
        }
        items
    }

    /// A member of an object, unless it is null.
    pub fn get(self, name: &str) -> Option<Self> {
        let member = self.members().into_iter().rfind(|(key, _)| key == name);
        member.map(|(_, value)| value).filter(|value| !value.is_null())
    }

    /// The contents of a member that is a string.
    pub fn get_string(self, name: &str) -> Option<Cow<'a, str>> {
        self.get(name)?.string()
    }

    /// Strict JSON without blanks or needless escapes, so that its writer's habits do not show.
    /// `NaN` and the infinities become strings.
    pub fn tidy(self) -> Cow<'a, str> {
        if !self.untidy && !self.odd {
            return self.text.into();
        }
        let (mut scanner, mut tidy) = (Scanner::new(self.text), String::new());
        while let Some(byte) = scanner.peek() {
            if b"{}[],:".contains(&byte) {
                tidy.push(byte.into());
                scanner.at += 1;
                continue;
            }
            let Some(token) = scanner.value() else { break };
            match token.string() {
                Some(string) if token.untidy => tidy.push_str(&quote(&string)),
                None if token.odd => tidy.push_str(&quote(token.text)),
                _ => tidy.push_str(token.text),
            }
        }
        tidy.into()
    }
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The character of the escape that `text` starts with, if it is one, and the escape's length.
fn escape(text: &[u8]) -> Option<(Option<char>, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |sum, digit| Some(sum * 16 + char::from(*digit).to_digit(16)?))
    };
    let plain = match *text.get(1)? {
        byte @ (b'"' | b'\\' | b'/') => byte,
        b'b' => 8,
        b'f' => 12,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        _ => {
            return Some(match (unit(0)?, unit(6)) {
                (high @ 0xd800..0xdc00, Some(low @ 0xdc00..0xe000)) => {
                    (char::from_u32(0x10000 + ((high - 0xd800) << 10) + (low - 0xdc00)), 12)
                }
                (single, _) => (char::from_u32(single), 6),
            });
        }
    };
    Some((Some(plain.into()), 2))
}

fn unescape(mut rest: &str) -> String {
    let mut text = String::with_capacity(rest.len());
    while let Some(at) = rest.find('\\')
        && let Some((character, length)) = escape(&rest.as_bytes()[at..])
    {
        text.push_str(&rest[..at]);
        text.push(character.unwrap_or(char::REPLACEMENT_CHARACTER));
        rest = &rest[at + length..];
    }
    text + rest
}

/// A place in a text. Its methods give `None` where the text is not JSON.
pub struct Scanner<'a> {
    text: &'a str,
    at: usize,
    untidy: bool,
    odd: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, at: 0, untidy: false, odd: false }
    }

    pub fn at_end(&mut self) -> bool {
        self.peek().is_none()
    }

    /// The next byte that is not blank.
    #[inline(always)]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match *self.text.as_bytes().get(self.at)? {
                b' ' | b'\t' | b'\r' | b'\n' => (self.at, self.untidy) = (self.at + 1, true),
                byte => return Some(byte),
            }
        }
    }

    #[inline(always)]
    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    /// Reads an object. `member` gets each name, and must read its value.
    #[inline]
    pub fn object(
        &mut self,
        mut member: impl FnMut(&mut Self, Cow<'a, str>) -> Option<()>,
    ) -> Option<()> {
        self.eat(b'{').then_some(())?;
        if self.eat(b'}') {
            return Some(());
        }
        loop {
            self.eat(b'"').then_some(())?;
            let start = self.at;
            self.untidy = false;
            self.rest_of_string()?;
            let name = self.text.get(start..self.at - 1)?;
            let name = if self.untidy { unescape(name).into() } else { name.into() };
            self.eat(b':').then_some(())?;
            member(self, name)?;
            if !self.eat(b',') {
                return self.eat(b'}').then_some(());
            }
        }
    }

    #[inline(always)]
    pub fn value(&mut self) -> Option<Json<'a>> {
        let (first, start) = (self.peek()?, self.at);
        (self.untidy, self.odd) = (false, false);
        if matches!(first, b'{' | b'[') { self.nested() } else { self.scalar(first) }?;
        Some(Json { text: self.text.get(start..self.at)?, untidy: self.untidy, odd: self.odd })
    }

    /// Without recursion, so that no depth overflows the stack.
    fn nested(&mut self) -> Option<()> {
        let mut closers = smallvec::SmallVec::<[u8; 32]>::new();
        loop {
            if closers.last() == Some(&b'}') {
                self.eat(b'"').then(|| self.rest_of_string())??;
                self.eat(b':').then_some(())?;
            }
            match self.peek()? {
                opener @ (b'{' | b'[') => {
                    self.at += 1;
                    let closer = if opener == b'{' { b'}' } else { b']' };
                    if !self.eat(closer) {
                        closers.push(closer);
                        continue;
                    }
                }
                first => self.scalar(first)?,
            }
            loop {
                let Some(&closer) = closers.last() else { return Some(()) };
                if self.eat(b',') {
                    break;
                }
                self.eat(closer).then(|| closers.pop())?;
            }
        }
    }

    #[inline(always)]
    fn scalar(&mut self, first: u8) -> Option<()> {
        if first == b'"' {
            self.at += 1;
            return self.rest_of_string();
        }
        let rest = &self.text.as_bytes()[self.at..];
        self.at += number_length(rest).or_else(|| {
            let words = ["null", "true", "false", "NaN", "Infinity", "-Infinity"];
            let index = words.iter().position(|word| rest.starts_with(word.as_bytes()))?;
            self.odd |= index >= 3;
            Some(words[index].len())
        })?;
        Some(())
    }

    #[inline(always)]
    fn rest_of_string(&mut self) -> Option<()> {
        const ONES: u64 = u64::from_le_bytes([1; 8]);
        // The lowest set bit marks the first byte that is below `limit`.
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word & (ONES << 7);
        let (bytes, mut at) = (self.text.as_bytes(), self.at);
        loop {
            while let Some(chunk) = bytes.get(at..)?.first_chunk() {
                let word = u64::from_le_bytes(*chunk);
                let special = below(word ^ (ONES * u64::from(b'"')), 1)
                    | below(word ^ (ONES * u64::from(b'\\')), 1)
                    | below(word, 0x20);
                if special != 0 {
                    at += special.trailing_zeros() as usize / 8;
                    break;
                }
                at += 8;
            }
            match *bytes.get(at)? {
                b'"' => {
                    self.at = at + 1;
                    return Some(());
                }
                b'\\' => {
                    let (character, length) = escape(&bytes[at..])?;
                    (self.untidy, self.odd) = (true, self.odd || character.is_none());
                    at += length;
                }
                ..0x20 => return None,
                _ => at += 1,
            }
        }
    }
}

/// The length of the number that `text` starts with.
#[inline(always)]
pub(super) fn number_length(text: &[u8]) -> Option<usize> {
    let digits = |from: usize| {
        let count = text.get(from..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(from + count)
    };
    let start = usize::from(*text.first()? == b'-');
    let mut end = if text.get(start) == Some(&b'0') { start + 1 } else { digits(start)? };
    if text.get(end) == Some(&b'.') {
        end = digits(end + 1)?;
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        end = digits(end + 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}
