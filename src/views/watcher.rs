//! Watches a path with inotify, and reports when the file there is rewritten or replaced.
//!
//! Every directory that resolving the path passes through is watched, so that renaming one of them
//! or retargeting a symlink counts too.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, PipeReader, PipeWriter};
use std::mem::{self, MaybeUninit};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;

/// The kernel's own limit.
const MAX_SYMLINKS: usize = 40;

const NAME_EVENTS: WatchFlags = WatchFlags::CREATE
    .union(WatchFlags::DELETE)
    .union(WatchFlags::MOVE);
const WRITE_EVENTS: WatchFlags = WatchFlags::MODIFY
    .union(WatchFlags::CLOSE_WRITE)
    .union(WatchFlags::ATTRIB);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// A writer has closed the file, or the path leads to another.
    Content,
    /// Only the owner or the mode may have changed.
    Attributes,
}

/// Ends its watcher when it is dropped.
pub struct StopOnDrop {
    _pipe: PipeWriter,
}

/// The inotify watches for one path.
pub struct PathWatcher {
    path: PathBuf,
    inotify: OwnedFd,
    stopped: PipeReader,
    /// Each watch, with a name in its directory that matters, or with none for the file itself.
    watched: HashSet<(i32, Option<OsString>)>,
    content_changed: bool,
    attributes_changed: bool,
    /// A writer has begun and not yet closed the file. What it holds so far can look complete.
    being_written: bool,
}

impl PathWatcher {
    /// `path` is absolute, and need not exist.
    pub fn new(path: &Path) -> io::Result<(Self, StopOnDrop)> {
        let (stopped, stop) = io::pipe()?;
        let mut watcher = Self {
            path: path.into(),
            inotify: inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?,
            stopped,
            watched: HashSet::new(),
            content_changed: false,
            attributes_changed: false,
            being_written: false,
        };
        watcher.watch_path();
        Ok((watcher, StopOnDrop { _pipe: stop }))
    }

    /// Sleeps until something has changed. `None` once stopped.
    pub fn next_change(&mut self) -> Option<Change> {
        loop {
            self.take_events();
            if !self.being_written && mem::take(&mut self.content_changed) {
                return Some(Change::Content);
            }
            if mem::take(&mut self.attributes_changed) {
                return Some(Change::Attributes);
            }
            let mut sources = [
                PollFd::new(&self.stopped, PollFlags::IN),
                PollFd::new(&self.inotify, PollFlags::IN),
            ];
            match poll(&mut sources, None) {
                Ok(_) | Err(Errno::INTR) if sources[0].revents().is_empty() => {}
                _ => return None,
            }
        }
    }

    /// Whether the file was written to since the last change was reported. Another will follow.
    pub fn was_written_to(&mut self) -> bool {
        self.take_events()
    }

    /// Reads all queued events. Returns whether a write was among them.
    fn take_events(&mut self) -> bool {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        let (mut written, mut path_changed) = (false, false);
        while let Ok(event) = events.next() {
            let name = event
                .file_name()
                .map(|name| OsStr::from_bytes(name.to_bytes()).into());
            let flags = event.events();
            let concerns_all = flags.intersects(ReadFlags::QUEUE_OVERFLOW | ReadFlags::UNMOUNT);
            // After a rename, the watch on the file itself may be on the one that was replaced.
            let is_outdated = path_changed && event.file_name().is_none();
            if !concerns_all && (is_outdated || !self.watched.contains(&(event.wd(), name))) {
                continue;
            }
            if flags.contains(ReadFlags::MODIFY) {
                (written, self.being_written) = (true, true);
            } else if flags.contains(ReadFlags::ATTRIB) {
                self.attributes_changed = true;
            } else if !flags.contains(ReadFlags::IGNORED) {
                (self.content_changed, self.being_written) = (true, false);
                path_changed |= !flags.contains(ReadFlags::CLOSE_WRITE);
            }
        }
        if path_changed {
            self.watch_path();
        }
        written
    }

    /// Resolves the path as the kernel does, and watches each directory before looking into it.
    fn watch_path(&mut self) {
        let before = mem::take(&mut self.watched);
        let mut place = PathBuf::new();
        let mut rest = self.path.clone();
        let mut symlinks = 0;
        loop {
            let mut components = rest.components();
            let (Some(component), after) = (components.next(), components.as_path()) else {
                // Writes through another name of the file are reported on the file alone.
                self.watch(&place, WRITE_EVENTS, None);
                break;
            };
            let mut after = after.to_owned();
            if let Component::Normal(name) = component {
                // A new file can be written and closed before it has a watch of its own.
                let is_last = after.as_os_str().is_empty();
                self.watch(
                    &place,
                    if is_last {
                        NAME_EVENTS | WRITE_EVENTS
                    } else {
                        NAME_EVENTS
                    },
                    Some(name),
                );
            }
            place.push(component);
            if let Ok(target) = fs::read_link(&place)
                && symlinks < MAX_SYMLINKS
            {
                symlinks += 1;
                place.pop();
                after = target.components().chain(after.components()).collect();
            }
            rest = after;
        }
        for (watch, _) in before {
            if !self.watched.iter().any(|&(kept, _)| kept == watch) {
                // It is already gone if its file is.
                _ = inotify::remove_watch(&self.inotify, watch);
            }
        }
    }

    fn watch(&mut self, place: &Path, events: WatchFlags, name: Option<&OsStr>) {
        let flags = events | WatchFlags::MASK_ADD | WatchFlags::EXCL_UNLINK;
        match inotify::add_watch(&self.inotify, place, flags) {
            Ok(watch) => _ = self.watched.insert((watch, name.map(OsStr::to_owned))),
            Err(Errno::NOSPC) => log::warn!(
                "{}: changes may not show; raise fs.inotify.max_user_watches",
                self.path.display()
            ),
            // The watch on its parent reports it when it appears.
            Err(Errno::NOENT | Errno::NOTDIR) => {}
            Err(error) => log::warn!(
                "{}: changes may not show; cannot watch {}: {error}",
                self.path.display(),
                place.display()
            ),
        }
    }
}
