//! [`References`] as JSON: the value of `references` in a package's metadata.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::ops::Not;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::Value;

use super::needs::{Library, Need, OwnCopy, Reach, References};
use super::place::Outside;
use crate::format::metadata::Metadata;

const FORMAT: u32 = 1;
/// Every client downloads the record with the catalog, so a longer one is abridged.
const MAX_FULL_LEN: usize = 16 << 10;
/// A record that is longer even then is left out.
const MAX_LEN: usize = 64 << 10;

impl References {
    /// `None` if clients have to scan the package: its references are too many, are not UTF-8, or
    /// depend on the machine.
    pub fn to_record(&self) -> Option<Value> {
        let within = |references: &Self, limit| {
            let json = serde_json::to_value(references).ok()?;
            (json.to_string().len() <= limit).then_some(json)
        };
        if self.depends_on_machine {
            return None;
        }
        within(self, MAX_FULL_LEN).or_else(|| within(&self.abridge(), MAX_LEN))
    }

    /// `None` if the record is absent, malformed, in another format, or made for another database.
    pub fn from_metadata(metadata: &Metadata, database: &str) -> Option<Self> {
        let references = Self::deserialize(metadata.references.as_ref()?).ok()?;
        (references.database == database).then_some(references)
    }

    /// Keeps what decides the closure: libraries, commands, and one path into each package.
    fn abridge(&self) -> Self {
        let mut packages = HashSet::new();
        let mut abridged = self.clone();
        abridged.needs.retain(|need, _| match need {
            Need::Package(path) => packages.insert((path.database.clone(), path.name.clone())),
            Need::Library(_) | Need::Command(_) => true,
            Need::System(_) | Need::Dangling(_) => false,
        });
        abridged.abridged |= abridged.needs.len() < self.needs.len();
        abridged
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    format: u32,
    database: String,
    #[serde(default, skip_serializing_if = "Not::not")]
    names_pkg: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    abridged: bool,
    /// Each need is listed once, under the first file that has it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    files: BTreeMap<PathBuf, FileNeeds>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct FileNeeds {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    paths: Vec<PathBuf>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    dangling: Vec<PathBuf>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    commands: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    libraries: Vec<LibraryGroup>,
}

/// Libraries that are searched for in the same way. Names are paths so that they are JSON strings.
#[derive(Serialize, Deserialize)]
struct LibraryGroup {
    #[serde(flatten)]
    search: Search,
    names: Vec<PathBuf>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    own: BTreeMap<PathBuf, (Reach, PathBuf)>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Search {
    abi: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    run_path: Vec<PathBuf>,
    #[serde(default, skip_serializing_if = "Not::not")]
    nodeflib: bool,
    #[serde(default, skip_serializing_if = "Not::not")]
    for_others: bool,
}

impl FileNeeds {
    fn add(&mut self, need: &Need) {
        match need {
            Need::Package(path) => self.paths.push(path.absolute()),
            Need::System(path) => self.paths.push(path.clone()),
            Need::Dangling(path) => self.dangling.push(path.clone()),
            Need::Command(command) => self.commands.push(command.clone()),
            Need::Library(library) => self.add_library(library),
        }
    }

    fn add_library(&mut self, library: &Library) {
        let name = PathBuf::from(&library.name);
        let search = Search {
            abi: library.abi,
            run_path: library.run_path.iter().map(Outside::absolute).collect(),
            nodeflib: library.skips_default_folders,
            for_others: library.for_other_programs,
        };
        let own = (library.own_copy.clone()).map(|copy| (name.clone(), (copy.reach, copy.path)));
        let fits =
            |group: &&mut LibraryGroup| group.search == search && group.names.last() != Some(&name);
        match self.libraries.iter_mut().find(fits) {
            Some(group) => {
                group.names.push(name);
                group.own.extend(own);
            }
            None => self.libraries.push(LibraryGroup {
                search,
                names: vec![name],
                own: own.into_iter().collect(),
            }),
        }
    }

    fn into_needs(self) -> impl Iterator<Item = Need> {
        (self.paths.into_iter().map(|path| Outside::of(path).into()))
            .chain(self.dangling.into_iter().map(Need::Dangling))
            .chain(self.commands.into_iter().map(Need::Command))
            .chain(
                self.libraries
                    .into_iter()
                    .flat_map(LibraryGroup::into_needs),
            )
    }
}

impl LibraryGroup {
    fn into_needs(self) -> impl Iterator<Item = Need> {
        let Self {
            search,
            names,
            mut own,
        } = self;
        let run_path: Arc<[_]> = search.run_path.into_iter().map(Outside::of).collect();
        names.into_iter().map(move |name| {
            Need::Library(Library {
                own_copy: (own.remove(&name)).map(|(reach, path)| OwnCopy { path, reach }),
                name: OsString::from(name),
                abi: search.abi,
                run_path: run_path.clone(),
                skips_default_folders: search.nodeflib,
                for_other_programs: search.for_others,
            })
        })
    }
}

impl Serialize for References {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut files = BTreeMap::<_, FileNeeds>::new();
        for (need, file) in &self.needs {
            files.entry(file.clone()).or_default().add(need);
        }
        let record = Record {
            format: FORMAT,
            database: self.database.clone(),
            names_pkg: self.names_pkg,
            abridged: self.abridged,
            files,
        };
        record.serialize(out)
    }
}

impl<'de> Deserialize<'de> for References {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let record = Record::deserialize(input)?;
        let groups = record.files.values().flat_map(|needs| &needs.libraries);
        let longest_run_path = groups.map(|group| group.search.run_path.len()).max();
        if record.format != FORMAT || longest_run_path > Some(super::loader::MAX_RUN_PATH) {
            return Err(de::Error::custom(
                "an unknown format, or a run path over the limit",
            ));
        }
        let mut references = Self {
            database: record.database,
            names_pkg: record.names_pkg,
            abridged: record.abridged,
            ..Self::default()
        };
        for (file, needs) in record.files {
            if file.as_os_str().len() > libc::PATH_MAX as usize {
                return Err(de::Error::custom("a path over the limit"));
            }
            needs
                .into_needs()
                .for_each(|need| references.add(need, &file));
        }
        Ok(references)
    }
}
