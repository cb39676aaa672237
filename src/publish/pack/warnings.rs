//! Which of a new package's references will not work, as far as its repository and this machine can tell.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;

use super::PackOptions;
use super::build_folders::BuildFolders;
use super::neighbors::Neighbors;
use super::program::is_in_bin;
use super::relocate::is_c_library;
use crate::error::Failure;
use crate::name::Platform;
use crate::publish::repository::Repository;
use crate::references::{
    Contents, Inventory, Library, Need, PathUse, Place, References, Resolver, Source, System,
};

/// How many references that cannot resolve are listed without `-v`.
const MAX_LISTED: usize = 10;

/// An image, and what it refers to.
pub struct Scanned<'a> {
    pub contents: &'a Contents<'a>,
    pub inventory: &'a Inventory,
    pub references: &'a References,
}

/// Gives one warning for each kind of problem. `source_dir` is the directory that was packed.
pub fn warn(
    scanned: &Scanned,
    options: &PackOptions,
    source_dir: Option<&Path>,
    repository: &Repository,
) -> Result<()> {
    let Scanned {
        contents,
        inventory,
        references,
    } = *scanned;
    let in_build_folder = paths_in_build_folder(scanned, source_dir)?;
    let (mut own_libraries, mut unresolved) = (Vec::new(), Vec::new());
    let mut neighbors = Neighbors::new(contents, &options.name, repository)?;
    let system = System::default();
    for (need, file) in &references.needs {
        // Another platform's machines have other loaders and libraries, but the same link targets.
        let is_link = !matches!(contents.locate(file)?, Place::Inside(_));
        let mut resolver = Resolver {
            packages: &mut neighbors,
            system: (options.name.platform() == Platform::host() || is_link).then_some(&system),
            checks_paths: true,
        };
        let source = resolver.resolve(need)?.source;
        let place = match need {
            Need::Library(library) if library.own_copy.is_some() => {
                own_libraries.extend(own_library_problem(file, library, &source));
                continue;
            }
            Need::Library(library) if source == Source::System && !is_c_library(&library.name) => {
                log::info!("{} takes {need} from the system", file.display());
                continue;
            }
            _ if !matches!(source, Source::Missing | Source::UnknownPackage) => continue,
            Need::System(_) if in_build_folder.iter().any(|(it, _)| it == file) => continue,
            Need::System(_) => "neither in a package nor on this machine",
            Need::Dangling(_) => "not in the package",
            // Another database can be in any repository.
            Need::Package(path) if path.database != repository.database => continue,
            Need::Package(_) => "not in this repository",
            Need::Library(_) => "neither in this repository nor on this machine",
            Need::Command(_) => continue,
        };
        let problem = format!("{} refers to {need}, which is {place}", file.display());
        // Releases have scripts for other systems among their sources, and links to absent manuals.
        let is_stray_script = inventory.scripts.contains_key(file) && !is_in_bin(file);
        match is_stray_script && matches!(need, Need::System(_)) || file.starts_with("share/doc") {
            true => log::info!("{problem}"),
            false => unresolved.push(problem),
        }
    }
    // Relocation has reported what it could not change.
    if !options.relocate {
        warn_of_first(
            &own_libraries,
            "--relocate gives it a run path to the package's own",
        );
        let problems: Vec<_> = in_build_folder
            .into_iter()
            .map(|(_, problem)| problem)
            .collect();
        warn_of_first(&problems, "--relocate makes it relative");
    }
    warn_of_unresolved(&unresolved);
    Ok(())
}

/// What keeps the loader from a library that the package has itself.
fn own_library_problem(file: &Path, library: &Library, source: &Source) -> Option<String> {
    let (file, copy) = (file.display(), library.own_copy.as_ref()?.path.display());
    Some(match source {
        _ if library.for_other_programs || is_c_library(&library.name) => return None,
        Source::Package => return None,
        Source::System | Source::SystemFolder(_) => {
            format!(
                "{file} will load the system's {}, and not {copy}",
                library.name.display()
            )
        }
        Source::Cache => format!("{file} will find {copy} only under `apkg run`"),
        _ => format!("{file} will not find {copy}"),
    })
}

/// Each file that names a build folder, with a sentence that says so.
fn paths_in_build_folder<'a>(
    scanned: &Scanned<'a>,
    source_dir: Option<&Path>,
) -> Result<BTreeSet<(&'a Path, String)>> {
    let Scanned {
        contents,
        inventory,
        ..
    } = *scanned;
    let build_folders = BuildFolders::find(contents, inventory, source_dir)?;
    let mut found = BTreeSet::new();
    for named in inventory.absolute_paths() {
        if build_folders.in_package(contents, &named)?.is_some() {
            let part = match named.used_as {
                PathUse::RunPath => "the run path of",
                PathUse::NeededLibrary => "a library of",
                PathUse::ElfInterpreter => "the loader of",
                PathUse::ScriptInterpreter => "the #! line of",
                PathUse::LinkTarget => "the link",
            };
            let (file, path) = (named.file.display(), named.path.display());
            found.insert((
                named.file,
                format!("{part} {file} names the build folder: {path}"),
            ));
        }
    }
    Ok(found)
}

/// `-v` lists the others.
fn warn_of_first(problems: &[String], fix: &str) {
    let Some((first, others)) = problems.split_first() else {
        return;
    };
    let cause = match others.len() {
        0 => first.clone(),
        count => format!("{first} (-v lists {count} more)"),
    };
    log::warn!("{}", Failure::other(cause).hint(fix));
    others.iter().for_each(|problem| log::info!("{problem}"));
}

fn warn_of_unresolved(problems: &[String]) {
    let (listed, others) = problems.split_at(problems.len().min(MAX_LISTED));
    if let Some((first, rest)) = listed.split_first() {
        let more = (!others.is_empty()).then(|| format!("-v lists {} more", others.len()));
        log::warn!(
            "{}",
            rest.iter()
                .chain(&more)
                .fold(Failure::other(first), Failure::hint)
        );
    }
    others.iter().for_each(|problem| log::info!("{problem}"));
}
