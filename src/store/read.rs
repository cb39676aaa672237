//! Reading bytes of an image: from memory, else from the disk, else from a download.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::blob::Stored;
use super::pending::Outcome;
use super::{Blob, Bytes};
use crate::wait::Wait;

impl Blob {
    /// Fills `buffer`. With [`Wait::No`], a block that needs a download is a `WouldBlock` error.
    pub fn read_at(
        self: &Arc<Self>,
        offset: u64,
        mut buffer: &mut [u8],
        wait: Wait,
    ) -> io::Result<()> {
        let end = offset
            .checked_add(buffer.len() as u64)
            .filter(|&end| end <= self.len());
        let end = end.ok_or_else(|| io::Error::other("the image refers past its end"))?;
        let blocks = self.blocks_of(&(offset..end));
        for index in blocks.clone() {
            let block = self.first_block_of(index..blocks.end, wait)?;
            self.note_read(index);
            let skipped = offset.saturating_sub(self.extent(index).start) as usize;
            io::Write::write(&mut buffer, block.get(skipped..).unwrap_or_default())?;
        }
        Ok(())
    }

    /// The first of the blocks that a reader `needs`. If it must be downloaded, the others are too.
    fn first_block_of(self: &Arc<Self>, needs: Range<u32>, wait: Wait) -> io::Result<Bytes> {
        let (store, index) = (&self.store, needs.start);
        let key = (self.origin.id, index);
        loop {
            if let Some(bytes) =
                (store.recently_read.get(&key)).or_else(|| store.downloaded.get(&key))
            {
                return Ok(bytes);
            }
            match (self.stored(index), wait) {
                (Stored::Sound(bytes), _) => {
                    let bytes = Arc::new(bytes);
                    store.recently_read.insert(key, bytes.clone());
                    store.quota.touch(self.place(index).0);
                    return Ok(bytes);
                }
                (_, Wait::No) => return Err(io::ErrorKind::WouldBlock.into()),
                // A block that is being written looks damaged too.
                (Stored::Damaged, _) if self.pending(index).is_none() && !self.is_stored(index) => {
                    log::warn!(
                        "{}: block {index} is damaged in the cache; fetching it again",
                        self.origin.name
                    );
                }
                _ => {}
            }
            match self
                .request(needs.clone())
                .map(|pending| self.wait_for(&pending))
            {
                Some(Outcome::Arrived(bytes)) => return Ok(bytes),
                Some(Outcome::Failed(failure)) => return Err(failure.into()),
                Some(Outcome::Abandoned) | None => {}
            }
        }
    }
}
