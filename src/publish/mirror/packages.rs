//! Copying package files. Each is renamed into place only when it is complete and checked.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::Mirror;
use crate::format::apdb::Record;
use crate::publish::package_file::PackageFile;
use crate::publish::repository::create_directory;
use crate::remote::Fault;

impl Mirror<'_> {
    /// Where a package's file belongs in the copy.
    pub(super) fn path_in_copy(&self, record: &Record) -> Result<PathBuf> {
        let path = Path::new(&record.path);
        ensure!(
            path.file_name().is_some()
                && path
                    .components()
                    .all(|step| matches!(step, Component::Normal(_))),
            "the path {path:?} of {} would leave the repository; tell its publisher",
            record.name
        );
        Ok(self.copy.packages_dir().join(path))
    }

    /// The records whose files have to be fetched.
    ///
    /// Reading every file at each run would take hours. So a file that is older than the copy's token
    /// is checked by its size only.
    pub(super) fn missing<'r>(&self, records: &[&'r Record]) -> Result<Vec<&'r Record>> {
        let mut missing = Vec::new();
        for &record in records {
            record
                .verify(self.package_keys)
                .with_context(|| record.name.to_string())?;
            let target = self.path_in_copy(record)?;
            let token = self
                .copy
                .releases_dir(record.name.platform())
                .join("LATEST.jwt");
            let token_written = token.metadata().and_then(|token| token.modified()).ok();
            let is_held = target.metadata().is_ok_and(|held| {
                held.len() == record.size
                    && (held
                        .modified()
                        .is_ok_and(|written| Some(written) < token_written)
                        || check_file(&target, record).is_ok())
            });
            if !is_held {
                missing.push(record);
            }
        }
        Ok(missing)
    }

    /// Downloads a package, resuming the partial file that an interrupted run has left.
    pub(super) fn fetch(&self, record: &Record, report: &dyn Fn(u64)) -> Result<()> {
        let target = self.path_in_copy(record)?;
        let cannot_write = || format!("cannot write {}", target.display());
        let folder = target.parent().unwrap_or(Path::new("."));
        create_directory(folder)?;
        let partial = folder.join(format!(".partial-{}", record.id));
        let file = File::options()
            .create(true)
            .append(true)
            .open(&partial)
            .with_context(cannot_write)?;
        report(file.metadata()?.len());

        let path = format!("dist/{}/{}", self.copy.database, record.path);
        let fetched = self.origin.attempt(&path, |source| {
            loop {
                let held = file.metadata().map_err(Fault::stop)?.len();
                if held < record.size {
                    write_body(source.range(held..record.size)?, &file, &partial, report)?;
                }
                let Err(error) = check_file(&partial, record) else {
                    return Ok(());
                };
                file.set_len(0).map_err(Fault::stop)?;
                // After a resumed download the old part may be the damaged one, so fetch it all again.
                if held == 0 {
                    return Err(Fault::wrong(format!("{error:#}")));
                }
            }
        });
        if fetched.is_err() && file.metadata()?.len() == 0 {
            fs::remove_file(&partial)?;
        }
        fetched?;
        let commit = || {
            file.sync_all()?;
            fs::rename(&partial, &target)?;
            File::open(folder)?.sync_all()
        };
        log::info!("fetched {}", record.name);
        commit().with_context(cannot_write)
    }
}

/// Checks every byte of a package file against its record, whose id is the hash of the header.
fn check_file(path: &Path, record: &Record) -> Result<()> {
    let found = PackageFile::open(path)?.check(&record.path)?;
    ensure!(
        (found.id, found.size) == (record.id, record.size),
        "it is not the package that the database lists"
    );
    Ok(())
}

/// Copies a response to a file. A failure to write is not the origin's fault.
pub(super) fn write_body(
    body: impl Read,
    mut file: &File,
    path: &Path,
    report: &dyn Fn(u64),
) -> Result<(), Fault> {
    let mut body = BufReader::with_capacity(256 << 10, body);
    loop {
        let chunk = body.fill_buf()?;
        if chunk.is_empty() {
            return Ok(());
        }
        file.write_all(chunk)
            .map_err(|error| Fault::stop(format!("cannot write {}: {error}", path.display())))?;
        let len = chunk.len();
        body.consume(len);
        report(len as u64);
    }
}
