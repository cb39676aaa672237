//! The parts of a package's JSON metadata that we use. A missing or malformed field is absent.

use std::ffi::OsString;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::ldso;

/// The most ranges in a start-up profile.
pub const MAX_PREFETCH: usize = 4096;

/// In a value of `env`, this stands for the package's folder on the mount.
const ROOT_PLACEHOLDER: &str = "{root}";

/// A package's parsed metadata.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub full_name: Option<String>,
    /// Paths below the package's root: commands, libraries, manual pages and the like.
    pub provides: Vec<String>,
    pub ld_so_cache: Option<Vec<u8>>,
    pub description: Option<String>,
    pub homepage: Option<String>,
    pub license: Option<String>,
    /// The variables that the package's commands get. See [`Metadata::env_at`].
    pub env: Vec<(String, String)>,
    /// Offsets and lengths in the image, in order of first use. They can lie past its end.
    pub prefetch: Vec<(u64, u64)>,
    /// What the package refers to, if `pack` has recorded it.
    pub references: Option<Value>,
    /// The offset of the image's tables, which lets a client request them with the hash table.
    pub tables_offset: Option<u64>,
    /// The offset of the block index, which runs from there to the end of the file.
    pub index_offset: Option<u64>,
}

impl Metadata {
    pub fn parse(bytes: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(bytes).unwrap_or_default();
        let text = |key| json.get(key)?.as_str().filter(|text| !text.is_empty());
        let provides = json.get("provides").and_then(Value::as_object);
        let prefetch = json.get("prefetch").and_then(Value::as_array);
        let env = json.get("env").and_then(Value::as_object);
        Self {
            full_name: text("full_name").map(String::from),
            provides: provides
                .into_iter()
                .flat_map(|paths| paths.keys().cloned())
                .collect(),
            ld_so_cache: text("ld.so.cache").and_then(|text| STANDARD.decode(text).ok()),
            description: text("description").map(String::from),
            homepage: text("homepage").map(String::from),
            license: text("license").map(String::from),
            env: (env.into_iter().flatten())
                .filter_map(|(name, value)| Some((name.clone(), value.as_str()?.to_owned())))
                .filter(|(name, value)| is_variable_name(name) && !value.contains('\0'))
                .collect(),
            prefetch: (prefetch.into_iter().flatten())
                .filter_map(|range| Some((range.get(0)?.as_u64()?, range.get(1)?.as_u64()?)))
                .take(MAX_PREFETCH)
                .collect(),
            references: json.get("references").cloned(),
            tables_offset: json.get("tables_offset").and_then(Value::as_u64),
            index_offset: json.get("index_offset").and_then(Value::as_u64),
        }
    }

    /// The entries of the package's own `ld.so.cache`. None if that is malformed.
    pub fn libraries(&self) -> Vec<ldso::Entry> {
        let cache = self.ld_so_cache.as_deref();
        (cache.and_then(|cache| ldso::parse(cache).ok())).unwrap_or_default()
    }

    /// The package's variables, with `{root}` replaced by `root`. Nothing else is expanded.
    pub fn env_at(&self, root: &Path) -> Vec<(String, OsString)> {
        let expand = |value: &str| {
            let parts: Vec<_> = value.split(ROOT_PLACEHOLDER).map(OsString::from).collect();
            parts.join(root.as_os_str())
        };
        let variables = self.env.iter();
        variables
            .map(|(name, value)| (name.clone(), expand(value)))
            .collect()
    }

    /// The names of the files in `bin/` and `sbin/`: sorted, each once.
    pub fn commands(&self) -> Vec<&str> {
        let mut commands: Vec<_> = self
            .provides
            .iter()
            .filter_map(|path| command(path))
            .collect();
        commands.sort_unstable();
        commands.dedup();
        commands
    }
}

/// Whether a shell accepts this as a variable's name.
pub fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// The command's name, if `path` is directly in a package's `bin/` or `sbin/`.
pub fn command(path: &str) -> Option<&str> {
    let name = path.strip_prefix("bin/").or(path.strip_prefix("sbin/"))?;
    (!name.is_empty() && !name.contains('/')).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_what_bin_and_sbin_hold() {
        let json = br#"{"provides":{"sbin/a":{},"bin/b":{},"bin/a":{},"bin/c/d":{},"lib/e":{}}}"#;
        assert_eq!(Metadata::parse(json).commands(), ["a", "b"]);
    }

    #[test]
    fn variables_get_the_root_and_invalid_ones_are_dropped() {
        let json = br#"{"env":{"A":"{root}/$x:{root}","B=":"","1":"","":"","C":"\u0000","D":1}}"#;
        let variables = Metadata::parse(json).env_at("/p".as_ref());
        assert_eq!(variables, [("A".into(), "/p/$x:/p".into())]);
    }

    #[test]
    fn a_malformed_field_does_not_hide_the_others() {
        let json = br#"{"provides":null,"license":"MIT","homepage":3,"prefetch":[[1,2],[-1],"x"]}"#;
        let expected = Metadata {
            license: Some("MIT".into()),
            prefetch: vec![(1, 2)],
            ..Metadata::default()
        };
        assert_eq!(Metadata::parse(json), expected);
        assert_eq!(Metadata::parse(b"not JSON"), Metadata::default());
    }
}
