//! The package tree: a root in which names resolve through the catalog, and packages below it.

mod ahead;
mod attr;
mod files;
mod ld_cache;
mod own_mount;
mod owners;
mod starts;
mod trace;
mod unsigned;

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use own_mount::MountPath;
pub use trace::Trace;

use self::ahead::ReadAhead;
use self::files::{PackageFiles, PackageSource, root_of};
use self::ld_cache::LdCache;
use self::owners::{InodeOwners, Owner};
use self::starts::Starts;
use self::unsigned::UnsignedPackages;
use crate::catalog::CatalogError;
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::tree::{
    Attr, Entry, Ino, PageCache, ROOT, ROOT_NAME_LIFETIME, Result, Tree, TreeError, Visit, Wait,
    Xattr,
};
use crate::trust::Digest;

/// A cached name can expire this much late: the kernel starts its lifetime only when it receives
/// the answer, and counts it in timer ticks.
const EXPIRY_SLACK: Duration = Duration::from_millis(100);

pub struct Options {
    /// The folder of unsigned packages, if they are allowed.
    pub unsigned: Option<PathBuf>,
    /// Whether the kernel holds inodes that an earlier server gave it.
    pub inherited: bool,
    pub trace: Option<Trace>,
    pub mount_path: MountPath,
}

/// One database as a file tree.
pub struct PackageTree {
    database: Arc<Database>,
    owners: InodeOwners,
    ld_cache: LdCache,
    unsigned: Option<UnsignedPackages>,
    ahead: ReadAhead,
    starts: Arc<Starts>,
    mount_path: MountPath,
    trace: Option<Trace>,
    pages: OnceLock<Arc<dyn PageCache>>,
    inherited: bool,
    /// The kernel's references to packages' roots. It keeps one while anything below is in use.
    references: Mutex<HashMap<Ino, (Digest, u64)>>,
    last_root_answer: Mutex<Option<Instant>>,
}

/// What an inode number stands for.
enum Node {
    Root,
    LdCache(Arc<Vec<u8>>),
    /// A package's symlink, with its target.
    Link(String),
    Inside(PackageFiles),
}

impl PackageTree {
    pub fn new(database: Arc<Database>, options: Options) -> Arc<Self> {
        Arc::new_cyclic(|tree| Self {
            starts: Starts::new(tree.clone(), database.directory.join("starts")),
            mount_path: options.mount_path,
            owners: InodeOwners::default(),
            ld_cache: LdCache::new(database.clone()),
            unsigned: (options.unsigned)
                .map(|folder| UnsignedPackages::new(folder, database.image_cache.clone())),
            ahead: ReadAhead::new(),
            trace: options.trace,
            pages: OnceLock::new(),
            inherited: options.inherited,
            references: Mutex::default(),
            last_root_answer: Mutex::new(options.inherited.then(Instant::now)),
            database,
        })
    }

    /// Returns once every name in the root that the kernel has cached so far has expired.
    pub fn wait_for_names_to_expire(&self) {
        let last_answer = *self.last_root_answer.lock();
        if let Some(answered) = last_answer {
            std::thread::sleep(
                (ROOT_NAME_LIFETIME + EXPIRY_SLACK).saturating_sub(answered.elapsed()),
            );
        }
    }

    /// The withdrawn and replaced packages that programs may still be reading.
    pub fn retired_in_use(&self) -> std::result::Result<HashSet<Digest>, CatalogError> {
        let known: HashSet<_> = self.references.lock().values().map(|&(id, _)| id).collect();
        let retired = self.database.catalog.retired()?.into_iter();
        Ok(retired
            .filter(|id| self.inherited || known.contains(id))
            .collect())
    }

    fn lookup_in_root(&self, name: &str, wait: Wait) -> Result<Option<Attr>> {
        if name == ld_cache::NAME {
            let (ino, bytes) = self.ld_cache.current(wait)?;
            return Ok(Some(attr::file(ino, bytes.len())));
        }
        if !name.contains('.') {
            return Ok(None);
        }
        let catalog = &self.database.catalog;
        if let Some(found) = self
            .unsigned
            .as_ref()
            .and_then(|unsigned| unsigned.resolve(name, catalog))
        {
            let first_inode = found.first_inode;
            if found.name.as_str() != name {
                return Ok(Some(attr::symlink(first_inode, found.name.as_str())));
            }
            let files = PackageFiles {
                first_inode,
                source: PackageSource::Unsigned(found),
                wait,
            };
            return files.attr(root_of(first_inode)).map(Some);
        }
        let Some(found) = self.database.resolve(name, wait)? else {
            return Ok(None);
        };
        if !found.exact {
            return Ok(Some(attr::symlink(found.first_inode, found.name.as_str())));
        }
        let root = root_of(found.first_inode);
        self.references
            .lock()
            .entry(root)
            .or_insert((found.id, 0))
            .1 += 1;
        // A lookup holds the root's lock, so it never waits for a package: `attr` does.
        let open = self.database.opened(&found.id).and_then(|package| {
            let source = PackageSource::Signed(package);
            PackageFiles {
                first_inode: found.first_inode,
                source,
                wait: Wait::No,
            }
            .attr(root)
            .ok()
        });
        Ok(Some(open.unwrap_or(attr::unopened(root))))
    }

    fn node(&self, ino: Ino, wait: Wait) -> Result<Node> {
        if ino == ROOT {
            return Ok(Node::Root);
        }
        if LdCache::owns(ino) {
            return self.ld_cache.content(ino).map(Node::LdCache);
        }
        let (first_inode, source) = match self.owners.owner(ino, &self.database.catalog)? {
            (first_inode, Owner::Signed(id)) => {
                let package = self.database.opened(&id).filter(|_| ino != first_inode);
                let package = match package {
                    Some(package) => package,
                    None => {
                        let record = self
                            .database
                            .catalog
                            .by_inode(ino)?
                            .ok_or(TreeError::Stale)?
                            .record;
                        if ino == first_inode {
                            return Ok(Node::Link(record.name.into()));
                        }
                        self.database.package(&record, wait)?
                    }
                };
                (first_inode, PackageSource::Signed(package))
            }
            (first_inode, Owner::Unsigned(key)) => {
                let unsigned = self.unsigned.as_ref().ok_or(TreeError::Stale)?;
                let image = unsigned.by_key(&key, &self.database.catalog);
                let image = image.map_err(|error| TreeError::Unavailable(format!("{error:#}")))?;
                if ino == first_inode {
                    return Ok(Node::Link(image.name.to_string()));
                }
                (first_inode, PackageSource::Unsigned(image))
            }
        };
        Ok(Node::Inside(PackageFiles {
            first_inode,
            source,
            wait,
        }))
    }
}

impl Tree for PackageTree {
    fn attach(&self, pages: Arc<dyn PageCache>) {
        self.pages.get_or_init(|| pages);
    }

    fn lookup(&self, parent: Ino, name: &[u8], wait: Wait) -> Result<Entry> {
        match self.node(parent, wait)? {
            Node::Root => {
                // Noted before too, so that `wait_for_names_to_expire` sees a lookup that is still under way.
                *self.last_root_answer.lock() = Some(Instant::now());
                let found =
                    str::from_utf8(name).map_or(Ok(None), |name| self.lookup_in_root(name, wait));
                *self.last_root_answer.lock() = Some(Instant::now());
                let attr = found?.ok_or(TreeError::NotFound(ROOT_NAME_LIFETIME))?;
                Ok(Entry {
                    attr,
                    lifetime: ROOT_NAME_LIFETIME,
                })
            }
            Node::Inside(files) => {
                self.starts.note_name(files.first_inode, parent, Some(name));
                files.lookup(parent, name)
            }
            _ => Err(TreeError::WrongKind),
        }
    }

    fn attr(&self, ino: Ino, wait: Wait) -> Result<Attr> {
        match self.node(ino, wait)? {
            Node::Root => Ok(attr::root()),
            Node::LdCache(bytes) => Ok(attr::file(ino, bytes.len())),
            Node::Link(target) => Ok(attr::symlink(ino, &target)),
            Node::Inside(files) => files.attr(ino),
        }
    }

    fn parent(&self, directory: Ino, wait: Wait) -> Result<Ino> {
        match self.node(directory, wait)? {
            Node::Root => Err(TreeError::Denied),
            Node::Inside(files) => files.parent(directory),
            _ => Err(TreeError::WrongKind),
        }
    }

    fn list(&self, directory: Ino, position: u64, wait: Wait, visit: Visit<'_>) -> Result<()> {
        match self.node(directory, wait)? {
            Node::Root => Err(TreeError::Denied),
            Node::Inside(files) => {
                self.starts.note_name(files.first_inode, directory, None);
                if let (0, Wait::No, MountPath::Own(point)) = (position, wait, &self.mount_path) {
                    self.ahead.note_listing(&files, directory, point);
                }
                files.list(directory, position, &mut |name, entry, next| {
                    self.ahead.note_listed(entry.attr.ino);
                    visit(name, entry, next)
                })
            }
            _ => Err(TreeError::WrongKind),
        }
    }

    fn read(&self, ino: Ino, offset: u64, len: usize, wait: Wait, out: &mut Vec<u8>) -> Result<()> {
        match self.node(ino, wait)? {
            Node::LdCache(bytes) => {
                out.extend(bytes.iter().skip(offset as usize).take(len));
                Ok(())
            }
            Node::Inside(files) => {
                let file = files.inode(ino)?;
                let bytes = offset..offset.saturating_add(len as u64);
                self.starts
                    .note_read(files.first_inode, ino, offset..bytes.end.min(file.size()));
                match (&self.trace, self.pages.get(), wait) {
                    (Some(trace), ..) => trace.record(&files, &file, bytes)?,
                    // Every read comes with `Wait::No` first, so each is noted once.
                    (None, Some(pages), Wait::No) => {
                        self.ahead.note_read(&files, &file, bytes, pages)
                    }
                    _ => {}
                }
                if let (PackageSource::Signed(package), Wait::Yes) = (&files.source, wait) {
                    package.note_waiting_for(&file);
                }
                files.with_package_name(files.image().read(&file, offset, len, out))
            }
            _ => Err(TreeError::WrongKind),
        }
    }

    fn note_program_start(&self, ino: Ino, process: u32) {
        let Ok(Node::Inside(files)) = self.node(ino, Wait::No) else {
            return;
        };
        if let (PackageSource::Signed(package), Ok(file)) = (&files.source, files.inode(ino)) {
            package.note_program_start(&file);
        }
        // A trace must see every read, which a replay would keep from it.
        if self.trace.is_none() {
            self.starts.begin(files.first_inode, ino, process);
        }
    }

    fn read_link(&self, ino: Ino, wait: Wait) -> Result<Vec<u8>> {
        match self.node(ino, wait)? {
            Node::Link(target) => Ok(target.into_bytes()),
            Node::Inside(files) => files.read_link(ino),
            _ => Err(TreeError::WrongKind),
        }
    }

    fn xattrs(&self, ino: Ino, wait: Wait) -> Result<Vec<Xattr>> {
        match self.node(ino, wait)? {
            Node::Inside(files) => files.xattrs(ino),
            _ => Ok(Vec::new()),
        }
    }

    fn forget(&self, ino: Ino, references: u64) {
        self.ahead.note_forgotten(ino);
        let mut known = self.references.lock();
        if let Some((id, count)) = known.remove(&ino)
            && count > references
        {
            known.insert(ino, (id, count - references));
        }
    }
}

impl From<Failure> for TreeError {
    fn from(failure: Failure) -> Self {
        match failure.kind {
            ErrorKind::WouldBlock => Self::WouldBlock,
            _ => Self::Unavailable(failure.to_string()),
        }
    }
}

impl From<CatalogError> for TreeError {
    fn from(error: CatalogError) -> Self {
        Self::Unavailable(error.to_string())
    }
}
