//! `apkg.toml` and `apkg.lock`: `use`, `lock`, and the files as people edit and merge them.

use std::fs;

use crate::support::*;

fn tools() -> Repo {
    Repo::with([
        "lang.node.core.22.1",
        "lang.node.core.24.0",
        "lang.go.core.1.2.5",
        "lang.go.core.1.20.3",
        "lang.lua.core.5",
    ])
}

#[test]
fn use_makes_both_files_and_keeps_comments() {
    let client = tools().client().with_shims();
    client
        .sh_in("p", "apkg use node@22")
        .success()
        .prints("+ lang.node.core.22.1");
    assert_eq!(client.file("p/apkg.toml"), "[tools]\nnode = \"22\"\n");

    let commented = "# ours\n[tools]\n# for the site\nnode = \"22\" # LTS\n";
    client.home().write("p/apkg.toml", commented);
    client
        .sh_in("p/deep", "apkg use node@24 lua; apkg use --remove lua")
        .success();
    assert_eq!(client.file("p/apkg.toml"), commented.replace("22", "24"));
    let lock = client.file("p/apkg.lock");
    assert!(
        lock.contains(&full("lang.node.core.24.0"))
            && !lock.contains("core.22")
            && !lock.contains("lua")
    );
}

#[test]
fn a_failed_use_writes_nothing() {
    let client = tools().client().with_shims();
    client
        .sh_in("p", "apkg use node@22 go@9")
        .failure()
        .says("has the versions 1.20.3, 1.2.5");
    client
        .sh_in("p", "apkg use node@^22")
        .exits(2)
        .says("is not a version");
    client
        .sh_in("p", "apkg lock")
        .failure()
        .says("there is no apkg.toml");
    assert_eq!(fs::read_dir(client.home().join("p")).unwrap().count(), 0);
}

#[test]
fn only_upgrade_moves_what_is_locked() {
    let repo = tools();
    let client = repo.client().with_shims();
    client.sh_in("p", "apkg use node@22 lua").success();
    repo.add("lang.node.core.22.2");
    repo.add("lang.lua.core.6");
    let versions = |script| {
        client
            .sh_in(
                "p",
                &format!("{script} >&2; apkg run --locked -- sh -c 'node; lua'"),
            )
            .success()
    };
    versions("(apkg use go; apkg lock)")
        .prints("node.core.22.1")
        .prints("lua.core.5");
    versions("apkg lock --upgrade node")
        .prints("node.core.22.2")
        .prints("lua.core.5");
    versions("apkg lock --upgrade")
        .prints("node.core.22.2")
        .prints("lua.core.6");
}

#[test]
fn check_and_locked_refuse_a_stale_lock_which_run_updates() {
    let client = tools().client().with_shims();
    client
        .sh_in("p", "apkg use node@22; apkg lock --check")
        .success();
    let before = client.file("p/apkg.lock");
    client
        .home()
        .write("p/apkg.toml", "[tools]\nnode = \"24\"\n");
    for command in ["apkg lock --check", "apkg run --locked -- touch ran"] {
        client
            .sh_in("p", command)
            .failure()
            .says("asks for node@24, but node@22 is locked");
    }
    assert_eq!(client.file("p/apkg.lock"), before);
    assert!(!client.home().join("p/ran").exists());
    client
        .sh_in("p", "apkg run -- node; apkg lock --check")
        .success()
        .prints("node.core.24.0");
}

#[test]
fn a_lock_has_each_platform_with_its_own_dependencies_and_gains_new_ones() {
    let (repo, tree) = (Repo::new(), Scratch::new());
    tree.write("tool/bin/tool", "#!/usr/bin/env interpreter\n");
    tree.write("lang/bin/interpreter", "#!/bin/sh\n");
    let publish_for = |platform: &str, version: &str| {
        repo.pack_with(
            &format!("lang.interpreter.1.{platform}"),
            &tree.join("lang"),
            &[],
        )
        .success();
        repo.pack_with(
            &format!("app.tool.{version}.{platform}"),
            &tree.join("tool"),
            &[],
        )
        .success();
        repo.publish();
    };
    publish_for(PLATFORM, "1");
    publish_for("linux.riscv64", "1");
    publish_for("linux.riscv64", "2");
    let client = repo.client().with_shims();
    client.sh_in("p", "apkg use tool").success();
    let lock = client.file("p/apkg.lock");
    assert!(
        lock.contains(r#"{ name = "app.tool.1.linux.riscv64", tool = "tool""#),
        "{lock}"
    );
    assert!(
        lock.contains(r#"{ name = "lang.interpreter.1.linux.riscv64", id = "#),
        "{lock}"
    );

    publish_for("linux.386", "1");
    client
        .sh_in("p", "apkg lock")
        .success()
        .prints("+ app.tool.1 (linux.386)");
}

#[test]
fn two_branches_that_add_neighbouring_tools_merge() {
    let client = tools().client().with_shims();
    let script = "git init -q; git config user.name t; git config user.email t@example.org
        apkg use node@22; git add -A; git commit -qm base; git branch other
        apkg use go; git commit -qam go
        git checkout -q other; apkg use lua; git commit -qam lua
        git merge -q - -m merged || true
        test -z \"$(git diff --name-only --diff-filter=U apkg.lock)\"
        sed -i '/^[<=>]/d' apkg.toml
        apkg run --locked -- sh -c 'go; lua; node'";
    client
        .sh_in("p", script)
        .success()
        .prints("go.core.1.20.3")
        .prints("lua.core.5")
        .prints("node.core.22.1");
}

#[test]
fn lock_resolves_the_markers_of_a_conflict() {
    let client = tools().client().with_shims();
    client.sh_in("p", "apkg use go lua").success();
    let lock = client.file("p/apkg.lock");
    let conflict = lock
        .replace("[\n", "[\n<<<<<<< ours\n")
        .replace("},\n  {", "},\n=======\n  {")
        .replace("\n]", "\n>>>>>>> theirs\n]");
    client.home().write("p/apkg.lock", conflict);
    client
        .sh_in("p", "apkg run --locked -- go")
        .failure()
        .says("merge conflict");
    client.sh_in("p", "apkg lock").success();
    assert_eq!(client.file("p/apkg.lock"), lock);
}

#[test]
fn the_files_work_as_people_save_and_type_them() {
    let client = tools().client().with_shims();
    let utf16 = |text: &str| {
        Vec::from_iter(
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes),
        )
    };
    for manifest in [
        b"\xef\xbb\xbf[tools]\r\ngo = 1.20\r\n".to_vec(),
        b"[tools]\rlang.go = 1.20.3\r".to_vec(),
        b"[tools]\n  go = ' v1.20 '\n".to_vec(),
        utf16("[tools]\r\ngo = latest\r\n"),
    ] {
        client.home().write("p/apkg.toml", manifest);
        client
            .sh_in("p", "apkg run -- go")
            .success()
            .prints("go.core.1.20.3");
    }
    client.home().write(
        "p/apkg.lock",
        utf16(&client.file("p/apkg.lock").replace('\n', "\r\n")),
    );
    client
        .sh_in("p", "apkg run --locked -- go; apkg use lua")
        .success()
        .prints("go.core.1.20.3");
    let saved = fs::read(client.home().join("p/apkg.toml")).unwrap();
    assert_eq!(
        saved,
        utf16("[tools]\r\ngo = \"latest\"\r\nlua = \"latest\"\r\n")
    );
}

#[test]
fn a_project_can_add_no_repository_key_or_path() {
    let client = tools().client().with_shims();
    client.sh_in("p", "apkg use go").success();
    let lock = client.file("p/apkg.lock");
    for (edited, cause) in [
        (
            lock.replace("tool =", "database = \"theirs\", tool ="),
            "which is not configured",
        ),
        (
            lock.replace("[\"go\"]", "[\"../go\"]"),
            "is not a file name",
        ),
        (
            lock.replace("version = 1\n", "version = 2\n"),
            "upgrade apkg",
        ),
    ] {
        client.home().write("p/apkg.lock", edited);
        client
            .sh_in("p", "apkg run --locked -- go")
            .failure()
            .says(cause);
    }
    client.home().write(
        "p/apkg.toml",
        "[tools]\ngo = 1\n[database.main]\nkeys = [\"x\"]\n",
    );
    client
        .sh_in("p", "apkg lock")
        .failure()
        .says("line 3: unknown key \"database\"");
}
