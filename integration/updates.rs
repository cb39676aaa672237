//! An update rebinds names, and leaves alone what is in use.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use rustix::process::Signal;

use crate::support::{MIB, Repo, full, noise, signal, wait_until};

#[test]
fn when_update_returns_every_name_shows_its_new_target() {
    let repo = Repo::with(["libs.zlib.1.2.9", "core.gone.1"]);
    let mount = repo.mount();
    assert_eq!(mount.text("libs.zlib/name"), full("libs.zlib.1.2.9"));
    assert_eq!(mount.text("core.gone/name"), full("core.gone.1"));

    repo.add("libs.zlib.1.2.11.100");
    repo.add("core.fresh.1");
    repo.withdraw("core.gone.1");
    assert!(!mount.exists("core.fresh") && !mount.exists(&full("core.fresh.1")));
    assert_eq!(mount.readlink("libs.zlib"), full("libs.zlib.1.2.9"));
    mount.apkg(["update"]).success();
    assert_eq!(mount.readlink("libs.zlib"), full("libs.zlib.1.2.11.100"));
    assert!(mount.exists("core.fresh") && mount.exists(&full("core.fresh.1")));
    assert!(!mount.exists("core.gone") && !mount.exists(&full("core.gone.1")));

    repo.add("libs.zlib.2");
    mount.apkg(["update"]).success();
    assert_eq!(mount.readlink("libs.zlib"), full("libs.zlib.2"));
}

#[test]
fn sighup_checks_for_an_update() {
    let repo = Repo::with(["libs.zlib.1"]);
    let mount = repo.mount();
    repo.add("libs.zlib.2");
    signal(mount.server_pid(), Signal::HUP);
    wait_until("the prefix moves", || {
        mount.readlink("libs.zlib") == full("libs.zlib.2")
    });
}

#[test]
fn a_mount_checks_for_an_update_in_the_background() {
    let repo = Repo::with(["libs.zlib.1"]);
    let client = repo.client();
    client.apkg(["update"]).success();
    repo.add("libs.zlib.2");
    let mount = client.mount();
    wait_until("the prefix moves", || {
        mount.readlink("libs.zlib") == full("libs.zlib.2")
    });
}

#[test]
fn open_files_keep_their_bytes_across_a_rebuild_a_withdrawal_and_gc() {
    let repo = Repo::new();
    let names = ["test.rebuilt.data.1", "test.withdrawn.data.1"];
    let old = noise(1, 2 * MIB);
    names
        .iter()
        .for_each(|name| repo.add_files(name, [("file", &old)]));
    let mount = repo.mount();
    let open = names.map(|name| File::open(mount.path(name).join("file")).unwrap());

    repo.add_files(names[0], [("file", "new")]);
    repo.withdraw(names[1]);
    mount.apkg(["update"]).success();
    mount.apkg(["gc"]).success();
    assert_eq!(mount.text("test.rebuilt/file"), "new");
    assert!(!mount.exists("test.withdrawn"));
    let new_inode = fs::metadata(mount.path("test.rebuilt/file")).unwrap().ino();
    for mut file in open {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).unwrap();
        assert!(bytes == old);
        assert_ne!(file.metadata().unwrap().ino(), new_inode);
    }
}

#[test]
fn a_running_program_keeps_its_package_when_it_is_rebuilt() {
    let (repo, shell) = (Repo::new(), fs::read("/bin/sh").unwrap());
    repo.add_files(
        "app.shell.core.1",
        [("bin/sh", &shell[..]), ("word", b"old")],
    );
    let mount = repo.mount();
    let mut program = mount.program(mount.path("app.shell/bin/sh"));
    program
        .args(["-c", "echo ready; read -r _; cat word"])
        .current_dir(mount.path("app.shell"));
    let mut running = program
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut said = BufReader::new(running.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert_eq!(said.next().unwrap(), "ready");

    repo.add_files("app.shell.core.1", [("word", "new")]);
    mount.apkg(["update"]).success();
    mount.apkg(["gc"]).success();
    assert_eq!(mount.text("app.shell/word"), "new");
    writeln!(running.stdin.take().unwrap()).unwrap();
    assert_eq!(said.next().unwrap(), "old");
    assert!(running.wait().unwrap().success());
}

#[test]
fn an_installed_package_still_resolves_after_its_withdrawal() {
    let repo = Repo::with(["core.foobar.1", "core.other.1"]);
    let mount = repo.mount();
    mount.apkg(["install", "core.foobar"]).success();
    repo.withdraw("core.foobar.1");
    mount.apkg(["update"]).success();
    mount.apkg(["upgrade"]).success().says("has withdrawn it");
    assert_eq!(
        mount.unmount().mount().text("core.foobar/name"),
        full("core.foobar.1")
    );
}

#[test]
fn inode_numbers_survive_updates_and_restarts() {
    let repo = Repo::with(["libs.zlib.1"]);
    let mount = repo.mount();
    let path = mount.path("libs.zlib.1/name");
    let before = fs::metadata(&path).unwrap().ino();
    repo.add("aaa.first.1");
    mount.apkg(["update"]).success();
    let _mount = mount.unmount().mount();
    assert_eq!(fs::metadata(&path).unwrap().ino(), before);
}

#[test]
fn an_older_catalog_is_refused_and_status_tells() {
    let repo = Repo::with(["libs.zlib.1"]);
    let token = repo.catalog_dir().join("LATEST.jwt");
    let older = fs::read(&token).unwrap();
    repo.add("libs.zlib.2");
    let newer = fs::read(&token).unwrap();
    let mount = repo.mount();

    fs::write(&token, older).unwrap();
    mount.apkg(["update"]).failure().says("older");
    assert_eq!(mount.readlink("libs.zlib"), full("libs.zlib.2"));
    mount
        .apkg(["status"])
        .success()
        .prints("older")
        .prints(" ago");

    fs::write(&token, newer).unwrap();
    mount.apkg(["update"]).success();
    assert!(!mount.apkg(["status"]).stdout.contains("older"));
}

#[test]
fn a_stored_catalog_that_is_old_or_from_other_mirrors_gets_a_warning() {
    let repo = Repo::with(["app.one.1", "app.two.1"]);
    let client = repo.client();
    client.apkg(["update"]).success();
    let said = client.apkg(["install", "app.one"]).success().stderr;
    assert!(!said.contains("apkg update"), "{said}");

    let make_old =
        r#"sed -i 's/"succeeded":[0-9]*/"succeeded":86400/' "$APKG_DATA"/db/main/checked.*"#;
    client.sh(make_old).success();
    let ran = client.apkg(["install", "app.two"]);
    ran.success().says("last checked on 1970-01-02");

    let server = repo.serve();
    let client = client.repo(server.url());
    let came_from = format!("came from {}", repo.arg());
    client.apkg(["info", "app.one"]).success().says(&came_from);
    client.apkg(["update"]).success();
    assert_eq!(client.apkg(["info", "app.one"]).success().stderr, "");
}
