//! `import`: packs each release of some recipes that a repository lacks.

mod file;
mod job;
mod order;
mod parse;
mod plan;
mod recipe;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Error, Result};

use self::order::providers_first;
use self::plan::Job;
use super::download::Downloader;
use super::pack::{Packed, Packer};
use crate::name::{FullName, Platform};

/// One run of `apkg import`.
pub struct Import<'a> {
    pub packer: Packer<'a>,
    /// Empty means all.
    pub platforms: &'a [Platform],
    /// Only this version is imported, and its hashes are written into the recipe.
    pub add: Option<&'a str>,
    /// Also packs what the repository has already.
    pub force: bool,
    /// `SOURCE_DATE_EPOCH`.
    pub epoch: Option<u32>,
    /// Is called for each package, and for each recipe that cannot be read.
    pub report: &'a dyn Fn(Outcome),
}

/// What became of one package or recipe.
pub enum Outcome {
    Packed(Packed),
    /// The repository had it already.
    Present(FullName),
    Failed {
        recipe: PathBuf,
        /// `None` if the whole recipe failed.
        name: Option<FullName>,
        error: Error,
    },
}

impl Import<'_> {
    /// `recipes` are files or folders. A failure of one package is reported, and the others go on.
    pub fn run(&self, recipes: &[PathBuf], downloader: &mut Downloader) -> Result<()> {
        let mut by_platform: BTreeMap<Platform, Vec<Job>> = BTreeMap::new();
        for job in self.plan(recipes)? {
            by_platform
                .entry(job.release.platform)
                .or_default()
                .push(job);
        }
        for jobs in by_platform.into_values() {
            self.import_all(&jobs, downloader);
        }
        Ok(())
    }

    /// Imports the jobs of one platform. Their order is known only when all are downloaded.
    fn import_all(&self, jobs: &[Job], downloader: &mut Downloader) {
        let needs_order = jobs.windows(2).any(|pair| pair[0].path != pair[1].path);
        let mut waiting = Vec::new();
        for job in jobs {
            let result = self.download(job, downloader).and_then(|files| {
                if needs_order {
                    let libraries = self.libraries(job, &files)?;
                    waiting.push(((job, files), libraries));
                } else {
                    (self.report)(Outcome::Packed(self.pack(job, &files)?));
                }
                Ok(())
            });
            if let Err(error) = result {
                self.fail(&job.path, Some(&job.name), error);
            }
        }
        for (job, files) in providers_first(waiting) {
            match self.pack(job, &files) {
                Ok(packed) => (self.report)(Outcome::Packed(packed)),
                Err(error) => self.fail(&job.path, Some(&job.name), error),
            }
        }
    }

    fn fail(&self, recipe: &Path, name: Option<&FullName>, error: Error) {
        (self.report)(Outcome::Failed {
            recipe: recipe.to_owned(),
            name: name.cloned(),
            error,
        });
    }
}

/// Reads any text as a recipe, and checks that a release added to it reads back.
#[cfg(fuzzing)]
pub fn fuzz(input: &[u8]) {
    let Ok(text) = crate::text::decode(input) else {
        return;
    };
    let Ok(recipe) = parse::parse(&text) else {
        return;
    };
    for (&platform, sources) in &recipe.sources {
        let release = recipe::Release {
            version: "0.1".to_owned(),
            platform,
            hashes: vec![crate::trust::Digest([1; 32]); sources.len()],
        };
        recipe.sources_of(&release, Path::new("")).ok();
        let is_new = recipe
            .releases
            .iter()
            .all(|known| known.version != release.version);
        if is_new && recipe.full_name(&release).is_ok() {
            let edited = file::with_release(&text, &release).and_then(|text| parse::parse(&text));
            assert!(edited.is_ok_and(|edited| edited.releases.contains(&release)));
        }
    }
}
