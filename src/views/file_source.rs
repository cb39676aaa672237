//! A view's source that is a file on disk, which its own program can rewrite at any time.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;

use super::layout::{self, Parsed};
use super::node::Node;
use super::view::{Access, ROOT_CACHE_TIME, Source, View};
use super::watcher::{Change, PathWatcher, StopOnDrop};
use crate::format::detect::Detected;
use crate::tree::{self, TreeError, Wait};

/// The pause after a reload, so that a file that is rewritten without end costs little.
const RELOAD_PAUSE: Duration = Duration::from_millis(200);

/// The view's read permissions until the file's own are known.
const OWNER_ONLY: u16 = 0o400;

struct FileSource {
    file: Arc<WatchedFile>,
    _watching: Option<StopOnDrop>,
}

/// What the view and the watcher's thread share.
struct WatchedFile {
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    revision: u64,
    access: Access,
    shown: Option<Arc<Loaded>>,
}

/// A parsed file, with its attributes at the time that it was read.
struct Loaded {
    parsed: Parsed,
    metadata: Metadata,
}

impl View {
    /// Shows a file of any known format, and follows it. Fails if there is nothing to show.
    pub fn of_file(path: &Path, generation: u64) -> Result<Self> {
        let source = FileSource::new(path::absolute(path)?);
        (source.file.first_load()).with_context(|| path.display().to_string())?;
        Ok(Self::new(source, generation))
    }

    /// The same for a server that takes over a mount, and must start even if the file is now gone or
    /// half-written.
    pub fn resume_file(path: &Path, generation: u64) -> Self {
        let source = FileSource::new(path::absolute(path).unwrap_or_else(|_| path.into()));
        source.file.refresh_access();
        Self::new(source, generation)
    }
}

impl FileSource {
    fn new(path: PathBuf) -> Self {
        let state = State {
            revision: 0,
            access: Access {
                readers: OWNER_ONLY,
                ..Access::public()
            },
            shown: None,
        };
        let file = Arc::new(WatchedFile {
            path,
            state: Mutex::new(state),
        });
        // The watch starts before the first load, so that no change falls between them.
        let watching = PathWatcher::new(&file.path).and_then(|(watcher, stop)| {
            let file = file.clone();
            let thread = thread::Builder::new().name("follow".into());
            thread.spawn(move || file.reload_on_change(watcher))?;
            Ok(stop)
        });
        if let Err(error) = &watching {
            log::warn!(
                "{}: changes will not show: {error}; raise fs.inotify.max_user_instances",
                file.path.display()
            );
        }
        Self {
            file,
            _watching: watching.ok(),
        }
    }
}

impl Source for FileSource {
    fn label(&self) -> String {
        self.file.path.display().to_string()
    }

    fn revision(&self) -> tree::Result<u64> {
        Ok(self.file.state.lock().revision)
    }

    fn load(&self, wait: Wait) -> tree::Result<(Node, SystemTime)> {
        let shown = self.file.state.lock().shown.clone();
        let loaded = match (shown, wait) {
            (Some(loaded), _) => loaded,
            (None, Wait::No) => return Err(TreeError::WouldBlock),
            (None, Wait::Yes) => (self.file.first_load())
                .map_err(|error| TreeError::Unavailable(format!("{error:#}")))?,
        };
        let mtime = loaded.metadata.modified().unwrap_or(SystemTime::UNIX_EPOCH);
        Ok((loaded.parsed.root.clone(), mtime))
    }

    fn access(&self) -> Access {
        self.file.state.lock().access
    }
}

impl WatchedFile {
    fn read(&self) -> Result<Loaded> {
        let detected = Detected::open(&self.path)?;
        let metadata = detected.file.metadata()?;
        let origin = fs::canonicalize(&self.path).ok();
        let parsed = layout::parse(detected.format, detected.read()?, origin.as_deref())?;
        Ok(Loaded { parsed, metadata })
    }

    fn first_load(&self) -> Result<Arc<Loaded>> {
        let loaded = self.read()?;
        self.warn_of_damage(&loaded);
        let mut state = self.state.lock();
        if state.shown.is_none() {
            state.access = access_to(&loaded.metadata);
        }
        Ok(state.shown.get_or_insert_with(|| Arc::new(loaded)).clone())
    }

    fn reload_on_change(&self, mut watcher: PathWatcher) {
        while let Some(change) = watcher.next_change() {
            self.refresh_access();
            if change == Change::Content {
                if let Err(error) = self.reload(&mut watcher) {
                    log::warn!(
                        "{}: {error:#}; keeping the last good content",
                        self.path.display()
                    );
                }
                thread::sleep(RELOAD_PAUSE);
            }
        }
    }

    fn reload(&self, watcher: &mut PathWatcher) -> Result<()> {
        let loaded = self.read();
        // What was read may be half-written. The writer's close causes another reload.
        if watcher.was_written_to() {
            return Ok(());
        }
        let loaded = loaded?;
        let shown = self.state.lock().shown.clone();
        if let Some(damage) = &loaded.parsed.damage
            && shown
                .as_ref()
                .is_some_and(|shown| shown.parsed.damage.is_none())
        {
            bail!(damage.clone());
        }
        self.warn_of_damage(&loaded);

        // The kernel may admit the old file's readers until the root's attributes expire.
        let access = access_to(&loaded.metadata);
        self.state.lock().access = access;
        if shown.is_some_and(|shown| access_to(&shown.metadata) != access) {
            thread::sleep(ROOT_CACHE_TIME);
        }
        let mut state = self.state.lock();
        state.shown = Some(Arc::new(loaded));
        state.revision += 1;
        Ok(())
    }

    /// Follows a `chmod` or `chown`. The permissions of a file that replaced the shown one apply
    /// only once it has been loaded.
    fn refresh_access(&self) {
        let Ok(metadata) = fs::metadata(&self.path) else {
            return;
        };
        let identity = |metadata: &Metadata| (metadata.dev(), metadata.ino());
        let mut state = self.state.lock();
        let shown = state.shown.as_ref();
        if shown.is_none_or(|shown| identity(&shown.metadata) == identity(&metadata)) {
            state.access = access_to(&metadata);
        }
    }

    fn warn_of_damage(&self, loaded: &Loaded) {
        if let Some(damage) = &loaded.parsed.damage {
            log::warn!(
                "{} is damaged: {damage}; showing what can be read",
                self.path.display()
            );
        }
    }
}

fn access_to(file: &Metadata) -> Access {
    Access {
        uid: file.uid(),
        gid: file.gid(),
        readers: file.mode() as u16 & 0o444,
    }
}
