//! A new package's metadata: what the Go tools write, and a few keys that they ignore.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::PackOptions;
use crate::format::apkg::{MAX_METADATA, block_size_for};
use crate::format::metadata::command;
use crate::format::squashfs::{Body, Inode};
use crate::publish::package_file::Payload;
use crate::references::{Contents, Place, References};
use crate::trust::Digest;

/// The fields that `info` and `search` show.
#[derive(Clone, Default, Serialize)]
pub struct About {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub homepage: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub license: Option<String>,
}

/// The JSON metadata of a package that is being written.
#[derive(Serialize)]
pub struct NewMetadata<'a> {
    full_name: &'a str,
    os: &'a str,
    arch: &'a str,
    // These six are cut from the name by position, whatever the sections mean.
    category: Option<&'a str>,
    base_name: Option<&'a str>,
    subcat: Option<&'a str>,
    name: String,
    version: String,
    names: Vec<String>,
    size: u64,
    hash: Digest,
    blocks: u64,
    block_size: u32,
    inodes: u32,
    created: (i64, i32),
    provides: Map<String, Value>,
    #[serde(rename = "ld.so.cache", skip_serializing_if = "Option::is_none")]
    ld_so_cache: Option<String>,
    #[serde(rename = "virtual", skip_serializing_if = "Map::is_empty")]
    virtual_groups: Map<String, Value>,
    #[serde(flatten)]
    about: &'a About,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    env: &'a BTreeMap<String, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    prefetch: Vec<(u64, u64)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    references: Option<Value>,
    tables_offset: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    index_offset: Option<u64>,
}

impl NewMetadata<'_> {
    /// The JSON, with the hash of `table` in it. Its length is the same for any table.
    pub fn bytes_for(&mut self, table: &[u8]) -> serde_json::Result<Vec<u8>> {
        self.hash = Digest::of(table);
        serde_json::to_vec(self)
    }
}

/// Describes an image.
pub fn describe<'a>(
    options: &'a PackOptions,
    contents: &Contents,
    ld_so_cache: Option<Vec<u8>>,
    references: &References,
    payload: &Payload,
    created: Timestamp,
) -> Result<NewMetadata<'a>> {
    let len = payload.len();
    let block_size = block_size_for(len);
    let sections: Vec<_> = options.name.without_platform().split('.').collect();
    let (first_three, rest) = sections.split_at(sections.len().min(3));
    let subcat = sections.get(2).copied();
    let mut metadata = NewMetadata {
        full_name: options.name.as_str(),
        os: options.name.platform().os(),
        arch: options.name.platform().arch(),
        category: sections.first().copied(),
        base_name: sections.get(1).copied(),
        subcat,
        name: first_three.join("."),
        version: rest.join("."),
        names: (3..=sections.len())
            .filter_map(|len| Some(sections.get(..len)?.join(".")))
            .collect(),
        size: len,
        hash: Digest::of(&[]),
        blocks: len.div_ceil(block_size.into()),
        block_size,
        inodes: contents.image.superblock().inode_count,
        created: (created.as_second(), created.subsec_nanosecond()),
        provides: provides(contents, subcat.unwrap_or_default())?,
        ld_so_cache: ld_so_cache.map(|cache| STANDARD.encode(cache)),
        virtual_groups: virtual_groups(contents)?,
        about: &options.about,
        env: &options.env,
        prefetch: options.profile.ranges(contents)?,
        references: references.to_record(),
        tables_offset: contents.image.superblock().tables().start,
        index_offset: payload.index_offset(),
    };
    if metadata.bytes_for(&[])?.len() > MAX_METADATA {
        metadata.provides.retain(|path, _| command(path).is_some());
        ensure!(
            metadata.bytes_for(&[])?.len() <= MAX_METADATA,
            "its commands, libraries and description make its metadata larger than the limit of 1 MiB; split the package"
        );
        log::warn!("the metadata lists only commands: the other files would take it over 1 MiB");
    }
    Ok(metadata)
}

/// The executable files and the symlinks in `bin/` and `sbin/`, as `provides` lists them.
pub fn commands(contents: &Contents) -> Result<Map<String, Value>> {
    let mut provides = Map::new();
    for directory in ["bin", "sbin"] {
        for (name, inode) in list(contents, directory)? {
            if inode.permissions & 0o111 != 0 {
                provides
                    .extend(provides_entry(&inode).map(|it| (format!("{directory}/{name}"), it)));
            }
        }
    }
    Ok(provides)
}

/// Commands always; libraries, build files and manual pages if the name's third section says so.
fn provides(contents: &Contents, subcat: &str) -> Result<Map<String, Value>> {
    let mut provides = commands(contents)?;
    let wanted: fn(&Path) -> bool = match subcat {
        "libs" => is_library,
        "dev" | "mod" => is_build_file,
        "doc" => is_manual_page,
        _ => return Ok(provides),
    };
    for entry in contents.image.walk()? {
        let (path, inode) = entry?;
        if let Some(text) = path.to_str().filter(|_| wanted(&path)) {
            provides.extend(provides_entry(&inode).map(|it| (text.to_owned(), it)));
        }
    }
    Ok(provides)
}

fn is_library(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    path.parent()
        .and_then(Path::to_str)
        .is_some_and(|parent| matches!(parent, "lib" | "lib32" | "lib64"))
        && (name.contains(".so") || name.ends_with(".a"))
}

fn is_build_file(path: &Path) -> bool {
    match path.extension().and_then(OsStr::to_str) {
        Some("pc") => path.iter().any(|step| step == "pkgconfig"),
        Some("cmake") => path.iter().any(|step| step == "cmake"),
        _ => false,
    }
}

fn is_manual_page(path: &Path) -> bool {
    path.starts_with("man") || path.starts_with("share/man")
}

/// What `provides` says of a file or a symlink.
fn provides_entry(inode: &Inode) -> Option<Value> {
    match &inode.body {
        Body::File(_) => Some(json!({ "mode": inode.permissions & 0o777, "size": inode.size() })),
        Body::Symlink(target) => Some(json!({ "symlink": String::from_utf8_lossy(target) })),
        _ => None,
    }
}

/// The symlinks `.virtual/GROUP/NAME`, as group, name and target.
fn virtual_groups(contents: &Contents) -> Result<Map<String, Value>> {
    let mut groups = Map::new();
    for (group, _) in list(contents, ".virtual")? {
        let mut links = Map::new();
        for (name, inode) in list(contents, &format!(".virtual/{group}"))? {
            if let Body::Symlink(target) = &inode.body {
                links.insert(name, String::from_utf8_lossy(target).into());
            }
        }
        if !links.is_empty() {
            groups.insert(group, links.into());
        }
    }
    Ok(groups)
}

/// A directory's entries whose names are UTF-8. Empty if there is no such directory.
fn list(contents: &Contents, directory: &str) -> Result<Vec<(String, Inode)>> {
    let mut found = Vec::new();
    if let Place::Inside(directory) = contents.locate(directory.as_ref())?
        && directory.is_directory()
    {
        for entry in contents.image.entries(&directory)? {
            let entry = entry?;
            let inode = contents.image.inode_of(&entry)?;
            found.extend(String::from_utf8(entry.name).map(|name| (name, inode)));
        }
    }
    Ok(found)
}
