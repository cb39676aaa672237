//! What a mount cannot show: when inodes are released, and when they go stale.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use serde_json::json;

use super::layout;
use super::node::Node;
use super::view::{Access, Source, View};
use crate::format::crod;
use crate::format::detect::Format;
use crate::tree::{Ino, ROOT, Result, Tree, TreeError, Wait};

/// A CROD file that is made from the revision.
struct Counter(Arc<AtomicU64>, fn(u64) -> Vec<u8>);

impl Source for Counter {
    fn label(&self) -> String {
        "counter".into()
    }

    fn revision(&self) -> Result<u64> {
        Ok(self.0.load(Ordering::SeqCst))
    }

    fn load(&self, _: Wait) -> Result<(Node, SystemTime)> {
        let parsed = layout::parse(Format::Crod, self.1(self.revision()?), None).unwrap();
        Ok((parsed.root, SystemTime::UNIX_EPOCH))
    }

    fn access(&self) -> Access {
        Access::public()
    }
}

fn counter(generation: u64) -> (View, Arc<AtomicU64>) {
    let file = |revision: u64| {
        let mut writer = crod::Writer::default();
        let value = writer.json(&json!({"revision": revision}));
        writer
            .finish(vec![("a", value), (&format!("b{revision}"), value)])
            .unwrap()
    };
    let revision = Arc::new(AtomicU64::new(0));
    (
        View::new(Counter(revision.clone(), file), generation),
        revision,
    )
}

fn lookup(view: &View, parent: Ino, name: &str) -> Ino {
    view.lookup(parent, name.as_bytes(), Wait::Yes)
        .unwrap()
        .attr
        .ino
}

fn read(view: &View, ino: Ino) -> Result<String> {
    let mut bytes = Vec::new();
    view.read(ino, 0, 100, Wait::Yes, &mut bytes)?;
    Ok(String::from_utf8(bytes).unwrap())
}

/// The one name that follows `position` in the root, and the position after it.
fn next_name(view: &View, position: u64) -> (String, u64) {
    let mut found = None;
    let mut take_one = |name: &[u8], _: &_, next| match found {
        Some(_) => ControlFlow::Break(()),
        None => {
            found = Some((String::from_utf8(name.to_vec()).unwrap(), next));
            ControlFlow::Continue(())
        }
    };
    view.list(ROOT, position, Wait::Yes, &mut take_one).unwrap();
    found.unwrap()
}

#[test]
fn a_directory_is_released_with_the_last_reference_into_it() {
    let (view, _) = counter(0);
    let directory = lookup(&view, ROOT, "a");
    let file = lookup(&view, directory, "revision");
    view.forget(directory, 1);
    assert_eq!(read(&view, file).unwrap(), "0\n");

    view.forget(file, 1);
    assert!(matches!(read(&view, file), Err(TreeError::Stale)));
    assert_eq!(lookup(&view, ROOT, "a"), directory);
    assert_ne!(lookup(&view, directory, "revision"), file);
}

#[test]
fn an_open_file_outlasts_one_reload_and_never_shows_other_bytes() {
    let (view, revision) = counter(0);
    let open = |view: &View| lookup(view, lookup(view, ROOT, "a"), "revision");
    let first = open(&view);
    let before = view.attr(ROOT, Wait::No).unwrap().mtime;

    revision.store(1, Ordering::SeqCst);
    assert!(view.attr(ROOT, Wait::No).unwrap().mtime > before);
    assert_eq!(read(&view, open(&view)).unwrap(), "1\n");
    assert_eq!(read(&view, first).unwrap(), "0\n");

    revision.store(2, Ordering::SeqCst);
    assert_eq!(read(&view, open(&view)).unwrap(), "2\n");
    assert!(matches!(read(&view, first), Err(TreeError::Stale)));
}

#[test]
fn a_listing_ends_in_the_content_where_it_began() {
    let (view, revision) = counter(0);
    let (_, position) = next_name(&view, 0);
    revision.store(1, Ordering::SeqCst);
    lookup(&view, ROOT, "b1");
    assert_eq!(next_name(&view, position).0, "b0");
}

#[test]
fn an_earlier_servers_inodes_are_stale() {
    let (old, new) = (counter(1).0, counter(2).0);
    let ino = lookup(&old, ROOT, "a");
    assert_ne!(lookup(&new, ROOT, "a"), ino);
    assert!(matches!(new.attr(ino, Wait::Yes), Err(TreeError::Stale)));
}

#[test]
fn nesting_has_no_limit() {
    const DEPTH: u32 = 50_000;
    let nested = |_| {
        let array = |level: u32| [&b"\x40\x01"[..], &(11 + 6 * level).to_be_bytes()].concat();
        let arrays = (0..DEPTH).flat_map(array);
        b"CROD\x03"
            .iter()
            .copied()
            .chain(arrays)
            .chain([0xe8])
            .collect()
    };
    let view = View::new(Counter(Arc::default(), nested), 0);
    let innermost = (0..DEPTH).fold(ROOT, |parent, _| lookup(&view, parent, "0"));
    assert_eq!(read(&view, innermost).unwrap(), "null\n");
}
