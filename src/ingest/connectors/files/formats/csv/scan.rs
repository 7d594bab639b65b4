//! Finds separators and line ends outside quotes, 64 bytes at a time.
//!
//! A quote opens a quoted cell only at the start of a cell; elsewhere it is an ordinary character.
//! That rules out taking the parity of all quotes, so quotes are visited one by one, while blocks
//! without any cost a few vector comparisons.

use serde::{Deserialize, Serialize};
use wide::u8x16;

use super::escapes::Escapes;

const BLOCK: usize = 64;

/// What decides where cells and records end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Syntax {
    pub delimiter: u8,
    pub quoting: bool,
    /// Spaces after a separator belong to it, as in `a, "b", c`.
    pub padded: bool,
    #[serde(default)]
    pub escapes: Escapes,
}

impl Syntax {
    /// Every line is a record.
    pub const LINES: Self =
        Self { delimiter: b',', quoting: false, padded: false, escapes: Escapes::None };
    /// What most files have.
    pub const COMMAS: Self = Self { quoting: true, ..Self::LINES };

    fn ends_cell(self, byte: u8) -> bool {
        byte == self.delimiter || byte == b'\n' || byte == b'\r'
    }
}

/// One bit for each byte of a block.
struct Masks {
    /// The last byte of each `\n`, `\r\n` or `\r`.
    lines: u64,
    delimiters: u64,
    quoted: u64,
}

struct BlockScanner<'a> {
    data: &'a [u8],
    syntax: Syntax,
    /// Where the quoted cell that is open began.
    open: Option<usize>,
    /// The next quote is the second of a doubled pair.
    doubled: bool,
    /// The start of the first quoted cell with text after its closing quote.
    malformed: Option<usize>,
    /// The byte after the last backslash that escapes.
    escaped: Option<usize>,
}

impl<'a> BlockScanner<'a> {
    fn new(data: &'a [u8], syntax: Syntax) -> Self {
        Self { data, syntax, open: None, doubled: false, malformed: None, escaped: None }
    }

    /// Blocks must be asked for in order.
    #[inline(always)]
    fn block(&mut self, base: usize) -> Masks {
        let rest = &self.data[base..];
        let padded: [u8; BLOCK];
        let block = if let Some(block) = rest.first_chunk() {
            block
        } else {
            padded = std::array::from_fn(|index| rest.get(index).copied().unwrap_or(0));
            &padded
        };
        let (lanes, _) = block.as_chunks::<16>();
        let equal = |lane: usize, byte| u8x16::from_array(lanes[lane]).simd_eq(u8x16::splat(byte));
        let find = |byte| {
            (0..4).fold(0, |mask, lane| {
                mask | u64::from(equal(lane, byte).to_bitmask()) << (16 * lane)
            })
        };
        let (feeds, delimiters) = (find(b'\n'), find(self.syntax.delimiter));
        let mut quoted = if self.open.is_some() { u64::MAX } else { 0 };
        let rare = |lane| equal(lane, b'\r') | equal(lane, b'"');
        let escaped = match self.syntax.escapes {
            Escapes::None => 0,
            _ => self.escaped_bytes(base, find(b'\\')),
        };
        if (rare(0) | rare(1) | rare(2) | rare(3)).to_bitmask() == 0 {
            return Masks { lines: feeds, delimiters, quoted: quoted | escaped };
        }
        let (returns, quotes) = (find(b'\r'), find(b'"') & !escaped);
        let before_feed = feeds >> 1 | u64::from(rest.get(BLOCK) == Some(&b'\n')) << 63;
        if quotes != 0 && self.syntax.quoting {
            quoted ^= self.toggles(base, quotes);
        }
        Masks { lines: feeds | returns & !before_feed, delimiters, quoted: quoted | escaped }
    }

    /// The bytes of a block that follow a backslash which escapes them.
    #[inline(never)]
    fn escaped_bytes(&mut self, base: usize, mut backslashes: u64) -> u64 {
        let mut escaped = u64::from(self.escaped == Some(base));
        while backslashes != 0 {
            let bit = backslashes.trailing_zeros();
            backslashes &= backslashes - 1;
            let (at, Syntax { escapes, delimiter, .. }) = (base + bit as usize, self.syntax);
            if self.escaped != Some(at)
                && self
                    .data
                    .get(at + 1)
                    .is_some_and(|next| escapes.meaning(*next, delimiter).is_some())
            {
                self.escaped = Some(at + 1);
                escaped |= 2 << bit;
            }
        }
        escaped
    }

    /// The bytes that are on the other side of the quotes than the block's start.
    fn toggles(&mut self, base: usize, mut quotes: u64) -> u64 {
        let mut toggles = 0;
        while quotes != 0 {
            let bit = quotes.trailing_zeros();
            quotes &= quotes - 1;
            let at = base + bit as usize;
            match self.open {
                Some(_) if self.doubled => self.doubled = false,
                Some(_) if self.data.get(at + 1) == Some(&b'"') => self.doubled = true,
                Some(start) => {
                    if !self.is_edge(self.data[at + 1..].iter(), true) {
                        self.malformed.get_or_insert(start);
                    }
                    self.open = None;
                    toggles ^= u64::MAX << bit;
                }
                None if self.is_edge(self.data[..at].iter().rev(), self.syntax.padded) => {
                    self.open = Some(at);
                    toggles ^= u64::MAX << bit;
                }
                None => {}
            }
        }
        toggles
    }

    /// Whether `bytes` lead straight to the edge of a cell.
    #[inline]
    fn is_edge(&self, mut bytes: impl Iterator<Item = &'a u8>, over_spaces: bool) -> bool {
        let stop = bytes.find(|byte| !over_spaces || **byte != b' ' || self.syntax.ends_cell(b' '));
        stop.is_none_or(|byte| self.syntax.ends_cell(*byte))
    }
}

/// A prefix made of whole records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecordCut {
    pub bytes: usize,
    pub records: usize,
    /// Line ends, those inside quotes included.
    pub lines: usize,
    /// In JSON, how many more arrays it opens around its records than it closes.
    pub arrays: i64,
}

/// Takes whole records until there are `max_records` or about `enough` bytes. If `data` is
/// `complete`, what follows its last line end is a record too.
pub fn cut(
    data: &[u8],
    syntax: Syntax,
    max_records: usize,
    enough: usize,
    complete: bool,
) -> RecordCut {
    // A final `\r` may be the first half of a line end.
    let data = if complete { data } else { data.strip_suffix(b"\r").unwrap_or(data) };
    let mut scanner = BlockScanner::new(data, syntax);
    let mut cut = RecordCut::default();
    let mut lines = 0;
    for base in (0..data.len()).step_by(BLOCK) {
        let masks = scanner.block(base);
        let mut line_ends = masks.lines;
        while line_ends != 0 {
            let bit = line_ends.trailing_zeros();
            line_ends &= line_ends - 1;
            lines += 1;
            if masks.quoted >> bit & 1 == 0 {
                cut = RecordCut {
                    bytes: base + bit as usize + 1,
                    records: cut.records + 1,
                    lines,
                    arrays: 0,
                };
                if cut.records >= max_records || cut.bytes >= enough {
                    return cut;
                }
            }
        }
    }
    if complete && cut.bytes < data.len() {
        cut = RecordCut { bytes: data.len(), records: cut.records + 1, lines, arrays: 0 };
    }
    cut
}

/// How many lines end in `data`.
pub fn count_lines(data: &[u8]) -> u64 {
    cut(data, Syntax::LINES, usize::MAX, usize::MAX, true).lines as u64
}

/// Where every cell of some records is.
pub struct CellIndex {
    /// Cell `i` is `starts[i]..starts[i + 1] - 1`, with its quotes and the `\r` of a `\r\n`.
    pub starts: Vec<u32>,
    /// Record `i` has the cells `records[i]..records[i + 1]`.
    pub records: Vec<u32>,
    /// The offset of a quote that is never closed.
    pub unclosed: Option<usize>,
    /// The offset of the first quoted cell with text after its closing quote.
    pub malformed: Option<usize>,
}

/// Indexes `data`, which is shorter than 4 GiB. It stops at a record with more than `max_cells`,
/// which then is the last one, and has at least that many.
pub fn index(data: &[u8], syntax: Syntax, max_cells: usize) -> CellIndex {
    let mut scanner = BlockScanner::new(data, syntax);
    let mut starts = vec![0; data.len().min(1 << 20) / 6];
    let mut count = 1;
    let mut records = vec![0];
    let mut record = 0;
    let mut overlong = false;
    for base in (0..data.len()).step_by(BLOCK) {
        let masks = scanner.block(base);
        let mut record_ends = masks.lines & !masks.quoted;
        let mut ends = masks.delimiters & !masks.quoted | record_ends;
        if starts.len() < count + BLOCK {
            starts.resize(count + count / 2 + BLOCK, 0);
        }
        let (slots, _) = starts[count..count + BLOCK].as_chunks_mut::<8>();
        while record_ends != 0 {
            let before = ends & ((1 << record_ends.trailing_zeros()) - 1);
            record = count + before.count_ones() as usize;
            records.push(record as u32);
            record_ends &= record_ends - 1;
        }
        count += ends.count_ones() as usize;
        // Writing past the last cell costs less than a mispredicted branch for each.
        for slots in slots {
            for slot in slots {
                *slot = base as u32 + 1 + ends.trailing_zeros();
                ends &= ends.wrapping_sub(1);
            }
            if ends == 0 {
                break;
            }
        }
        if count - record > max_cells + 1 {
            overlong = true;
            break;
        }
    }
    starts.resize(count, 0);
    if !overlong && starts[record] as usize != data.len() {
        starts.push(data.len() as u32 + 1);
    }
    if record + 1 < starts.len() {
        records.push(starts.len() as u32 - 1);
    }
    let unclosed = scanner.open.filter(|_| !overlong);
    CellIndex { starts, records, unclosed, malformed: scanner.malformed }
}
