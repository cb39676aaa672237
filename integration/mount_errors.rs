//! Where a mount cannot be made, the message says what to do, and nothing is left behind.

use crate::support::{Repo, full, mounts_below};

#[test]
fn without_dev_fuse_the_message_says_how_to_get_it() {
    let script = r#"
        mkdir dev && touch dev/null && mount --bind /dev/null dev/null && mount --rbind dev /dev
        exec "$APKG" --config config.toml mount pkg"#;
    let client = Repo::with(["libs.zlib.1"]).client().env("SCRIPT", script);
    let mount = client.sh(r#"unshare --mount sh -ec "$SCRIPT""#);
    mount.failure().says("/dev/fuse").says("modprobe fuse");
}

#[test]
fn without_the_right_to_mount_the_message_names_it() {
    let client = Repo::with(["libs.zlib.1"]).client();
    let mount =
        client.sh(r#"setpriv --bounding-set -sys_admin "$APKG" --config config.toml mount pkg"#);
    mount.failure().says("CAP_SYS_ADMIN");
    assert!(mounts_below(&client.base()).is_empty());
}

#[test]
fn a_base_or_data_directory_in_use_is_refused_and_its_mount_goes_on() {
    let repo = Repo::with(["libs.zlib.1"]);
    let mount = repo.mount();
    repo.client()
        .apkg(["mount", &mount.home().arg("pkg")])
        .failure()
        .says("in use")
        .says("apkg unmount");
    mount.apkg(["mount", "elsewhere"]).failure().says("already");
    assert_eq!(mount.text("libs.zlib/name"), full("libs.zlib.1"));
}

#[test]
fn a_base_that_is_a_file_is_refused() {
    let client = Repo::with(["libs.zlib.1"]).client();
    client.home().write("notes", "mine");
    client
        .apkg(["mount", "notes"])
        .failure()
        .says("notes")
        .says("directory");
    assert!(mounts_below(client.home().path()).is_empty());
}
