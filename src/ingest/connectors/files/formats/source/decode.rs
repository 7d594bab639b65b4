//! Undoes compression and character encodings, so that all else sees UTF-8.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub(super) type ByteReader = Box<dyn Read + Send>;

/// Enough for every magic number and byte-order mark.
const MAGIC_BYTES: usize = 4;
/// How Parquet, encrypted Parquet, an Arrow file, an Arrow stream and Feather version 1 begin.
const TYPED_MAGIC: [&[u8]; 5] = [b"PAR1", b"PARE", b"ARROW1", b"\xff\xff\xff\xff", b"FEA1\0"];
const BLOCK_BYTES: usize = 64 << 10;

/// What a stream's first bytes say about it.
#[derive(Clone, Copy)]
pub(in super::super) struct Packaging {
    pub compressed: bool,
    pub encoding: &'static Encoding,
    /// Parquet or Arrow IPC, which one reader tells apart.
    pub parquet: bool,
    /// There were too few bytes to be sure of the above.
    pub tentative: bool,
}

/// Wraps `raw` in the decoders that it needs. A byte-order mark is kept, as U+FEFF. With `growing`,
/// a character that is cut off at the end waits for its other bytes.
pub(super) fn decode(
    raw: ByteReader,
    encoding: Option<&'static Encoding>,
    growing: bool,
) -> io::Result<(ByteReader, Packaging)> {
    let (head, raw) = peek(raw)?;
    let (compressed, (head, reader)) = match head[..] {
        [0x1f, 0x8b, ..] => (true, peek(Box::new(flate2::read::MultiGzDecoder::new(raw)))?),
        // The second is a skippable frame, which parallel compressors put first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            (true, peek(Box::new(zstd::Decoder::new(raw)?))?)
        }
        _ => (false, (head, raw)),
    };
    if let Some(refusal) = foreign(&head) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, refusal));
    }
    // A CSV header may begin with "PAR1" too, but is not followed by control bytes.
    let parquet = TYPED_MAGIC.iter().any(|magic| head.starts_with(magic))
        && head.iter().any(|byte| *byte < 0x20 && !byte.is_ascii_whitespace());
    let marked = Encoding::for_bom(&head).map(|(encoding, _)| encoding);
    let encoding = marked.or(encoding).or_else(|| unmarked_utf16(&head)).unwrap_or(UTF_8);
    let tentative = head.len() < MAGIC_BYTES;
    let packaging = Packaging { compressed, encoding, parquet, tentative };
    if parquet || encoding == UTF_8 {
        return Ok((reader, packaging));
    }
    let transcoder = Transcoder {
        input: BufReader::with_capacity(BLOCK_BYTES, reader),
        decoder: Some(encoding.new_decoder_without_bom_handling()),
        output: Cursor::default(),
        growing,
    };
    Ok((Box::new(transcoder), packaging))
}

/// The first bytes, without waiting for more than a few, and the whole stream again.
fn peek(mut reader: ByteReader) -> io::Result<(Vec<u8>, ByteReader)> {
    let mut head = vec![0; 512];
    let mut filled = 0;
    while filled < MAGIC_BYTES || TYPED_MAGIC.iter().any(|magic| magic.starts_with(&head[..filled]))
    {
        match reader.read(&mut head[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    head.truncate(filled);
    Ok((head.clone(), Box::new(Cursor::new(head).chain(reader))))
}

fn foreign(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'P', b'K', 3, 4, ..] => "it is a zip archive or a workbook: unpack it, or save it as CSV",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "it is an Excel workbook: save it as CSV",
        [0xfd, b'7', b'z', b'X', ..] | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => {
            "only gzip and zstd are read directly: decompress it into a pipe"
        }
        _ if head.get(257..262) == Some(b"ustar") && head[..257].contains(&0) => {
            "it is a tar archive: unpack it"
        }
        [b'7', b'z', 0xbc, 0xaf, ..] | [b'R', b'a', b'r', b'!', 0x1a, ..] => {
            "it is an archive: unpack it"
        }
        [0x04, 0x22, 0x4d, 0x18, ..] => {
            "only gzip and zstd are read directly: decompress it into a pipe"
        }
        _ if head.starts_with(b"SQLite format 3\0") => {
            "it is an SQLite database: ingest one of its tables"
        }
        [b'O', b'b', b'j', 1, ..] => "it is Avro: convert it to Parquet",
        [b'O', b'R', b'C', rest @ ..] if rest.contains(&0) => "it is ORC: convert it to Parquet",
        [b'%', b'P', b'D', b'F', b'-', ..] => "it is a PDF document",
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "it is in UTF-32: save it as UTF-8",
        _ => return None,
    })
}

/// Headers are mostly ASCII, so in UTF-16 every other byte is zero.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |side: usize| head.chunks_exact(2).filter(|pair| pair[side] == 0).count();
    let (even, odd, enough) = (zeros(0), zeros(1), head.len() / 8);
    if odd > enough + 4 * even {
        Some(UTF_16LE)
    } else {
        (even > enough + 4 * odd).then_some(UTF_16BE)
    }
}

/// Reads another encoding as UTF-8. A malformed sequence becomes a byte that is not UTF-8, so that
/// the parser reports it with its line and column.
struct Transcoder {
    input: BufReader<ByteReader>,
    /// `None` after the end.
    decoder: Option<Decoder>,
    output: Cursor<Vec<u8>>,
    growing: bool,
}

impl Read for Transcoder {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.output.fill_buf()?.is_empty() {
            let Some(decoder) = &mut self.decoder else { break };
            let input = self.input.fill_buf()?;
            let last = input.is_empty();
            if last && self.growing {
                break;
            }
            self.output.set_position(0);
            let output = self.output.get_mut();
            output.resize(BLOCK_BYTES, 0);
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(input, output, last);
            output.truncate(written);
            self.input.consume(read);
            match result {
                DecoderResult::Malformed(..) => output.push(0xff),
                DecoderResult::InputEmpty if last => self.decoder = None,
                _ => {}
            }
        }
        self.output.read(into)
    }
}
