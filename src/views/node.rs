//! What a format's tree is made of. Nodes are made on demand, and know no inode numbers.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use crate::format::FormatError;
use crate::tree::{Kind, Result, TreeError, Wait};

/// A directory, file, symlink or special file of a view.
#[derive(Clone)]
pub struct Node {
    pub body: Body,
    /// The value of the `user.apkg.type` attribute.
    pub tag: Option<&'static str>,
    pub recorded: Option<Box<RecordedAttributes>>,
}

#[derive(Clone)]
pub enum Body {
    Directory(Arc<dyn Directory>),
    File(Arc<dyn Content>),
    Symlink(Arc<dyn Content>),
    /// A pipe, a socket or a device.
    Special(Kind),
}

/// Attributes that the file itself records. The view supplies those that are missing.
#[derive(Clone)]
pub struct RecordedAttributes {
    pub permissions: u16,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mtime: Option<SystemTime>,
}

/// Where a directory's names come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// They come from the file: any bytes, possibly repeated.
    FromFile,
    /// The same, but only the first of equal names appears.
    FirstWins,
    /// They are a few of our own, all valid and distinct.
    Fixed,
    /// They are the positions: `0`, `1`, and so on.
    Numbered,
}

/// Entries at the positions `0..count`.
pub trait Directory: Send + Sync {
    fn count(&self) -> usize;

    fn naming(&self) -> Naming {
        Naming::FromFile
    }

    /// The name before any escaping. An entry without one does not appear.
    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(position.to_string().into_bytes().into())
    }

    /// An error makes this one entry unreadable.
    fn child(self: Arc<Self>, position: usize) -> Result<Node>;
}

/// The bytes of a file, or the target of a symlink.
pub trait Content: Send + Sync {
    fn size(&self, wait: Wait) -> Result<u64>;

    /// Called on `open`: fails if the content is already known to be unreadable.
    fn check(&self, _wait: Wait) -> Result<()> {
        Ok(())
    }

    /// Appends `len` bytes from `offset`; fewer only at the end.
    fn read(&self, offset: u64, len: usize, wait: Wait, out: &mut Vec<u8>) -> Result<()>;
}

impl Node {
    pub fn directory(directory: impl Directory + 'static) -> Self {
        Body::Directory(Arc::new(directory)).into()
    }

    pub fn file(content: impl Content + 'static) -> Self {
        Body::File(Arc::new(content)).into()
    }

    pub fn symlink(target: impl Content + 'static) -> Self {
        Body::Symlink(Arc::new(target)).into()
    }

    /// A file of these exact bytes and one newline.
    pub fn text(text: &[u8]) -> Self {
        Self::lines([text])
    }

    /// A file with one item on each line.
    pub fn lines<'a>(items: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut bytes = Vec::new();
        for item in items {
            bytes.extend(item);
            bytes.push(b'\n');
        }
        Self::file(bytes)
    }

    /// A directory of a few nodes under names of our own.
    pub fn fixed(entries: Vec<(&'static str, Self)>) -> Self {
        Self::directory(entries)
    }
}

impl From<Body> for Node {
    fn from(body: Body) -> Self {
        Self {
            body,
            tag: None,
            recorded: None,
        }
    }
}

impl Directory for Vec<(&'static str, Node)> {
    fn count(&self) -> usize {
        self.len()
    }

    fn naming(&self) -> Naming {
        Naming::Fixed
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(self.get(position)?.0.as_bytes().into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        Ok(self.get(position).ok_or(TreeError::Stale)?.1.clone())
    }
}

impl Content for Vec<u8> {
    fn size(&self, _: Wait) -> Result<u64> {
        Ok(self.len() as u64)
    }

    fn read(&self, offset: u64, len: usize, _: Wait, out: &mut Vec<u8>) -> Result<()> {
        out.extend(clamped_slice(self, offset, len));
        Ok(())
    }
}

/// The part of `bytes` that a read of `len` from `offset` gets.
pub fn clamped_slice(bytes: &[u8], offset: u64, len: usize) -> &[u8] {
    let start = usize::try_from(offset).unwrap_or(usize::MAX);
    let rest = bytes.get(start..).unwrap_or_default();
    rest.get(..len).unwrap_or(rest)
}

impl From<FormatError> for TreeError {
    fn from(error: FormatError) -> Self {
        Self::Unavailable(error.to_string())
    }
}
