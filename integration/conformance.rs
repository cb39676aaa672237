//! Repositories that the Go tools wrote, through a real mount.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufReader, ErrorKind};
use std::path::Path;
use std::process::Command;

use flate2::read::GzDecoder;

use crate::support::{
    Client, Mount, Scratch, Server, Snapshot, assert_same_tree, reference, run, snapshot,
};

fn client(reference: &Path) -> Client {
    let [database, package] = ["db.pub", "package.pub"].map(|key| reference.join(key));
    Client::new().key(format!("{},{}", database.display(), package.display()))
}

fn trees(reference: &Path) -> BTreeMap<String, Snapshot> {
    let file = File::open(reference.join("trees.json.gz")).unwrap();
    serde_json::from_reader(BufReader::new(GzDecoder::new(file))).unwrap()
}

fn check_everything(mount: &Mount, reference: &Path) {
    for line in fs::read_to_string(reference.join("lookups.tsv"))
        .unwrap()
        .lines()
    {
        let (name, expected) = line.split_once('\t').unwrap();
        let found = match fs::symlink_metadata(mount.path(name)) {
            Ok(stat) if stat.is_dir() => "DIR".to_owned(),
            Ok(_) => mount.readlink(name),
            Err(error) if error.kind() == ErrorKind::NotFound => "ENOENT".to_owned(),
            Err(error) => error.to_string(),
        };
        assert_eq!(found, expected, "{name}");
    }
    for (name, expected) in trees(reference) {
        assert_same_tree(&name, &snapshot(&mount.path(&name)), &expected);
    }
}

#[test]
#[ignore = "needs ../shared/reference"]
fn every_name_and_tree_matches_from_a_directory() {
    let reference = reference("azusa");
    check_everything(
        &client(&reference).repo(reference.join("repo")).mount(),
        &reference,
    );
}

#[test]
#[ignore = "needs ../shared/reference"]
fn every_name_and_tree_matches_over_http() {
    let reference = reference("azusa");
    let server = Server::start(reference.join("repo"));
    check_everything(&client(&reference).repo(server.url()).mount(), &reference);
}

#[test]
#[ignore = "needs ../shared/reference"]
fn a_database_of_version_2_works() {
    let reference = reference("azusa");
    let mount = client(&reference).repo(reference.join("repo-v2")).mount();
    let trees = trees(&reference);
    for (prefix, version) in [("libs.zlib", "1.2.11"), ("core.foobar", "1.10.0")] {
        let name = format!("{prefix}.{version}.linux.amd64");
        assert_eq!(mount.readlink(prefix), name);
        assert_same_tree(&name, &snapshot(&mount.path(&name)), &trees[&name]);
    }
}

#[test]
#[ignore = "needs ../shared/reference"]
fn an_update_between_two_go_catalogs_adds_and_withdraws() {
    let reference = reference("azusa");
    let copy = Scratch::new();
    run(Command::new("cp")
        .args(["-r", "--no-preserve=mode"])
        .arg(reference.join("repo"))
        .arg(copy.path()))
    .success();
    let token = "repo/db/main/linux/amd64/LATEST.jwt";
    copy.write(token, fs::read(reference.join("OLDER.jwt")).unwrap());
    let mount = client(&reference).repo(copy.join("repo")).mount();
    assert!(mount.exists("app-misc.withdrawn"));
    assert_eq!(
        mount.readlink("core.foobar"),
        "core.foobar.1.9.0.linux.amd64"
    );

    copy.write(token, fs::read(reference.join(token)).unwrap());
    mount.apkg(["update"]).success();
    assert!(!mount.exists("app-misc.withdrawn"));
    assert_eq!(
        mount.readlink("core.foobar"),
        "core.foobar.1.10.0.linux.amd64"
    );
}
