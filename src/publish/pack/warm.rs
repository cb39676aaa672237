//! `--warm`: recording a start-up profile by running commands from a trial copy of the package.
//!
//! The copy is published to a temporary repository, beside all that the real one's next release
//! will have. `apkg trace` runs each command, since only a new process can enter a namespace.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};

use super::{PackOptions, Packer, Profile, Tree};
use crate::error::Failure;
use crate::publish::repository::Repository;
use crate::publish::{progress, subprocess, trial};
use crate::trust::{Keyring, PrivateKey};

/// Creates the file `$0`, which shows that the mount worked, and then runs the line `$1`.
const RUN_LINE: &str = r#": >"$0" && exec /bin/sh -c "$1""#;

/// The profile of `options`, followed by what each of its `warm` lines reads.
pub fn record(tree: &Tree, options: &PackOptions, packer: &Packer) -> Result<Profile> {
    let trial = Trial::publish(tree, options, packer).context("cannot try the package")?;
    let mut profile = options.profile.clone();
    for line in &options.warm {
        let step = format!("running `{}`", first_line(line));
        match progress::step(packer.progress, &step, || trial.trace(line, options)) {
            Ok(reads) if reads.is_empty() => log::warn!(
                "`{}` read nothing of {}; a warm line must use one of its commands",
                first_line(line),
                options.name
            ),
            Ok(reads) => profile.append(reads),
            Err(error) if trial.started_mark().exists() => {
                let cause = format!("the warm line `{}` failed", first_line(line));
                bail!(with_output_of(&error, cause));
            }
            Err(error) if options.warm_is_optional => {
                let cause = format!(
                    "{} gets no start-up profile: it cannot be mounted here",
                    options.name
                );
                log::warn!("{}", with_output_of(&error, cause));
                break;
            }
            Err(error) => bail!(with_output_of(
                &error,
                "--warm cannot mount the package here".into()
            )),
        }
    }
    Ok(profile)
}

fn first_line(line: &str) -> String {
    match line.trim().split_once('\n') {
        Some((first, _)) => format!("{first} ..."),
        None => line.trim().to_owned(),
    }
}

/// `cause`, with what `apkg trace` and the command printed.
fn with_output_of(error: &anyhow::Error, cause: String) -> Failure {
    match Failure::of(error) {
        failure if failure.hints.is_empty() => failure.about(cause),
        failure => Failure { cause, ..failure },
    }
}

/// A published copy of the package, and a client's files.
struct Trial {
    directory: PathBuf,
    repository: Repository,
    keys: Keyring,
}

impl Trial {
    fn publish(tree: &Tree, options: &PackOptions, real: &Packer) -> Result<Self> {
        let directory = tree.scratch().path().join("warm");
        fs::create_dir_all(directory.join("repo"))?;
        let repository = Repository::new(&directory.join("repo"), &real.repository.database);
        // The real key signs nothing that is not meant to be published.
        let key = PrivateKey::generate().context("the system gives no random numbers")?;
        let packer = Packer {
            repository: &repository,
            key: &key,
            progress: real.progress,
        };
        let uncompressed = PackOptions {
            compressor: Some("none".into()),
            profile: Profile::default(),
            ..options.clone()
        };
        let image = packer.build_image(tree, &uncompressed)?;
        packer.add_image(&image, &uncompressed, tree.scratch(), |_| Ok(()))?;
        let keys = trial::publish_beside(&repository, real.repository, &key)?;
        Ok(Self {
            directory,
            repository,
            keys,
        })
    }

    fn started_mark(&self) -> PathBuf {
        self.directory.join("started")
    }

    fn trace(&self, line: &str, options: &PackOptions) -> Result<Profile> {
        let [config, data, reads] =
            ["config.toml", "data", "profile"].map(|name| self.directory.join(name));
        File::create(&config)?;
        File::create(&reads)?;
        let mut command = Command::new(env::current_exe().context("cannot find this program")?);
        // These name the user's own repositories and data.
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"APKG_") {
                command.env_remove(name);
            }
        }
        command.env("APKG_CONTROL", "off");
        command.args(["--db", &self.repository.database]);
        command.arg("--config").arg(config).arg("--data").arg(data);
        // A plain path would be split at a comma.
        command.arg("--repo").arg(file_url(&self.repository.root)?);
        command.args(self.keys.0.iter().map(|key| format!("--key={key}")));
        command
            .args(["trace", "--output"])
            .arg(&reads)
            .arg(options.name.as_str());
        command
            .args(["--", "/bin/sh", "-c", RUN_LINE])
            .arg(self.started_mark())
            .arg(line);
        subprocess::run(&mut command, &self.directory, &|_| ())?;
        Profile::load(&reads)
    }
}

fn file_url(path: &Path) -> Result<String> {
    let url = url::Url::from_file_path(path)
        .ok()
        .context("its path is not absolute")?;
    Ok(url.as_str().replace(',', "%2C"))
}
