//! `magic`, `settings/KEY` and `blocks/N`; `entries` for the known kinds; `tree/` for a backup.

use std::borrow::Cow;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::storage::Storage;
use super::{Parsed, backup};
use crate::format::FormatError;
use crate::format::edb::{Backup, Container};
use crate::tree::{Result, TreeError, Wait};
use crate::views::node::{Content, Directory, Naming, Node, clamped_slice};

/// The most text of `entries` that is made and thrown away to reach a read's offset.
const SEEK_POINT_DISTANCE: u64 = 16 << 10;

/// Measuring `entries` for a larger file takes too long for a thread that other readers share.
const MAX_MEASURED_WITHOUT_WAITING: usize = 1 << 20;

struct Settings(Vec<(Vec<u8>, Vec<u8>)>);

struct Blocks(Arc<Container>);

struct Block(Arc<Container>, usize);

/// One line of JSON for each entry. The text is several times the file's size, so it is not kept.
struct Entries {
    container: Arc<Container>,
    layout: OnceLock<TextLayout>,
}

struct TextLayout {
    size: u64,
    /// Offsets in the text, each with that of the entry whose line starts there.
    seek_points: Vec<(u64, u32)>,
}

pub fn parse(bytes: Vec<u8>, origin: Option<&Path>) -> std::result::Result<Parsed, FormatError> {
    let container = Arc::new(Container::parse(bytes)?);
    let mut damage = container.damage().cloned();
    let settings = container
        .settings()
        .map(|(key, value)| (key.into(), value.into()));
    let mut entries = vec![
        ("magic", Node::text(container.magic())),
        ("settings", Node::directory(Settings(settings.collect()))),
        ("blocks", Node::directory(Blocks(container.clone()))),
    ];
    if container.kind().is_some() {
        let (container, layout) = (container.clone(), OnceLock::new());
        entries.push(("entries", Node::file(Entries { container, layout })));
    }
    if let Some(backup) = Backup::index(&container) {
        damage = backup.damage().cloned();
        entries.push((
            "tree",
            backup::tree(backup, origin.and_then(Storage::containing)),
        ));
    }
    let root = Node::fixed(entries);
    Ok(Parsed { root, damage })
}

impl Directory for Settings {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(self.0.get(position)?.0.as_slice().into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        Ok(Node::text(&self.0.get(position).ok_or(TreeError::Stale)?.1))
    }
}

impl Directory for Blocks {
    fn count(&self) -> usize {
        self.0.block_count()
    }

    fn naming(&self) -> Naming {
        Naming::Numbered
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        Ok(Node::file(Block(self.0.clone(), position)))
    }
}

impl Content for Block {
    fn size(&self, _: Wait) -> Result<u64> {
        Ok(self.0.data_size() as u64)
    }

    fn check(&self, _: Wait) -> Result<()> {
        Ok(self.0.data(self.1).map(drop)?)
    }

    fn read(&self, offset: u64, len: usize, _: Wait, out: &mut Vec<u8>) -> Result<()> {
        out.extend(clamped_slice(self.0.data(self.1)?, offset, len));
        Ok(())
    }
}

impl Entries {
    /// Each entry's offset and line, from the entry at `offset` on. Damaged blocks give none.
    fn lines(&self, offset: u32) -> impl Iterator<Item = (u32, Vec<u8>)> {
        self.container
            .entries_from(offset)
            .flatten()
            .filter_map(|located| {
                let mut line = serde_json::to_vec(&located).ok()?;
                line.push(b'\n');
                Some((located.offset, line))
            })
    }

    fn layout(&self, wait: Wait) -> Result<&TextLayout> {
        let file_size = self.container.block_count() * self.container.block_size();
        if wait == Wait::No
            && self.layout.get().is_none()
            && file_size > MAX_MEASURED_WITHOUT_WAITING
        {
            return Err(TreeError::WouldBlock);
        }
        Ok(self.layout.get_or_init(|| {
            let (mut size, mut seek_points) = (0, Vec::new());
            for (offset, line) in self.lines(0) {
                if seek_points
                    .last()
                    .is_none_or(|&(last, _)| size - last >= SEEK_POINT_DISTANCE)
                {
                    seek_points.push((size, offset));
                }
                size += line.len() as u64;
            }
            TextLayout { size, seek_points }
        }))
    }
}

impl Content for Entries {
    fn size(&self, wait: Wait) -> Result<u64> {
        Ok(self.layout(wait)?.size)
    }

    fn read(&self, offset: u64, len: usize, wait: Wait, out: &mut Vec<u8>) -> Result<()> {
        let seek_points = &self.layout(wait)?.seek_points;
        let passed = seek_points.partition_point(|&(start, _)| start <= offset);
        let Some(&(mut start, entry)) = seek_points.get(passed.saturating_sub(1)) else {
            return Ok(());
        };
        let end = out.len() + len;
        for (_, line) in self.lines(entry) {
            out.extend(clamped_slice(
                &line,
                offset.saturating_sub(start),
                end - out.len(),
            ));
            start += line.len() as u64;
            if out.len() == end {
                break;
            }
        }
        Ok(())
    }
}
