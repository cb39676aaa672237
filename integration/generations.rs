//! Generations, `upgrade`, `rollback` and the profile.

use std::fs;

use crate::support::{Client, Fault, Repo, disk_use, full, noise, run, wait_until};

fn foobar(client: &Client) -> String {
    let output = run(&mut client.program(client.data().join("profile/bin/foobar")));
    output.success().stdout.trim().to_owned()
}

/// Each generation's number, negative for the current one.
fn history(client: &Client) -> Vec<i64> {
    let history = client.apkg(["history", "--json"]).success().json();
    let number = |step: &serde_json::Value| {
        step["generation"].as_i64().unwrap() * if step["current"] == true { -1 } else { 1 }
    };
    history.as_array().unwrap().iter().map(number).collect()
}

#[test]
fn the_profile_links_commands_and_manual_pages_into_the_mount() {
    let repo = Repo::new();
    let files = [
        "bin/a",
        "sbin/b",
        "share/man/man1/a.1",
        "man/de/man8/b.8",
        "libexec/c",
    ];
    repo.add_files("app.tools.1", files.map(|path| (path, "#!/bin/sh\n")));
    let client = repo.client();
    client.apkg(["install", "app.tools"]).success();
    // The links follow the mount, which did not exist when they were made.
    let mount = client.mount();
    let links = [
        "bin/a",
        "bin/b",
        "share/man/man1/a.1",
        "share/man/de/man8/b.8",
    ];
    for (link, file) in links.iter().zip(files) {
        let target = fs::read_link(client.data().join("profile").join(link)).unwrap();
        assert_eq!(target, mount.path(full("app.tools.1")).join(file));
    }
    assert!(!client.data().join("profile/bin/c").exists());
}

#[test]
fn upgrade_stays_within_the_name_asked_for_and_rollback_works_offline() {
    let repo = Repo::with(["core.foobar.1.9", "core.other.1"]);
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    mount
        .apkg(["install", "core.foobar.1", &full("core.other.1")])
        .success();
    for name in ["core.foobar.1.10", "core.foobar.2.0", "core.other.1.1"] {
        repo.add(name);
    }
    mount.apkg(["update"]).success();
    assert_eq!(foobar(&mount), full("core.foobar.1.9"));

    mount
        .apkg(["upgrade", "--dry-run"])
        .success()
        .prints(&full("core.foobar.1.10"));
    assert_eq!(history(&mount), [-1]);
    mount.apkg(["upgrade"]).success();
    assert_eq!(foobar(&mount), full("core.foobar.1.10"));
    mount.apkg(["list"]).success().prints(&full("core.other.1"));

    repo.withdraw("core.foobar.1.9");
    mount.apkg(["update"]).success();
    mount.apkg(["gc"]).success();
    assert!(!mount.exists(&full("core.foobar.1.9")));
    server.stop();
    mount.apkg(["rollback"]).success();
    assert_eq!(foobar(&mount), full("core.foobar.1.9"));
    mount.apkg(["list"]).success().prints("withdrawn");
    mount.apkg(["rollback", "2"]).success();
    assert_eq!(foobar(&mount), full("core.foobar.1.10"));
}

#[test]
fn only_a_change_makes_a_generation_and_rollback_undoes_the_last() {
    let client = Repo::with(["app.a.1", "app.b.1", "app.c.1"]).client();
    client
        .apkg(["rollback"])
        .failure()
        .says("no earlier generation");
    client.apkg(["install", "app.a"]).success();
    client
        .apkg(["install", "app.a"])
        .success()
        .prints("already installed");
    client.apkg(["upgrade"]).success().prints("up to date");
    client.apkg(["install", "app.b", "app.nothing"]).failure();
    client
        .apkg(["remove", "app.a", "app.b"])
        .failure()
        .says("not installed");
    assert_eq!(history(&client), [-1]);

    client.apkg(["install", "app.b"]).success();
    client.apkg(["rollback"]).success();
    client.apkg(["install", "app.c"]).success();
    client.apkg(["rollback"]).success();
    assert_eq!(history(&client), [-1, 2, 3]);
    client
        .apkg(["rollback", "9"])
        .failure()
        .says("no generation 9");
}

#[test]
fn gc_keep_drops_old_generations_and_their_data_but_never_the_current_one() {
    let repo = Repo::with(["app.a.1", "app.b.1"]);
    repo.add_files("data.big.1", [("blob", noise(1, 4 << 20))]);
    let client = repo.client();
    for command in [
        ["install", "app.a"],
        ["install", "data.big"],
        ["remove", "data.big"],
        ["install", "app.b"],
        ["rollback", "1"],
    ] {
        client.apkg(command).success();
    }
    client.apkg(["gc"]).success();
    assert!(disk_use(&client.data()) > 4 << 20);
    client.apkg(["gc", "--keep", "1"]).success();
    assert_eq!(history(&client), [-1, 4]);
    assert!(disk_use(&client.data()) < 2 << 20);
    client.apkg(["rollback", "2"]).failure();
    client.apkg(["rollback", "4"]).success();
}

#[test]
fn a_clash_is_reported_and_the_first_package_keeps_the_name() {
    let mount = Repo::with(["core.foobar.1", "extra.foobar.1"]).mount();
    mount.apkg(["install", "extra.foobar"]).success();
    let clash = mount.apkg(["install", "core.foobar"]).success();
    clash
        .says("bin/foobar")
        .says(&full("extra.foobar.1"))
        .says(&full("core.foobar.1"));
    assert_eq!(foobar(&mount), full("extra.foobar.1"));
    mount.apkg(["remove", "extra.foobar"]).success();
    assert_eq!(foobar(&mount), full("core.foobar.1"));
}

#[test]
fn an_installed_package_follows_its_rebuild_and_can_be_rolled_back() {
    let repo = Repo::with(["core.foobar.1"]);
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    mount.apkg(["install", "core.foobar"]).success();
    repo.add_files(
        "core.foobar.1",
        [("bin/foobar", "#!/bin/sh\necho rebuilt\n")],
    );
    mount.apkg(["update"]).success();
    server.stop();
    assert_eq!(foobar(&mount), "rebuilt");
    mount.apkg(["rollback"]).success();
    assert_eq!(foobar(&mount), full("core.foobar.1"));
}

#[test]
fn an_interrupted_install_resumes() {
    for with_daemon in [false, true] {
        let repo = Repo::new();
        repo.add_files("data.big.1", [("blob", noise(1, 32 << 20))]);
        let server = repo.serve();
        let client = repo.client_of(&server);
        let _mount = with_daemon.then(|| client.mount());
        server.fail(Fault::Slow(std::time::Duration::from_millis(10)));
        let install = client.start(["install", "data.big"]);
        wait_until("half is on disk", || disk_use(&client.data()) > 16 << 20);
        crate::support::signal(install.pid(), rustix::process::Signal::INT);
        install.finish();
        // This waits until the daemon has released the install lock.
        client.apkg(["rollback"]).failure();
        assert!(history(&client).is_empty());

        server.heal();
        server.clear_log();
        client.apkg(["install", "data.big"]).success();
        assert!(server.bytes_sent() < 20 << 20, "{}", server.bytes_sent());
    }
}

#[test]
fn env_puts_the_shims_on_the_path_of_each_shell_once() {
    let client = Repo::with(["core.foobar.1"]).client();
    let client = client
        .clone()
        .env("APKG_DATA", client.home().join("it's $a \\ dir"));
    let mount = client.mount();
    mount.apkg(["install", "core.foobar"]).success();
    let posix =
        "eval \"$(\"$APKG\" env)\"; eval \"$(\"$APKG\" env)\"; foobar; printenv PATH MANPATH";
    let fish = "$APKG env | source; $APKG env | source; foobar; printenv PATH MANPATH";
    for (shell, script) in [("bash", posix), ("zsh", posix), ("fish", fish)] {
        let client = client
            .clone()
            .env("SHELL", format!("/bin/{shell}"))
            .env("SCRIPT", script);
        let output = client
            .sh(&format!("{shell} -c \"$SCRIPT\""))
            .success()
            .prints(&full("core.foobar.1"));
        for folder in ["dir/shims:", "dir/profile/share/man:"] {
            assert_eq!(output.stdout.matches(folder).count(), 1, "{output:?}");
        }
        assert!(output.stdout.ends_with("share/man:\n"), "{output:?}");
    }
}

#[test]
fn a_dry_run_of_upgrade_reports_the_new_version_and_moves_no_prefix() {
    let repo = Repo::with(["core.foobar.1", "core.other.1"]);
    let mount = repo.mount();
    mount.apkg(["install", "core.foobar"]).success();
    repo.add("core.foobar.2");
    repo.add("core.other.2");

    let dry_run = ["upgrade", "--dry-run"];
    mount.apkg(dry_run).success().prints(&full("core.foobar.2"));
    assert_eq!(mount.readlink("core.foobar"), full("core.foobar.1"));
    assert_eq!(mount.readlink("core.other"), full("core.other.1"));

    let client = mount.unmount();
    client
        .apkg(dry_run)
        .success()
        .prints(&full("core.foobar.2"));
    client
        .apkg(["resolve", "core.other"])
        .success()
        .prints(&full("core.other.1"));
    assert_eq!(history(&client), [-1]);
}

#[test]
fn an_unreadable_installed_set_is_an_error_and_gc_deletes_nothing() {
    let repo = Repo::new();
    repo.add_files("data.big.1", [("blob", noise(1, 4 << 20))]);
    let client = repo.client();
    client.apkg(["install", "data.big"]).success();
    // Without these capabilities, root obeys file modes too.
    let with_unreadable = |path: &str, command: &str| {
        client.sh(&format!(
            "chmod 0 data/{path}; trap 'chmod 755 data/{path}' EXIT
             setpriv --bounding-set -dac_override,-dac_read_search $APKG --config config.toml {command}"
        ))
    };
    for command in ["list", "history", "status", "verify", "install data.big"] {
        with_unreadable("installed", command)
            .failure()
            .says("data/installed");
    }
    for path in [
        "installed",
        "installed/states",
        "installed/generations",
        "installed/packages",
        "db/main/ledger.json",
    ] {
        with_unreadable(path, "gc")
            .failure()
            .says(path)
            .says("Permission denied");
        assert!(disk_use(&client.data()) > 4 << 20, "{path}");
    }
    client.apkg(["list"]).success().prints("data.big");
}
