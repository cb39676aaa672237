//! A package's references in the form that is kept, since a scan reads a part of every program.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::format::squashfs::{Image, ImageError};
use crate::name::FullName;
use crate::references::{self, Outside, PackagePath};

#[derive(Serialize, Deserialize)]
pub struct Needs {
    /// Which paths are the package's own depends on the database that it stands in.
    pub database: String,
    /// Each need, and the first file that has it.
    pub list: Vec<(Need, String)>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Need {
    Package(Reference),
    Library {
        name: String,
        flags: u32,
        /// The run path's directories in other packages, and elsewhere.
        packages: Vec<Reference>,
        system: Vec<String>,
        bundled: bool,
    },
    Command(String),
    System(String),
    /// A path into the package itself that leads nowhere.
    Dangling(String),
}

/// `/pkg/DATABASE/NAME/PATH`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reference {
    pub database: String,
    pub name: String,
    pub path: String,
}

impl Reference {
    pub fn join(&self, file: &str) -> Self {
        let path = text(&Path::new(&self.path).join(file));
        Self {
            path,
            ..self.clone()
        }
    }
}

impl std::fmt::Display for Reference {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let slash = if self.path.is_empty() { "" } else { "/" };
        write!(
            out,
            "/pkg/{}/{}{slash}{}",
            self.database, self.name, self.path
        )
    }
}

impl From<PackagePath> for Reference {
    fn from(
        PackagePath {
            database,
            name,
            path,
        }: PackagePath,
    ) -> Self {
        // A name that is not UTF-8 cannot be kept; its package is still needed.
        let path = path.into_os_string().into_string().unwrap_or_default();
        Self {
            database,
            name,
            path,
        }
    }
}

impl Needs {
    pub fn scan(image: &Image, database: &str, name: &FullName) -> Result<Self, ImageError> {
        let found = references::scan(image, database, name)?.into_iter();
        Ok(Self {
            database: database.to_owned(),
            list: found
                .map(|(need, file)| (need.into(), text(&file)))
                .collect(),
        })
    }
}

impl From<references::Need> for Need {
    fn from(need: references::Need) -> Self {
        match need {
            references::Need::Package(path) => Self::Package(path.into()),
            references::Need::Command(command) => Self::Command(command),
            references::Need::System(path) => Self::System(text(&path)),
            references::Need::Missing(path) => Self::Dangling(text(&path)),
            references::Need::Library {
                name,
                flags,
                run_path,
                bundled,
            } => {
                let (mut packages, mut system) = (Vec::new(), Vec::new());
                for place in run_path {
                    match place {
                        Outside::Package(path) => packages.push(path.into()),
                        Outside::System(path) => system.push(text(&path)),
                    }
                }
                let name = text(&PathBuf::from(name));
                Self::Library {
                    name,
                    flags,
                    packages,
                    system,
                    bundled,
                }
            }
        }
    }
}

fn text(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}
