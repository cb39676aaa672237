//! `apkg.toml`: reading its tools, and editing them without losing a comment.

use std::fmt;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Serialize};
use toml_edit::{DocumentMut, Item, Key, Table, TableLike, Value};

use crate::error::Failure;
use crate::name::{FullName, LATEST, MAX_NAME, Selector};
use crate::text::{Escaped, acts_on_terminal};
use crate::toml_file::{self, comments_before, entries, raw_text, with_line};

const TOOLS: &str = "tools";

/// One line of `[tools]`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tool {
    /// A short name or a prefix.
    pub name: String,
    /// The start of a version, or `latest`.
    pub version: String,
}

impl Tool {
    pub fn new(name: &str, version: &str) -> Result<Self> {
        let is_forbidden = |c: char| "/@".contains(c) || c.is_whitespace() || acts_on_terminal(c);
        if name.len() > MAX_NAME
            || name.contains(is_forbidden)
            || name.split('.').any(str::is_empty)
        {
            let cause = format!("\"{}\" is not a package's name", Escaped(name));
            bail!(Failure::other(cause).hint("write a name such as node or dev-lang.node"));
        }
        let is_version = |version: &str| {
            version.len() <= MAX_NAME
                && version.starts_with(|c: char| c.is_ascii_digit())
                && version
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || ".-_+~".contains(c))
        };
        if !Selector::new(name, version).version.is_none_or(is_version) {
            let cause = format!("{name}: \"{}\" is not a version", Escaped(version));
            bail!(
                Failure::other(cause)
                    .hint(r#"write the start of one, such as "22" or "1.26.6", or "latest""#)
            );
        }
        Ok(Self {
            name: name.to_owned(),
            version: version.to_owned(),
        })
    }

    /// From `NAME[@VERSION]`. A full name becomes its stem and version, to serve every platform.
    pub fn from_argument(text: &str) -> Result<Self> {
        let selector = Selector::parse(text);
        let platform = selector
            .platform
            .filter(|platform| platform.arch() == "any");
        let suffix = platform
            .map(|platform| format!(".{platform}"))
            .unwrap_or_default();
        let full = text.parse::<FullName>().ok();
        match full.filter(|full| !full.version().is_empty() && !text.contains('@')) {
            Some(full) => Self::new(&format!("{}{suffix}", full.stem()), full.version()),
            None => Self::new(
                &format!("{}{suffix}", selector.name),
                selector.version.unwrap_or(LATEST),
            ),
        }
    }

    pub fn selector(&self) -> Selector<'_> {
        Selector::new(&self.name, &self.version)
    }
}

impl fmt::Display for Tool {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.selector().fmt(out)
    }
}

/// The tools, in the file's order.
pub fn parse(text: &str) -> Result<Vec<Tool>> {
    let text = &quote_bare_values(text);
    let document = toml_file::parse(text)?;
    let mut tools = Vec::new();
    for (key, item) in entries(document.as_table()) {
        let Some(table) = item.as_table_like().filter(|_| key.get() == TOOLS) else {
            let error = Failure::other(format!("unknown key \"{}\"", Escaped(key.get())))
                .hint("the file has only [tools], with a line for each tool below it")
                .hint("repositories and keys come from `apkg repo add`");
            return Err(with_line(text, key.span(), error.into()));
        };
        for (path, value) in values(table) {
            let at_line = |error| with_line(text, path.last().and_then(|key| key.span()), error);
            let tool = read_tool(text, &path, value).map_err(at_line)?;
            if tools.iter().any(|other: &Tool| other.name == tool.name) {
                return Err(at_line(anyhow!("{} is listed twice", tool.name)));
            }
            tools.push(tool);
        }
    }
    Ok(tools)
}

fn read_tool(text: &str, path: &[&Key], item: &Item) -> Result<Tool> {
    let name = joined(path);
    let version = match item.as_value() {
        Some(Value::String(version)) => Some(version.value().trim()),
        // As typed: the number 1.20 would be 1.2.
        Some(Value::Integer(_) | Value::Float(_) | Value::Datetime(_)) => {
            item.span().and_then(|span| text.get(span))
        }
        _ => None,
    };
    let version = version
        .with_context(|| format!("{}: give one version, as in node = \"22\"", Escaped(&name)))?;
    Tool::new(&name, version)
}

/// Each value with the keys that lead to it. TOML reads `dev-lang.go = "1"` as nested tables.
fn values(table: &dyn TableLike) -> Vec<(Vec<&Key>, &Item)> {
    let mut found = Vec::new();
    for (key, item) in entries(table) {
        match item.as_table_like().filter(|inner| inner.is_dotted()) {
            Some(inner) => found.extend(
                (values(inner).into_iter()).map(|(path, item)| ([vec![key], path].concat(), item)),
            ),
            None => found.push((vec![key], item)),
        }
    }
    found
}

fn joined(path: &[&Key]) -> String {
    Vec::from_iter(path.iter().map(|key| key.get().trim())).join(".")
}

/// Puts quotes around values such as `22.1.0` and `latest`, which TOML would refuse.
fn quote_bare_values(text: &str) -> String {
    let quote = |line: &str| {
        let (key, rest) = line.split_once('=').filter(|(key, _)| !key.contains('#'))?;
        let value = rest.split('#').next()?.trim();
        let is_word = value
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || ".-_+~^*<>=".contains(c));
        (is_word && !value.is_empty() && value.parse::<Value>().is_err())
            .then(|| format!("{key}={}", rest.replacen(value, &format!("\"{value}\""), 1)))
    };
    let lines = text.split_inclusive('\n');
    lines
        .map(|line| quote(line).unwrap_or_else(|| line.to_owned()))
        .collect()
}

/// `text` with `tool` added, or with its version replaced.
pub fn with_tool(text: &str, tool: &Tool) -> Result<String> {
    let mut document: DocumentMut = quote_bare_values(text).parse()?;
    if !document.contains_key(TOOLS) {
        // The comments of a file without tools would otherwise move below the table.
        let mut table = Table::new();
        let comments = raw_text(Some(document.trailing())).trim_end();
        if !comments.is_empty() {
            table.decor_mut().set_prefix(format!("{comments}\n"));
        }
        document.set_trailing("");
        document.insert(TOOLS, Item::Table(table));
    }
    let table = document[TOOLS]
        .as_table_like_mut()
        .context("[tools] is not a table")?;
    if let Some((parent, key)) = parent_of(table, &tool.name) {
        if let Some(old) = parent.get_mut(&key).and_then(Item::as_value_mut) {
            let decor = old.decor().clone();
            *old = tool.version.as_str().into();
            *old.decor_mut() = decor;
        }
        return Ok(document.to_string());
    }
    // In a sorted list, two branches seldom add their lines at the same place.
    let was_sorted = values(table)
        .iter()
        .map(|(path, _)| joined(path))
        .is_sorted();
    table.insert(&tool.name, toml_edit::value(&tool.version));
    if was_sorted {
        table.sort_values();
    }
    Ok(document.to_string())
}

/// `text` without the tool `name`. The comment lines above it stay.
pub fn without_tool(text: &str, name: &str) -> Result<String> {
    let mut document: DocumentMut = quote_bare_values(text).parse()?;
    let table = document[TOOLS]
        .as_table_like_mut()
        .context("[tools] is not a table")?;
    let names = Vec::from_iter(values(table).iter().map(|(path, _)| joined(path)));
    let (parent, key) = parent_of(table, name).with_context(|| format!("it has no tool {name}"))?;
    let comments = parent
        .key(&key)
        .map(|key| comments_before(key.leaf_decor()))
        .unwrap_or_default();
    parent.remove(&key);

    let next = names.iter().skip_while(|other| *other != name).nth(1);
    let next = next.and_then(|next| parent_of(table, next));
    match next.and_then(|(parent, key)| parent.key_mut(&key)) {
        Some(mut key) => toml_file::prepend_comments(key.leaf_decor_mut(), &comments),
        None => document.set_trailing(comments + raw_text(Some(document.trailing()))),
    }
    Ok(document.to_string())
}

/// The table that directly holds the tool `name`, and the tool's key in it.
fn parent_of<'a>(
    table: &'a mut dyn TableLike,
    name: &str,
) -> Option<(&'a mut dyn TableLike, String)> {
    let (path, _) = values(table)
        .into_iter()
        .find(|(path, _)| joined(path) == name)?;
    let mut keys = Vec::from_iter(path.iter().map(|key| key.get().to_owned()));
    let last = keys.pop()?;
    let parent = keys
        .iter()
        .try_fold(table, |table, key| table.get_mut(key)?.as_table_like_mut())?;
    Some((parent, last))
}
