//! `run` and `install` in a project: the locked bytes or an error, from an empty machine too.

use std::fs;
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::support::*;

/// A client in whose folder `p` the project locks `names`.
fn project(repo: &Repo, names: &str) -> Client {
    let client = repo.client().with_shims();
    client.sh_in("p", &format!("apkg use {names}")).success();
    client
}

/// New clients with a clone of the project: one with FUSE, and one without.
fn clones(repo: &Repo, of: &Client) -> [Client; 2] {
    ["on", "off"].map(|fuse| {
        let clone = repo.client().with_shims().env("APKG_FUSE", fuse);
        of.copy_project("p", &clone);
        clone
    })
}

#[track_caller]
fn assert_nothing_left(client: &Client) {
    assert_eq!(client.daemon_processes(), [0; 0]);
    assert!(mounts_below(client.home().path()).is_empty());
}

#[test]
fn a_clone_runs_the_locked_version_from_nothing_and_leaves_nothing_running() {
    let repo = Repo::with(["lang.node.core.22.1"]);
    let author = project(&repo, "node@22");
    repo.add("lang.node.core.22.2");
    for clone in clones(&repo, &author) {
        clone
            .sh_in("p", "apkg run --locked -- sh -c node")
            .success()
            .prints("node.core.22.1");
        assert_nothing_left(&clone);
    }
}

#[test]
fn a_lock_that_is_newer_than_the_catalog_fetches_the_new_one() {
    let repo = Repo::with(["lang.node.core.22.1"]);
    let colleague = repo.client().with_shims().mount();
    repo.add("lang.node.core.22.2");
    project(&repo, "node@22").copy_project("p", &colleague);
    colleague
        .sh_in("p", "apkg run --locked -- node")
        .success()
        .prints("node.core.22.2");
    assert!(colleague.exists("lang.node"));
}

#[test]
fn a_dependency_stays_locked_when_its_prefix_moves() {
    let (repo, tree) = (Repo::with(["libs.data.1"]), Scratch::new());
    tree.write("bin/tool", "#!/bin/sh\ncat \"${0%/*}/../data\"");
    tree.symlink("data", "../libs.data/name");
    repo.add_tree("app.tool.1", tree.path());
    let author = project(&repo, "tool");
    let _mount = Mount::adopt(&author);
    author.sh_in("p", "tool").success().prints("libs.data.1");

    repo.add("libs.data.2");
    author
        .sh_in("p", "apkg update >&2; tool")
        .success()
        .prints("libs.data.1");
    for clone in clones(&repo, &author) {
        clone
            .sh_in("p", "apkg run --locked -- tool")
            .success()
            .prints("libs.data.1");
    }
}

#[test]
fn a_script_gets_the_projects_interpreter() {
    let repo = Repo::with(["lang.node.core.22", "lang.node.core.24"]);
    repo.add_files("app.tsc.1", [("bin/tsc", "#!/usr/bin/env node\n")]);
    let client = Mount::adopt(&project(&repo, "tsc node@22"));
    assert!(!client.file("p/apkg.lock").contains("core.24"));
    for script in [
        "apkg run --locked -- tsc",
        "PATH=/usr/bin:/bin ../data/shims/tsc",
    ] {
        client.sh_in("p", script).success().prints("node.core.22");
    }
}

#[test]
fn a_changed_or_withdrawn_package_is_named_and_nothing_runs() {
    let repo = Repo::with(["app.tool.1", "app.tool.0"]);
    let author = project(&repo, "tool");
    repo.add_files("app.tool.1", [("bin/tool", "#!/bin/sh\necho rebuilt")]);
    for cause in ["has changed", "was withdrawn"] {
        for clone in clones(&repo, &author) {
            let refused = clone.sh_in("p", "apkg run --locked -- echo ran").failure();
            assert_eq!(refused.says(&full("app.tool.1")).says(cause).stdout, "");
            assert_nothing_left(&clone);
        }
        if cause == "has changed" {
            repo.withdraw("app.tool.1");
        }
    }
}

#[test]
fn install_keeps_a_projects_tools_while_its_lock_exists() {
    let repo = Repo::with(["app.tool.1", "app.other.1"]);
    let client = project(&repo, "tool");
    client
        .sh_in("p", "apkg install")
        .success()
        .prints("+ app.tool.1");
    assert_eq!(client.apkg(["list"]).success().stdout, "");
    repo.withdraw("app.tool.1");
    client.sh_in("p", "apkg update; apkg gc --keep 0").success();
    fs::remove_dir_all(repo.dir()).unwrap();
    for fuse in ["on", "off"] {
        let script = format!("APKG_FUSE={fuse} apkg run --locked -- tool");
        client.sh_in("p", &script).success().prints("app.tool.1");
    }
    client.sh_in("p", "rm apkg.lock; apkg gc").success();
    assert!(
        disk_use(&client.data().join("cache")) + disk_use(&client.data().join("unpacked")) == 0
    );
    client.apkg(["install"]).exits(2).says("no apkg.toml");
}

#[test]
fn a_data_directory_restored_at_another_path_works_offline() {
    let repo = Repo::with(["app.tool.1"]);
    let jobs = clones(&repo, &project(&repo, "tool"));
    for job in &jobs {
        job.sh_in(
            "p",
            "apkg run --locked -- tool; tar -C ../data -cf ../cache.tar .",
        )
        .success();
    }
    let later_jobs = clones(&repo, &jobs[0]);
    fs::remove_dir_all(repo.dir()).unwrap();
    for (job, later) in jobs.into_iter().zip(later_jobs) {
        let cache = job.home().arg("cache.tar");
        later.sh_in("data", &format!("tar -xf {cache}")).success();
        drop(job);
        let ran = later
            .sh_in("p", "apkg run --locked -- sh -c 'tool; command -v tool'")
            .success();
        ran.prints("app.tool.1").prints(&later.home().arg(""));
    }
}

#[test]
fn variables_are_set_and_no_namespace_is_entered() {
    let (repo, tree) = (Repo::new(), Scratch::new());
    tree.write(
        "bin/tool",
        "#!/bin/sh\ncat \"$TOOL_HOME/motto\"; readlink /proc/self/ns/mnt",
    );
    tree.write("motto", "found\n");
    repo.pack_with(
        &full("app.tool.1"),
        tree.path(),
        &["--env", "TOOL_HOME={root}"],
    )
    .success();
    repo.publish();
    let outside = format!(
        "found\nmnt:[{}]\n",
        fs::metadata("/proc/thread-self/ns/mnt").unwrap().ino()
    );
    for client in clones(&repo, &project(&repo, "tool")) {
        let client = Mount::adopt(&client);
        for script in [
            "apkg run --locked -- tool",
            "apkg run --no-namespace tool -- tool",
            "tool",
            "tool",
        ] {
            assert_eq!(
                client.sh_in("p", script).success().stdout,
                outside,
                "{script}"
            );
        }
        assert_ne!(
            client
                .sh_in("p", "apkg run tool -- tool")
                .success()
                .prints("found")
                .stdout,
            outside
        );
    }
}

#[test]
fn a_package_that_names_pkg_gets_a_namespace_as_a_user() {
    let script = r#"export HOME=$HOME/user; unset APKG_DATA; cd "$HOME"
        user sh -ec 'apkg use foobar >&2; eval "$(apkg env sh)"
            for fuse in on off; do export APKG_FUSE=$fuse; apkg run --locked -- foobar; foobar; foobar; done'
        fails user apkg run --no-namespace -- foobar"#;
    let ran = Repo::needing_pkg().client().isolated(script).success();
    assert_eq!(ran.lines(), [&full("core.foobar.1"); 6]);
    ran.says("may fail without a namespace");
}

#[test]
fn status_and_signals_pass_through_a_run_that_has_to_unmount() {
    let client = project(&Repo::with(["app.tool.1"]), "tool");
    let start = |script| {
        Running::start(
            client
                .command(["run", "--", "sh", "-c", script])
                .current_dir(client.home().join("p")),
        )
    };
    start("exit 42").finish().exits(42);
    assert_eq!(start("kill -TERM $$").finish().code, None);
    let waiting = || {
        let job = start("trap 'tool; exit 7' TERM; touch ../ready; while :; do sleep 0.1; done");
        wait_until("it runs", || {
            fs::remove_file(client.home().join("ready")).is_ok()
        });
        job
    };
    let (first, second) = (waiting(), waiting());
    for job in [first, second] {
        signal(job.pid(), Signal::TERM);
        job.finish().exits(7).prints("app.tool.1");
    }
    assert_nothing_left(&client);

    waiting().kill();
    wait_until("the mount is gone", || client.daemon_processes().is_empty());
}

#[test]
fn the_mount_stays_for_a_program_that_the_job_leaves_running() {
    let repo = Repo::new();
    let server =
        "#!/bin/sh\ntouch up; until [ -e stop ]; do sleep 0.1; done; cat \"${0%/*}/../late\" >read";
    repo.add_files(
        "app.server.1",
        [("bin/server", server), ("late", "read late")],
    );
    let client = project(&repo, "server");
    client.sh_in("p", "apkg run -- sh -c 'server >/dev/null 2>&1 & until [ -e up ]; do sleep 0.1; done'; touch stop").success();
    wait_until("the mount is gone", || client.daemon_processes().is_empty());
    assert_eq!(client.file("p/read"), "read late");
}

#[test]
fn the_systems_command_never_runs_in_place_of_a_packaged_one() {
    let (repo, tree) = (Repo::new(), Scratch::new());
    tree.write("bin/uname", "#!/opt/gone/python3\n");
    tree.write("bin/id", b"\x7fELF\0 of no machine");
    tree.symlink("bin/pwd", "/opt/gone/pwd");
    repo.add_tree("app.broken.1", tree.path());
    let client = Mount::adopt(&project(&repo, "broken"));
    for starter in ["apkg run broken --", "apkg run --", "env"] {
        for (command, cause) in [
            ("uname", "interpreter is missing (/opt/gone/python3)"),
            ("id", "Exec format error"),
            ("pwd", "links to /opt/gone/pwd"),
            ("env uname", "apkg: "),
            ("sh -c uname", "apkg: "),
        ] {
            let refused = client.sh_in("p", &format!("{starter} {command}"));
            assert_eq!(refused.exits(127).says(cause).stdout, "");
        }
    }
}
