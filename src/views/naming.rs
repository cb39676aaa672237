//! Escapes any bytes into a valid file name, and indexes a directory by those names.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::sync::{LazyLock, OnceLock};

use super::node::{Directory, Naming};
use crate::format::detect::MAX_FILE;
use crate::tree::{Result, TreeError, Wait};
use crate::trust::Digest;

const MAX_NAME: usize = 255;
const TRUNCATED_NAME_LEN: usize = 200;

/// Indexing more entries than this takes too long for a thread that other readers share.
const MAX_INDEXED_WITHOUT_WAITING: usize = 100_000;

/// Randomly keyed, so that a file cannot be crafted to make its names collide.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// The file name of the `occurrence`th entry, from 1, that is called `raw` in its directory.
pub fn file_name(raw: &[u8], occurrence: u32) -> Cow<'_, [u8]> {
    let name = escape(raw);
    let repeat = match occurrence {
        ..=1 if name.len() <= MAX_NAME => return name,
        ..=1 => String::new(),
        _ => format!("%~{occurrence}"),
    };
    let mut name = name.into_owned();
    if name.len() + repeat.len() > MAX_NAME {
        name.truncate(TRUNCATED_NAME_LEN);
        name.extend(format!("%~{:.16}", Digest::of(raw)).bytes());
    }
    name.extend(repeat.bytes());
    name.into()
}

fn escape(raw: &[u8]) -> Cow<'_, [u8]> {
    let is_special = |byte: &u8| matches!(byte, b'%' | b'/' | 0);
    match raw {
        b"" => b"%".into(),
        b"." => b"%2E".into(),
        b".." => b"%2E%2E".into(),
        _ if !raw.iter().any(is_special) => raw.into(),
        _ => {
            let mut name = Vec::new();
            // One byte over the limit is enough for the name to be cut.
            for byte in raw.iter().take(MAX_NAME + 1) {
                match is_special(byte) {
                    true => name.extend(format!("%{byte:02X}").bytes()),
                    false => name.push(*byte),
                }
            }
            name.into()
        }
    }
}

/// The file names of one directory. Those from the file are indexed at their first use.
#[derive(Default)]
pub struct Names(OnceLock<Option<Box<Index>>>);

struct Index {
    /// The hash of each file name, and its entry's position. Sorted.
    by_hash: Vec<(u32, u32)>,
    /// The position and the occurrence of each entry that repeats an earlier name. Sorted.
    repeats: Vec<(u32, u32)>,
}

impl Names {
    /// `None` for an entry that does not appear.
    pub fn at<'a>(
        &self,
        directory: &'a dyn Directory,
        position: usize,
        wait: Wait,
    ) -> Result<Option<Cow<'a, [u8]>>> {
        Ok(match directory.naming() {
            Naming::Numbered => Some(position.to_string().into_bytes().into()),
            Naming::Fixed => directory.name(position),
            Naming::FromFile | Naming::FirstWins => self
                .index(directory, wait)?
                .name(directory, position as u32),
        })
    }

    pub fn position(
        &self,
        directory: &dyn Directory,
        name: &[u8],
        wait: Wait,
    ) -> Result<Option<usize>> {
        let is_named = |&position: &usize| {
            position < directory.count()
                && matches!(self.at(directory, position, wait), Ok(Some(found)) if found == name)
        };
        Ok(match directory.naming() {
            Naming::Numbered => {
                let number = str::from_utf8(name).ok().and_then(|text| text.parse().ok());
                number.filter(is_named)
            }
            Naming::Fixed => (0..directory.count()).find(is_named),
            Naming::FromFile | Naming::FirstWins => {
                self.index(directory, wait)?.candidates(name).find(is_named)
            }
        })
    }

    fn index(&self, directory: &dyn Directory, wait: Wait) -> Result<&Index> {
        if wait == Wait::No
            && self.0.get().is_none()
            && directory.count() > MAX_INDEXED_WITHOUT_WAITING
        {
            return Err(TreeError::WouldBlock);
        }
        let index = self.0.get_or_init(|| {
            // Many entries can point to one long name, so the total can far exceed the file's size.
            let names = (0..directory.count()).filter_map(|position| directory.name(position));
            let total: u64 = names.map(|name| name.len() as u64).sum();
            (total <= MAX_FILE).then(|| Box::new(Index::new(directory)))
        });
        let refusal = || TreeError::Unavailable("a directory's names add up to over 1 GiB".into());
        index.as_deref().ok_or_else(refusal)
    }
}

impl Index {
    fn new(directory: &dyn Directory) -> Self {
        let raw = |position: u32| directory.name(position as usize);
        let mut by_hash = Vec::with_capacity(directory.count());
        by_hash.extend(
            (0..directory.count() as u32)
                .filter_map(|position| Some((hash(&file_name(&raw(position)?, 1)), position))),
        );
        by_hash.sort_unstable();

        let mut repeats = Vec::new();
        for run in by_hash
            .chunk_by_mut(|a, b| a.0 == b.0)
            .filter(|run| run.len() > 1)
        {
            // Nearly always one name, unless two happen to share a hash.
            let mut counts: Vec<(Cow<'_, [u8]>, u32)> = Vec::new();
            for (name_hash, position) in run {
                let name = raw(*position).unwrap_or_default();
                let Some((_, count)) = counts.iter_mut().find(|(seen, _)| *seen == name) else {
                    counts.push((name, 1));
                    continue;
                };
                *count += 1;
                *name_hash = hash(&file_name(&name, *count));
                repeats.push((*position, *count));
            }
        }
        by_hash.sort_unstable();
        repeats.sort_unstable();
        Self { by_hash, repeats }
    }

    fn name<'a>(&self, directory: &'a dyn Directory, position: u32) -> Option<Cow<'a, [u8]>> {
        let repeat = self.repeats.binary_search_by_key(&position, |&(at, _)| at);
        let occurrence = match repeat {
            Ok(_) if directory.naming() == Naming::FirstWins => return None,
            Ok(found) => self.repeats.get(found)?.1,
            Err(_) => 1,
        };
        Some(match directory.name(position as usize)? {
            Cow::Borrowed(raw) => file_name(raw, occurrence),
            Cow::Owned(raw) => file_name(&raw, occurrence).into_owned().into(),
        })
    }

    fn candidates(&self, name: &[u8]) -> impl Iterator<Item = usize> {
        let wanted = hash(name);
        let start = self.by_hash.partition_point(|&(hash, _)| hash < wanted);
        let run = self.by_hash.iter().skip(start);
        run.map_while(move |&(hash, position)| (hash == wanted).then_some(position as usize))
    }
}

fn hash(name: &[u8]) -> u32 {
    HASHER.hash_one(name) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(raw: &str, occurrence: u32) -> String {
        String::from_utf8(file_name(raw.as_bytes(), occurrence).into_owned()).unwrap()
    }

    #[test]
    fn what_a_file_name_cannot_hold_is_escaped() {
        let names = ["a/b%\0", ".", "..", "...", "", "é\n"].map(|raw| name(raw, 1));
        assert_eq!(names, ["a%2Fb%25%00", "%2E", "%2E%2E", "...", "%", "é\n"]);
        assert_eq!([name("a", 2), name("", 13)], ["a%~2", "%%~13"]);
    }

    #[test]
    fn a_long_name_is_cut_and_told_apart_by_its_hash() {
        let cut = |raw: &str, start: &str| {
            format!(
                "{}%~{}",
                &start[..200],
                &Digest::of(raw.as_bytes()).to_string()[..16]
            )
        };
        let [fits, over] = [255, 256].map(|len| "x".repeat(len));
        assert_eq!(name(&fits, 1), fits);
        assert_eq!(name(&over, 1), cut(&over, &over));
        assert_eq!(name(&fits, 2), cut(&fits, &fits) + "%~2");
        let late_slash = format!("{fits}/");
        assert_eq!(name(&late_slash, 1), cut(&late_slash, &fits));
        let slashes = "/".repeat(86);
        assert_eq!(name(&slashes, 1), cut(&slashes, &"%2F".repeat(86)));
    }
}
