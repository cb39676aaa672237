//! Unpacks one block, with any of SquashFS's compressors.

use std::cell::RefCell;

use liblzma::stream::{Action, Status, Stream};

use super::{Result, malformed};
use crate::sys;

/// An LZMA stream names its dictionary's size. `mksquashfs` asks for 8 MiB at the most.
const LZMA_MEMORY_LIMIT: u64 = 32 << 20;

thread_local! {
    static ZLIB: RefCell<libdeflater::Decompressor> = RefCell::default();
    static ZSTD: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

#[derive(Clone, Copy, Debug)]
pub enum Compression {
    Gzip,
    Lzma,
    Lzo,
    Xz,
    Lz4,
    Zstd,
}

impl Compression {
    pub fn from_id(id: u16) -> Option<Self> {
        let by_id = [
            Self::Gzip,
            Self::Lzma,
            Self::Lzo,
            Self::Xz,
            Self::Lz4,
            Self::Zstd,
        ];
        by_id.get(usize::from(id.checked_sub(1)?)).copied()
    }

    /// Unpacks the block that stands at `offset` into at most `limit` bytes.
    pub fn unpack(self, packed: &[u8], limit: usize, offset: u64) -> Result<Vec<u8>> {
        let mut out = sys::resident_buffer(limit);
        let len = self
            .unpack_into(packed, &mut out)
            .ok_or_else(|| malformed(offset, "a block that does not unpack"))?;
        out.truncate(len);
        Ok(out)
    }

    fn unpack_into(self, packed: &[u8], out: &mut [u8]) -> Option<usize> {
        match self {
            Self::Gzip => ZLIB.with_borrow_mut(|zlib| zlib.zlib_decompress(packed, out).ok()),
            Self::Zstd => ZSTD.with_borrow_mut(|zstd| zstd.decompress_to_buffer(packed, out).ok()),
            Self::Lz4 => lz4_flex::block::decompress_into(packed, out).ok(),
            Self::Lzo => lzokay::decompress::decompress(packed, out).ok(),
            Self::Xz => decompress_lzma(
                Stream::new_stream_decoder(LZMA_MEMORY_LIMIT, 0).ok()?,
                packed,
                out,
            ),
            Self::Lzma => decompress_lzma(
                Stream::new_lzma_decoder(LZMA_MEMORY_LIMIT).ok()?,
                packed,
                out,
            ),
        }
    }
}

fn decompress_lzma(mut stream: Stream, packed: &[u8], out: &mut [u8]) -> Option<usize> {
    let status = stream.process(packed, out, Action::Finish).ok()?;
    (status == Status::StreamEnd).then(|| stream.total_out() as usize)
}
