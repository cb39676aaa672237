//! What will not work once a package is mounted, as far as its repository and this machine can tell.

use anyhow::Result;

use super::neighbors::Neighbors;
use crate::name::{FullName, Platform};
use crate::publish::repository::Repository;
use crate::references::{Contents, Need, Place, References, Resolver, Source, System};

const MAX_WARNINGS: usize = 20;

pub fn warn(
    contents: &Contents,
    references: &References,
    name: &FullName,
    repository: &Repository,
) -> Result<()> {
    if contents.image.root()?.permissions & 0o005 != 0o005 {
        log::warn!("the package's top directory is closed to other users; `chmod go+rx` opens it");
    }
    if references.needs.is_empty() {
        return Ok(());
    }
    let (mut neighbors, system) = (
        Neighbors::new(contents, name, repository)?,
        System::default(),
    );
    let mut count = 0;
    for (need, file) in &references.needs {
        // Another platform's machines have other loaders and libraries, but the same link targets.
        let is_link = !matches!(contents.locate(file)?, Place::Inside(_));
        let mut resolver = Resolver {
            packages: &mut neighbors,
            system: (name.platform() == Platform::host() || is_link).then_some(&system),
            checks_paths: true,
        };
        if !matches!(
            resolver.resolve(need)?.source,
            Source::Missing | Source::UnknownPackage
        ) {
            continue;
        }
        let problem = match need {
            Need::Dangling(_) => "not in the package".to_owned(),
            Need::System(_) => "neither in a package nor on this machine".to_owned(),
            // Another database can be in any repository.
            Need::Package(path) if path.database != repository.database => continue,
            Need::Package(_) => "not in this repository".to_owned(),
            Need::Library(library) => match &library.own_copy {
                Some(_) if library.for_other_programs => continue,
                Some(copy) => format!("at {}, where the loader does not look", copy.path.display()),
                None => "neither in this repository nor on this machine".to_owned(),
            },
            Need::Command(_) => continue,
        };
        count += 1;
        let level = match count <= MAX_WARNINGS {
            true => log::Level::Warn,
            false => log::Level::Info,
        };
        log::log!(
            level,
            "{} refers to {need}, which is {problem}",
            file.display()
        );
    }
    if count > MAX_WARNINGS {
        log::warn!("{count} references cannot resolve; -v lists them all");
    }
    Ok(())
}
