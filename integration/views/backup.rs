//! A backup's tree, with and without the storage that holds its contents.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::MountedView;
use crate::support::foreign::{backup_file, content_path, edb};
use crate::support::{Client, assert_eio, flip_byte, noise};

const BACKUP: &str = "storage/db/2024/03-01T10:15";

fn large() -> Vec<u8> {
    noise(1, 700_000)
}

/// A storage with one backup: `docs/large` (0640), `small`, `empty`, and `link` to `small`.
fn storage() -> Client {
    let definitions = b"\x21\x11\0unix-access:0640\x22\x02\x08\0".to_vec();
    let members = [
        backup_file(8, "large", &large(), 8, false),
        b"\x90\x08\0\x04docs".to_vec(),
        backup_file(0, "small", b"hello\n", 0, false),
        backup_file(0, "empty", b"", 0, false),
        backup_file(0, "link", b"small", 0, true),
    ];
    let client = Client::new();
    client.home().write(
        BACKUP,
        edb("ebakup backup data", [definitions, members.concat()]),
    );
    for content in [&large()[..], b"hello\n", b"", b"small"] {
        client
            .home()
            .write(format!("storage/{}", content_path(content)), content);
    }
    client
}

#[test]
fn copying_the_tree_restores_a_backup() {
    let client = storage();
    let _view = MountedView::for_client(&client, BACKUP.as_ref());
    client.sh("cp -a pkg/v/tree restored").success();

    let restored = client.home().join("restored");
    assert!(fs::read(restored.join("docs/large")).unwrap() == large());
    assert_eq!(
        restored.join("link").read_link().unwrap().as_os_str(),
        "small"
    );
    assert_eq!(fs::read(restored.join("link")).unwrap(), b"hello\n");
    assert_eq!(fs::read(restored.join("empty")).unwrap(), b"");
    let file = restored.join("docs/large").metadata().unwrap();
    assert_eq!(
        (file.mode() & 0o7777, file.mtime(), file.mtime_nsec()),
        (0o640, 978_307_207, 5)
    );
}

#[test]
fn no_byte_of_an_altered_content_is_given_out_until_it_is_repaired() {
    let client = storage();
    let stored = client.home().join("storage").join(content_path(&large()));
    flip_byte(&stored);
    let view = MountedView::for_client(&client, BACKUP.as_ref());
    assert_eio(fs::read(view.path("tree/docs/large")));
    client
        .sh("head -c 1 pkg/v/tree/docs/large")
        .failure()
        .prints("");
    assert_eq!(view.text("tree/small"), "hello\n");

    flip_byte(&stored);
    assert!(fs::read(view.path("tree/docs/large")).unwrap() == large());
}

#[test]
fn without_its_storage_a_backup_shows_its_tree_but_no_contents() {
    let view = MountedView::bytes(&fs::read(storage().home().join(BACKUP)).unwrap());
    assert_eq!(view.names("tree"), ["docs", "empty", "link", "small"]);
    assert_eq!(
        view.path("tree/docs/large").metadata().unwrap().len(),
        700_000
    );
    assert_eio(fs::read(view.path("tree/small")));
    assert_eio(view.path("tree/link").read_link());
}
