//! Writes the history of installs, in the block size and checksum that ebakup itself uses.

use super::entry::{Change, HISTORY_MAGIC, INSTALL, REMOVE};
use super::{BLOCK_SIZE_KEY, CHECKSUM_KEY};
use crate::format::{put_varblob, put_varint};
use crate::trust::Digest;

const BLOCK_SIZE: usize = 4096;
const DATA_SIZE: usize = BLOCK_SIZE - size_of::<Digest>();

#[derive(Debug, thiserror::Error)]
#[error("an entry of {0} bytes does not fit in a block")]
pub struct EntryTooLarge(usize);

pub fn write_history<'a>(
    changes: impl IntoIterator<Item = Change<'a>>,
) -> Result<Vec<u8>, EntryTooLarge> {
    let entries = changes.into_iter().map(|change| {
        let mut entry = vec![if change.installed { INSTALL } else { REMOVE }];
        put_varint(&mut entry, change.time);
        put_varint(&mut entry, change.generation);
        put_varblob(&mut entry, change.package);
        entry
    });
    write(HISTORY_MAGIC, entries)
}

pub(super) fn write(
    magic: &[u8],
    entries: impl IntoIterator<Item = Vec<u8>>,
) -> Result<Vec<u8>, EntryTooLarge> {
    let mut out = Vec::new();
    let settings = format!("\n{BLOCK_SIZE_KEY}:{BLOCK_SIZE}\n{CHECKSUM_KEY}:sha256\n");
    let mut block = [magic, settings.as_bytes()].concat();
    finish_block(&mut block, &mut out);
    for entry in entries {
        if entry.len() > DATA_SIZE {
            return Err(EntryTooLarge(entry.len()));
        }
        if block.len() + entry.len() > DATA_SIZE {
            finish_block(&mut block, &mut out);
        }
        block.extend(entry);
    }
    if !block.is_empty() {
        finish_block(&mut block, &mut out);
    }
    Ok(out)
}

/// Moves a block to `out`, padded and with its checksum.
fn finish_block(block: &mut Vec<u8>, out: &mut Vec<u8>) {
    block.resize(DATA_SIZE, 0);
    let Digest(checksum) = Digest::of(block);
    out.append(block);
    out.extend(checksum);
}
