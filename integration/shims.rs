//! The shims that `apkg env` puts on `PATH`.

use std::fs;

use crate::support::*;

/// The folders `old` and `new` lock different versions. Nothing is mounted yet.
fn two_projects() -> (Repo, Mount) {
    let repo = Repo::with([
        "lang.nodule.core.22",
        "lang.nodule.core.24",
        "lang.nodule.core.26",
        "app.uname.1",
    ]);
    let client = Mount::adopt(&repo.client().with_shims());
    client
        .sh_in(
            "old",
            "apkg use nodule@22; mkdir ../new; cd ../new; apkg use nodule@24",
        )
        .success();
    (repo, client)
}

#[test]
fn each_folder_gets_its_version_in_every_shell_and_after_an_unmount() {
    let repo = Repo::with(["lang.node.core.22", "lang.node.core.24"]);
    let script = r#"export HOME=$HOME/user; unset APKG_DATA; cd "$HOME"
        user sh -ec 'mkdir old new; cd old; apkg use node@22; cd ../new; apkg use node@24' >&2
        both='cd old; node; cd ../new; node'
        user bash -c "eval \"\$(apkg env bash)\"; $both"
        user apkg unmount
        user zsh -c "eval \"\$(apkg env zsh)\"; $both"
        user fish -c "apkg env fish | source; $both"
        user test -d pkg/main/lang.node"#;
    let ran = repo.client().isolated(script).success();
    let expected = ["lang.node.core.22", "lang.node.core.24"].repeat(3);
    assert_eq!(ran.lines(), Vec::from_iter(expected.into_iter().map(full)));
}

#[test]
fn the_project_comes_first_then_what_is_installed_then_the_system() {
    let (_repo, client) = two_projects();
    client
        .sh_in("", "nodule")
        .exits(127)
        .says("no project here has this command");
    client
        .sh_in("", "apkg install nodule uname >&2; nodule")
        .success()
        .prints("core.26");
    client
        .sh_in("old/deep", "nodule; uname")
        .success()
        .prints("core.22")
        .prints("app.uname.1");
    client
        .sh_in("new", "apkg use uname; apkg remove uname; uname")
        .success()
        .prints("app.uname.1");
    assert_eq!(client.sh_in("old", "uname").success().stdout, "Linux\n");

    let manifest = client.home().arg("old/apkg.toml");
    let which = |command| {
        client
            .sh_in("old", &format!("apkg which {command}"))
            .success()
    };
    which("nodule").prints(&format!(
        "runs here: {}, chosen by {manifest}",
        full("lang.nodule.core.22")
    ));
    which("uname").prints("bin/uname, from PATH");

    client
        .sh_in(
            "",
            "rm -r new; apkg gc; test ! -e data/shims/uname; test -e data/shims/nodule",
        )
        .success();
}

#[test]
fn another_repository_or_key_gets_one_warning_while_a_shims_daemon_runs() {
    let (_repo, client) = two_projects();
    client.sh_in("old", "nodule").success();
    let other = Repo::with(["lang.nodule.core.30"]);
    for (option, value) in [("--repo", other.arg()), ("--key", other.public_key())] {
        for command in ["update", "use nodule@24", "run nodule -- nodule"] {
            let ran = client.sh_in("new", &format!("apkg {option} '{value}' {command}"));
            let said = ran.success().says(option).stderr;
            assert_eq!(said.matches("is ignored").count(), 1, "{said}");
        }
    }
    assert_eq!(client.apkg(["search", "nodule"]).success().stderr, "");
}

#[test]
fn twenty_at_once_make_one_mount() {
    let (_repo, client) = two_projects();
    let ran = client
        .sh_in("old", "for n in $(seq 20); do nodule & done; wait")
        .success();
    assert_eq!(ran.lines(), [&full("lang.nodule.core.22"); 20]);
    assert_eq!(ran.stderr, "");
    assert_eq!(mounts_below(&client.base()).len(), 1);
    assert_eq!(client.daemon_processes().len(), 2);
}

#[test]
fn a_shim_mounts_where_the_last_mount_was_and_works_offline() {
    let (repo, client) = two_projects();
    client
        .sh_in("old", "apkg mount ../pkg/elsewhere; nodule; apkg unmount")
        .success();
    fs::remove_dir_all(repo.dir()).unwrap();
    client
        .sh_in("old", "unset APKG_BASE; nodule")
        .success()
        .prints("core.22");
    assert_eq!(
        mounts_below(&client.base()),
        [client.base().join("elsewhere/main")]
    );
    client.sh_in("new", "nodule").exits(127).says("core.24");
    client.apkg(["unmount"]).success();
}

#[test]
fn arguments_status_signals_and_input_pass_through() {
    let repo = Repo::new();
    repo.add_files("app.dash.1", [("bin/shell", fs::read("/bin/sh").unwrap())]);
    let client = Mount::adopt(&repo.client().with_shims());
    client.sh_in("p", "apkg use dash").success();
    // The first start mounts.
    let own = "read -r children </proc/$$/task/$$/children; echo $children; ls /proc/$$/fd; grep SigIgn /proc/$$/status";
    for _ in 0..2 {
        let with = |shell| {
            client
                .sh_in("p", &format!("exec {shell} -c '{own}'"))
                .success()
                .stdout
        };
        assert_eq!(with("shell"), with("/bin/sh"));
    }
    let words =
        r#"echo in | shell -c 'cat; printf "[%s]" "$@"; exit 3' - '' 'a b' --help -- -channel"#;
    assert_eq!(
        client.sh_in("p", words).exits(3).stdout,
        "in\n[][a b][--help][--][-channel]"
    );
    assert_eq!(
        client.sh_in("p", "exec shell -c 'kill -TERM $$'").code,
        None
    );
    client
        .sh_in("p", "script -qec \"shell -c 'test -t 0'\" /dev/null")
        .success();
    // What a program records about itself names one version.
    client
        .sh_in("p", "shell -c 'echo $0'")
        .success()
        .prints(&client.path(full("app.dash.1")).display().to_string());
    client.home().write(
        "p/script",
        format!("#!{}/shims/shell\necho scripted", client.data().display()),
    );
    client
        .sh_in(
            "p",
            "./script; ln -s ../data/shims/shell other; ./other -c 'echo linked'",
        )
        .success()
        .prints("scripted\nlinked");
}

#[test]
fn a_repeated_start_opens_no_catalog_and_no_socket() {
    let (_repo, client) = two_projects();
    client
        .sh_in("old", "nodule; nodule; strace -o ../calls nodule")
        .success();
    let calls = client.file("calls");
    assert!(
        !calls.contains("socket(") && !calls.contains("sqlite"),
        "{calls}"
    );
    assert_eq!(calls.matches("execve(").count(), 2, "{calls}");
}

#[test]
fn a_stale_or_broken_project_stops_only_its_own_commands_and_is_never_locked() {
    let (_repo, client) = two_projects();
    client
        .sh_in("old", "apkg install nodule uname; nodule")
        .success();
    let lock = client.file("old/apkg.lock");
    for (manifest, cause) in [
        ("[tools]\nnodule = 24", "out of date"),
        ("<<<<<<< ours\nnodule = 24", "merge conflict"),
    ] {
        client.home().write("old/apkg.toml", manifest);
        assert_eq!(
            client.sh_in("old", "nodule").exits(127).says(cause).stdout,
            ""
        );
        client.sh_in("old", "uname").success().prints("app.uname.1");
    }
    client
        .home()
        .write("old/apkg.toml", "[tools]\nnodule = 22\nuname = 1");
    client
        .sh_in("old", "uname")
        .exits(127)
        .says("uname@1 is not locked");
    client.sh_in("old", "nodule").success().prints("core.22");
    assert_eq!(client.file("old/apkg.lock"), lock);
}

#[test]
fn a_copy_of_a_project_keeps_its_shims_when_the_original_is_deleted() {
    let (_repo, client) = two_projects();
    let copy = "apkg use uname; uname; cp -r . ../copy; cd ../copy; uname; rm -r ../old; apkg gc";
    client.sh_in("old", copy).success();
    client
        .sh_in("copy", "uname")
        .success()
        .prints("app.uname.1");
}

#[test]
fn a_shim_notices_that_its_package_was_rebuilt() {
    let (repo, client) = two_projects();
    client.sh_in("old", "nodule").success();
    repo.add_files(
        "lang.nodule.core.22",
        [("bin/nodule", "#!/bin/sh\necho rebuilt")],
    );
    client.apkg(["update"]).success();
    assert_eq!(
        client
            .sh_in("old", "nodule")
            .exits(127)
            .says("has changed")
            .says("`apkg lock --upgrade nodule`")
            .stdout,
        ""
    );
}

#[test]
fn a_shim_outside_a_run_keeps_the_mount_that_the_run_made() {
    let (_repo, client) = two_projects();
    client
        .sh_in("old", "apkg run -- ../data/shims/nodule")
        .success();
    assert!(mounts_below(&client.base()).is_empty());
    let script = "apkg run -- sh -c 'touch up; until [ -e stop ]; do sleep 0.1; done' &
        until [ -e up ]; do sleep 0.1; done; nodule; touch stop; wait";
    client.sh_in("old", script).success();
    assert!(client.exists("lang.nodule"));
}

#[test]
fn another_managers_shim_that_passes_the_command_back_causes_no_loop() {
    let (_repo, client) = two_projects();
    client.home().write(
        "pyenv/shims/nodule",
        "#!/bin/sh\nexec \"$APKG_DATA/shims/nodule\"",
    );
    client
        .home()
        .write("system/nodule", "#!/bin/sh\necho system");
    client
        .sh_in("", "PATH=$PATH:$HOME/pyenv/shims:$HOME/system nodule")
        .success()
        .prints("system");
}

#[test]
fn a_service_keeps_its_files_when_the_daemon_started_for_it_gets_the_same_sigterm() {
    let repo = Repo::new();
    let shut_down =
        "trap 'sleep 1; farewell; exit' TERM; echo >ready; while :; do sleep 0.1 || :; done";
    let service = format!("#!/bin/sh\n{shut_down}\n");
    let files = [
        ("bin/service", &*service),
        ("bin/farewell", "#!/bin/sh\necho saved\n"),
    ];
    repo.add_files("app.service.1", files);
    let script = r#"
        apkg use service >&2; eval "$(apkg env sh)"; mkfifo ready
        stop_unit() {
            read _ <ready
            kill -TERM $(grep -lzx UNIT=1 /proc/[0-9]*/environ | cut -d/ -f3) || :
            wait $! || :
            until flock -n data/serving.lock true; do sleep 0.05; done
            fails grep " $HOME/pkg/" /proc/mounts
        }
        UNIT=1 service & stop_unit
        UNIT=1 apkg run -- sh -c "$SHUT_DOWN" & stop_unit"#;
    let client = (repo.client().env("SHUT_DOWN", shut_down)).env("APKG_BASE", "pkg");
    assert_eq!(client.isolated(script).success().lines(), ["saved"; 2]);
}
