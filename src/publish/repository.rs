//! A repository in a local directory: where its files are, and whose turn it is to change them.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::atomic::{self, DRAFT_PREFIX};
use crate::catalog::{LATEST_COPY, MAX_LATEST_COPY};
use crate::format::apdb::{self, Item, Pin, Record};
use crate::format::token::{self, Token};
use crate::name::{FullName, Platform};
use crate::trust::{Digest, Keyring};

const MAX_WAIT: Duration = Duration::from_secs(3600);

/// One database of a repository.
pub struct Repository {
    pub root: PathBuf,
    pub database: String,
}

/// The right to change a repository, until it is dropped.
pub struct Turn {
    _lock: File,
}

/// The paths below `dist/DB/` of each name's builds.
pub type Builds = BTreeMap<String, Vec<String>>;

/// What a database file lists.
#[derive(Default)]
pub struct Listed {
    pub records: Vec<Record>,
    pub pins: Vec<Pin>,
}

impl Listed {
    pub fn read(file: &File, keys: &Keyring) -> Result<(apdb::Header, Self)> {
        let reader = apdb::Reader::open(file, keys)?;
        let header = apdb::Header::clone(reader.header());
        let mut listed = Self::default();
        for item in reader {
            match item? {
                Item::Package(record) => listed.records.push(record),
                Item::Pin(pin) => listed.pins.push(pin),
            }
        }
        Ok((header, listed))
    }
}

impl Repository {
    pub fn new(root: &Path, database: &str) -> Self {
        Self {
            root: root.to_owned(),
            database: database.to_owned(),
        }
    }

    /// A repository that already has packages.
    pub fn open(root: &Path, database: &str) -> Result<Self> {
        let repository = Self::new(root, database);
        if !repository.packages().is_dir() {
            bail!(
                "{} is not a repository: it has no dist/{database}\n  \
                 `apkg pack SOURCE --out {0}` starts one, and --db names another database",
                root.display()
            );
        }
        Ok(repository)
    }

    pub fn packages(&self) -> PathBuf {
        self.root.join("dist").join(&self.database)
    }

    pub fn releases(&self, platform: Platform) -> PathBuf {
        self.root.join(self.releases_path(platform))
    }

    /// The same directory, from the repository's root.
    pub fn releases_path(&self, platform: Platform) -> String {
        format!("db/{}/{}/{}", self.database, platform.os(), platform.arch())
    }

    /// Waits until no other `apkg` is changing the repository.
    pub fn take_turn(&self) -> Result<Turn> {
        let path = self.root.join(".lock");
        // In a team's directory the file can be another user's, and reading it is enough to lock it.
        let lock = (File::options().append(true).create(true).open(&path))
            .or_else(|error| File::open(&path).or(Err(error)))
            .with_context(|| format!("cannot open {}", path.display()))?;
        let (start, mut told) = (Instant::now(), false);
        loop {
            match lock.try_lock() {
                Ok(()) => return Ok(Turn { _lock: lock }),
                Err(TryLockError::Error(error)) => {
                    return Err(error).with_context(|| format!("cannot lock {}", path.display()));
                }
                Err(TryLockError::WouldBlock) if start.elapsed() > MAX_WAIT => bail!(
                    "another apkg has held {} for an hour; end it, then try again",
                    path.display()
                ),
                Err(TryLockError::WouldBlock) => {}
            }
            if !told && start.elapsed() > Duration::from_secs(1) {
                log::warn!(
                    "waiting for another apkg to finish with {}",
                    self.root.display()
                );
                told = true;
            }
            thread::sleep(Duration::from_millis(20));
        }
    }

    /// Every package file, by the name that its file name gives. No file is opened.
    pub fn builds(&self) -> Result<Builds> {
        self.builds_below(String::new())
    }

    pub fn builds_of(&self, name: &FullName) -> Result<Vec<String>> {
        let mut builds = self.builds_below(folder_of(name))?;
        Ok(builds.remove(name.as_str()).unwrap_or_default())
    }

    fn builds_below(&self, folder: String) -> Result<Builds> {
        let mut builds = Builds::new();
        let mut folders = vec![folder];
        while let Some(folder) = folders.pop() {
            let directory = self.packages().join(&folder);
            for name in names_in(&directory)? {
                let path = format!("{folder}{name}");
                if name.starts_with('.') {
                    continue;
                } else if let Some(stem) = name.strip_suffix(".apkg") {
                    let full_name = stem.rsplit_once('-').map_or(stem, |(name, _id)| name);
                    builds.entry(full_name.to_owned()).or_default().push(path);
                } else if folder.matches('/').count() < FOLDERS && directory.join(&name).is_dir() {
                    folders.push(path + "/");
                }
            }
        }
        Ok(builds)
    }

    /// The versions that have a database file, oldest first, whether or not a token ever named them.
    pub fn versions(&self, platform: Platform) -> Result<Vec<String>> {
        let names = names_in(&self.releases(platform))?;
        let versions = names.iter().filter_map(|name| name.strip_suffix(".bin"));
        Ok(versions
            .filter(|text| apdb::is_version(text))
            .map(String::from)
            .collect())
    }

    /// The token that clients get now. Keys change over time, so it counts whoever signed it.
    pub fn token(&self, platform: Platform) -> Result<Option<Token>> {
        let path = self.releases(platform).join("LATEST.jwt");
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

    /// What a version lists. Like the token, the file must be whole, whoever signed it.
    pub fn listed(&self, platform: Platform, version: &str) -> Result<Listed> {
        let path = self.releases(platform).join(format!("{version}.bin"));
        let read = || {
            let file = File::open(&path)?;
            Listed::read(&file, &Keyring(vec![apdb::signing_key(&file)?]))
        };
        Ok(read().with_context(|| path.display().to_string())?.1)
    }

    /// What clients see now. If that cannot be read, it is as if nothing were published.
    pub fn published(&self, platform: Platform) -> Listed {
        let read = || match self.token(platform)? {
            Some(token) => self.listed(platform, &token.version),
            None => Ok(Listed::default()),
        };
        read().unwrap_or_else(|error| {
            log::warn!("ignoring the last release: {error:#}");
            Listed::default()
        })
    }

    /// Makes a platform's release current. All that the token names must be in place.
    pub fn announce(
        &self,
        platform: Platform,
        version: &str,
        token: &[u8],
        _: &Turn,
    ) -> Result<()> {
        let directory = self.releases(platform);
        copy_small_database(&directory, version)
            .with_context(|| format!("cannot write {}", directory.join(LATEST_COPY).display()))?;
        let text = format!("{version}\n");
        for (name, bytes) in [("LATEST.jwt", token), ("LATEST.txt", text.as_bytes())] {
            let path = directory.join(name);
            atomic::write(&path, bytes)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        // Nobody else is writing here, so these are what an interrupted run left.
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
const FOLDERS: usize = 3;

fn folder_of(name: &FullName) -> String {
    name.as_str()
        .split('.')
        .take(FOLDERS)
        .flat_map(|section| [section, "/"])
        .collect()
}

/// A package's place below `dist/DB/`.
pub fn package_path(name: &FullName, id: &Digest) -> String {
    format!("{}{name}-{id:.7}.apkg", folder_of(name))
}

/// Sorted. A missing directory is empty, and a name that is not UTF-8 is none of ours.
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

pub fn create_directory(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}
