//! gzip, bzip2, xz and zstd, told by their first bytes. Each may be many streams, end to end.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Read};
use std::rc::Rc;

use anyhow::{Result, bail};
use bzip2::bufread::MultiBzDecoder;
use flate2::bufread::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::{Stream, peek};

/// The extensions that say that a file is compressed.
pub const EXTENSIONS: [&str; 7] = ["gz", "gzip", "bz2", "bzip2", "xz", "zst", "zstd"];
/// The longest signature. No whole archive is as short.
pub const SIGNATURE_BYTES: usize = 6;
/// A download is sometimes compressed again on its way.
const MAX_LAYERS: usize = 3;
/// The most that a file may ask to have remembered. `xz -9` asks for 64 MiB.
const MAX_WINDOW_BYTES: u32 = 256 << 20;

/// The content of a stream, whether or not it is compressed.
pub fn unpack(mut input: Stream<'_>) -> Result<Stream<'_>> {
    for _ in 0..=MAX_LAYERS {
        let (head, whole) = peek(input, |head| head.len() >= SIGNATURE_BYTES)?;
        input = match head[..] {
            [0x1F, 0x8B, ..] => Unpacked::open("gzip", whole, MultiGzDecoder::new),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => {
                Unpacked::open("bzip2", whole, MultiBzDecoder::new)
            }
            [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Unpacked::open("xz", whole, |packed| {
                XzReader::new_mem_limit(packed, true, MAX_WINDOW_BYTES >> 10)
            }),
            // pzstd starts with a frame to skip.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                Unpacked::open("zstd", whole, Zstd::new)
            }
            [b'P', b'K', 3, 4, ..] => {
                bail!("it is a zip archive or a spreadsheet: unpack it, or save it as CSV")
            }
            [0xD0, 0xCF, 0x11, 0xE0, ..] => bail!("it is a spreadsheet: save it as CSV"),
            [b'7', b'z', 0xBC, 0xAF, ..] => bail!("it is a 7z archive: unpack it first"),
            [0x89, b'H', b'D', b'F', ..] => bail!("it is HDF5, which is written but not read"),
            _ if matches!(head.get(257..264), Some(b"ustar\x000" | b"ustar  "))
                && head[99] == 0 =>
            {
                bail!("it is a tar archive: unpack it, and load the folder")
            }
            _ => return Ok(whole),
        };
    }
    bail!("it is compressed more than {MAX_LAYERS} times over")
}

/// A decoder whose errors tell a file that is cut short from one that is damaged.
struct Unpacked<D> {
    name: &'static str,
    decoder: D,
    ran_out: Rc<Cell<bool>>,
}

struct Packed<'a> {
    input: Stream<'a>,
    ran_out: Rc<Cell<bool>>,
}

impl<'a, D: Read + 'a> Unpacked<D> {
    fn open(
        name: &'static str,
        input: Stream<'a>,
        decoder: impl FnOnce(BufReader<Packed<'a>>) -> D,
    ) -> Stream<'a> {
        let ran_out = Rc::new(Cell::new(false));
        let packed = BufReader::with_capacity(64 << 10, Packed { input, ran_out: ran_out.clone() });
        Box::new(Self { name, decoder: decoder(packed), ran_out })
    }
}

impl<D: Read> Read for Unpacked<D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let name = self.name;
        self.decoder.read(buffer).map_err(|error| {
            io::Error::other(if self.ran_out.get() {
                format!("the {name} data ends too soon: the file is truncated")
            } else {
                format!("the {name} data is damaged, or cannot be unpacked: {error}")
            })
        })
    }
}

impl Read for Packed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buffer)?;
        self.ran_out.set(read == 0);
        Ok(read)
    }
}

/// ruzstd's own reader stops after one frame, and does not compare its checksum.
struct Zstd<R> {
    input: R,
    frame: FrameDecoder,
}

impl<R: BufRead> Zstd<R> {
    fn new(input: R) -> Self {
        let mut frame = FrameDecoder::new();
        frame.set_max_window_size(MAX_WINDOW_BYTES.into());
        Self { input, frame }
    }

    /// Returns whether there was another frame.
    fn next_frame(&mut self) -> io::Result<bool> {
        let stored = self.frame.get_checksum_from_data();
        if stored.is_some() && stored != self.frame.get_calculated_checksum() {
            return Err(io::Error::other("a checksum is wrong"));
        }
        if self.input.fill_buf()?.is_empty() {
            return Ok(false);
        }
        match self.frame.reset(&mut self.input) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                let mut skipped = self.input.by_ref().take(length.into());
                if io::copy(&mut skipped, &mut io::sink())? < length.into() {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            result => result.map_err(io::Error::other)?,
        }
        Ok(true)
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one = BlockDecodingStrategy::UptoBlocks(1);
                self.frame.decode_blocks(&mut self.input, one).map_err(io::Error::other)?;
            } else if !self.next_frame()? {
                return Ok(0);
            }
        }
        self.frame.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use ruzstd::encoding::{CompressionLevel, compress_to_vec};

    use super::*;

    fn text(bytes: &[u8]) -> Result<String> {
        Ok(io::read_to_string(unpack(Box::new(bytes))?)?)
    }

    fn zstd(bytes: &[u8]) -> Vec<u8> {
        compress_to_vec(bytes, CompressionLevel::Uncompressed)
    }

    #[test]
    fn zstd_frames_are_joined_skipped_and_checked() {
        let skipped = b"\x50\x2A\x4D\x18\x02\0\0\0ab";
        let whole = [&skipped[..], &zstd(b"first "), skipped, &zstd(b"second")].concat();
        assert_eq!(text(&whole).unwrap(), "first second");
        assert_eq!(text(&zstd(&whole)).unwrap(), "first second");

        let mut one = zstd(b"some text");
        for length in 4..one.len() {
            assert!(text(&one[..length]).unwrap_err().to_string().contains("truncated"));
        }
        let letter = one.iter().position(|&byte| byte == b'x').unwrap();
        one[letter] = b'y';
        assert!(text(&one).unwrap_err().to_string().contains("damaged"));
    }
}
