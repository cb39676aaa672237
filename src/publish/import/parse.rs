//! Reads a recipe's TOML strictly. Every error names its line.

use std::ops::Range;

use anyhow::{Error, Result, anyhow, ensure};
use toml_edit::{Item, Key, Value};

use super::recipe::{Recipe, Release, check_version};
use crate::error::Failure;
use crate::name::Platform;
use crate::publish::download::{Source, parse_sha256};
use crate::publish::pack::{self, COMPRESSORS};
use crate::text::Escaped;
use crate::toml_file;

const KEYS: [&str; 13] = [
    "name",
    "description",
    "homepage",
    "license",
    "root",
    "compressor",
    "commands",
    "env",
    "prepare",
    "warm",
    "relocate",
    "source",
    "versions",
];

/// A key with its value.
type Entry<'a> = (&'a Key, &'a Item);

/// Holds the text, to turn an offset into a line number.
struct Parser<'a>(&'a str);

/// `text` has line feeds as its line ends.
pub fn parse(text: &str) -> Result<Recipe> {
    let parser = Parser(text);
    let document = toml_file::parse(text)?;
    let mut recipe = Recipe {
        relocate: true,
        ..Recipe::default()
    };
    let mut versions = None;
    let table = document.as_table();
    for entry @ (key, item) in toml_file::entries(table) {
        match key.get() {
            "name" => recipe.name = parser.checked_text(entry, check_name)?,
            "description" => recipe.description = Some(parser.text(entry)?),
            "homepage" => recipe.homepage = Some(parser.text(entry)?),
            "license" => recipe.license = Some(parser.text(entry)?),
            "root" => recipe.root = Some(parser.text(entry)?),
            "compressor" => recipe.compressor = Some(parser.checked_text(entry, check_compressor)?),
            "commands" => recipe.commands = parser.pairs(entry, check_command)?,
            "env" => recipe.env = parser.pairs(entry, pack::check_variable)?,
            "prepare" => recipe.prepare = parser.list(entry, |line| Ok(line.to_owned()))?,
            "warm" => recipe.warm = parser.list(entry, |line| Ok(line.to_owned()))?,
            "relocate" => {
                let wrong = || parser.at_key(key, "write true or false, without quotes");
                recipe.relocate = item.as_bool().ok_or_else(wrong)?;
            }
            "source" => {
                for (platform, entry) in parser.by_platform(entry)? {
                    let sources = parser.list(entry, check_source)?;
                    ensure!(!sources.is_empty(), parser.at_key(entry.0, "give a source"));
                    recipe.sources.insert(platform, sources);
                }
            }
            "versions" => versions = Some(entry),
            _ => return Err(parser.unknown_key(key)),
        }
    }
    ensure!(
        !recipe.name.is_empty(),
        "it has no name; add a first line such as name = \"dev-lang.node.core\""
    );
    ensure!(
        !recipe.sources.is_empty(),
        "it has no source; add [source], with a line such as linux.amd64 = \"npm:NAME@{{version}}\""
    );
    if let Some(versions) = versions {
        for version in parser.entries(versions)? {
            recipe.releases.extend(parser.releases(version, &recipe)?);
        }
    }
    Ok(recipe)
}

impl Parser<'_> {
    /// The platforms of one `[versions."…"]` table.
    fn releases(&self, entry @ (key, _): Entry, recipe: &Recipe) -> Result<Vec<Release>> {
        check_version(key.get()).map_err(|error| self.at_key(key, error))?;
        let is_split = |(inner, _): &Entry| inner.get().starts_with(|c: char| c.is_ascii_digit());
        if self.entries(entry)?.iter().any(is_split) {
            return Err(self.at(
                key.span(),
                anyhow!("put the version in quotes: [versions.\"1.2.3\"]"),
            ));
        }
        let mut releases = Vec::new();
        for (platform, hashes) in self.by_platform(entry)? {
            let release = Release {
                version: key.get().to_owned(),
                platform,
                hashes: self.list(hashes, parse_sha256)?,
            };
            let problem = match recipe.sources.get(&platform).map(Vec::len) {
                None => Some(anyhow!("[source] has no {platform}")),
                Some(count) if count != release.hashes.len() => Some(anyhow!(
                    "{platform} needs one hash for each source, which makes {count}"
                )),
                Some(_) => recipe.full_name(&release).err(),
            };
            match problem {
                Some(problem) => return Err(self.at(hashes.0.span(), problem)),
                None => releases.push(release),
            }
        }
        Ok(releases)
    }

    /// A table whose keys are platforms: `linux.amd64`, which TOML reads as two keys, or the same in quotes.
    fn by_platform<'a>(&self, table: Entry<'a>) -> Result<Vec<(Platform, Entry<'a>)>> {
        let mut named = Vec::new();
        for entry @ (key, item) in self.entries(table)? {
            if item.is_table_like() {
                let inner = self.entries(entry)?.into_iter();
                named.extend(inner.map(|arch| (format!("{}.{}", key.get(), arch.0.get()), arch)));
            } else {
                named.push((key.get().to_owned(), entry));
            }
        }
        let mut found: Vec<(Platform, Entry)> = Vec::new();
        for (name, entry) in named {
            let problem = match name.parse() {
                Ok(platform) if found.iter().all(|(other, _)| *other != platform) => {
                    found.push((platform, entry));
                    continue;
                }
                Ok(platform) => anyhow!("{platform} is given twice"),
                Err(_) if KEYS.contains(&name.as_str()) => {
                    Failure::other(format!("unknown key \"{name}\" in this table"))
                        .hint("move it above the first table")
                        .into()
                }
                Err(error) => anyhow!("unknown key: {error}"),
            };
            return Err(self.at(entry.0.span(), problem));
        }
        Ok(found)
    }

    fn entries<'a>(&self, (key, item): Entry<'a>) -> Result<Vec<Entry<'a>>> {
        let table = (item.as_table_like()).ok_or_else(|| self.at_key(key, "it must be a table"))?;
        Ok(toml_file::entries(table).collect())
    }

    /// A table of texts.
    fn pairs(
        &self,
        table: Entry,
        check: fn(&str, &str) -> Result<()>,
    ) -> Result<Vec<(String, String)>> {
        let pair = |entry @ (key, _): Entry| {
            let value = self.text(entry)?;
            check(key.get(), &value).map_err(|error| self.at_key(key, error))?;
            Ok((key.get().to_owned(), value))
        };
        self.entries(table)?.into_iter().map(pair).collect()
    }

    fn text(&self, (key, item): Entry) -> Result<String> {
        let text = item.as_str().map(str::to_owned);
        text.ok_or_else(|| self.at_key(key, "give one value, in quotes"))
    }

    fn checked_text(&self, entry: Entry, check: fn(&str) -> Result<()>) -> Result<String> {
        let text = self.text(entry)?.trim().to_owned();
        check(&text).map_err(|error| self.at(entry.0.span(), error))?;
        Ok(text)
    }

    /// One text counts as a list of one.
    fn list<T>(&self, (key, item): Entry, read: fn(&str) -> Result<T>) -> Result<Vec<T>> {
        let values = match item.as_value() {
            Some(Value::Array(values)) => values.iter().collect(),
            Some(value) => vec![value],
            None => return Err(self.at_key(key, "give a value in quotes, or a list of them")),
        };
        let read_one = |value: &Value| match value.as_str() {
            Some(text) => read(text.trim()).map_err(|error| self.at(value.span(), error)),
            None => Err(self.at_key(key, "put each value in quotes")),
        };
        values.into_iter().map(read_one).collect()
    }

    fn unknown_key(&self, key: &Key) -> Error {
        let name = key.get();
        let is_close = |known: &&str| strsim::damerau_levenshtein(&name.to_lowercase(), known) <= 2;
        let hint = match KEYS.into_iter().find(is_close) {
            Some(close) => format!("did you mean {close}?"),
            None => format!("the keys are {}", KEYS.join(", ")),
        };
        let failure = Failure::other(format!("unknown key \"{}\"", Escaped(name)));
        self.at(key.span(), failure.hint(hint).into())
    }

    fn at_key(&self, key: &Key, problem: impl std::fmt::Display) -> Error {
        self.at(key.span(), anyhow!("{}: {problem}", Escaped(key.get())))
    }

    fn at(&self, span: Option<Range<usize>>, error: Error) -> Error {
        toml_file::with_line(self.0, span, error)
    }
}

fn check_name(name: &str) -> Result<()> {
    let full = pack::full_name(&format!("{name}.1.any.any")).ok();
    ensure!(
        full.is_some_and(|full| full.stem() == name) && Platform::split_suffix(name).is_none(),
        "write the name as CATEGORY.PACKAGE[.PART], without version or platform, such as dev-lang.node.core"
    );
    Ok(())
}

fn check_command(name: &str, _path: &str) -> Result<()> {
    pack::check_command_name(name)
}

fn check_compressor(name: &str) -> Result<()> {
    ensure!(
        COMPRESSORS.contains(&name),
        "the compressors are {}",
        COMPRESSORS.join(", ")
    );
    Ok(())
}

fn check_source(text: &str) -> Result<String> {
    ensure!(!text.is_empty(), "the source is empty");
    Source::parse(text.replace("{version}", "1").as_ref())?;
    Ok(text.to_owned())
}
