//! Reads the recipes, and lists the packages that the repository lacks.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, anyhow, ensure};

use super::recipe::{Recipe, Release, check_version};
use super::{Import, Outcome, file};
use crate::name::FullName;

/// One package to download and pack.
pub struct Job {
    /// The recipe's file.
    pub path: PathBuf,
    pub recipe: Rc<Recipe>,
    pub release: Release,
    pub name: FullName,
}

impl Import<'_> {
    /// Reports the recipes that cannot be read and the packages that are present, and returns the rest.
    pub(super) fn plan(&self, given: &[PathBuf]) -> Result<Vec<Job>> {
        let mut paths = Vec::new();
        for path in given {
            match file::find(path) {
                Ok(found) => paths.extend(found),
                Err(error) => self.fail(path, None, error),
            }
        }
        if let Some(version) = self.add {
            check_version(version).map_err(|error| error.context("--add"))?;
            ensure!(
                paths.len() <= 1,
                "--add takes one recipe, and there are {}",
                paths.len()
            );
        }
        let (mut jobs, mut owners) = (Vec::new(), HashMap::new());
        for (index, path) in paths.iter().enumerate() {
            if paths[..index].contains(path) {
                continue;
            }
            for job in self.jobs_of(path).unwrap_or_else(|error| {
                self.fail(path, None, error);
                Vec::new()
            }) {
                let is_needed = match owners.insert(job.name.clone(), path) {
                    Some(other) => Err(anyhow!("{} makes this package too", other.display())),
                    None => self.is_needed(&job),
                };
                match is_needed {
                    Ok(true) => jobs.push(job),
                    Ok(false) => (self.report)(Outcome::Present(job.name)),
                    Err(error) => self.fail(path, Some(&job.name), error),
                }
            }
        }
        Ok(jobs)
    }

    /// The releases of one recipe that were asked for.
    fn jobs_of(&self, path: &Path) -> Result<Vec<Job>> {
        let recipe = Rc::new(file::load(path)?);
        let mut releases = match self.add {
            Some(version) => self.releases_to_add(&recipe, version)?,
            None => recipe.releases.clone(),
        };
        if releases.is_empty() {
            log::warn!(
                "{0} has no version; add one with `apkg import {0} --add VERSION`",
                path.display()
            );
        }
        releases.retain(|release| {
            self.platforms.is_empty() || self.platforms.contains(&release.platform)
        });
        let job = |release: Release| {
            Ok(Job {
                path: path.to_owned(),
                recipe: recipe.clone(),
                name: recipe.full_name(&release)?,
                release,
            })
        };
        releases.into_iter().map(job).collect()
    }

    /// `version` for each platform of the recipe. Hashes that the recipe has already are kept.
    fn releases_to_add(&self, recipe: &Recipe, version: &str) -> Result<Vec<Release>> {
        for platform in self.platforms {
            ensure!(
                recipe.sources.contains_key(platform),
                "[source] has no {platform}"
            );
        }
        let release = |&platform| {
            let is_same = |known: &&Release| known.version == version && known.platform == platform;
            recipe
                .releases
                .iter()
                .find(is_same)
                .cloned()
                .unwrap_or(Release {
                    version: version.to_owned(),
                    platform,
                    hashes: Vec::new(),
                })
        };
        Ok(recipe.sources.keys().map(release).collect())
    }

    fn is_needed(&self, job: &Job) -> Result<bool> {
        Ok(self.force
            || job.release.hashes.is_empty()
            || self.packer.repository.builds_of(&job.name)?.is_empty())
    }
}
