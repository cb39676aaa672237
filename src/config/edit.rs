//! Adds and removes databases and mirrors, and leaves the rest of the file as its owner wrote it.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value};

use super::parse::{CHANNEL, DATABASE, DATABASE_KEYS, KEYS, MIRRORS, PACKAGE_KEYS, parse};
use super::values::without_credentials;
use super::{Config, MAX_FILE, directory_of, is_missing};
use crate::atomic::Draft;
use crate::error::Failure;
use crate::toml_file::{TextFile, comments_before, prepend_comments, raw_text};
use crate::trust::{Keyring, PublicKey};

/// The file, locked against other editors until this is dropped.
pub struct Editor {
    path: PathBuf,
    document: DocumentMut,
    config: Config,
    file: TextFile,
    _lock: File,
}

/// Mirrors, keys and a channel to add to one database.
pub struct Addition {
    pub database: String,
    pub mirrors: Vec<String>,
    pub database_keys: Keyring,
    pub package_keys: Keyring,
    pub channel: Option<String>,
}

/// A database or mirror that was removed.
#[derive(serde::Serialize)]
pub struct Removed {
    pub database: String,
    /// Without credentials. `None` if the whole database went.
    pub mirror: Option<String>,
}

impl Editor {
    /// A missing file is an empty one.
    pub fn open(path: &Path) -> Result<Self> {
        let directory = directory_of(path);
        fs::create_dir_all(directory)?;
        let lock = File::open(directory)?;
        lock.lock()?;
        let file = match TextFile::read(path, MAX_FILE) {
            Err(error) if is_missing(&error) => TextFile::default(),
            file => file?,
        };
        Ok(Self {
            path: path.into(),
            config: parse(&file.text, directory)?,
            document: file.text.parse()?,
            file,
            _lock: lock,
        })
    }

    /// Saves the file, and returns what it now says.
    pub fn add(mut self, addition: Addition) -> Result<Config> {
        let mut databases = self.config.databases.iter();
        let unknown = super::Database::default();
        let known = databases
            .find(|known| known.name == addition.database)
            .unwrap_or(&unknown);
        let new_keys = |given: Keyring, known: &Keyring| -> Vec<PublicKey> {
            given
                .0
                .into_iter()
                .filter(|key| !known.0.contains(key))
                .collect()
        };
        let for_databases = new_keys(addition.database_keys, &known.database_keys);
        let for_packages = new_keys(addition.package_keys, &known.package_keys);

        let table = database_table(&mut self.document, &addition.database)?;
        for mirror in addition.mirrors {
            if !known
                .mirrors
                .iter()
                .any(|known| is_same_mirror(known, &mirror))
            {
                append(table, MIRRORS, &mirror);
            }
        }
        for key in &for_databases {
            let role = if for_packages.contains(key) {
                KEYS
            } else {
                DATABASE_KEYS
            };
            append(table, role, &key.to_string());
        }
        for key in for_packages
            .iter()
            .filter(|key| !for_databases.contains(key))
        {
            append(table, PACKAGE_KEYS, &key.to_string());
        }
        if let Some(channel) = addition.channel {
            replace(table.entry(CHANNEL).or_insert(Item::None), channel.into());
        }
        self.save()
    }

    /// Removes the database called `name`, or else `mirror`, from one database or from any.
    ///
    /// A database goes with its last mirror, or it would fall back to the default repository.
    pub fn remove(
        mut self,
        name: &str,
        mirror: &str,
        within: Option<&str>,
    ) -> Result<Vec<Removed>> {
        let databases = std::mem::take(&mut self.config.databases);
        let by_name = databases.iter().any(|database| database.name == name);
        let mut removed = Vec::new();
        for database in databases {
            let found = (database.mirrors.iter()).position(|known| is_same_mirror(known, mirror));
            let position = found.filter(|_| within.is_none_or(|only| only == database.name));
            let mirror = match position {
                _ if by_name && database.name != name => continue,
                None if !by_name => continue,
                Some(position) if !by_name && database.mirrors.len() > 1 => {
                    let table = database_table(&mut self.document, &database.name)?;
                    remove_item(list(table, MIRRORS), position);
                    Some(without_credentials(mirror))
                }
                _ => {
                    remove_database(&mut self.document, &database.name);
                    None
                }
            };
            let database = database.name;
            removed.push(Removed { database, mirror });
        }
        if removed.is_empty() {
            let name = without_credentials(name);
            let failure = Failure::other(format!("it has no database or mirror \"{name}\""));
            bail!(failure.hint("`apkg repo list` shows what it has"));
        }
        self.save()?;
        Ok(removed)
    }

    fn save(self) -> Result<Config> {
        let text = self.document.to_string();
        let config = parse(&text, directory_of(&self.path)).context("the change would break it")?;

        // A symlink into someone's dotfiles stays a symlink.
        let path = match fs::canonicalize(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => self.path,
            target => target?,
        };
        if path.exists() && !path.is_file() {
            bail!("it is not a regular file");
        }
        let mut mirrors = config
            .databases
            .iter()
            .flat_map(|database| &database.mirrors);
        let has_password =
            mirrors.any(|mirror| mirror.contains("://") && mirror.contains(['@', '?']));
        let draft = Draft::beside(&path)?;
        if has_password {
            let private = Permissions::from_mode(0o600);
            draft.file().set_permissions(private.clone())?;
            // The draft takes the permissions of the file that it replaces.
            if path.exists() {
                fs::set_permissions(&path, private)?;
            }
        }
        draft
            .file()
            .write_all(self.file.with_line_ends(&text).as_bytes())?;
        draft.commit(&path)?;
        Ok(config)
    }
}

fn is_same_mirror(one: &str, other: &str) -> bool {
    let [one, other] = [one, other].map(without_credentials);
    one.trim_end_matches('/') == other.trim_end_matches('/')
}

/// A new database's table goes at the end of the file.
fn database_table<'a>(document: &'a mut DocumentMut, name: &str) -> Result<&'a mut dyn TableLike> {
    if document
        .get(DATABASE)
        .and_then(|all| all.get(name))
        .is_none()
    {
        // Comments at the end of the file would otherwise move below the new table.
        let mut above = raw_text(Some(document.trailing())).trim_end().to_owned();
        document.set_trailing("");
        if !above.is_empty() {
            above.push('\n');
        }
        if !above.is_empty() || !document.is_empty() {
            above.push('\n');
        }
        let mut table = Table::new();
        table.decor_mut().set_prefix(above);
        let mut all = Table::new();
        all.set_implicit(true);
        let all = document.entry(DATABASE).or_insert(Item::Table(all));
        all.as_table_like_mut()
            .map(|all| all.insert(name, Item::Table(table)));
    }
    let table = document.get_mut(DATABASE).and_then(|all| all.get_mut(name));
    table
        .and_then(Item::as_table_like_mut)
        .context("it has no place for a database")
}

/// The comments above a table stay: they can be the file's heading, or end the table before.
fn remove_database(document: &mut DocumentMut, name: &str) {
    let Some(all) = document.get_mut(DATABASE).and_then(Item::as_table_like_mut) else {
        return;
    };
    let Some(Item::Table(removed)) = all.remove(name) else {
        return;
    };
    let comments = comments_before(removed.decor());
    let tables = all.iter_mut().filter_map(|(_, item)| item.as_table_mut());
    let later = tables.filter(|table| table.position() > removed.position());
    if let Some(next) = later.min_by_key(|table| table.position()) {
        return prepend_comments(next.decor_mut(), &comments);
    }
    document.set_trailing(comments + raw_text(Some(document.trailing())));
}

/// The array at `key`. A missing value or a single string is turned into an array.
fn list<'a>(table: &'a mut dyn TableLike, key: &str) -> Option<&'a mut Array> {
    let item = table.entry(key).or_insert(Item::None);
    if !item.is_array() {
        replace(item, Array::from_iter(item.as_str()).into());
    }
    item.as_array_mut()
}

/// Keeps the comment after the old value.
fn replace(item: &mut Item, mut value: Value) {
    if let Some(old) = item.as_value() {
        *value.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(value);
}

fn append(table: &mut dyn TableLike, key: &str, text: &str) {
    let Some(list) = list(table, key) else {
        return;
    };
    if list.iter().any(|value| value.as_str() == Some(text)) {
        return;
    }
    let mut value = Value::from(text);
    // In a list of several lines the new value gets its own, after the last one's comment.
    let end = raw_text(Some(list.trailing())).to_owned();
    if end.contains('\n') {
        let last = list
            .iter()
            .last()
            .map(|last| raw_text(last.decor().prefix()));
        let indent = last
            .and_then(|above| above.rsplit('\n').next())
            .unwrap_or_default();
        value
            .decor_mut()
            .set_prefix(format!("{}\n{indent}", end.trim_end()));
        list.set_trailing("\n");
    }
    list.push_formatted(value);
}

/// The comment on the line before a value belongs to that value's prefix, and must stay.
fn remove_item(list: Option<&mut Array>, position: usize) {
    let Some(list) = list.filter(|list| position < list.len()) else {
        return;
    };
    let comments = comments_before(list.remove(position).decor());
    match list.get_mut(position) {
        Some(next) => prepend_comments(next.decor_mut(), &comments),
        None => list.set_trailing(comments + raw_text(Some(list.trailing()))),
    }
}
