//! `--view NAME=FILE`: names, damage, refusals and who may look.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use rustix::process::Signal;

use super::{MountedView, names, try_mount, type_of};
use crate::support::foreign::{BLOCK_SIZE, cdb, crod, edb, eix};
use crate::support::{Client, assert_eio, mounts_below, signal, wait_until};

#[test]
fn a_file_is_shown_without_a_repository_whatever_it_is_called() {
    let client = Client::new();
    let home = client.home();
    home.write("a.eix", cdb([("w", "procps\n")]));
    home.write("b.cdb", crod(&[("key", "value")]));
    home.write("c.edb", eix(1));
    home.write("d.crod", edb("CROD is only my magic", []));
    let views = ["a=a.eix", "b=b.cdb", "c=c.edb", "d=d.crod"].map(|view| format!("--view={view}"));
    let mount = client.mount_with(views.into_iter().chain(["--views-only".into()]));

    assert_eq!(names(&mount.base()), ["a", "b", "c", "d"]);
    let read = mount.sh("cd pkg; cat a/w b/key c/c0/p7/latest/version d/magic");
    assert_eq!(
        read.success().lines(),
        ["procps", "value", "9", "CROD is only my magic"]
    );
    assert_eq!(
        names(&mount.base().join("d")),
        ["blocks", "magic", "settings"]
    );
    assert!(fs::write(mount.base().join("a/new"), "").is_err());
}

#[test]
fn odd_and_repeated_keys_all_get_a_name() {
    let keys = ["b", "", ".", "a/b", "b", "50%", "b"];
    let view = MountedView::bytes(&crod(&Vec::from_iter(
        keys.iter().zip(["1", "2", "3", "4", "5", "6", "7"]),
    )));
    assert_eq!(
        view.names(""),
        ["%", "%2E", "50%25", "a%2Fb", "b", "b%~2", "b%~3"]
    );
    assert_eq!(
        ["b", "b%~2", "b%~3"].map(|name| view.text(name)),
        ["1\n", "5\n", "7\n"]
    );
    assert!(!view.path("b%~1").exists() && !view.path("50%").exists());
}

#[test]
fn the_first_record_of_a_command_wins() {
    let view = MountedView::bytes(&cdb([("a", "one\n\ntwo\n"), ("a", "three\n"), ("b", "\n")]));
    assert_eq!(view.names(""), ["a", "b"]);
    assert_eq!([view.text("a"), view.text("b")], ["one\ntwo\n", ""]);
}

#[test]
fn a_collection_inside_itself_is_a_symlink() {
    // [[the root, itself], -7]
    let view = MountedView::bytes(b"CROD\0\x40\x02\x09\x0d\x40\x02\x05\x09\xc4\x07");
    let links = ["0/0", "0/1"].map(|path| view.path(path).read_link().unwrap());
    assert_eq!(links.map(|link| link.display().to_string()), ["..", "."]);
    assert_eq!(view.text("0/1/0/1"), "-7\n");
    assert_eq!(
        ["", "0", "1"].map(|path| type_of(&view.path(path))),
        ["array", "array", "int"]
    );
    assert!(!view.path("01").exists() && !view.path("+1").exists() && !view.path("2").exists());
}

#[test]
fn what_precedes_damage_is_shown_with_a_warning() {
    let bytes = cdb([("a", "one\n"), ("b", "two\n")]);
    let view = MountedView::bytes(&bytes[..bytes.len() - 2]);
    assert_eq!(view.names(""), ["a"]);
    view.mount_output.says("damaged").says("offset 23");
}

#[test]
fn a_damaged_node_fails_alone() {
    let mut bytes = crod(&[("a", "1"), ("b", "2")]);
    let last_node = bytes.len() - 3;
    bytes[last_node] = 0xfc;
    let view = MountedView::bytes(&bytes);
    assert_eq!(view.names(""), ["a", "b"]);
    assert_eq!(view.text("a"), "1\n");
    assert_eio(fs::read(view.path("b")));
}

#[test]
fn a_damaged_block_fails_alone() {
    let mut bytes = edb("other", [b"one".into(), b"two".into(), b"three".into()]);
    bytes[2 * BLOCK_SIZE] ^= 1;
    let view = MountedView::bytes(&bytes);
    assert_eio(fs::read(view.path("blocks/2")));
    assert_eq!(view.text("blocks/3").trim_end_matches('\0'), "three");
    view.mount_output.says("offset 1024");
}

#[test]
fn a_file_that_cannot_be_shown_is_refused_by_name() {
    let client = Client::new();
    let home = client.home();
    home.write("notes", "just some text\n");
    home.write("empty", "");
    home.write("future", b"eix\n\x28");
    let huge = File::options()
        .write(true)
        .open(home.write("huge", cdb([])))
        .unwrap();
    huge.set_len((1 << 30) + 1).unwrap();
    client.sh("mkfifo pipe").success();
    for (file, cause) in [
        ("notes", "no known format"),
        ("empty", "no known format"),
        ("future", "eix format 40"),
        ("huge", "1 GiB"),
        ("pipe", "not a regular file"),
        ("missing", "No such file"),
    ] {
        try_mount(&client, file.as_ref())
            .failure()
            .says(file)
            .says(cause);
        assert!(mounts_below(&client.base()).is_empty());
    }
}

#[test]
fn a_view_is_open_to_those_who_may_read_its_file() {
    let client = Client::new();
    let file = client.home().write("file", cdb([("a", "one\n")]));
    fs::set_permissions(&file, Permissions::from_mode(0o640)).unwrap();
    let view = MountedView::for_client(&client, &file);
    let root = || view.path("").metadata().unwrap();
    assert_eq!(
        (root().mode() & 0o7777, root().uid()),
        (0o550, file.metadata().unwrap().uid())
    );

    fs::set_permissions(&file, Permissions::from_mode(0o604)).unwrap();
    wait_until("the root follows the file's mode", || {
        root().mode() & 0o7777 == 0o505
    });
}

#[test]
fn every_path_works_after_the_server_is_killed() {
    let view = MountedView::bytes(&eix(2));
    for package in ["c0/p1", "c1/p2", "c1/p3"] {
        let server = view.mount.server_pid();
        assert_eq!(view.names(&format!("{package}/versions")).len(), 9);
        signal(server, Signal::KILL);
        wait_until("another server answers", || {
            view.mount.server_pid() != server
        });
        assert_eq!(view.text(&format!("{package}/description")), "A package\n");
        assert_eq!(view.text(&format!("{package}/versions/3/iuse")), "nls\n");
    }
}
