//! Recipe files: finding them, reading them, and writing a new release's hashes into one.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use toml_edit::{Array, DocumentMut, Item, Table, TableLike, Value};

use super::parse::parse;
use super::recipe::{Recipe, Release};
use crate::atomic;
use crate::publish::repository::names_in;
use crate::toml_file::TextFile;

const MAX_LEN: u64 = 1 << 20;

/// `given` itself, or the `*.toml` files in it if it is a folder.
pub fn find(given: &Path) -> Result<Vec<PathBuf>> {
    if !given.is_dir() {
        return Ok(vec![given.to_owned()]);
    }
    let mut names = names_in(given)?;
    names.retain(|name| name.ends_with(".toml") && !name.starts_with('.'));
    ensure!(
        !names.is_empty(),
        "the folder has no recipe, which is a file named *.toml"
    );
    Ok(names.iter().map(|name| given.join(name)).collect())
}

pub fn load(path: &Path) -> Result<Recipe> {
    parse(&TextFile::read(path, MAX_LEN)?.text)
}

/// Adds a release to the file as it is now. Its comments, layout, line ends and encoding stay.
pub fn save_release(path: &Path, release: &Release) -> Result<()> {
    let old = TextFile::read(path, MAX_LEN)?;
    let new = old.encode(&with_release(&old.text, release)?);
    // A link stays a link.
    Ok(atomic::write(&fs::canonicalize(path)?, &new)?)
}

/// A recipe's text with one more release.
pub(super) fn with_release(text: &str, release: &Release) -> Result<String> {
    let mut document: DocumentMut = text.parse().context("it is not TOML any more")?;
    let versions = subtable(document.as_table_mut(), "versions", |table| {
        table.set_implicit(true)
    })?;
    let version = subtable(versions, &release.version, |_| {})?;
    let system = subtable(version, release.platform.os(), |table| {
        table.set_dotted(true)
    })?;
    let hashes = match &release.hashes[..] {
        [only] => Value::from(only.to_string()),
        several => {
            let on_own_line = |hash: String| Value::from(hash).decorated("\n    ", "");
            let mut list = Array::new();
            (several.iter()).for_each(|hash| list.push_formatted(on_own_line(hash.to_string())));
            list.set_trailing_comma(true);
            list.set_trailing("\n");
            list.into()
        }
    };
    system.insert(release.platform.arch(), Item::Value(hashes));
    Ok(document.to_string())
}

/// The table at `key`. A missing one is created, and `style` sets how that is written.
fn subtable<'a>(
    parent: &'a mut dyn TableLike,
    key: &str,
    style: fn(&mut Table),
) -> Result<&'a mut dyn TableLike> {
    if !parent.contains_key(key) {
        let mut table = Table::new();
        style(&mut table);
        parent.insert(key, Item::Table(table));
    }
    (parent.get_mut(key).and_then(Item::as_table_like_mut))
        .with_context(|| format!("{key} is not a table"))
}
