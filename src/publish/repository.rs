//! A repository in a local directory: where its files are, and the lock that writers take.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::atomic::{self, DRAFT_PREFIX};
use crate::catalog::{LATEST_COPY, MAX_LATEST_COPY};
use crate::error::Failure;
use crate::format::apdb::{self, Item, Pin, Record};
use crate::format::token::{self, Token};
use crate::name::{FullName, Platform};
use crate::trust::{Digest, Keyring};

/// The longest wait for another process to release the lock.
const MAX_LOCK_WAIT: Duration = Duration::from_secs(3600);

/// One database of a repository.
pub struct Repository {
    pub root: PathBuf,
    pub database: String,
}

/// An exclusive lock on a repository, released on drop. Functions that need it take a reference.
pub struct RepositoryLock {
    _file: File,
}

/// The paths below `dist/DB/` of each name's builds.
pub type Builds = BTreeMap<String, Vec<String>>;

/// The packages and pins in one database file.
#[derive(Default)]
pub struct Listing {
    pub records: Vec<Record>,
    pub pins: Vec<Pin>,
}

impl Listing {
    /// Reads a whole database file, which one of `keys` must have signed.
    pub fn read(file: &File, keys: &Keyring) -> Result<(apdb::Header, Self)> {
        let reader = apdb::Reader::open(file, keys)?;
        let header = apdb::Header::clone(reader.header());
        let mut listing = Self::default();
        for item in reader {
            match item? {
                Item::Package(record) => listing.records.push(record),
                Item::Pin(pin) => listing.pins.push(pin),
            }
        }
        Ok((header, listing))
    }
}

impl Repository {
    /// A repository that need not exist yet.
    pub fn new(root: &Path, database: &str) -> Self {
        Self {
            root: root.to_owned(),
            database: database.to_owned(),
        }
    }

    /// Fails unless the repository already has a directory for packages.
    pub fn open(root: &Path, database: &str) -> Result<Self> {
        let repository = Self::new(root, database);
        if !is_directory(&repository.packages_dir())? {
            let root = root.display();
            let cause = format!("{root} is not a repository: it has no dist/{database}");
            bail!(Failure::other(cause).hint(format!(
                "`apkg pack SOURCE --out {root}` starts one, and --db names another database"
            )));
        }
        Ok(repository)
    }

    /// `dist/DB`, which holds the package files.
    pub fn packages_dir(&self) -> PathBuf {
        self.root.join("dist").join(&self.database)
    }

    /// `db/DB/OS/ARCH`, which holds a platform's database files and its token.
    pub fn releases_dir(&self, platform: Platform) -> PathBuf {
        self.root.join(self.releases_path(platform))
    }

    /// [`Self::releases_dir`], relative to the repository's root.
    pub fn releases_path(&self, platform: Platform) -> String {
        format!("db/{}/{}/{}", self.database, platform.os(), platform.arch())
    }

    /// Takes the lock, and waits if another `apkg` has it.
    pub fn lock(&self) -> Result<RepositoryLock> {
        let path = self.root.join(".lock");
        // In a team's directory the file can be another user's, and reading it is enough to lock it.
        let lock = (File::options().append(true).create(true).open(&path))
            .or_else(|error| File::open(&path).or(Err(error)))
            .with_context(|| format!("cannot open {}", path.display()))?;
        let (start, mut warned) = (Instant::now(), false);
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(RepositoryLock { _file: lock }),
                Err(TryLockError::Error(error)) => {
                    return Err(error).with_context(|| format!("cannot lock {}", path.display()));
                }
                Err(TryLockError::WouldBlock) if start.elapsed() > MAX_LOCK_WAIT => bail!(
                    "another apkg has held {} for an hour; end it, then try again",
                    path.display()
                ),
                Err(TryLockError::WouldBlock) => {}
            }
            if !warned && start.elapsed() > Duration::from_secs(1) {
                log::warn!(
                    "waiting for another apkg to finish with {}",
                    self.root.display()
                );
                warned = true;
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// Every package file, grouped by the full name in its file name. No file is opened.
    pub fn builds(&self) -> Result<Builds> {
        self.builds_below(String::new())
    }

    /// The paths of the package files with this full name.
    pub fn builds_of(&self, name: &FullName) -> Result<Vec<String>> {
        let mut builds = self.builds_below(folder_of(name))?;
        Ok(builds.remove(name.as_str()).unwrap_or_default())
    }

    fn builds_below(&self, folder: String) -> Result<Builds> {
        let mut builds = Builds::new();
        let mut folders = vec![folder];
        while let Some(folder) = folders.pop() {
            let directory = self.packages_dir().join(&folder);
            for name in names_in(&directory)? {
                let path = format!("{folder}{name}");
                if name.starts_with('.') {
                    continue;
                } else if let Some(stem) = name.strip_suffix(".apkg") {
                    let full_name = stem.rsplit_once('-').map_or(stem, |(name, _id)| name);
                    builds.entry(full_name.to_owned()).or_default().push(path);
                } else if folder.matches('/').count() < FOLDER_DEPTH
                    && is_directory(&directory.join(&name))?
                {
                    folders.push(path + "/");
                }
            }
        }
        Ok(builds)
    }

    /// The versions that have a database file, oldest first, whether or not a token ever named them.
    pub fn versions(&self, platform: Platform) -> Result<Vec<String>> {
        let names = names_in(&self.releases_dir(platform))?;
        let versions = names.iter().filter_map(|name| name.strip_suffix(".bin"));
        Ok(versions
            .filter(|text| apdb::is_version(text))
            .map(String::from)
            .collect())
    }

    /// The token that clients get now. Any signer is accepted, since keys change over time.
    pub fn token(&self, platform: Platform) -> Result<Option<Token>> {
        let path = self.releases_dir(platform).join("LATEST.jwt");
        let read = || -> Result<_> {
            let bytes = match fs::read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
                bytes => bytes?,
            };
            if token::is_placeholder(&bytes) {
                return Ok(None);
            }
            let signer = Keyring(vec![token::signing_key(&bytes)?]);
            Ok(Some(Token::clone(&*token::verify(&bytes, &signer)?)))
        };
        read().with_context(|| path.display().to_string())
    }

    /// What a version lists. Its signature must be valid, but any signer is accepted.
    pub fn listing(&self, platform: Platform, version: &str) -> Result<Listing> {
        let path = self.releases_dir(platform).join(format!("{version}.bin"));
        let read = || {
            let file = File::open(&path)?;
            Listing::read(&file, &Keyring(vec![apdb::signing_key(&file)?]))
        };
        Ok(read().with_context(|| path.display().to_string())?.1)
    }

    /// What clients see now. A damaged release counts as empty, so that a new one can replace it.
    pub fn current_listing(&self, platform: Platform) -> Result<Listing> {
        let read = || match self.token(platform)? {
            Some(token) => self.listing(platform, &token.version),
            None => Ok(Listing::default()),
        };
        match read() {
            Err(error) if !is_read_failure(&error) => {
                log::warn!("ignoring the last release: {error:#}");
                Ok(Listing::default())
            }
            listing => listing,
        }
    }

    /// What clients see now, for each platform that has been published.
    pub fn current_listings(&self) -> Result<BTreeMap<Platform, Listing>> {
        let mut listings = BTreeMap::new();
        for platform in Platform::all() {
            if is_directory(&self.releases_dir(platform))? {
                listings.insert(platform, self.current_listing(platform)?);
            }
        }
        Ok(listings)
    }

    /// Writes a platform's `LATEST` files. Every file that the token names must exist already.
    pub fn make_current(
        &self,
        platform: Platform,
        version: &str,
        token: &[u8],
        _: &RepositoryLock,
    ) -> Result<()> {
        let directory = self.releases_dir(platform);
        copy_small_database(&directory, version)
            .with_context(|| format!("cannot write {}", directory.join(LATEST_COPY).display()))?;
        let text = format!("{version}\n");
        for (name, bytes) in [("LATEST.jwt", token), ("LATEST.txt", text.as_bytes())] {
            let path = directory.join(name);
            atomic::write(&path, bytes)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        // We hold the lock, so any draft here was left by an interrupted run.
        for name in names_in(&directory)? {
            if name.starts_with(DRAFT_PREFIX) {
                let _ = fs::remove_file(directory.join(name));
            }
        }
        Ok(())
    }
}

/// Makes [`LATEST_COPY`] a copy of the database `version`, or removes it if that is too large.
fn copy_small_database(directory: &Path, version: &str) -> io::Result<()> {
    let (database, copy) = (
        directory.join(format!("{version}.bin")),
        directory.join(LATEST_COPY),
    );
    if database.metadata()?.len() <= MAX_LATEST_COPY {
        return atomic::write(&copy, &fs::read(database)?);
    }
    match fs::remove_file(copy) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// How many of a name's sections are folders.
const FOLDER_DEPTH: usize = 3;

fn folder_of(name: &FullName) -> String {
    name.as_str()
        .split('.')
        .take(FOLDER_DEPTH)
        .flat_map(|section| [section, "/"])
        .collect()
}

/// A package file's path below `dist/DB/`.
pub fn package_path(name: &FullName, id: &Digest) -> String {
    format!("{}{name}-{id:.7}.apkg", folder_of(name))
}

/// The sorted names in a directory, without those that are not UTF-8. Empty if it does not exist.
pub fn names_in(directory: &Path) -> Result<Vec<String>> {
    let list = || -> io::Result<_> {
        let mut names = Vec::new();
        for entry in fs::read_dir(directory)? {
            names.extend(entry?.file_name().into_string());
        }
        names.sort_unstable();
        Ok(names)
    };
    match list() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        names => names.with_context(|| format!("cannot list {}", directory.display())),
    }
}

/// False if nothing is there. Any other failure to look is an error.
pub fn is_directory(path: &Path) -> Result<bool> {
    match path.metadata() {
        Ok(status) => Ok(status.is_dir()),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(false)
        }
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Whether a file exists and the system could not read it, so that nothing is known of its content.
fn is_read_failure(error: &anyhow::Error) -> bool {
    let mut causes = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.raw_os_error().is_some() && cause.kind() != ErrorKind::NotFound)
}

/// Also creates the parents.
pub fn create_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}
