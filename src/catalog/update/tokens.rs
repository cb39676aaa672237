//! Asks every mirror for its token, and decides what the answers mean: a release to import, an empty
//! repository, a platform that was never published, or a failure.

use std::cmp::Reverse;
use std::io::Read;

use super::{Update, UpdateError};
use crate::catalog::checks::MirrorCheck;
use crate::format::token::{self, Token};
use crate::name::Platform;
use crate::remote::{Answer, Fault, MirrorFile, RemoteError};
use crate::text::Escaped;
use crate::trust::{Keyring, Verified};

const TOKEN_FILE: &str = "LATEST.jwt";

/// A mirror's token. `None` is the placeholder of a repository that has published nothing.
type Offered = Option<Verified<Token>>;

/// A signed token, and the mirrors that offer it.
pub(super) struct OfferedRelease {
    pub token: Verified<Token>,
    /// Positions in the list of mirrors.
    pub mirrors: Vec<usize>,
}

/// The catalog that a token or a database file must be for, and the keys that may sign it.
#[derive(Clone)]
pub(super) struct Subject {
    pub database: String,
    pub platform: Platform,
    pub keys: Keyring,
}

impl Subject {
    /// The path in the repository of one of this catalog's files.
    pub fn path(&self, file: &str) -> String {
        let (os, arch) = (self.platform.os(), self.platform.arch());
        format!("db/{}/{os}/{arch}/{file}", self.database)
    }

    /// Refuses a file that was signed for another database or platform.
    pub fn check(&self, database: &str, platform: Platform) -> Result<(), Fault> {
        if (database, platform) == (&self.database, self.platform) {
            return Ok(());
        }
        Err(Fault::wrong(format!(
            "it is for the database \"{}\" on the platform {platform}, not \"{}\" on {}",
            Escaped(database),
            self.database,
            self.platform
        )))
    }

    fn fetch_token(&self, file: &MirrorFile) -> Result<Offered, Fault> {
        let bytes = read_token(file)?;
        if token::is_placeholder(&bytes) {
            return Ok(None);
        }
        let token = token::verify(&bytes, &self.keys).map_err(Fault::wrong)?;
        self.check(&token.name, token.platform)?;
        Ok(Some(token))
    }
}

/// The bytes of a token, unchecked. Some hosts answer every unknown path with a web page and the
/// status 200, which is told apart here from a damaged token.
pub fn read_token(file: &MirrorFile) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    (file.whole()?.take(token::MAX_LEN as u64 + 1)).read_to_end(&mut bytes)?;
    let has_tags =
        bytes.trim_ascii().starts_with(b"<") || bytes.windows(2).any(|pair| pair == b"</");
    match has_tags {
        true => Err(Fault::web_page()),
        false => Ok(bytes),
    }
}

impl Update<'_> {
    /// The releases on offer that are no older than `floor`, newest first. None at all means that
    /// nothing is published yet. `known` is a platform that the repository should have.
    pub(super) fn offered_releases(
        &mut self,
        floor: &str,
        known: Platform,
    ) -> Result<Vec<OfferedRelease>, UpdateError> {
        let (subject, path) = (self.subject.clone(), self.subject.path(TOKEN_FILE));
        let is_usable = |offered: &Offered| version_of(offered) >= floor;
        let fetch = move |file: &MirrorFile| subject.fetch_token(file);
        let answers = self.remote.ask_all(&path, fetch, is_usable)?;
        self.mirror_checks = compare(&answers, floor);

        let (count, mut faults) = (answers.len(), Vec::new());
        let mut releases: Vec<OfferedRelease> = Vec::new();
        for (index, Answer { mirror, result }) in answers.into_iter().enumerate() {
            match result {
                Err(fault) => faults.push((mirror, fault)),
                Ok(offered) if !is_usable(&offered) => {
                    faults.push((mirror, too_old(&offered, floor)))
                }
                Ok(None) => {}
                Ok(Some(token)) => match releases.iter_mut().find(|other| *other.token == *token) {
                    Some(same) => same.mirrors.push(index),
                    None => releases.push(OfferedRelease {
                        token,
                        mirrors: vec![index],
                    }),
                },
            }
        }
        if faults.len() == count {
            return Err(self.absence_or_failure(
                RemoteError::Failed { path, faults },
                floor,
                known,
            ));
        }
        releases.sort_by_key(|release| Reverse(release.token.version.clone()));
        Ok(releases)
    }

    /// Decides whether `error`, in which no mirror gave a token, shows that none was ever published.
    fn absence_or_failure(&self, error: RemoteError, floor: &str, known: Platform) -> UpdateError {
        if self.subject.platform == Platform::host() {
            return match error.is_not_found() {
                true => UpdateError::Absent(error),
                false => error.into(),
            };
        }
        if !error.may_be_absence() || !floor.is_empty() {
            return error.into();
        }
        // A wrong address or password gives the same answers, but for every platform.
        let other = Subject {
            platform: known,
            ..self.subject.clone()
        };
        match (self.remote).attempt(&other.path(TOKEN_FILE), |file| other.fetch_token(file)) {
            Ok(_) => UpdateError::Absent(error),
            Err(error) => error.into(),
        }
    }
}

/// Empty for the placeholder, so that it sorts before every version.
fn version_of(offered: &Offered) -> &str {
    offered.as_ref().map_or("", |token| &token.version)
}

/// Each mirror's answer, as `status` shows it.
fn compare(answers: &[Answer<Offered>], floor: &str) -> Vec<MirrorCheck> {
    let offers = answers
        .iter()
        .filter_map(|answer| answer.result.as_ref().ok());
    let newest = offers.map(version_of).fold(floor, Ord::max);
    let check = |Answer { mirror, result }: &Answer<Offered>| {
        let version = result.as_ref().ok().map(version_of);
        MirrorCheck {
            mirror: mirror.clone(),
            version: version.map(str::to_owned),
            behind: version.is_some_and(|version| version < newest),
            error: result.as_ref().err().map(ToString::to_string),
        }
    };
    answers.iter().map(check).collect()
}

fn too_old(offered: &Offered, held: &str) -> Fault {
    let offered = match offered {
        Some(token) => format!("version {}", token.version),
        None => "an empty catalog".to_owned(),
    };
    Fault::wrong(format!(
        "it offers {offered}, which is older than the version {held} that is held; \
         wait for the mirror to catch up, or use another --data for another repository"
    ))
}
