//! Links a backup's entries, which come in any order, into a tree.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::{Container, Entry, Kind};
use crate::format::{Cursor, FormatError};

/// ebakup writes three keys for a file. The limit keeps the cost of one file's attributes small.
const MAX_KEYS: usize = 256;

/// An index over a backup's entries, by directory.
pub struct Backup {
    container: Arc<Container>,
    /// The parent and the offset of each file and directory, sorted.
    members: Vec<(u64, u32)>,
    /// Offsets by `kvid`.
    key_values: HashMap<u64, u32>,
    /// `kvid`s by `xid`.
    extras: HashMap<u64, Vec<u64>>,
    damage: Option<FormatError>,
}

/// What a backup records of a file besides its content and time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExtraAttributes<'a> {
    pub owner: Option<&'a [u8]>,
    pub group: Option<&'a [u8]>,
    pub permissions: Option<u16>,
}

impl Backup {
    /// The `dirid` of the top directory, which has no entry.
    pub const ROOT: u64 = 0;

    /// Indexes the entries of the undamaged blocks; `None` if the file is not a backup.
    pub fn index(container: &Arc<Container>) -> Option<Self> {
        if container.kind() != Some(Kind::Backup) {
            return None;
        }
        let mut backup = Self {
            container: container.clone(),
            members: Vec::new(),
            key_values: HashMap::new(),
            extras: HashMap::new(),
            damage: None,
        };
        // With each id given once, no directory that the root reaches can be inside itself.
        let mut directories = HashSet::from([Self::ROOT]);
        for located in container.entries_from(0).flatten() {
            let offset = located.offset;
            match located.entry {
                Entry::KeyValue { kvid, .. } => {
                    backup.key_values.insert(kvid, offset);
                }
                Entry::Extra { xid, mut kvids } => {
                    kvids.truncate(MAX_KEYS);
                    backup.extras.insert(xid, kvids);
                }
                Entry::Directory { dirid, .. } if !directories.insert(dirid) => {
                    FormatError::new(offset.into(), "a second directory with one id")
                        .keep_earliest(&mut backup.damage);
                }
                Entry::Directory { parent, .. } => backup.members.push((parent, offset)),
                Entry::File(file) => backup.members.push((file.parent, offset)),
                Entry::Content { .. } | Entry::Change(_) => {}
            }
        }
        backup.members.sort_unstable();
        backup.members.shrink_to_fit();
        if let Some(offset) = backup.first_orphan() {
            FormatError::new(offset.into(), "an entry whose directory is missing")
                .keep_earliest(&mut backup.damage);
        }
        Some(backup)
    }

    /// The offset of the first entry that cannot be reached from the top directory.
    fn first_orphan(&self) -> Option<u32> {
        let mut reached = HashSet::new();
        let mut pending = vec![Self::ROOT];
        while let Some(dirid) = pending.pop() {
            reached.insert(dirid);
            for number in self.children(dirid) {
                if let Some(Entry::Directory { dirid, .. }) = self.member(number) {
                    pending.push(dirid);
                }
            }
        }
        let orphans = self
            .members
            .iter()
            .filter(|(parent, _)| !reached.contains(parent));
        orphans.map(|&(_, offset)| offset).min()
    }

    /// The container's damage, or else what is wrong with the tree.
    pub fn damage(&self) -> Option<&FormatError> {
        self.container.damage().or(self.damage.as_ref())
    }

    /// What a directory holds, in the file's order, as numbers for [`Self::member`].
    pub fn children(&self, dirid: u64) -> Range<usize> {
        let start = self.members.partition_point(|&(parent, _)| parent < dirid);
        start..self.members.partition_point(|&(parent, _)| parent <= dirid)
    }

    /// A file's or a directory's entry.
    pub fn member(&self, number: usize) -> Option<Entry<'_>> {
        self.entry_at(self.members.get(number)?.1)
    }

    /// `None` if the definition of `xid` is missing, in whole or in part.
    pub fn extra(&self, xid: u64) -> Option<ExtraAttributes<'_>> {
        let mut extra = ExtraAttributes::default();
        if xid == 0 {
            return Some(extra);
        }
        for kvid in self.extras.get(&xid)? {
            let Entry::KeyValue { key, value, .. } = self.entry_at(*self.key_values.get(kvid)?)?
            else {
                return None;
            };
            match key {
                b"owner" => extra.owner = Some(value),
                b"group" => extra.group = Some(value),
                b"unix-access" => {
                    let mode = u16::from_str_radix(str::from_utf8(value).ok()?, 8).ok()?;
                    extra.permissions = Some(mode & 0o7777);
                }
                _ => {}
            }
        }
        Some(extra)
    }

    fn entry_at(&self, offset: u32) -> Option<Entry<'_>> {
        let mut input = Cursor::at(&self.container.bytes, offset.into()).ok()?;
        Entry::parse(Kind::Backup, &mut input).ok()
    }
}
