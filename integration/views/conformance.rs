//! Samples of each format, read through a mount and by `inspect`: the project's own in
//! `testdata/formats`, and those that each format's own program wrote.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{MountedView, names, type_of};
use crate::support::{Client, assert_eio, reference};

/// Trees that no tool can walk to the end.
const TOO_LARGE_TO_WALK: [&str; 2] = ["shared-doubling", "deep"];

#[test]
fn the_projects_own_samples_of_each_format_read_as_expected() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("testdata/formats");
    each_sample(&samples.join("cdb"), "cdb", check_cdb);
    each_sample(&samples.join("crod"), "crod", check_crod);
    each_sample(&samples.join("eix"), "eix", check_eix);
    each_sample(&samples.join("edb"), "edb", check_edb);
}

#[test]
#[ignore = "needs ../shared/reference"]
fn cdb_files_read_as_commando_reads_them() {
    each_sample(&reference("cdb"), "cdb", check_cdb);
}

#[test]
#[ignore = "needs ../shared/reference"]
fn crod_files_read_as_the_perl_module_reads_them() {
    each_sample(&reference("crod"), "crod", check_crod);
}

#[test]
#[ignore = "needs ../shared/reference"]
fn eix_files_read_as_eix_reads_them() {
    each_sample(&reference("eix"), "eix", check_eix);
}

#[test]
#[ignore = "needs ../shared/reference"]
fn edb_files_read_as_ebakup_reads_them() {
    each_sample(&reference("edb"), "edb", check_edb);
}

/// Checks every sample of a format in `directory`: `check` gets the view's root and the expected JSON.
fn each_sample(directory: &Path, format: &str, check: fn(&Path, &Value)) {
    let samples = names(directory);
    let samples = samples
        .iter()
        .filter_map(|name| Some(name.split_once(".expected.json")?.0));
    let mut count = 0;
    for sample in samples {
        eprintln!("checking {sample}");
        let expected = read_maybe_gzipped(&directory.join(format!("{sample}.expected.json")));
        let expected = serde_json::from_slice(&expected).unwrap();
        let view = MountedView::bytes(&read_maybe_gzipped(
            &directory.join(format!("{sample}.{format}")),
        ));
        check(&view.path(""), &expected);
        walk_with_tools(&view.mount, sample);
        check_inspect(&view.mount, sample, &expected);
        count += 1;
    }
    assert!(count > 0);
}

/// The file, or its gzipped form.
fn read_maybe_gzipped(path: &Path) -> Vec<u8> {
    fs::read(path).unwrap_or_else(|_| {
        let mut bytes = Vec::new();
        let packed = File::open(path.with_added_extension("gz")).unwrap();
        GzDecoder::new(packed).read_to_end(&mut bytes).unwrap();
        bytes
    })
}

fn walk_with_tools(client: &Client, sample: &str) {
    if TOO_LARGE_TO_WALK.contains(&sample) {
        client.sh("find pkg/v -maxdepth 10 > found").success();
    } else if sample.starts_with("large") {
        // Every file has just been read.
        client.sh("find pkg/v > found; du -s pkg/v").success();
    } else {
        // Without their storage, a backup's contents are errors, which must not stop the tools.
        let script = "find pkg/v > found; du -s pkg/v; grep -r word pkg/v; tar c pkg/v | wc -c";
        let tools = client.sh(&format!("set +e; {script}")).success();
        assert!(
            tools.stderr.is_empty() || sample.contains("backup"),
            "{}",
            tools.stderr
        );
    }
}

fn check_inspect(client: &Client, sample: &str, expected: &Value) {
    let status = i32::from(sample.starts_with("damaged"));
    let found = client
        .apkg(["inspect", "--json", "file"])
        .exits(status)
        .json();
    if found["format"] == "cdb" {
        assert!(found["commands"] == *expected);
        return;
    }
    // `tree` only restates `entries`.
    for (key, value) in expected.as_object().unwrap() {
        assert!(
            key == "tree" || found[key] == without_rounding(value),
            "{key}"
        );
    }
}

/// Drops the floats that Perl makes of the integers that it cannot hold.
fn without_rounding(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(without_rounding).collect(),
        Value::Object(fields) => (fields.iter().filter(|(key, _)| *key != "rounded"))
            .map(|(key, value)| (key, without_rounding(value)))
            .collect(),
        scalar => scalar.clone(),
    }
}

/// Gives the entries of one directory their file names.
#[derive(Default)]
struct ExpectedNames(HashMap<Vec<u8>, usize>);

impl ExpectedNames {
    fn name(&mut self, raw: impl AsRef<[u8]>) -> PathBuf {
        let raw = raw.as_ref();
        let escape = |&byte: &u8| match byte {
            b'%' | b'/' | 0 => format!("%{byte:02X}").into_bytes(),
            _ => vec![byte],
        };
        let mut name: Vec<u8> = match raw {
            b"" => "%".into(),
            b"." | b".." => "%2E".repeat(raw.len()).into(),
            _ => raw.iter().flat_map(escape).collect(),
        };
        if name.len() > 255 {
            name.truncate(200);
            name.extend(format!("%~{}", &sha256(raw)[..16]).bytes());
        }
        let count = self.0.entry(raw.into()).or_default();
        *count += 1;
        if *count > 1 {
            name.extend(format!("%~{count}").bytes());
        }
        OsStr::from_bytes(&name).into()
    }
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn count(directory: &Path) -> usize {
    fs::read_dir(directory).unwrap().count()
}

/// A list is one item on each line, and anything else one line.
#[track_caller]
fn assert_file_shows(path: &Path, value: &Value) {
    let expected = match value {
        Value::Array(items) => items
            .iter()
            .map(|item| format!("{}\n", text(item)))
            .collect(),
        Value::String(text) => format!("{text}\n"),
        other => format!("{other}\n"),
    };
    let found = fs::read(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    assert_eq!(String::from_utf8_lossy(&found), expected, "{path:?}");
}

fn check_cdb(root: &Path, expected: &Value) {
    let commands = expected.as_object().unwrap();
    assert_eq!(count(root), commands.len());
    for (command, packages) in commands {
        assert_file_shows(&root.join(ExpectedNames::default().name(command)), packages);
    }
}

fn check_crod(root: &Path, expected: &Value) {
    let is_scalar = expected["root"].get("ref").is_none();
    let top = if is_scalar {
        root.join("value")
    } else {
        root.into()
    };
    let mut walk = CrodWalk {
        collections: &expected["collections"],
        ancestors: Vec::new(),
        visits: HashMap::new(),
    };
    walk.check(&top, &expected["root"]);
}

struct CrodWalk<'a> {
    collections: &'a Value,
    ancestors: Vec<(u64, PathBuf)>,
    visits: HashMap<u64, usize>,
}

impl CrodWalk<'_> {
    fn check(&mut self, path: &Path, node: &Value) {
        let kind = match node {
            Value::Null => "null",
            Value::Bool(_) => "bool",
            Value::String(_) => "text",
            _ if node.get("int").is_some() => "int",
            _ if node.get("float").is_some() => "float",
            _ => return self.check_collection(path, node["ref"].as_u64().unwrap()),
        };
        assert_eq!(type_of(path), kind);
        if kind == "float" {
            let found: f64 = fs::read_to_string(path)
                .unwrap()
                .trim_end()
                .parse()
                .unwrap();
            assert_eq!(hex::encode(found.to_be_bytes()), text(&node["bits"]));
        } else {
            assert_file_shows(path, node.get("int").unwrap_or(node));
        }
    }

    fn check_collection(&mut self, path: &Path, offset: u64) {
        if let Some((_, ancestor)) = self.ancestors.iter().find(|(other, _)| *other == offset) {
            assert!(path.read_link().unwrap().is_relative());
            return assert_eq!(
                path.canonicalize().unwrap(),
                ancestor.canonicalize().unwrap()
            );
        }
        let collection = self.collections[offset.to_string()].as_object().unwrap();
        let (kind, items) = collection.iter().next().unwrap();
        assert_eq!((&type_of(path), count(path)), (kind, list(items).len()));
        let visits = self.visits.entry(offset).or_default();
        *visits += 1;
        if *visits > 4 {
            return;
        }
        self.ancestors.push((offset, path.into()));
        let mut expected_names = ExpectedNames::default();
        for (index, item) in list(items).iter().enumerate() {
            if kind == "array" {
                self.check(&path.join(index.to_string()), item);
                continue;
            }
            let key = match &item[0] {
                Value::Bool(true) => "1",
                Value::Bool(false) => "",
                key => text(key.get("int").or(key.get("float")).unwrap_or(key)),
            };
            self.check(&path.join(expected_names.name(key)), &item[1]);
        }
        self.ancestors.pop();
    }
}

fn check_eix(root: &Path, expected: &Value) {
    let overlay = |(index, overlay): (usize, &Value)| {
        format!(
            "{index}\t{}\t{}",
            text(&overlay["label"]),
            text(&overlay["path"])
        )
    };
    let overlays = list(&expected["overlays"]).iter().enumerate().map(overlay);
    assert_file_shows(&root.join(".overlays"), &overlays.collect());

    let categories = list(&expected["categories"]);
    let packages = expected["packages"].as_object().unwrap();
    let listed = categories
        .iter()
        .map(|category| count(&root.join(text(category))));
    assert_eq!(
        (count(root), listed.sum()),
        (categories.len() + 1, packages.len())
    );
    for (name, package) in packages {
        let directory = root.join(name);
        let fields = check_fields(&directory, package);
        assert_eq!(count(&directory), fields + 2);
        let (mut expected_names, mut last) = (ExpectedNames::default(), PathBuf::new());
        for version in list(&package["versions"]) {
            last = Path::new("versions").join(expected_names.name(text(&version["version"])));
            let directory = directory.join(&last);
            assert_eq!(count(&directory), check_fields(&directory, version));
        }
        assert_eq!(
            count(&directory.join("versions")),
            list(&package["versions"]).len()
        );
        assert_eq!(directory.join("latest").read_link().unwrap(), last);
    }
}

/// Compares each field with its file, and returns the number of fields.
fn check_fields(directory: &Path, record: &Value) -> usize {
    let mut fields = 0;
    for (name, value) in record.as_object().unwrap() {
        if let Some(name) = name.strip_suffix("_hex") {
            let found = hex::encode(fs::read(directory.join(name)).unwrap());
            assert_eq!(found, format!("{}0a", text(value)));
        } else if name != "versions" {
            assert_file_shows(&directory.join(name), value);
            fields += 1;
        }
    }
    fields
}

fn check_edb(root: &Path, expected: &Value) {
    assert_file_shows(&root.join("magic"), &expected["magic"]);
    let mut expected_names = ExpectedNames::default();
    for setting in list(&expected["settings"]) {
        assert_file_shows(
            &root
                .join("settings")
                .join(expected_names.name(text(&setting[0]))),
            &setting[1],
        );
    }
    assert_eq!(
        count(&root.join("settings")),
        list(&expected["settings"]).len()
    );
    for (index, digest) in list(&expected["block_sha256"]).iter().enumerate() {
        assert_eq!(
            sha256(&fs::read(root.join(format!("blocks/{index}"))).unwrap()),
            text(digest)
        );
    }
    assert_eq!(count(&root.join("blocks")), expected["block_count"]);

    let entries = fs::read_to_string(root.join("entries")).unwrap();
    let entries = entries.lines().map(|line| line.parse::<Value>().unwrap());
    assert_eq!(Vec::from_iter(entries), list(&expected["entries"]));
    if expected.get("tree").is_some() {
        check_backup(&root.join("tree"), expected);
    }
}

fn check_backup(tree: &Path, expected: &Value) {
    // A name can hold a slash, so a path is rebuilt from the entries, not split.
    let entries = list(&expected["entries"]);
    let paths = |entry: &Value| {
        let (mut raw, mut shown, mut entry) = (Vec::new(), Vec::new(), Some(entry));
        while let Some(member) = entry {
            raw.insert(0, text(&member["name_hex"]));
            shown.insert(
                0,
                ExpectedNames::default().name(hex::decode(raw[0]).unwrap()),
            );
            entry = entries
                .iter()
                .find(|other| other["dirid"] == member["parent"]);
        }
        (raw.join("2f"), tree.join(PathBuf::from_iter(shown)))
    };
    let members = entries.iter().filter(|entry| entry.get("parent").is_some());
    let paths: HashMap<_, _> = members.map(paths).collect();

    let mut listed = count(tree);
    for member in list(&expected["tree"]) {
        let path = &paths[text(&member["path_hex"])];
        let found = path.symlink_metadata().unwrap();
        let kind = found.file_type();
        let is_right_kind = match text(&member["type"]) {
            "directory" => kind.is_dir(),
            "symlink" => kind.is_symlink(),
            "pipe" => kind.is_fifo(),
            "socket" => kind.is_socket(),
            "device" => kind.is_char_device(),
            _ => kind.is_file(),
        };
        assert!(is_right_kind, "{path:?}");
        if let Some(mode) = member["extra"].get("unix-access") {
            assert_eq!(
                format!("{:04o}", found.mode() & 0o7777),
                text(mode),
                "{path:?}"
            );
        }
        if kind.is_dir() {
            listed += count(path);
            continue;
        }
        let recorded = ["size", "mtime", "mtime_ns"].map(|key| member[key].as_i64().unwrap());
        assert_eq!(
            [found.size() as i64, found.mtime(), found.mtime_nsec()],
            recorded,
            "{path:?}"
        );
        if kind.is_file() && found.size() > 0 && found.mode() & 0o400 != 0 {
            assert_eio(File::open(path));
        }
    }
    assert_eq!(listed, list(&expected["tree"]).len());
}
