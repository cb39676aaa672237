//! A backup's `tree/`, with the sizes, times, modes and owners that it records.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::{fs, io};

use super::storage::{Storage, StoredContent};
use crate::format::edb::{Backup, Entry, FileType};
use crate::tree::{Kind, Result, TreeError};
use crate::views::node::{Body, Directory, Node, RecordedAttributes};

struct BackupTree {
    backup: Backup,
    storage: Option<Storage>,
    users: Accounts,
    groups: Accounts,
}

/// This machine's ids by name. A backup records names only.
type Accounts = HashMap<Vec<u8>, u32>;

/// A directory, as the range of its members' numbers in the backup.
struct BackupDirectory(Arc<BackupTree>, Range<usize>);

pub fn tree(backup: Backup, storage: Option<Storage>) -> Node {
    let tree = Arc::new(BackupTree {
        backup,
        storage,
        users: accounts("/etc/passwd"),
        groups: accounts("/etc/group"),
    });
    Node {
        recorded: Some(tree.recorded(0, 0o755)),
        ..tree.directory(Backup::ROOT)
    }
}

/// Reads `/etc/passwd` or `/etc/group`.
fn accounts(table: &str) -> Accounts {
    let text = fs::read(table).unwrap_or_else(|error| {
        if error.kind() != io::ErrorKind::NotFound {
            log::warn!("cannot read {table}: {error}; a backup's owners will not be shown");
        }
        Vec::new()
    });
    let account = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b':');
        let name = fields.next()?.to_vec();
        Some((name, str::from_utf8(fields.nth(1)?).ok()?.parse().ok()?))
    };
    text.split(|&byte| byte == b'\n')
        .filter_map(account)
        .collect()
}

impl BackupTree {
    fn directory(self: &Arc<Self>, dirid: u64) -> Node {
        Node::directory(BackupDirectory(self.clone(), self.backup.children(dirid)))
    }

    fn recorded(&self, xid: u64, usual_permissions: u16) -> Box<RecordedAttributes> {
        let extra = self.backup.extra(xid);
        // A mode that was lost to damage may have been a private one.
        let fallback = usual_permissions & if extra.is_some() { 0o777 } else { 0o700 };
        let extra = extra.unwrap_or_default();
        let id = |accounts: &Accounts, name: Option<&[u8]>| accounts.get(name?).copied();
        // Only its user can enter a user's mount, and could not read what belongs to others there.
        let user = rustix::process::geteuid();
        Box::new(RecordedAttributes {
            permissions: extra.permissions.unwrap_or(fallback),
            uid: match user.is_root() {
                true => id(&self.users, extra.owner),
                false => Some(user.as_raw()),
            },
            gid: id(&self.groups, extra.group),
            mtime: None,
        })
    }
}

impl Directory for BackupDirectory {
    fn count(&self) -> usize {
        self.1.len()
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        match self.0.backup.member(self.1.start + position)? {
            Entry::Directory { name, .. } => Some(name.into()),
            Entry::File(file) => Some(file.name.into()),
            _ => None,
        }
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let Self(tree, members) = &*self;
        let (node, recorded) = match tree.backup.member(members.start + position) {
            Some(Entry::Directory { dirid, xid, .. }) => {
                (tree.directory(dirid), tree.recorded(xid, 0o755))
            }
            Some(Entry::File(file)) => {
                let content = || StoredContent::new(tree.storage.as_ref(), file.cid, file.size);
                let mut recorded = tree.recorded(file.xid, 0o644);
                recorded.mtime = file.modified();
                let node = match file.file_type {
                    FileType::Regular | FileType::Unknown => Node::file(content()),
                    FileType::Symlink => {
                        recorded.permissions = 0o777;
                        Node::symlink(content())
                    }
                    FileType::Pipe => Body::Special(Kind::Fifo).into(),
                    FileType::Socket => Body::Special(Kind::Socket).into(),
                    // A backup has neither a device's numbers nor its kind.
                    FileType::Device => Body::Special(Kind::CharDevice).into(),
                };
                (node, recorded)
            }
            _ => return Err(TreeError::Stale),
        };
        let recorded = Some(recorded);
        Ok(Node { recorded, ..node })
    }
}
