//! Reads the file's TOML strictly. Every error names its line.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use toml_edit::{Item, Key, TableLike, Value};

use super::values::{database_name, mirror, on_or_off, seconds, size};
use super::{Config, Database, keys_from};
use crate::error::Failure;
use crate::toml_file::{self, entries};

pub const DATABASE: &str = "database";
const CACHE_SIZE: &str = "cache-size";
const TIMEOUT: &str = "timeout";
const FETCH_AHEAD: &str = "fetch-ahead";
const TOP_KEYS: [&str; 4] = [CACHE_SIZE, TIMEOUT, FETCH_AHEAD, DATABASE];

pub const MIRRORS: &str = "mirrors";
pub const KEYS: &str = "keys";
pub const DATABASE_KEYS: &str = "database-keys";
pub const PACKAGE_KEYS: &str = "package-keys";
pub const CHANNEL: &str = "channel";
const KEYS_OF_DATABASE: [&str; 5] = [MIRRORS, KEYS, DATABASE_KEYS, PACKAGE_KEYS, CHANNEL];

struct Parser<'a> {
    text: &'a str,
    /// Where relative paths start.
    base: &'a Path,
}

pub fn parse(text: &str, base: &Path) -> Result<Config> {
    let parser = Parser { text, base };
    let document = toml_file::parse(text)?;

    let mut config = Config::default();
    for (key, item) in entries(document.as_table()) {
        match key.get() {
            CACHE_SIZE => config.cache_size = Some(parser.scalar(key, item, size)?),
            TIMEOUT => config.timeout = Some(parser.scalar(key, item, seconds)?),
            FETCH_AHEAD => config.fetch_ahead = Some(parser.scalar(key, item, on_or_off)?),
            DATABASE => {
                for (name, item) in entries(parser.table(key, item)?) {
                    config.databases.push(parser.database(name, item)?);
                }
            }
            _ => return Err(parser.unknown_key(key, &TOP_KEYS)),
        }
    }
    Ok(config)
}

impl Parser<'_> {
    fn database(&self, name: &Key, item: &Item) -> Result<Database> {
        let mut database = Database {
            name: database_name(name.get()).map_err(|rule| {
                self.with_line(name.span(), anyhow!("a database's name: {rule}"))
            })?,
            ..Database::default()
        };
        for (key, item) in entries(self.table(name, item)?) {
            let keys = || -> Result<Vec<_>> {
                Ok(self
                    .list(key, item, |value| keys_from(value, self.base))?
                    .concat())
            };
            match key.get() {
                MIRRORS => {
                    database.mirrors = self.list(key, item, |place| mirror(place, self.base))?
                }
                KEYS => {
                    let keys = keys()?;
                    database.database_keys.0.extend(&keys);
                    database.package_keys.0.extend(&keys);
                }
                DATABASE_KEYS => database.database_keys.0.extend(keys()?),
                PACKAGE_KEYS => database.package_keys.0.extend(keys()?),
                CHANNEL => database.channel = Some(self.scalar(key, item, |name| Ok(name.into()))?),
                _ => return Err(self.unknown_key(key, &KEYS_OF_DATABASE)),
            }
        }
        Ok(database)
    }

    fn table<'a>(&self, key: &Key, item: &'a Item) -> Result<&'a dyn TableLike> {
        item.as_table_like().ok_or_else(|| {
            let problem = anyhow!(
                "\"{}\" is out of place; a database starts with [database.NAME]",
                key.get()
            );
            self.with_line(key.span(), problem)
        })
    }

    fn scalar<T>(
        &self,
        key: &Key,
        item: &Item,
        read: fn(&str) -> Result<T, &'static str>,
    ) -> Result<T> {
        let value = match item.as_value() {
            Some(Value::String(text)) if !text.value().trim().is_empty() => {
                read(text.value().trim())
            }
            Some(Value::Integer(number)) => read(&number.value().to_string()),
            Some(Value::Float(number)) => read(&number.value().to_string()),
            Some(Value::Boolean(flag)) if key.get() == FETCH_AHEAD => {
                read(&flag.value().to_string())
            }
            _ => Err("give one word in quotes, or a number"),
        };
        value.map_err(|rule| self.with_line(key.span(), anyhow!("{}: {rule}", key.get())))
    }

    /// One string counts as a list of one. An empty list is refused: it would mean the defaults.
    fn list<T>(&self, key: &Key, item: &Item, read: impl Fn(&str) -> Result<T>) -> Result<Vec<T>> {
        let values = match item.as_value() {
            Some(Value::Array(values)) => values.iter().collect(),
            value => Vec::from_iter(value),
        };
        if values.is_empty() {
            bail!(self.with_line(
                key.span(),
                anyhow!("{}: give at least one value", key.get())
            ));
        }
        let read_one = |value: &Value| match value.as_str() {
            Some(text) => read(text.trim()),
            None => bail!("{}: put each value in quotes", key.get()),
        };
        let read_with_line =
            |value| read_one(value).map_err(|error| self.with_line(value.span(), error));
        values.into_iter().map(read_with_line).collect()
    }

    fn unknown_key(&self, key: &Key, known: &[&str]) -> anyhow::Error {
        let name = key.get();
        let is_close =
            |known: &&&str| strsim::damerau_levenshtein(&name.to_lowercase(), known) <= 2;
        let hint = match known.iter().find(is_close) {
            Some(close) => format!("did you mean {close}?"),
            None if TOP_KEYS.contains(&name) => "move it above the first [database.NAME]".into(),
            None if KEYS_OF_DATABASE.contains(&name) => "move it below a [database.NAME]".into(),
            None => format!("the keys here are {}", known.join(", ")),
        };
        self.with_line(
            key.span(),
            Failure::other(format!("unknown key \"{name}\""))
                .hint(hint)
                .into(),
        )
    }

    fn with_line(&self, span: Option<Range<usize>>, error: anyhow::Error) -> anyhow::Error {
        toml_file::with_line(self.text, span, error)
    }
}
