//! Extended attributes: sets of names and values that inodes share by index.

use super::metadata::Position;
use super::{Image, Inode, Result, malformed};
use crate::format::Cursor;

const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
const VALUE_ELSEWHERE: u16 = 0x100;

/// The kernel's limits on one value and on an inode's list of names.
const MAX_VALUE: usize = 1 << 16;
const MAX_NAMES: usize = 1 << 16;
const MAX_VALUES: usize = 16 << 20;

impl Image {
    /// An inode's names and values.
    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let (Some(index), Some(start)) = (inode.xattrs, self.superblock.xattr_table) else {
            return Ok(Vec::new());
        };
        let header: [u8; 16] = self.array(start)?;
        let mut header = Cursor::within(&header, start);
        let table = header.u64_le()?;
        if index >= header.u32_le()? {
            return Err(malformed(start, "xattrs that the table lacks"));
        }
        let set: [u8; 16] = self.table_entry(start + 16, index)?;
        let mut set = Cursor::within(&set, start);
        let mut input = self.table_at(Position::from_reference(table, set.u64_le()?));

        let (mut xattrs, mut names_len, mut values_len) = (Vec::new(), 0, 0);
        for _ in 0..set.u32_le()? {
            let (kind, len) = (input.u16()?, input.u16()?);
            let namespace = NAMESPACES.get(usize::from(kind & !VALUE_ELSEWHERE));
            let mut name = namespace
                .ok_or_else(|| input.error("an unknown xattr namespace"))?
                .to_vec();
            input.append(len.into(), &mut name)?;
            let value = if kind & VALUE_ELSEWHERE == 0 {
                input.blob(MAX_VALUE, "an xattr")?
            } else {
                let _reference_len = input.u32()?;
                let place = Position::from_reference(table, input.u64()?);
                self.table_at(place).blob(MAX_VALUE, "an xattr")?
            };
            names_len += name.len() + 1;
            values_len += value.len();
            if names_len > MAX_NAMES || values_len > MAX_VALUES {
                return Err(input.error("too many xattrs on one inode"));
            }
            xattrs.push((name, value));
        }
        Ok(xattrs)
    }
}
