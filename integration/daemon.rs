//! Starting and ending a daemon, and who may talk to it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use rustix::fs::StatVfsMountFlags as Flags;
use rustix::process::Signal;

use crate::support::*;

const PACKAGE: &str = "core.foobar.1.2";

fn wait_for_exit(client: &Client) {
    wait_until("the daemon is gone", || {
        client.daemon_processes().is_empty()
    });
    assert!(mounts_below(&client.base()).is_empty());
}

/// Kills the keeper before the server, or it would start another one.
fn kill_daemon(mount: &Mount) {
    let server = mount.server_pid();
    signal(parent_of(server), Signal::KILL);
    signal(server, Signal::KILL);
    wait_until("it is dead", || mount.daemon_processes().is_empty());
}

#[test]
fn mount_makes_the_tree_and_four_views_and_unmount_leaves_nothing() {
    let mount = Repo::with([PACKAGE]).mount();
    let expected = ["main", "cdb", "crod", "eix", "edb"].map(|name| mount.base().join(name));
    assert_eq!(mounts_below(&mount.base()), expected);
    assert_eq!(mount.daemon_processes().len(), 2);

    mount.apkg(["unmount"]).success();
    assert!(mounts_below(&mount.base()).is_empty());
    assert!(mount.daemon_processes().is_empty());
    mount.apkg(["unmount"]).failure().says("no daemon");
}

#[test]
fn each_configured_database_is_mounted_and_run_finds_them_all() {
    let (main, extra) = (Repo::with([PACKAGE]), Repo::new());
    let (key, tree) = (extra.private_key(), Scratch::new());
    tree.write("bin/more", "#!/bin/sh\n/pkg/main/core.foobar/bin/foobar\n");
    let signed = ["--db", "extra", "--sign", &key];
    let pack = [
        "pack",
        &tree.arg(""),
        "--name",
        "app.more.core.1",
        "--out",
        &extra.arg(),
    ];
    extra.apkg(pack.into_iter().chain(signed)).success();
    extra
        .apkg(["publish", &extra.arg()].into_iter().chain(signed))
        .success();
    let client = Client::new();
    for (name, repo) in [("main", &main), ("extra", &extra)] {
        let add = [
            "repo",
            "add",
            &repo.arg(),
            "--db",
            name,
            "--key",
            &repo.public_key(),
        ];
        client.apkg(add).success();
    }
    let run_more = || {
        let ran = client.apkg(["run", "--db", "extra", "app.more", "--", "more"]);
        ran.success().prints(&full(PACKAGE));
    };
    run_more();

    let mount = client.mount();
    assert!(mount.exists("core.foobar") && !mount.exists("app.more"));
    assert!(mount.base().join("extra/app.more/bin/more").exists());
    run_more();

    for miss in [
        ["install", "app.more"],
        ["which", "more"],
        ["search", "more"],
    ] {
        mount.apkg(miss).failure().says("add --db extra");
    }
    mount
        .apkg(["install", "--db", "extra", "app.more"])
        .success();
    let ran = mount.apkg(["run", "--", "more"]);
    ran.success().prints(&full(PACKAGE));
}

#[test]
fn the_daemon_keeps_none_of_its_callers_descriptors() {
    let client = Repo::with([PACKAGE]).client();
    let _mount = Mount::adopt(&client);
    let script = r#""$APKG" --config config.toml mount pkg --no-views 2>&1 7>&1 | cat"#;
    client.sh(script).success();
    assert_eq!(mounts_below(&client.base()), [client.base().join("main")]);
}

#[test]
fn a_foreground_daemon_tells_systemd_and_unmounts_on_sigterm_or_sigint() {
    let client = Repo::with([PACKAGE]).client();
    let systemd = UnixDatagram::bind(client.home().join("notify")).unwrap();
    systemd
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    let client = client
        .clone()
        .env("NOTIFY_SOCKET", client.home().join("notify"));
    let next_notification = || {
        let mut state = [0; 64];
        let len = systemd.recv(&mut state).unwrap();
        String::from_utf8_lossy(&state[..len]).into_owned()
    };
    for stop in [Signal::TERM, Signal::INT] {
        let mount = Mount::adopt(&client);
        let daemon = client.start(["mount", "pkg", "--foreground"]);
        assert_eq!(next_notification(), "READY=1");
        let _busy = File::open(mount.path("core.foobar/name")).unwrap();
        signal(daemon.pid(), stop);
        daemon.finish().success();
        assert_eq!(next_notification(), "STOPPING=1");
        wait_for_exit(&client);
    }
}

#[test]
fn sigterm_to_the_server_ends_the_daemon_too() {
    let mount = Repo::with([PACKAGE]).mount();
    signal(mount.server_pid(), Signal::TERM);
    wait_for_exit(&mount);
}

#[test]
fn interrupting_mount_leaves_no_daemon() {
    let repo = Repo::with([PACKAGE]);
    let server = repo.serve();
    server.fail(Fault::Silent);
    let client = repo.client_of(&server);
    let mounting = client.start(["mount", "pkg", "--timeout", "600"]);
    wait_until("it asks for the catalog", || !server.requests().is_empty());
    signal(mounting.pid(), Signal::TERM);
    wait_for_exit(&client);
}

#[test]
fn a_data_directory_has_one_daemon() {
    let mount = Repo::with([PACKAGE]).mount();
    let second = mount.apkg(["mount", "elsewhere"]).failure();
    second
        .says("already running")
        .says(mount.base().to_str().unwrap());
    assert!(mount.exists("core.foobar"));
}

#[test]
fn a_live_mount_is_not_cleared_when_its_data_directory_was_deleted() {
    let mount = Repo::with([PACKAGE]).mount();
    let before = mounts_below(&mount.base());
    fs::rename(mount.data(), mount.home().join("gone")).unwrap();
    mount.apkg(["mount", "pkg"]).failure().says("in use");
    assert_eq!(mounts_below(&mount.base()), before);
    assert!(mount.exists("core.foobar/bin/foobar"));
}

#[test]
fn mount_clears_what_a_dead_daemon_left() {
    let repo = Repo::with([PACKAGE]);
    let mount = repo.mount();
    let _still_open = File::open(mount.path("core.foobar/name")).unwrap();
    kill_daemon(&mount);

    mount.apkg(["mount", "pkg", "--no-views"]).success();
    assert_eq!(mounts_below(&mount.base()), [mount.base().join("main")]);
    assert!(mount.exists("core.foobar/bin/foobar"));

    kill_daemon(&mount);
    mount.apkg(["mount", "pkg", "--data", "other"]).success();
    assert!(mount.exists("core.foobar/bin/foobar"));
}

#[test]
fn unmount_clears_what_a_dead_daemon_left() {
    let mount = Repo::with([PACKAGE]).mount();
    kill_daemon(&mount);
    mount.apkg(["unmount"]).success();
    assert!(mounts_below(&mount.base()).is_empty());
}

#[test]
fn a_command_runs_without_the_daemon_if_that_dies_before_accepting_it() {
    let mount = Repo::with([PACKAGE]).mount();
    kill_daemon(&mount);
    let socket = mount.data().join("control.sock");
    let while_dying = |args: &[&str]| {
        fs::remove_file(&socket).unwrap();
        let listener = UnixListener::bind(&socket).unwrap();
        let dying = thread::spawn(move || drop(listener.accept().unwrap()));
        let done = mount.apkg(args).success();
        dying.join().unwrap();
        done
    };
    while_dying(&["unmount"]);
    assert!(mounts_below(&mount.base()).is_empty());
    while_dying(&["resolve", "core.foobar"]).prints(&full(PACKAGE));
    let name = "/pkg/main/core.foobar/name";
    while_dying(&["run", PACKAGE, "--", "cat", name]).prints(&full(PACKAGE));
    while_dying(&["trace", PACKAGE, "--", "cat", name]).prints(" name\n");
}

#[test]
fn work_that_a_daemon_began_is_not_finished_with_other_settings() {
    let mount = Repo::with([PACKAGE]).mount();
    kill_daemon(&mount);
    let socket = mount.data().join("control.sock");
    fs::remove_file(&socket).unwrap();
    let listener = UnixListener::bind(&socket).unwrap();
    let dying = thread::spawn(move || {
        // The command asks for the daemon's settings first, and does without them.
        let (mut connection, _) = listener.accept().unwrap();
        connection.read_exact(&mut [0]).unwrap();
        connection
            .write_all(b"\"Accepted\"\n{\"Failed\":\"no\"}\n")
            .unwrap();
        let (mut connection, _) = listener.accept().unwrap();
        drop(listener);
        connection.read_exact(&mut [0]).unwrap();
        connection.write_all(b"\"Accepted\"\n").unwrap();
    });
    mount.apkg(["install", PACKAGE]).failure().says("has ended");
    dying.join().unwrap();
    assert_eq!(mount.status()["installed"], 0);
}

#[test]
fn a_server_keeps_serving_after_its_keeper_is_killed() {
    let mount = Repo::with([PACKAGE]).mount();
    signal(parent_of(mount.server_pid()), Signal::KILL);
    wait_until("the keeper is dead", || mount.daemon_processes().len() == 1);

    assert_eq!(mount.text("core.foobar/name").trim(), full(PACKAGE));
    mount
        .apkg(["mount", "pkg"])
        .failure()
        .says("already running");
    assert!(mount.unmount().daemon_processes().is_empty());
}

#[test]
fn unmount_names_what_keeps_a_mount_busy_and_changes_nothing() {
    let mount = Repo::with([PACKAGE]).mount();
    let mut sleep = mount.program("sleep");
    let sleeper = Running::start(sleep.arg("600").current_dir(mount.path("core.foobar/bin")));

    let refusal = mount.apkg(["unmount"]).failure();
    refusal
        .says(&format!("sleep (pid {})", sleeper.pid()))
        .says("--lazy");
    assert_eq!(mounts_below(&mount.base()).len(), 5);

    drop(sleeper);
    mount.unmount();
}

#[test]
fn after_a_lazy_unmount_open_files_work_and_a_new_daemon_can_start() {
    let mount = Repo::with([PACKAGE]).mount();
    let old_server = mount.server_pid();
    let mut file = File::open(mount.path("core.foobar/name")).unwrap();

    mount.apkg(["unmount", "--lazy"]).success();
    assert!(mounts_below(&mount.base()).is_empty());
    mount.apkg(["mount", "pkg"]).success();

    signal(old_server, Signal::KILL);
    let mut name = String::new();
    file.read_to_string(&mut name).unwrap();
    assert_eq!(name.trim(), full(PACKAGE));
    drop(file);
    wait_until("the old daemon is gone", || {
        mount.daemon_processes().len() == 2
    });
    assert!(mount.exists("core.foobar/bin/foobar"));
}

#[test]
fn plain_umount_of_the_tree_ends_the_daemon() {
    let mount = Repo::with([PACKAGE]).mount();
    mount.sh("umount pkg/main").success();
    wait_for_exit(&mount);
}

#[test]
fn unmount_finds_the_daemon_by_its_base_alone() {
    let mount = Repo::with([PACKAGE]).mount();
    mount
        .apkg(["unmount", "pkg", "--data", "unrelated"])
        .success();
    assert!(mount.daemon_processes().is_empty());
}

#[test]
fn paths_may_be_long_and_odd() {
    let client = Repo::with([PACKAGE]).client();
    let data = client.home().join("long, with spaces".repeat(12));
    let client = client.env("APKG_DATA", data);
    let base = client.home().arg("pkg/a b,c\\d");
    let _mount = Mount::adopt(&client);
    client.apkg(["mount", &base]).success();
    assert!(client.apkg(["status", "--json"]).success().json()["server_pid"].is_u64());
    client.apkg(["unmount", &base]).success();
    assert!(client.daemon_processes().is_empty());
}

#[test]
fn a_mount_may_not_hide_the_data_directory() {
    let client = Repo::with([PACKAGE]).client();
    let refusal = client.apkg(["mount", "pkg", "--data", "pkg/main/data"]);
    refusal.failure().says("would hide");
}

#[test]
fn setuid_is_off_unless_asked_for() {
    let client = Repo::with([PACKAGE]).client();
    let flags = |mount: Mount| rustix::fs::statvfs(mount.path("")).unwrap().f_flag;
    assert!(flags(client.mount()).contains(Flags::RDONLY | Flags::NOSUID | Flags::NODEV));
    let asked = flags(client.mount_with(["-o", "suid"]));
    assert!(asked.contains(Flags::RDONLY | Flags::NODEV) && !asked.contains(Flags::NOSUID));
    client
        .apkg(["mount", "pkg", "-o", "sudi"])
        .exits(2)
        .says("sudi");
}

#[test]
fn the_control_socket_refuses_what_it_cannot_read_and_goes_on() {
    let mount = Repo::with([PACKAGE]).mount();
    let connect = || UnixStream::connect(mount.data().join("control.sock")).unwrap();
    let answer = |request: &[u8]| {
        let (mut socket, mut answer) = (connect(), [0; 1024]);
        socket.write_all(request).ok();
        let len = socket.read(&mut answer).unwrap();
        String::from_utf8_lossy(&answer[..len]).into_owned()
    };
    let _silent: Vec<_> = (0..20).map(|_| connect()).collect();
    assert!(answer(b"hello\n").contains("not a line of JSON"));
    assert!(answer(b"\"FromTheFuture\"\n").contains("different releases"));
    assert!(answer(&vec![b'['; 8 * MIB]).contains("over 1 MiB"));
    mount.apkg(["resolve", "core.foobar"]).success();
}

#[test]
fn an_ordinary_user_mounts_through_fusermount3() {
    let client = Repo::with([PACKAGE]).client();
    let script = r#"
        export HOME=$HOME/user
        unset APKG_DATA
        user apkg mount
        user "$HOME/pkg/main/core.foobar/bin/foobar"
        user apkg install core.foobar
        kill -KILL "$(user apkg status --json | sed -n 's/.*"server_pid": \([0-9]*\).*/\1/p')"
        user cat "$HOME/pkg/cdb/foobar"
        grep " $HOME/pkg/main " /proc/mounts
        user apkg unmount
        fails grep " $HOME/pkg/" /proc/mounts"#;
    let ran = client.isolated(script).success();
    ran.prints(&full(PACKAGE))
        .prints("fuse.apkg ro,nosuid,nodev")
        .prints("user_id=65534");
}

#[test]
fn other_users_read_roots_mount_and_cannot_change_it() {
    let repo = Repo::with([PACKAGE]);
    let server = repo.serve();
    let client = repo
        .client()
        .repo(server.url().replace("://", "://team:secret@"));
    let script = r#"
        apkg mount pkg
        user pkg/main/core.foobar/bin/foobar
        user apkg resolve core.foobar
        user apkg status
        user apkg status --json
        for command in "install core.foobar" update gc unmount "unmount --lazy" rollback; do
            user apkg $command 2>&1 | grep -q "permission denied"
        done
        fails user apkg extract core.foobar user/copy
        cat /proc/mounts /proc/*/cmdline data/apkg.log
        test -z "$(apkg list)"
        test -e pkg/main/core.foobar"#;
    let ran = client.isolated(script).success().prints(&full(PACKAGE));
    assert!(!(ran.stdout + &ran.stderr).contains("team:secret"));
}

#[test]
fn an_idle_daemon_is_never_woken() {
    let mount = Repo::with([PACKAGE]).mount();
    mount.read("core.foobar/name");
    let switches = || {
        let tasks = mount.daemon_processes().into_iter();
        let tasks = tasks.flat_map(|pid| fs::read_dir(format!("/proc/{pid}/task")).unwrap());
        let states =
            tasks.filter_map(|task| fs::read_to_string(task.ok()?.path().join("status")).ok());
        // These two threads wake whenever another test mounts or unmounts.
        let ours = |state: &String| {
            !state.starts_with("Name:\tmounts") && !state.starts_with("Name:\tapkg")
        };
        let counts = states
            .filter(ours)
            .map(|state| state.split_once("voluntary").unwrap().1.to_owned());
        counts.collect::<Vec<_>>()
    };
    wait_until("no thread wakes for two seconds", || {
        let before = switches();
        std::thread::sleep(Duration::from_secs(2));
        switches() == before
    });
}

#[test]
fn a_container_or_bind_mount_is_served_after_unmount_until_it_is_gone() {
    let script = r#"
        mkdir inside; mkfifo ready go
        wait_for_exit() { until flock -n data/serving.lock true; do sleep 0.05; done; }
        for unmount in 'apkg unmount' 'apkg unmount --lazy' 'umount pkg/main'; do
            apkg mount pkg
            unshare --mount sh -ec 'mount --bind pkg/main inside; echo >ready; read _ <go
                inside/core.foobar/bin/foobar; ls pkg/eix >/dev/null' &
            read _ <ready; $unmount
            fails test -e pkg/main/core.foobar
            apkg mount second; apkg unmount
            echo >go; wait $!; wait_for_exit
        done
        apkg mount pkg; mount --bind pkg/main/core.foobar/ inside; apkg unmount
        inside/bin/foobar
        umount inside; wait_for_exit"#;
    let ran = Repo::with([PACKAGE]).client().isolated(script).success();
    assert_eq!(ran.lines(), [&*full(PACKAGE); 4]);
    ran.says("namespace of sh (pid").says("inside is mounted");
}

#[test]
fn systemd_is_asked_for_more_time_while_the_first_catalog_arrives() {
    let (repo, names) = (Repo::new(), Scratch::new());
    for number in 0..5 {
        let description = hex::encode(noise(number, 16 << 10));
        let name = full(&format!("test.p{number}.1"));
        repo.pack_with(&name, names.path(), &["--description", &description]);
    }
    repo.publish();
    let server = repo.serve();
    server.fail(Fault::Slow(Duration::from_millis(300)));
    let notify = names.join("notify");
    let systemd = UnixDatagram::bind(&notify).unwrap();
    (systemd.set_read_timeout(Some(Duration::from_secs(60)))).unwrap();
    let mount = Mount::adopt(&repo.client_of(&server).env("NOTIFY_SOCKET", notify));
    let _daemon = mount.start(["mount", "pkg", "--foreground"]);

    let mut states = std::iter::repeat_with(|| {
        let mut state = [0; 256];
        let len = systemd.recv(&mut state).unwrap();
        String::from_utf8_lossy(&state[..len]).into_owned()
    });
    let first = states.next().unwrap();
    let micros = first.strip_prefix("EXTEND_TIMEOUT_USEC=").expect(&first);
    assert!(micros.parse::<u64>().unwrap() >= 90_000_000);
    let next = states.find(|state| *state != first);
    assert_eq!(next.unwrap(), "READY=1");
}
