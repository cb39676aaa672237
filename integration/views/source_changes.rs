//! A view follows its file, however the file is changed.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::thread::sleep;
use std::time::Duration;

use super::MountedView;
use crate::support::foreign::{cdb, crod};
use crate::support::{Client, wait_until};

/// A file whose one command is `name`.
fn cdb_with_command(name: &str) -> Vec<u8> {
    cdb([(name, "package\n"), ("same", name)])
}

#[track_caller]
fn wait_for(view: &MountedView, name: &str) {
    wait_until(&format!("the view shows {name}"), || {
        view.names("") == [name, "same"]
    });
    wait_until("a name shows its new content", || {
        view.text("same").trim() == name
    });
}

#[test]
fn a_view_follows_rewrites_renames_and_links() {
    let client = Client::new();
    let home = client.home();
    for name in ["b", "c", "d", "e", "f", "g", "h"] {
        home.write(name, cdb_with_command(name));
    }
    home.write("one/real", cdb_with_command("a"));
    home.symlink("one/file", "real");
    home.symlink("current", "one");
    let view = MountedView::for_client(&client, &home.join("current/file"));
    wait_for(&view, "a");

    for (name, change) in [
        ("b", "cat b > one/real"),
        ("c", "mv c one/real"),
        ("d", "rm one/real; cp d one/real"),
        ("e", "ln -sf ../e one/file"),
        ("f", "mkdir two; cp f two/file; ln -sfn two current"),
        ("g", "mv two old; mkdir two; cp g two/file"),
        ("h", "ln two/file alias; cat h > alias"),
    ] {
        client.sh(change).success();
        wait_for(&view, name);
    }
}

#[test]
fn a_view_can_change_its_format() {
    let view = MountedView::bytes(&cdb_with_command("a"));
    assert!(!view.path("b").exists());
    view.mount
        .home()
        .write("file", crod(&[("b", ""), ("same", "b")]));
    wait_for(&view, "b");
    wait_until("a missing name appears", || view.path("b").exists());
}

#[test]
fn the_last_good_content_stays_while_the_file_is_bad_or_gone() {
    let view = MountedView::bytes(&cdb_with_command("a"));
    let file = view.mount.home().join("file");
    let (cut_cdb, cut_crod) = (cdb_with_command("b"), crod(&[("b", "1"), ("c", "2")]));
    let bad: [Option<&[u8]>; 4] = [
        Some(&cut_cdb[..30]),
        Some(&cut_crod[..33]),
        Some(b"text"),
        None,
    ];
    for bytes in bad {
        let warnings = || view.mount.log().matches("keeping the last good").count();
        let before = warnings();
        bytes
            .map_or_else(|| fs::remove_file(&file), |bytes| fs::write(&file, bytes))
            .unwrap();
        wait_until("the daemon has seen the file", || warnings() > before);
        assert_eq!(view.names(""), ["a", "same"]);
    }
    fs::write(&file, cdb_with_command("c")).unwrap();
    wait_for(&view, "c");
}

#[test]
fn a_file_that_is_still_being_written_is_not_shown() {
    let view = MountedView::bytes(&cdb_with_command("a"));
    let bytes = cdb_with_command("b");
    let (first_record, rest) = bytes.split_at(27);
    let mut writer = File::create(view.mount.home().join("file")).unwrap();
    writer.write_all(first_record).unwrap();
    // Nothing must happen, so there is nothing to wait for.
    sleep(Duration::from_millis(1500));
    assert_eq!(view.names(""), ["a", "same"]);

    writer.write_all(rest).unwrap();
    drop(writer);
    wait_for(&view, "b");
}

#[test]
fn an_open_file_keeps_its_bytes_across_a_reload() {
    let view = MountedView::bytes(&cdb_with_command("a"));
    let mut open = File::open(view.path("same")).unwrap();
    view.mount.home().write("file", cdb_with_command("b"));
    wait_for(&view, "b");
    let mut text = String::new();
    open.read_to_string(&mut text).unwrap();
    assert_eq!(text, "a\n");
}
