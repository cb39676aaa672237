//! The text of `apkg.lock`.
//!
//! Each package is one line that depends on no other line, and neither order nor repetition changes
//! the meaning. So keeping both sides of a conflict, as git's `union` merge does, gives a valid lock.

use std::fmt;

use anyhow::{Context, Result, anyhow, bail};
use toml_edit::{Array, InlineTable, Item, Value};

use super::{Dependency, Lock, LockedPackage, Reference, Tool};
use crate::error::Failure;
use crate::name::{FullName, Selector};
use crate::text::Escaped;
use crate::toml_file::{self, with_line};

const REPAIR: &str = "restore it, or delete it and run `apkg lock`";
const MAX_FILE_NAME: usize = 255;
const FORMAT_VERSION: i64 = 1;
/// The database of a package that names none.
const DEFAULT_DATABASE: &str = "main";

pub fn parse(text: &str) -> Result<Lock> {
    let document = toml_file::parse(text)?;
    match document.get("version").and_then(Item::as_integer) {
        Some(FORMAT_VERSION) => {}
        Some(FORMAT_VERSION..) => bail!("a newer release of apkg wrote it; upgrade apkg"),
        _ => bail!(Failure::other("it has no format version").hint(REPAIR)),
    }
    let list = document.get("packages").and_then(Item::as_array);
    let list = list.ok_or_else(|| Failure::other("it has no list of packages").hint(REPAIR))?;
    let read = |value| read_package(value).map_err(|error| with_line(text, value.span(), error));
    Ok(Lock {
        packages: list.iter().map(read).collect::<Result<_>>()?,
    })
}

/// As [`parse`], but takes both sides of each merge conflict.
pub fn parse_with_conflicts(text: &str) -> Result<Lock> {
    let mut in_common_ancestor = false;
    let lines = text.lines().map(|line| {
        match line.get(..7) {
            Some("|||||||") => in_common_ancestor = true,
            Some("<<<<<<<" | "=======" | ">>>>>>>") => in_common_ancestor = false,
            _ if !in_common_ancestor => return line,
            _ => {}
        }
        ""
    });
    parse(&Vec::from_iter(lines).join("\n"))
}

fn read_package(value: &Value) -> Result<LockedPackage> {
    let table = Fields::of(value)?;
    let name: FullName = table.required("name")?.parse()?;
    let database = table.text("database")?.unwrap_or(DEFAULT_DATABASE);
    let tool = table
        .text("tool")?
        .map(|name| Tool::new(name, table.required("version")?));
    let command = |value: &Value| file_name(value.as_str().context("a command is not a string")?);
    Ok(LockedPackage {
        database: file_name(database)?,
        platform: table
            .text("platform")?
            .map_or(Ok(name.platform()), str::parse)?,
        id: table
            .required("id")?
            .parse()
            .map_err(|_| anyhow!("the id of {name} is malformed"))?,
        tool: tool.transpose()?,
        commands: table
            .list("commands")?
            .map(command)
            .collect::<Result<_>>()?,
        needs: (table
            .list("needs")?
            .map(|value| read_dependency(value, database)))
        .collect::<Result<_>>()?,
        name,
    })
}

fn read_dependency(value: &Value, database: &str) -> Result<Dependency> {
    if let Some(name) = value.as_str() {
        return Ok(Dependency {
            name: name.parse()?,
            database: database.to_owned(),
            reference: Reference::FullName,
        });
    }
    let table = Fields::of(value)?;
    let name = table.required("name")?.parse()?;
    let reference = match (
        table.text("prefix")?,
        table.text("library")?,
        table.text("command")?,
    ) {
        (Some(prefix), ..)
            if !prefix.contains('.') || !Selector::new(prefix, "latest").matches(&name) =>
        {
            bail!("\"{}\" is not a prefix of {name}", Escaped(prefix))
        }
        (Some(prefix), ..) => Reference::Prefix(prefix.to_owned()),
        (_, Some(library), _) => Reference::Library(library.to_owned()),
        (.., Some(command)) => Reference::Command(command.to_owned()),
        _ => Reference::FullName,
    };
    Ok(Dependency {
        name,
        database: file_name(table.text("database")?.unwrap_or(database))?,
        reference,
    })
}

/// Commands and databases become the names of files, and a lock comes from whoever wrote the project.
fn file_name(name: &str) -> Result<String> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) || name.len() > MAX_FILE_NAME {
        bail!("\"{}\" is not a file name", Escaped(name));
    }
    Ok(name.to_owned())
}

/// Typed access to an inline table.
struct Fields<'a>(&'a InlineTable);

impl<'a> Fields<'a> {
    fn of(value: &'a Value) -> Result<Self> {
        value
            .as_inline_table()
            .map(Self)
            .context("a package is not a table")
    }

    fn text(&self, key: &str) -> Result<Option<&'a str>> {
        let text = |value: &'a Value| {
            value
                .as_str()
                .map(str::trim)
                .with_context(|| format!("{key} is not a string"))
        };
        self.0.get(key).map(text).transpose()
    }

    fn required(&self, key: &str) -> Result<&'a str> {
        self.text(key)?
            .with_context(|| format!("a package has no {key}"))
    }

    fn list(&self, key: &str) -> Result<impl Iterator<Item = &'a Value> + use<'a>> {
        let list = |value: &'a Value| {
            value
                .as_array()
                .with_context(|| format!("{key} is not a list"))
        };
        Ok(self.0.get(key).map(list).transpose()?.into_iter().flatten())
    }
}

/// The file's text. Equal locks give equal text.
impl fmt::Display for Lock {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "# Written by `apkg lock`. Commit it with apkg.toml.")?;
        writeln!(out, "version = {FORMAT_VERSION}\npackages = [")?;
        for package in self.packages() {
            writeln!(out, "  {},", package_table(package))?;
        }
        writeln!(out, "]")
    }
}

fn package_table(package: &LockedPackage) -> InlineTable {
    let mut table = InlineTable::from_iter([("name", package.name.as_str())]);
    if package.database != DEFAULT_DATABASE {
        table.insert("database", package.database.as_str().into());
    }
    if package.platform != package.name.platform() {
        table.insert("platform", package.platform.to_string().into());
    }
    if let Some(tool) = &package.tool {
        table.extend([("tool", &tool.name), ("version", &tool.version)]);
    }
    table.insert("id", package.id.to_string().into());
    if !package.commands.is_empty() {
        table.insert("commands", Array::from_iter(&package.commands).into());
    }
    if !package.needs.is_empty() {
        let needs = package
            .needs
            .iter()
            .map(|dependency| dependency_value(dependency, &package.database));
        table.insert("needs", Array::from_iter(needs).into());
    }
    table
}

fn dependency_value(dependency: &Dependency, database: &str) -> Value {
    let mut table = InlineTable::from_iter([("name", dependency.name.as_str())]);
    if dependency.database != database {
        table.insert("database", dependency.database.as_str().into());
    }
    table.extend(match &dependency.reference {
        Reference::FullName if dependency.database == database => {
            return dependency.name.as_str().into();
        }
        Reference::FullName => None,
        Reference::Prefix(prefix) => Some(("prefix", prefix)),
        Reference::Library(library) => Some(("library", library)),
        Reference::Command(command) => Some(("command", command)),
    });
    table.into()
}
