//! The codecs of compressed file data.

mod lzo_rle;

use std::cell::RefCell;
use std::io::Read;

use miniz_oxide::inflate::TINFLStatus;
use miniz_oxide::inflate::core::{DecompressorOxide, decompress, inflate_flags};
use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

use crate::model::error::{Error, Result};

/// Linux reads no zstd frame with a window of over 1 MiB. The limit bounds the decoder's memory.
const MAX_ZSTD_WINDOW: u64 = 8 << 20;

#[derive(Clone, Copy, Debug)]
pub(super) enum Codec {
    Zlib,
    Lzo,
    LzoRle,
    Lz4,
    Zstd,
}

impl Codec {
    /// Decompresses `input` into the start of `output`, and returns the length of the result. A zlib
    /// or zstd stream may be followed by padding, and is read only as far as `output` has room.
    pub(super) fn decompress(self, input: &[u8], output: &mut [u8]) -> Result<usize> {
        let (name, len) = match self {
            Self::Zlib => ("zlib", zlib(input, output)),
            Self::Lzo => ("LZO", lzokay::decompress::decompress(input, output).ok()),
            Self::LzoRle => ("LZO-RLE", lzo_rle::decompress(input, output)),
            Self::Lz4 => ("LZ4", lz4_flex::block::decompress_into(input, output).ok()),
            Self::Zstd => ("zstd", zstd(input, output)),
        };
        len.ok_or_else(|| Error::Data(format!("a {name} stream is invalid")))
    }
}

fn zlib(input: &[u8], output: &mut [u8]) -> Option<usize> {
    let flags = inflate_flags::TINFL_FLAG_PARSE_ZLIB_HEADER
        | inflate_flags::TINFL_FLAG_USING_NON_WRAPPING_OUTPUT_BUF;
    let (status, _, len) = decompress(&mut DecompressorOxide::new(), input, output, 0, flags);
    matches!(status, TINFLStatus::Done | TINFLStatus::HasMoreOutput).then_some(len)
}

fn zstd(input: &[u8], output: &mut [u8]) -> Option<usize> {
    thread_local! {
        /// Keeps its buffers, which would otherwise be allocated and faulted in for each extent.
        static DECODER: RefCell<FrameDecoder> = RefCell::new(FrameDecoder::new());
    }
    DECODER.with_borrow_mut(|decoder| {
        decoder.set_max_window_size(MAX_ZSTD_WINDOW);
        let mut stream = StreamingDecoder::new_with_decoder(input, decoder).ok()?;
        let mut len = 0;
        while len < output.len() {
            match stream.read(&mut output[len..]).ok()? {
                0 => break,
                more => len += more,
            }
        }
        Some(len)
    })
}
