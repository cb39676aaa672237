//! Sparse files in the pax format 1.0, which the `tar` of macOS writes for any file with a hole.
//!
//! The entry starts with decimal lines: the number of data regions, then each one's offset and
//! length. The regions' bytes follow from the next multiple of 512.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::tarball::BLOCK;

const MAX_REGIONS: u64 = 1 << 20;
const BAD_MAP: &str = "its map of holes is damaged";

/// Reads a sparse entry with its holes filled in.
pub struct SparseReader<R> {
    input: R,
    /// The data regions that have not been read to their end, in order.
    regions: VecDeque<Range<u64>>,
    position: u64,
    len: u64,
}

impl<R: Read> SparseReader<R> {
    /// `len` is the file's length with its holes.
    pub fn new(mut input: R, len: u64) -> Result<Self> {
        let mut map_len = 0;
        let mut number = || read_number(&mut input, &mut map_len).context(BAD_MAP);
        let count = number()?;
        ensure!(count <= MAX_REGIONS, "it has more than {MAX_REGIONS} holes");
        let (mut regions, mut end) = (VecDeque::new(), 0);
        for _ in 0..count {
            let start = number()?;
            ensure!(start >= end, BAD_MAP);
            end = start.saturating_add(number()?);
            ensure!(end <= len, BAD_MAP);
            regions.push_back(start..end);
        }
        let mut padding = vec![0; map_len.next_multiple_of(BLOCK) - map_len];
        input.read_exact(&mut padding).context(BAD_MAP)?;
        Ok(Self {
            input,
            regions,
            position: 0,
            len,
        })
    }
}

impl<R: Read> Read for SparseReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self
            .regions
            .pop_front_if(|it| it.end <= self.position)
            .is_some()
        {}
        let next = self.regions.front().cloned().unwrap_or(self.len..self.len);
        let count = if self.position < next.start {
            io::repeat(0)
                .take(next.start - self.position)
                .read(buffer)?
        } else {
            (&mut self.input)
                .take(next.end - self.position)
                .read(buffer)?
        };
        self.position += count as u64;
        Ok(count)
    }
}

/// Reads one line, and adds its length to `consumed`.
fn read_number(input: &mut impl Read, consumed: &mut usize) -> Result<u64> {
    let mut digits = String::new();
    loop {
        let mut byte = [0];
        input.read_exact(&mut byte)?;
        *consumed += 1;
        if byte == *b"\n" {
            return Ok(digits.parse()?);
        }
        ensure!(digits.len() < 20, "a number is too long");
        digits.push(byte[0].into());
    }
}
