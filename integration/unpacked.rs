//! `run` and the shims on a machine without FUSE.

use std::fs;
use std::time::Duration;

use crate::support::*;

const BIG_SIZE: usize = 5 * MIB + 3;

/// `app.tool` has a script, a file that several threads write, and links of both kinds.
fn tool_repo() -> (Repo, Scratch) {
    let (repo, tree) = (Repo::new(), Scratch::new());
    tree.write("bin/tool", "#!/bin/sh\ncd \"${0%/*}/..\"; pwd");
    tree.write("share/big", noise(1, BIG_SIZE));
    tree.write("share/zeros", vec![0; 2 * MIB]);
    tree.write("share/empty", "");
    tree.symlink("link", "share/big");
    fs::hard_link(tree.join("share/big"), tree.join("twin")).unwrap();
    repo.add_tree("app.tool.1", tree.path());
    (repo, tree)
}

fn without_fuse(client: Client) -> Client {
    let client = client.with_shims().env("APKG_FUSE", "off");
    client.sh_in("p", "apkg use tool").success();
    client
}

#[track_caller]
fn assert_unpacked_as(client: &Client, tree: &Scratch) {
    let source = tree.arg("");
    client
        .sh_in(
            "p",
            &format!(
                "root=$(apkg run --locked -- tool); diff -r --no-dereference \"$root\" {source}"
            ),
        )
        .success();
}

fn trees(client: &Client) -> usize {
    fs::read_dir(client.data().join("unpacked"))
        .unwrap()
        .count()
}

#[test]
fn a_user_without_the_device_is_told_once_and_runs_the_tools() {
    let (repo, _) = tool_repo();
    let script = r#"export HOME=$HOME/user; unset APKG_DATA; cd "$HOME"
        mount -t tmpfs tmpfs /dev; mknod -m 666 /dev/null c 1 3
        user sh -ec 'apkg use tool >/dev/null; apkg run --locked -- tool; eval "$(apkg env sh)"; tool; apkg run tool -- tool'"#;
    let ran = repo.client().isolated(script).success().says("/dev/fuse");
    assert_eq!(ran.stderr.lines().count(), 1, "{}", ran.stderr);
    assert!(
        matches!(ran.lines()[..], [run, shim, named] if run == shim && named.starts_with("/pkg/main/"))
    );
}

#[test]
fn parallel_jobs_and_projects_share_one_tree() {
    let (repo, tree) = tool_repo();
    repo.add("app.other.1");
    let client = without_fuse(repo.client());
    let ran = client
        .sh_in(
            "p",
            "for n in 1 2 3 4; do apkg run --locked -- tool & tool & done; wait",
        )
        .success();
    assert_eq!(ran.lines(), [ran.lines()[0]; 8]);
    assert_eq!(trees(&client), 1);
    assert_unpacked_as(&client, &tree);
    assert_eq!(
        client
            .sh_in("q", "apkg use tool other >&2; apkg run -- tool")
            .success()
            .lines(),
        ran.lines()[..1]
    );
}

#[test]
fn a_killed_job_leaves_nothing_that_the_next_one_takes_for_complete() {
    let (repo, tree) = tool_repo();
    let server = repo.serve();
    let client = without_fuse(repo.client_of(&server));
    server.shape(Duration::ZERO, 2_000_000);
    let job = Running::start(
        client
            .command(["run", "--", "tool"])
            .current_dir(client.home().join("p")),
    );
    wait_until("it is unpacking", || {
        files_below(&client.data().join("unpacked"))
            .iter()
            .any(|file| file.ends_with("big") || file.ends_with("twin"))
    });
    assert_eq!(job.kill().stdout, "");
    server.shape(Duration::ZERO, 10_000_000_000);
    assert_unpacked_as(&client, &tree);
    assert_eq!(trees(&client), 1);
}

#[test]
fn a_wrong_byte_stops_the_job() {
    let (repo, _) = tool_repo();
    let client = without_fuse(repo.client());
    flip_byte(&repo.package_file("app.tool.1"));
    let refused = client.sh_in("p", "apkg run --locked -- tool").failure();
    assert_eq!(refused.says("cannot unpack app.tool.1").stdout, "");
    assert_eq!(trees(&client), 0);
}

#[test]
fn a_copy_that_lost_a_mode_or_content_is_unpacked_again() {
    let (repo, tree) = tool_repo();
    let client = without_fuse(repo.client());
    for damage in [
        "chmod a-x bin/tool",
        "rm -f share/big; : >share/big",
        "rm link",
    ] {
        let script = format!(
            "(cd \"$(tool)\"; {damage}); cp -a ../data ../copy; rm -rf ../data; mv ../copy ../data"
        );
        client.sh_in("p", &script).success();
        assert_unpacked_as(&client, &tree);
    }
}

#[test]
fn gc_frees_a_tree_once_no_program_uses_it() {
    let (repo, _) = tool_repo();
    let client = without_fuse(repo.client());
    client
        .sh_in("p", "tool; apkg run -- sh -ec 'apkg gc; tool'")
        .success();
    let freed = client.apkg(["gc", "--json"]).success().json()["freed"]
        .as_u64()
        .unwrap();
    assert!(freed >= BIG_SIZE as u64, "{freed}");
    assert_eq!(trees(&client), 0);
    client.sh_in("p", "tool").success();
}
