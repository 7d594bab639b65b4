//! Finds the text that a database which is not UTF-8 cannot hold.
//!
//! The server converts what it is sent, and fails the whole statement on a character that its encoding
//! lacks. Its tables differ in places from those of any library, so it is asked, once about each
//! character. The answer is the same in every run, and so a retraction is nulled as its row was.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::Type;

use super::encode::{Tuples, Unstorable, sql_type};
use super::session::{BRIEF, Session, Sessions};
use crate::error::Result;
use crate::load::Step;

/// How many questions are under way at once.
const QUESTIONS: usize = 1024;

/// What the server converts as one: a character, after the one before it where that matters.
type Glyph = (Option<char>, char);

/// The glyphs of `text` that are not ASCII, which every encoding of a server has.
fn glyphs(text: &str) -> impl Iterator<Item = Glyph> {
    let before = std::iter::once(None).chain(text.chars().map(Some));
    // EUC_JIS_2004 has this sound mark only as a part of some kana.
    let glyph = |(before, own): Glyph| (before.filter(|_| own == '\u{309a}'), own);
    before.zip(text.chars()).filter(|(_, own)| !own.is_ascii()).map(glyph)
}

/// Whether the database has each glyph that it has been asked about.
#[derive(Default)]
pub(super) struct Charset(Mutex<HashMap<Glyph, bool>>);

impl Charset {
    /// Refuses the values of `tuples` that have a character which the database lacks.
    pub fn screen(&self, tuples: &mut Tuples<'_>, sessions: &Sessions, step: &Step) -> Result<()> {
        let fields = step.schema().fields();
        let is_text = |at: &usize| matches!(&*sql_type(&fields[*at]), "text" | "json");
        let (mut suspects, mut scratch) = (Vec::new(), Vec::new());
        for column in (0..fields.len()).filter(is_text) {
            for row in 0..tuples.len() {
                let value = tuples.value(row, column, &mut scratch).filter(|text| !text.is_ascii());
                let text = value.map(|text| String::from_utf8_lossy(text).into_owned());
                suspects.extend(text.map(|text| (row, column, text)));
            }
        }
        let mut known = self.0.lock();
        let all = suspects.iter().flat_map(|(_, _, text)| glyphs(text));
        let new: HashSet<_> = all.filter(|glyph| !known.contains_key(glyph)).collect();
        for some in Vec::from_iter(new).chunks(QUESTIONS) {
            let answers = sessions.aside(step, |session| ask(session, some))?;
            known.extend(some.iter().copied().zip(answers));
        }
        for (row, column, text) in suspects {
            if glyphs(&text).any(|glyph| known.get(&glyph) == Some(&false)) {
                tuples.refuse(row, column, Unstorable::Character);
            }
        }
        Ok(())
    }
}

/// Whether the database has each of `glyphs`. Each question is a transaction of its own.
fn ask(session: &Session, glyphs: &[Glyph]) -> Result<Vec<bool>> {
    const LACKING: [SqlState; 2] =
        [SqlState::UNTRANSLATABLE_CHARACTER, SqlState::CHARACTER_NOT_IN_REPERTOIRE];
    let texts: Vec<String> =
        glyphs.iter().map(|(before, own)| before.iter().chain([own]).collect()).collect();
    session.connection.run(BRIEF, |client| async move {
        let client = &client;
        let has = |text: String| async move {
            match client.query_typed("SELECT length($1)", &[(&text, Type::TEXT)]).await {
                Err(error) if error.code().is_some_and(|code| LACKING.contains(code)) => Ok(false),
                answer => answer.map(|_| true),
            }
        };
        futures::future::try_join_all(texts.into_iter().map(has)).await
    })
}
