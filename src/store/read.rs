//! A reader's way to a block: memory, then the disk, then a download.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::blob::{Outcome, Stored};
use super::{Blob, Bytes};
use crate::wait::Wait;

impl Blob {
    /// Fills `buffer`. With [`Wait::No`], a block that is not at hand is a `WouldBlock` error.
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
            let block = self.block(index..blocks.end, wait)?;
            let skipped = offset.saturating_sub(self.extent(index).start) as usize;
            io::Write::write(&mut buffer, block.get(skipped..).unwrap_or_default())?;
        }
        Ok(())
    }

    /// The first of the blocks that a reader `needs`.
    fn block(self: &Arc<Self>, needs: Range<u32>, wait: Wait) -> io::Result<Bytes> {
        let index = needs.start;
        let key = (self.origin.id, index);
        let bytes = loop {
            if let Some(bytes) = self
                .store
                .checked
                .get(&key)
                .or_else(|| self.store.downloaded.get(&key))
            {
                break bytes;
            }
            match (self.stored(index), wait) {
                (Stored::Sound(bytes), _) => {
                    let bytes = Arc::new(bytes);
                    self.store.checked.insert(key, bytes.clone());
                    self.store.quota.touch(self.place(index).0);
                    break bytes;
                }
                (_, Wait::No) => return Err(io::ErrorKind::WouldBlock.into()),
                (Stored::Damaged, _) if !self.flying.lock().contains_key(&index) => {
                    log::warn!(
                        "{}: block {index} is damaged in the cache; fetching it again",
                        self.origin.name
                    );
                }
                _ => {}
            }
            let Some(slot) = self.demand(needs.clone()) else {
                continue;
            };
            match slot.wait() {
                Outcome::Arrived(bytes) => break bytes.clone(),
                Outcome::Failed(why) => return Err(io::Error::other(why.clone())),
                Outcome::Abandoned => {}
            }
        };
        self.note_read(index);
        Ok(bytes)
    }
}
