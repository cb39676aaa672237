//! The steps from one release of a recipe to its package: download, check, unpack, prepare, pack.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use super::order::Libraries;
use super::plan::Job;
use super::recipe::Release;
use super::{Import, file};
use crate::error::Failure;
use crate::name::Platform;
use crate::publish::download::{Downloaded, Downloader, Source, check_hash};
use crate::publish::pack::{self, About, PackOptions, Packed, Scratch, Tree};
use crate::publish::{progress, subprocess};
use crate::references::{Contents, Directory};
use crate::trust::Digest;

impl Import<'_> {
    /// Downloads a job's sources and checks their hashes. For a new release, it writes them into the recipe.
    pub(super) fn download(
        &self,
        job: &Job,
        downloader: &mut Downloader,
    ) -> Result<Vec<Downloaded>> {
        self.options(job).check()?;
        let folder = job.path.parent().unwrap_or(Path::new(""));
        let (mut files, mut hashes) = (Vec::new(), Vec::new());
        for (index, source) in job
            .recipe
            .sources_of(&job.release, folder)?
            .iter()
            .enumerate()
        {
            let expected = job.release.hashes.get(index).copied();
            let (file, hash) = download_one(downloader, source, job.release.platform, expected)
                .map_err(|error| {
                    match source {
                    Source::Apt { .. } if expected.is_some() => Failure::of(&error).hint(format!(
                        "Debian keeps only a package's newest version. If this one was replaced, \
                         remove it from the recipe and run `apkg import {} --add VERSION`",
                        job.path.display()
                    )).into(),
                    _ => error,
                }
                })?;
            files.push(file);
            hashes.push(hash);
        }
        if job.release.hashes.is_empty() {
            let release = Release {
                hashes,
                ..job.release.clone()
            };
            file::save_release(&job.path, &release)
                .context("cannot write the hash into the recipe")?;
        }
        Ok(files)
    }

    /// Unpacks the files only to look at them. Keeping every job's tree could fill the disk.
    pub(super) fn libraries(&self, job: &Job, files: &[Downloaded]) -> Result<Libraries> {
        let scratch = Scratch::new(&self.packer.repository.packages_dir())?;
        let tree = Tree::unpack(
            &paths(files),
            &self.options(job),
            &scratch,
            self.packer.progress,
        )?;
        let (files, database) = (Directory(tree.root()), &self.packer.repository.database);
        Libraries::scan(&Contents::new(&files, database, &job.name))
            .context("cannot read the unpacked files")
    }

    pub(super) fn pack(&self, job: &Job, files: &[Downloaded]) -> Result<Packed> {
        let (options, progress) = (self.options(job), self.packer.progress);
        if let ([file], []) = (files, &job.recipe.prepare[..]) {
            return self.packer.pack(&file.path, &options);
        }
        let scratch = Scratch::new(&self.packer.repository.packages_dir())?;
        let tree = Tree::unpack(&paths(files), &options, &scratch, progress)?;
        for line in &job.recipe.prepare {
            let run = || prepare(&job.release.fill(line), tree.root(), &scratch);
            progress::step(progress, &format!("preparing {}", job.name), run)?;
        }
        self.packer.pack_tree(tree, &options)
    }

    fn options(&self, job: &Job) -> PackOptions {
        let (recipe, fill) = (&job.recipe, |text: &String| job.release.fill(text));
        let mut options = PackOptions::new(job.name.clone());
        options.about = About {
            description: recipe.description.as_ref().map(fill),
            homepage: recipe.homepage.as_ref().map(fill),
            license: recipe.license.clone(),
        };
        options.compressor.clone_from(&recipe.compressor);
        options.root = recipe.root.as_ref().map(|root| fill(root).into());
        options.commands = (recipe.commands.iter())
            .map(|(name, path)| (fill(name), fill(path).into()))
            .collect();
        options.env = (recipe.env.iter())
            .map(|(name, value)| (name.clone(), fill(value)))
            .collect();
        if pack::runs_here(job.release.platform) {
            options.warm = recipe.warm.iter().map(fill).collect();
        }
        options.warm_is_optional = true;
        options.world_readable = true;
        options.relocate = recipe.relocate;
        options.epoch = self.epoch;
        options
    }
}

fn download_one(
    downloader: &mut Downloader,
    source: &Source,
    platform: Platform,
    expected: Option<Digest>,
) -> Result<(Downloaded, Digest)> {
    let file = downloader.download(source, platform)?;
    let found = file.sha256()?;
    check_hash(source, found, expected.unwrap_or(found))?;
    Ok((file, found))
}

fn paths(files: &[Downloaded]) -> Vec<&Path> {
    files.iter().map(|file| file.path.as_path()).collect()
}

/// Runs one of a recipe's `prepare` lines in `tree`.
fn prepare(line: &str, tree: &Path, scratch: &Scratch) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    // What it makes must not depend on the publisher's umask.
    shell
        .args(["-ec", &format!("umask 022\n{line}")])
        .current_dir(tree);
    let ran = subprocess::run(&mut shell, scratch.path(), &|_| ());
    ran.with_context(|| format!("the prepare line `{}`", line.trim()))?;
    Ok(())
}
