//! Decompresses a page of any of Parquet's codecs, as a stream.

use std::io::{self, BufRead, Read, Write};

use ::parquet::basic::Compression;

use super::lz77::{damaged, lz4_block, snappy};

/// The largest chunk of LZO that is decompressed at once. Hadoop's are 256 KiB by default.
const LZO_CHUNK_BYTES: u64 = 64 << 20;

/// Writes the `size` bytes that `input` stands for. For `window`, see [`snappy`].
pub(super) fn decompress(
    codec: Compression,
    input: &mut impl BufRead,
    size: u64,
    window: usize,
    output: &mut dyn Write,
) -> io::Result<()> {
    // A page of only nulls may have no bytes at all, which no codec would write.
    if size == 0 {
        return Ok(());
    }
    let mut copy = |decoder: &mut dyn Read| io::copy(&mut decoder.take(size + 1), output);
    let written = match codec {
        Compression::UNCOMPRESSED => copy(input)?,
        Compression::GZIP(_) => copy(&mut flate2::bufread::MultiGzDecoder::new(input))?,
        Compression::BROTLI(_) => copy(&mut brotli::Decompressor::new(input, 4096))?,
        Compression::ZSTD(_) => copy(&mut zstd::Decoder::with_buffer(input)?)?,
        Compression::SNAPPY => snappy(input, size, window, output)?,
        Compression::LZ4_RAW => lz4_block(input, size, output)?,
        // Writers have meant three things by it. A bare block starts with a count of literals in its
        // high four bits, where Hadoop has those of a length far below 256 MiB.
        Compression::LZ4 => match input.fill_buf()? {
            [0x04, 0x22, 0x4d, 0x18, ..] => copy(&mut lz4_flex::frame::FrameDecoder::new(input))?,
            [0x00..=0x0f, ..] => hadoop(input, size, |chunk, most| lz4_block(chunk, most, output))?,
            _ => lz4_block(input, size, output)?,
        },
        Compression::LZO => hadoop(input, size, |chunk, most| lzo_block(chunk, most, output))?,
    };
    (written == size)
        .then_some(())
        .ok_or_else(|| damaged("a page has another size than its header says"))
}

/// Hadoop's framing: blocks that start with their decompressed length, and consist of chunks that
/// start with their compressed one. `chunk` decompresses one to at most so many bytes, and counts them.
fn hadoop<R: BufRead>(
    input: &mut R,
    size: u64,
    mut chunk: impl FnMut(&mut io::Take<&mut R>, u64) -> io::Result<u64>,
) -> io::Result<u64> {
    let length = |input: &mut R| {
        let mut bytes = [0; 4];
        input.read_exact(&mut bytes).map(|()| u64::from(u32::from_be_bytes(bytes)))
    };
    let mut written = 0;
    while written < size {
        let end = size.min(written + length(input)?);
        while written < end {
            let stored = length(input)?;
            written += chunk(&mut input.take(stored), end - written)?;
        }
    }
    Ok(written)
}

fn lzo_block(input: &mut impl Read, most: u64, output: &mut dyn Write) -> io::Result<u64> {
    let (mut stored, mut bytes) = (Vec::new(), vec![0; most.min(LZO_CHUNK_BYTES) as usize]);
    input.read_to_end(&mut stored)?;
    let length = lzokay::decompress::decompress(&stored, &mut bytes).map_err(io::Error::other)?;
    output.write_all(&bytes[..length]).map(|()| length as u64)
}

#[cfg(test)]
mod tests {
    use super::super::lz77::{BeyondWindow, WINDOW_BYTES};
    use super::*;

    fn page(codec: Compression, mut stored: &[u8], size: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        decompress(codec, &mut stored, size as u64, WINDOW_BYTES, &mut bytes).map(|()| bytes)
    }

    /// A block of Hadoop's, of `size` bytes.
    fn block(size: usize, chunks: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
        let length = |length: usize| (length as u32).to_be_bytes().into_iter();
        length(size)
            .chain(chunks.into_iter().flat_map(|chunk| length(chunk.len()).chain(chunk)))
            .collect()
    }

    #[test]
    fn lz4_is_read_in_every_framing() {
        let mut random = fastrand::Rng::with_seed(1);
        let runs = (0..4000).flat_map(|_| vec![random.u8(..4); random.usize(..300)]);
        let bytes: Vec<u8> = runs.collect();
        let chunks = || bytes.chunks(250_000);
        let mut frame = lz4_flex::frame::FrameEncoder::new(Vec::new());
        frame.write_all(&bytes).unwrap();
        for stored in [
            lz4_flex::compress(&bytes),
            frame.finish().unwrap(),
            chunks().flat_map(|chunk| block(chunk.len(), [lz4_flex::compress(chunk)])).collect(),
            block(bytes.len(), chunks().map(lz4_flex::compress)),
        ] {
            assert!(page(Compression::LZ4, &stored, bytes.len()).unwrap() == bytes);
            assert!(page(Compression::LZ4, &stored[..stored.len() / 2], bytes.len()).is_err());
            assert!(page(Compression::LZ4, &stored, bytes.len() - 1).is_err());
        }
    }

    #[test]
    fn lzo_is_read_in_hadoops_framing() {
        // Four literals, a copy of eight bytes from four back, and the end.
        let chunk = b"\x15abcd\xec\x00\x11\x00\x00".to_vec();
        let stored = block(24, [chunk.clone(), chunk]);
        assert_eq!(page(Compression::LZO, &stored, 24).unwrap(), b"abcd".repeat(6));
    }

    #[test]
    fn snappy_may_copy_from_any_distance_once_asked_to() {
        // 2^19 + 1 bytes: a literal of 2^19, and a copy of its first byte.
        let mut stored = b"\x81\x80\x20\xf8\xff\xff\x07x".to_vec();
        stored.resize(stored.len() + (1 << 19) - 1, b'-');
        stored.extend(b"\x03\x00\x00\x08\x00");
        let (size, mut bytes) = ((1 << 19) + 1, Vec::new());
        let error = page(Compression::SNAPPY, &stored, size).unwrap_err();
        assert!(error.get_ref().unwrap().is::<BeyondWindow>());
        decompress(Compression::SNAPPY, &mut &stored[..], size as u64, usize::MAX, &mut bytes)
            .unwrap();
        assert_eq!((bytes.len(), &bytes[size - 2..]), (size, &b"-x"[..]));
    }
}
