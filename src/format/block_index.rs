//! The block index: the length and a short hash of each piece of an image's file data.
//!
//! It lies after the image, inside the hashed blocks. With it a client finds the pieces that another
//! version on its disk already has. It is a hint: what is assembled counts only if its signed hash
//! matches. `docs/formats.md` specifies it.

use std::io;

use super::squashfs::Source;
use super::{Cursor, FormatError};
use crate::trust::Digest;

const MAGIC: [u8; 8] = *b"APKGIDX1";
const HEADER_LEN: usize = 16;
const ENTRY_LEN: usize = 12;

/// The longest index that is read. A writer joins pieces until it stays below.
pub const MAX_LEN: u64 = (HEADER_LEN + ENTRY_LEN * MAX_PIECES as usize) as u64;
const MAX_PIECES: u64 = 1 << 19;
/// Shorter blocks are joined with the next, which keeps the index under 0.3% of the image.
const MIN_PIECE: u64 = 4096;
const MAX_PIECE: u64 = 16 << 20;

/// One or more compressed blocks that follow each other in an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    /// The first eight bytes of its SHA-256.
    pub hash: [u8; 8],
    pub len: u32,
    pub offset: u64,
}

/// The index of an image whose compressed blocks start and end at these offsets, in order.
pub fn write(image: &impl Source, boundaries: &[u64]) -> io::Result<Vec<u8>> {
    let (first, last) = (boundaries.first(), boundaries.last());
    let (mut start, end) = (*first.unwrap_or(&0), *last.unwrap_or(&0));
    let min_piece = (end / (MAX_PIECES - 1) + 1)
        .next_power_of_two()
        .max(MIN_PIECE);
    let mut index = [MAGIC, start.to_be_bytes()].concat();
    let mut bytes = Vec::new();
    for &boundary in boundaries {
        while boundary >= start + min_piece || boundary == end && start < end {
            bytes.resize((boundary - start).min(MAX_PIECE) as usize, 0);
            image.read_at(start, &mut bytes)?;
            index.extend((bytes.len() as u32).to_be_bytes());
            index.extend(Digest::of(&bytes).0.iter().take(8));
            start += bytes.len() as u64;
        }
    }
    Ok(index)
}

/// The pieces in order. `limit` is the offset of the index itself, before which they must end.
pub fn parse(bytes: &[u8], limit: u64) -> Result<Vec<Piece>, FormatError> {
    let mut input = Cursor::within(bytes, limit);
    if input.array()? != MAGIC || bytes.len() as u64 > MAX_LEN {
        return Err(input.error("a block index of another format, or over its limit"));
    }
    let mut offset = input.u64_be()?;
    let mut pieces = Vec::with_capacity(bytes.len() / ENTRY_LEN);
    while !input.is_empty() {
        let (len, hash) = (input.u32_be()?, input.array()?);
        let end = offset.saturating_add(len.into());
        if !(1..=MAX_PIECE).contains(&len.into()) || end > limit {
            return Err(input.error("a piece that is empty, over 16 MiB or outside the image"));
        }
        pieces.push(Piece { hash, len, offset });
        offset = end;
    }
    Ok(pieces)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_blocks_are_joined_and_equal_bytes_get_equal_hashes() {
        let image = vec![7; 20_000];
        let index = write(&image, &[96, 5096, 5100, 6000, 10_096, 10_100]).unwrap();
        let pieces = parse(&index, 20_000).unwrap();
        let places: Vec<_> = pieces.iter().map(|it| (it.offset, it.len)).collect();
        assert_eq!(places, [(96, 5000), (5096, 5000), (10_096, 4)]);
        assert_eq!(pieces[0].hash, pieces[1].hash);

        assert!(parse(&index, 10_099).is_err());
        assert!(parse(&index[..index.len() - 1], 20_000).is_err());
    }

    /// An image of zeros, of any length.
    struct Zeros;

    impl Source for Zeros {
        fn read_at(&self, _: u64, _: &mut [u8]) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn the_pieces_of_a_huge_image_are_larger_so_that_its_index_is_within_the_limit() {
        let len = 10 << 30;
        let boundaries: Vec<u64> = (len - (1 << 20)..=len).step_by(4096).collect();
        let pieces = parse(&write(&Zeros, &boundaries).unwrap(), len).unwrap();
        assert!(pieces.iter().all(|it| len / u64::from(it.len) < MAX_PIECES));
    }
}
