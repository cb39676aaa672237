//! What the released program stored opens in this one.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use super::*;

/// The inode numbers of some files and folders of each package.
fn inodes(mount: &Mount) -> BTreeMap<&'static str, u64> {
    let paths = [
        "app.tool.1/",
        "app.tool.1/data",
        "app.tool.2/",
        "app.tool.2/bin/tool",
        "sys.zone/name",
    ];
    let inode = |path| (path, fs::metadata(mount.path(path)).unwrap().ino());
    paths.map(inode).into()
}

/// The values of these fields, in each row that a command prints.
fn columns(run: Run, fields: &[&str]) -> Vec<Vec<serde_json::Value>> {
    let rows = run.json();
    let row = |row: &serde_json::Value| fields.iter().map(|field| row[field].clone()).collect();
    rows.as_array().unwrap().iter().map(row).collect()
}

#[test]
#[ignore = "needs the released program: make check-released"]
fn a_data_directory_opens_offline_with_the_same_inodes_and_generations() {
    let publisher = Publisher::new(released_program());
    let server = Server::start(publisher.directory());
    let client = Client::new();
    let (url, key) = (server.url(), publisher.public_key());
    released(
        &client,
        &format!("repo add main {url} --key {}", key.display()),
    );
    let mount = mount_by(released_program(), &client);
    released(&client, "install app.tool");
    publisher.add_tool(2);
    released(&client, "upgrade");
    let inodes_before = inodes(&mount);
    let history = [
        "generation",
        "current",
        "time",
        "action",
        "added",
        "removed",
    ];
    let history_before = columns(released(&client, "history --json"), &history);
    let list = ["full_name", "database", "asked", "size", "withdrawn"];
    let list_before = columns(released(&client, "list --all --json"), &list);
    assert_eq!((history_before.len(), list_before.len()), (2, 2));
    released(&client, "unmount");
    drop(mount);
    server.stop();

    let history_after = columns(current(&client, "history --json"), &history);
    assert_eq!(history_after, history_before);
    let list_after = columns(current(&client, "list --all --json"), &list);
    assert_eq!(list_after, list_before);
    current(&client, "run -- tool").prints("tool 2 UTC");

    let mount = client.mount();
    assert_eq!(inodes(&mount), inodes_before);
    assert!(mount.read("app.tool/data") == tool_data(2));
    client.sh("data/profile/bin/tool").prints("tool 2");
    current(&client, "rollback");
    client.sh("data/profile/bin/tool").prints("tool 1");
    assert!(mount.read("app.tool.1/data") == tool_data(1));
    assert_eq!(mount.status()["bytes_fetched"], 0);
}

#[test]
#[ignore = "needs the released program: make check-released"]
fn the_default_data_directory_of_a_user_opens_offline() {
    let publisher = Publisher::new(released_program());
    let script = format!(
        r#"cp '{}' bin/released
        export HOME=$HOME/user
        unset APKG_DATA
        user released install app.tool >&2
        mount -t tmpfs gone "$APKG_REPO"
        user apkg run -- tool
        user apkg mount
        user "$HOME/.cache/apkg/profile/bin/tool"
        user apkg history"#,
        released_program().display()
    );
    let ran = publisher.new_client().isolated(&script).success();
    ran.prints("tool 1 UTC\ntool 1").prints("app.tool.1");
}
