//! Changes a project's files. Nothing is written until the new lock is complete.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::changes::{LockChanges, only_in, shared_commands};
use super::merge_rule::{self, GIT_ATTRIBUTES};
use super::{
    Lock, LockRequest, MAX_FILE, NewLock, Project, Tool, lock_format, manifest, read_file,
};
use crate::atomic;
use crate::error::Failure;
use crate::name::Selector;
use crate::text::Escaped;
use crate::toml_file::TextFile;

/// A project's files, locked against other apkg commands until this is dropped.
pub struct ProjectEditor {
    project: Project,
    manifest_file: TextFile,
    manifest_text: String,
    lock_file: TextFile,
    request: LockRequest,
    /// The names of the tools that [`Self::set_tool`] added or changed.
    new_tools: BTreeSet<String>,
    _directory_lock: File,
}

impl ProjectEditor {
    /// Missing files count as empty ones.
    pub fn open(project: &Project) -> Result<Self> {
        let directory = &project.directory;
        let directory_lock =
            File::open(directory).with_context(|| directory.display().to_string())?;
        // NFS cannot lock a directory. Each file is still replaced atomically there.
        if let Err(error) = directory_lock.lock() {
            log::info!("cannot lock {}: {error}", directory.display());
        }
        let (manifest_file, tools) = read_with(&project.manifest_path(), manifest::parse)?;
        let (lock_file, old) = read_with(&project.lock_path(), lock_format::parse_with_conflicts)?;
        Ok(Self {
            project: project.clone(),
            manifest_text: manifest_file.text.clone(),
            manifest_file,
            lock_file,
            request: LockRequest {
                tools,
                old,
                upgrade: BTreeSet::new(),
                add_new_platforms: false,
            },
            new_tools: BTreeSet::new(),
            _directory_lock: directory_lock,
        })
    }

    /// Adds a tool, or changes its version.
    pub fn set_tool(&mut self, tool: Tool) -> Result<()> {
        if !self.request.tools.contains(&tool) {
            self.set_manifest(manifest::with_tool(&self.manifest_text, &tool)?)?;
        }
        self.new_tools.insert(tool.name);
        Ok(())
    }

    /// Takes a tool out, by its name in the file or any name of its package.
    pub fn remove_tool(&mut self, name: &str) -> Result<()> {
        let name = self.tool_called(name)?;
        self.set_manifest(manifest::without_tool(&self.manifest_text, &name)?)
    }

    /// Lets the named tools move to their newest versions, or all if none is named.
    pub fn upgrade(&mut self, names: &[String]) -> Result<()> {
        self.request.upgrade = match names {
            [] => self
                .request
                .tools
                .iter()
                .map(|tool| tool.name.clone())
                .collect(),
            _ => names
                .iter()
                .map(|name| self.tool_called(name))
                .collect::<Result<_>>()?,
        };
        Ok(())
    }

    /// Also locks the tools for the platforms that have gained a package of them.
    pub fn add_new_platforms(&mut self) {
        self.request.add_new_platforms = true;
    }

    /// Gets the new lock and its warnings from `resolve`, and writes the files that differ.
    pub fn save(
        mut self,
        resolve: impl FnOnce(&LockRequest) -> Result<NewLock>,
    ) -> Result<LockChanges> {
        let NewLock {
            mut lock,
            mut warnings,
        } = resolve(&self.request)?;
        for name in self.replaced_tools(&lock) {
            self.remove_tool(&name)?;
            lock.packages
                .retain(|package| package.tool.as_ref().is_none_or(|tool| tool.name != name));
            lock = lock.normalized();
        }
        warnings.extend(shared_commands(&lock));
        let (manifest_path, lock_path) = (self.project.manifest_path(), self.project.lock_path());
        // The lock goes first, so that a failure leaves no tool in apkg.toml that is not locked.
        let wrote_lock = write_if_changed(&lock_path, &self.lock_file, &lock.to_string())?;
        let wrote_manifest =
            write_if_changed(&manifest_path, &self.manifest_file, &self.manifest_text)?;
        let git_attributes = match wrote_lock.then(|| merge_rule::add(&self.project.directory)) {
            Some(Err(error)) => {
                warnings.push(format!(
                    "cannot add the lock's merge rule to {GIT_ATTRIBUTES}: {error}"
                ));
                None
            }
            Some(Ok(path)) => path,
            None => None,
        };
        let changes = LockChanges {
            manifest: manifest_path.display().to_string(),
            lock: lock_path.display().to_string(),
            changed: wrote_lock || wrote_manifest,
            added: only_in(&lock, &self.request.old),
            removed: only_in(&self.request.old, &lock),
            warnings,
            git_attributes,
        };
        Ok(changes)
    }

    fn set_manifest(&mut self, text: String) -> Result<()> {
        self.request.tools = manifest::parse(&text).context("the change would break apkg.toml")?;
        self.manifest_text = text;
        Ok(())
    }

    /// The tool that is written as `name`, or else the only one whose locked package `name` matches.
    fn tool_called(&self, name: &str) -> Result<String> {
        let (selector, tools) = (Selector::parse(name), &self.request.tools);
        let locks_match = |tool: &&Tool| {
            (self.request.old.packages())
                .any(|package| package.is_for(tool) && selector.matches(&package.name))
        };
        let exact = tools
            .iter()
            .find(|tool| tool.name == name || tool.name == selector.name);
        match (
            exact,
            Vec::from_iter(tools.iter().filter(locks_match)).as_slice(),
        ) {
            (Some(tool), _) | (None, &[tool]) => Ok(tool.name.clone()),
            _ => {
                let manifest = self.project.manifest_path();
                let cause = format!("{} has no tool \"{}\"", manifest.display(), Escaped(name));
                let names = Vec::from_iter(tools.iter().map(|tool| tool.name.as_str()));
                bail!(Failure::other(cause).hint(format!("its tools are: {}", names.join(", "))))
            }
        }
    }

    /// The old tools that are another spelling of a new one, as `node` is of `dev-lang.node`.
    fn replaced_tools(&self, lock: &Lock) -> BTreeSet<String> {
        let tools = || {
            lock.packages()
                .filter_map(|package| Some((&package.tool.as_ref()?.name, package.name.stem())))
        };
        let new_stems = Vec::from_iter(
            tools()
                .filter(|(name, _)| self.new_tools.contains(*name))
                .map(|(_, stem)| stem),
        );
        let replaced = tools()
            .filter(|(name, stem)| !self.new_tools.contains(*name) && new_stems.contains(stem));
        replaced.map(|(name, _)| name.clone()).collect()
    }
}

fn read_with<T: Default>(path: &Path, parse: fn(&str) -> Result<T>) -> Result<(TextFile, T)> {
    let read = || -> Result<_> {
        let Some(file) = read_file(path)? else {
            return Ok(Default::default());
        };
        let content = parse(&file.text)?;
        Ok((file, content))
    };
    read().with_context(|| path.display().to_string())
}

fn write_if_changed(path: &Path, old: &TextFile, text: &str) -> Result<bool> {
    if old.text == text {
        return Ok(false);
    }
    let write = || {
        let bytes = old.encode(text);
        if bytes.len() as u64 > MAX_FILE {
            bail!("it would be over the limit of {} KiB", MAX_FILE >> 10);
        }
        // A symlink stays one. Its target was just read as this kind of file.
        let target = match fs::canonicalize(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => path.to_owned(),
            target => target?,
        };
        Ok(atomic::write(&target, &bytes)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(true)
}
