use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

use super::update::UpdateError;
use super::*;
use crate::format::apdb::{self, Pin, Record, Writer};
use crate::format::token::{self, Token};
use crate::name::FullName;
use crate::remote::Remote;
use crate::trust::{Digest, PrivateKey};

/// A repository of records without packages, and a catalog that follows it.
struct Fixture {
    scratch: TempDir,
    key: PrivateKey,
    catalog: Catalog,
}

fn full(name: &str) -> FullName {
    format!("{name}.{}", Platform::host()).parse().unwrap()
}

fn record(name: &str, metadata: &str) -> Record {
    Record {
        id: Digest::of(format!("{name}{metadata}").as_bytes()),
        size: 1,
        inodes: 5,
        name: full(name),
        path: name.into(),
        header: Vec::new(),
        signature: Vec::new(),
        metadata: metadata.into(),
    }
}

fn records(names: &[&str]) -> Vec<Record> {
    names.iter().map(|name| record(name, "{}")).collect()
}

impl Fixture {
    fn new() -> Self {
        let (scratch, key) = (TempDir::new().unwrap(), PrivateKey::generate().unwrap());
        let catalog = Catalog::open(scratch.path(), "main", &Keyring(vec![key.public()])).unwrap();
        Self {
            scratch,
            key,
            catalog,
        }
    }

    fn reopen(&self, key: PublicKey) -> Result<Catalog> {
        Catalog::open(self.scratch.path(), "main", &Keyring(vec![key]))
    }

    fn update_to(
        &self,
        second: i64,
        records: &[Record],
        pins: &[Pin],
    ) -> Result<Changes, UpdateError> {
        let (platform, repo) = (Platform::host(), self.scratch.path().join("repo"));
        let directory = repo.join(format!("db/main/{}/{}", platform.os(), platform.arch()));
        fs::create_dir_all(&directory).unwrap();
        let created = jiff::Timestamp::from_second(second).unwrap();
        let version = apdb::version_at(created);
        let file = File::create(directory.join(format!("{version}.bin"))).unwrap();
        let mut writer = Writer::new(io::BufWriter::new(file), "main", platform, created).unwrap();
        records
            .iter()
            .for_each(|record| writer.package(record).unwrap());
        pins.iter().for_each(|pin| writer.pin(pin).unwrap());
        writer.finish(&self.key).unwrap();
        let token = Token {
            name: "main".into(),
            platform,
            version,
            sha256: None,
            deltas: BTreeMap::new(),
        };
        fs::write(
            directory.join("LATEST.jwt"),
            token::sign(&token, &self.key).unwrap(),
        )
        .unwrap();
        let mirrors = [repo.to_str().unwrap().to_owned()];
        let remote = Remote::new(&mirrors, std::time::Duration::from_secs(5)).unwrap();
        self.catalog.update(platform, &remote.into())
    }

    fn resolve(&self, name: &str) -> Option<Resolved> {
        self.catalog.resolve(name, "stable").unwrap()
    }

    fn search(&self, word: &str) -> Vec<String> {
        let matches = self.catalog.search(Platform::host(), word).unwrap();
        matches
            .iter()
            .map(|found| found.name.without_platform().to_owned())
            .collect()
    }

    fn destroy(&self) {
        let path = self.scratch.path().join("catalog.sqlite");
        fs::write(path.with_extension("junk"), [0x55; 8192]).unwrap();
        fs::rename(path.with_extension("junk"), path).unwrap();
    }
}

#[test]
fn a_range_survives_updates_and_is_never_reused() {
    let fixture = Fixture::new();
    fixture
        .update_to(1, &records(&["a.kept.1", "a.gone.1"]), &[])
        .unwrap();
    let (kept, gone) = (
        fixture.resolve("a.kept"),
        fixture.resolve("a.gone").unwrap(),
    );

    let changes = fixture.update_to(2, &records(&["a.kept.1"]), &[]).unwrap();
    assert_eq!((changes.added, changes.removed), (0, 1));
    assert_eq!(
        (fixture.resolve("a.kept"), fixture.resolve("a.gone")),
        (kept, None)
    );
    let owner = |ino| {
        fixture
            .catalog
            .by_inode(ino)
            .unwrap()
            .map(|listing| listing.record.id)
    };
    assert_eq!(owner(gone.first_inode + 5), Some(gone.id));
    assert_eq!(owner(gone.first_inode + 6), None);

    fixture.catalog.purge_retired(&HashSet::new()).unwrap();
    fixture
        .update_to(3, &records(&["a.kept.1", "a.gone.1"]), &[])
        .unwrap();
    assert!(fixture.resolve("a.gone").unwrap().first_inode > gone.first_inode + 5);
    assert_eq!(fixture.search("gone"), ["a.gone.1"]);
}

#[test]
fn a_destroyed_catalog_still_refuses_old_versions_and_used_inodes() {
    let fixture = Fixture::new();
    fixture.update_to(5, &records(&["a.b.1"]), &[]).unwrap();
    let spent = fixture.catalog.allocate("image", 10).unwrap() + 10;
    fixture.destroy();

    let refusal = fixture.update_to(4, &records(&["a.b.0"]), &[]).unwrap_err();
    assert!(refusal.to_string().contains("older"), "{refusal}");
    fixture.update_to(5, &records(&["a.b.1"]), &[]).unwrap();
    assert!(fixture.resolve("a.b").unwrap().first_inode >= spent);
    assert!(fixture.scratch.path().join("catalog.damaged").exists());
}

#[test]
fn a_catalog_is_not_served_under_other_keys() {
    let fixture = Fixture::new();
    fixture.update_to(1, &records(&["a.b.1"]), &[]).unwrap();
    let stranger = fixture.reopen(PublicKey([1; 32])).unwrap();
    assert!(stranger.state(Platform::host()).unwrap().is_none());
    assert_eq!(stranger.resolve("a.b", "stable").unwrap(), None);
    assert!(stranger.search(Platform::host(), "a.b").unwrap().is_empty());
}

#[test]
fn installed_packages_keep_their_names_when_the_repository_changes() {
    let fixture = Fixture::new();
    let installed = records(&["a.lib.1", "a.tool.1"]);
    fixture.update_to(1, &installed, &[]).unwrap();
    let set = InstalledSet {
        id: "1".into(),
        bindings: [("a.lib".to_owned(), installed[0].id)].into(),
        packages: installed.clone(),
        linked: BTreeSet::new(),
    };
    fixture.catalog.set_installed(&set).unwrap();
    let published = [record("a.lib.2", "{}"), record("a.tool.1", "{ }")];
    fixture.update_to(2, &published, &[]).unwrap();

    for (name, (kept, offered)) in ["a.lib", "a.tool"]
        .iter()
        .zip(installed.iter().zip(&published))
    {
        assert_eq!(fixture.resolve(name).unwrap().id, kept.id);
        assert_eq!(
            fixture.catalog.offered(name, "stable").unwrap().unwrap().id,
            offered.id
        );
    }
    assert_eq!(fixture.search("a."), ["a.lib.1", "a.lib.2", "a.tool.1"]);

    fixture
        .catalog
        .set_installed(&InstalledSet::default())
        .unwrap();
    assert_eq!(fixture.resolve("a.lib").unwrap().id, published[0].id);
    assert_eq!(fixture.resolve("a.lib.1"), None);
}

#[test]
fn any_part_of_a_name_command_or_description_is_found_in_any_case() {
    let fixture = Fixture::new();
    let json = r#"{"description": "Für \"JSON\" 100%", "provides": {"bin/jq": {}}}"#;
    fixture
        .update_to(
            1,
            &[record("app.Query.1", json), record("b.c.1", "{}")],
            &[],
        )
        .unwrap();
    for word in ["uERy", "JQ", "q", "FÜR", "\"json\" 1", "0%"] {
        assert_eq!(fixture.search(word), ["app.Query.1"], "{word}");
    }
    for word in ["zz", "_", "query OR b", "*", "jq\0x"] {
        assert!(fixture.search(word).is_empty(), "{word}");
    }
    let which = |command| fixture.catalog.which(Platform::host(), command).unwrap();
    assert_eq!(
        (which("jq"), which("j")),
        (vec![full("app.Query.1")], vec![])
    );
}

/// The rules as they are written, with no index and no collation key.
fn model(names: &BTreeSet<String>, pins: &BTreeMap<String, String>, asked: &str) -> Option<String> {
    // Text sorts before numbers, and numbers by their value.
    let rank = |section: &str| match section.parse::<u32>() {
        Ok(number) => (Some(number), String::new()),
        Err(_) => (None, format!("{section}.")),
    };
    let order = |name: &&String| name.split('.').map(rank).collect::<Vec<_>>();
    let newest = |prefix: String| {
        let candidates = names.iter().filter(|name| name.starts_with(&prefix));
        candidates.max_by_key(order).cloned()
    };
    if names.contains(asked) {
        return Some(asked.to_owned());
    }
    let prefix = asked
        .strip_suffix(&format!(".{}", Platform::host()))
        .unwrap_or(asked);
    if !prefix.contains('.') {
        return None;
    }
    let pinned = pins
        .get(prefix)
        .and_then(|pin| newest(format!("{prefix}.{pin}.")));
    pinned.or_else(|| newest(format!("{prefix}.")))
}

const NAME: &str = r"(a|b)\.(x|x-y|xy)(\.(core|1|2|9|10)){1,3}";
const PREFIX: &str = r"(a|b)(\.(x|x-y|xy)(\.(core|1|2|9|10)){0,2})?";

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn resolution_agrees_with_a_plain_model(
        earlier in prop::collection::btree_set(NAME, 0..40),
        names in prop::collection::btree_set(NAME, 0..80),
        pins in prop::collection::btree_map(PREFIX, "1|2|9|10|core", 0..12),
        asked in prop::collection::vec(PREFIX, 60),
    ) {
        let fixture = Fixture::new();
        let listed = |names: &BTreeSet<String>| -> Vec<_> { names.iter().map(|name| record(name, "{}")).collect() };
        let pin = |(prefix, version): (String, String)| Pin { channel: "stable".into(), prefix, version };
        fixture.update_to(1, &listed(&earlier), &[]).unwrap();
        fixture.update_to(2, &listed(&names), &pins.clone().into_iter().map(pin).collect::<Vec<_>>()).unwrap();

        let names = names.iter().map(|name| full(name).to_string()).collect();
        for name in asked.iter().chain(&earlier).flat_map(|name| [name.clone(), full(name).to_string()]) {
            let found = fixture.resolve(&name);
            prop_assert_eq!(found.as_ref().is_some_and(|found| found.exact), BTreeSet::contains(&names, &name));
            prop_assert_eq!(found.map(|found| found.name.to_string()), model(&names, &pins, &name), "{}", name);
        }
    }
}
