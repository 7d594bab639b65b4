//! Snappy and bare LZ4 as streams. Their libraries need all of the input and output in memory.
//!
//! Both formats are a series of literal bytes, and of copies of bytes that came a little earlier.
//! So only a window of the latest output need be kept.

use std::io::{self, BufRead, Read, Write};

/// How far back LZ4 can copy from, and the usual compressors of Snappy do.
pub(super) const WINDOW_BYTES: usize = 64 << 10;
/// How much is added to the window at a time.
const STEP_BYTES: u64 = 64 << 10;

/// A copy reaches further back than the window that was asked for.
#[derive(Debug, thiserror::Error)]
#[error("a page copies bytes from too far back")]
pub(super) struct BeyondWindow;

pub(super) fn damaged(problem: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}

pub(super) fn byte(input: &mut impl Read) -> io::Result<u8> {
    little_endian(input, 1).map(|number| number as u8)
}

fn little_endian(input: &mut impl Read, length: usize) -> io::Result<u64> {
    let mut bytes = [0; 8];
    input.read_exact(&mut bytes[..length]).map(|()| u64::from_le_bytes(bytes))
}

/// A number in groups of seven bits, the lowest first.
pub(super) fn varint(input: &mut impl Read) -> io::Result<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let group = byte(input)?;
        number |= u64::from(group & 0x7f) << shift;
        if group < 0x80 {
            return Ok(number);
        }
    }
    Err(damaged("a number has too many digits"))
}

/// Decompresses to at most `most` bytes, and counts them. It fails with [`BeyondWindow`] if more than
/// `window` bytes would have had to be kept.
pub(super) fn snappy(
    input: &mut impl BufRead,
    most: u64,
    window: usize,
    output: &mut dyn Write,
) -> io::Result<u64> {
    let most = most.min(varint(input)?);
    let mut output = Window { output, latest: Vec::new(), keep: window, length: 0, most };
    while !input.fill_buf()?.is_empty() {
        let tag = u64::from(byte(input)?);
        match (tag & 3, tag >> 2) {
            (0, short @ ..60) => output.literal(input, short + 1)?,
            (0, long) => {
                let length = little_endian(input, long as usize - 59)? + 1;
                output.literal(input, length)?;
            }
            (1, bits) => {
                output.copy((bits >> 3) << 8 | little_endian(input, 1)?, (bits & 7) + 4)?
            }
            (2, length) => output.copy(little_endian(input, 2)?, length + 1)?,
            (_, length) => output.copy(little_endian(input, 4)?, length + 1)?,
        }
    }
    output.finish()
}

/// Decompresses to at most `most` bytes, and counts them.
pub(super) fn lz4_block(
    input: &mut impl BufRead,
    most: u64,
    output: &mut dyn Write,
) -> io::Result<u64> {
    let mut output = Window { output, latest: Vec::new(), keep: WINDOW_BYTES, length: 0, most };
    loop {
        let token = byte(input)?;
        let literals = lz4_length(input, token >> 4)?;
        output.literal(input, literals)?;
        if input.fill_buf()?.is_empty() {
            return output.finish();
        }
        let distance = little_endian(input, 2)?;
        output.copy(distance, lz4_length(input, token & 15)? + 4)?;
    }
}

/// Four bits of a length, to which further bytes add while all bits are set.
fn lz4_length(input: &mut impl Read, bits: u8) -> io::Result<u64> {
    let (mut length, mut goes_on) = (u64::from(bits), bits == 15);
    while goes_on {
        let more = byte(input)?;
        (length, goes_on) = (length + u64::from(more), more == 255);
    }
    Ok(length)
}

struct Window<'a> {
    output: &'a mut dyn Write,
    /// The end of the output, which is not written yet.
    latest: Vec<u8>,
    keep: usize,
    /// The length of all output so far, and its limit.
    length: u64,
    most: u64,
}

impl Window<'_> {
    fn literal(&mut self, input: &mut impl Read, length: u64) -> io::Result<()> {
        self.extend(length, |latest, wanted| {
            let start = latest.len();
            latest.resize(start + wanted, 0);
            input.read_exact(&mut latest[start..])
        })
    }

    fn copy(&mut self, distance: u64, length: u64) -> io::Result<()> {
        if distance == 0 || distance > self.length {
            return Err(damaged("a page copies bytes from before its start"));
        }
        self.extend(length, |latest, wanted| {
            let from = latest.len().checked_sub(distance as usize);
            let (from, end) =
                (from.ok_or_else(|| io::Error::other(BeyondWindow))?, latest.len() + wanted);
            // A copy may overlap what it adds, which repeats those bytes.
            while latest.len() < end {
                latest.extend_from_within(from..latest.len().min(from + end - latest.len()));
            }
            Ok(())
        })
    }

    /// Has `add` append `length` bytes in steps, and writes out those that leave the window.
    fn extend(
        &mut self,
        length: u64,
        mut add: impl FnMut(&mut Vec<u8>, usize) -> io::Result<()>,
    ) -> io::Result<()> {
        let end = self.length + length;
        if end > self.most {
            return Err(damaged("a page is longer than its header says"));
        }
        while self.length < end {
            let step = (end - self.length).min(STEP_BYTES);
            add(&mut self.latest, step as usize)?;
            self.length += step;
            if self.latest.len() / 4 > self.keep {
                let old = self.latest.len() - self.keep;
                self.output.write_all(&self.latest[..old])?;
                self.latest.drain(..old);
            }
        }
        Ok(())
    }

    fn finish(self) -> io::Result<u64> {
        self.output.write_all(&self.latest).map(|()| self.length)
    }
}
