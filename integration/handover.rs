//! Replacing the serving process under running programs.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;

use crate::support::*;

/// Sends the server a signal, and waits until another answers.
#[track_caller]
fn replace_server(mount: &Mount, with: Signal) {
    let old = mount.server_pid();
    signal(old, with);
    wait_for_new_server(mount, old);
}

#[track_caller]
fn wait_for_new_server(mount: &Mount, old: u32) {
    wait_until("another server answers", || mount.server_pid() != old);
}

/// Mounts with a program that the test may replace.
fn mount_own_program(client: &Client, program: &Path) -> Mount {
    let mount = Mount::adopt(client);
    let mut command = client.program(program);
    command.arg("--config").arg(client.config());
    run(command.arg("mount").arg(client.base())).success();
    mount
}

/// Calls `read` again and again, on two threads, for as long as `disturb` runs.
fn while_reading(read: impl Fn() + Sync, disturb: impl FnOnce()) {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop_readers = SetOnDrop(&done);
        for _ in 0..2 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    read();
                }
                read();
            });
        }
        disturb();
    });
}

/// Reads from the server, not from the kernel's cache.
#[track_caller]
fn assert_reads(file: &File, expected: &[u8]) {
    fadvise(file, 0, None, Advice::DontNeed).unwrap();
    let mut bytes = vec![0; expected.len()];
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert!(bytes == expected, "wrong bytes");
}

fn assert_open_file_survives(client: impl Fn(Client) -> Client, signal: Signal) {
    let sample = Sample::new(1, 2 * MIB);
    let mount = client(sample.client()).mount();
    let file = File::open(mount.path(Sample::file(0))).unwrap();
    while_reading(
        || assert_reads(&file, sample.content(0)),
        || (0..10).for_each(|_| replace_server(&mount, signal)),
    );
}

#[test]
fn readers_do_not_notice_a_killed_server() {
    assert_open_file_survives(|client| client, Signal::KILL);
}

#[test]
fn readers_do_not_notice_a_handover() {
    assert_open_file_survives(|client| client, Signal::USR2);
}

#[test]
fn readers_do_not_notice_a_handover_on_a_kernel_that_cannot_resend() {
    assert_open_file_survives(|client| client.env("APKG_FUSE_RESEND", "off"), Signal::USR2);
}

#[test]
fn a_kernel_that_cannot_resend_gets_a_new_mount_after_a_crash() {
    let sample = Sample::new(1, MIB);
    let mount = sample.client().env("APKG_FUSE_RESEND", "off").mount();
    let mut old = File::open(mount.path(Sample::file(0))).unwrap();
    let mounts = mounts_below(&mount.base());

    replace_server(&mount, Signal::KILL);

    sample.read(&mount, 0);
    assert_eq!(mounts_below(&mount.base()), mounts);
    let error = old.read(&mut [0; 1]).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENOTCONN));
}

#[test]
fn a_server_may_be_killed_while_it_pushes_small_files() {
    let repo = Repo::new();
    let files: Vec<_> = (0..600)
        .map(|n| (format!("d{}/f{n}", n / 100), noise(n, 9000)))
        .collect();
    repo.add_files(
        "test.small.data.1",
        files.iter().map(|(path, bytes)| (&**path, bytes)),
    );
    let mount = repo.mount();
    let root = mount.path("test.small.data.1/");
    let mut random = Random(5);
    while_reading(
        || {
            for directory in fs::read_dir(&root).unwrap() {
                assert_eq!(
                    fs::read_dir(directory.unwrap().path()).unwrap().count(),
                    100
                );
            }
            for (path, bytes) in &files {
                assert!(fs::read(root.join(path)).unwrap() == *bytes, "{path}");
            }
            for (path, _) in &files {
                fadvise(
                    File::open(root.join(path)).unwrap(),
                    0,
                    None,
                    Advice::DontNeed,
                )
                .unwrap();
            }
        },
        || {
            for _ in 0..25 {
                thread::sleep(Duration::from_millis(random.below(40) as u64));
                replace_server(&mount, Signal::KILL);
            }
        },
    );
    assert_eq!(mount.unmount().daemon_processes(), [0; 0]);
}

/// A stopped tracer keeps one thread from exiting. That simulates a thread which is stuck in the
/// kernel while it stores a locked page.
#[test]
fn a_server_that_cannot_be_reaped_is_replaced_all_the_same() {
    let sample = Sample::new(1, MIB);
    let mount = sample.client().mount();
    let server = mount.server_pid();
    let state = |task: &Path| fs::read_to_string(task.join("status")).unwrap_or_default();
    let mut tasks = fs::read_dir(format!("/proc/{server}/task"))
        .unwrap()
        .flatten();
    let task = tasks
        .find(|task| state(&task.path()).starts_with("Name:\tsignals"))
        .unwrap();
    let tracer = Running::start(
        mount
            .program("strace")
            .args(["-o", "calls", "-p"])
            .arg(task.file_name()),
    );
    wait_until("it is traced", || {
        fs::metadata(mount.home().join("calls")).is_ok_and(|it| it.len() > 0)
    });
    signal(tracer.pid(), Signal::STOP);
    let tracing = format!("/proc/{}", tracer.pid());
    wait_until("the tracer stops", || {
        state(tracing.as_ref()).contains("(stopped)")
    });

    signal(server, Signal::KILL);

    sample.read(&mount, 0);
    assert!(mount.log().contains("is stuck"));
    drop(tracer);
    wait_until("it is reaped", || {
        !Path::new(&format!("/proc/{server}")).exists()
    });
}

#[test]
fn a_read_that_waits_for_the_network_outlives_the_server() {
    let sample = Sample::new(1, MIB);
    let mount = sample.client().mount();
    sample.server.fail_on(".apkg", 1, Fault::Silent);
    thread::scope(|scope| {
        scope.spawn(|| sample.read(&mount, 0));
        wait_until("the read stalls", || {
            !sample.server.requests_for(".apkg").is_empty()
        });
        replace_server(&mount, Signal::KILL);
    });
}

#[test]
fn a_working_directory_outlives_the_server() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let mount = repo.mount();
    let server = mount.server_pid();
    // The pause lets the root's names expire.
    let script = format!(
        "cd pkg/main/core.foobar/bin; kill -KILL {server}; sleep 1; ls \"$PWD\"; /bin/pwd -P; ./foobar"
    );
    let name = full("core.foobar.1.2");
    let ran = mount.sh(&script).success();
    assert_eq!(
        ran.lines(),
        [
            "foobar",
            mount.path(&name).join("bin").to_str().unwrap(),
            &name
        ]
    );
}

#[test]
fn every_path_of_a_view_works_right_after_a_kill() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let mount = repo.mount();
    let base = mount.base();
    for _ in 0..3 {
        let before = snapshot(&base.join("eix"));
        // Looked up but not read, so that the kernel holds the name and not the bytes.
        let provider = base.join("cdb/foobar");
        fs::metadata(&provider).unwrap();
        signal(mount.server_pid(), Signal::KILL);
        assert_eq!(
            fs::read_to_string(provider).unwrap().trim(),
            full("core.foobar.1.2")
        );
        assert_eq!(snapshot(&base.join("eix")).len(), before.len());
    }
}

#[test]
fn an_install_goes_on_through_a_handover() {
    for with in [Signal::USR2, Signal::KILL] {
        let sample = Sample::new(1, 2 * MIB);
        let mount = sample.client().mount();
        sample.server.fail(Fault::Slow(Duration::from_millis(20)));
        let install = mount.start(["install", &Sample::name(0)]);
        wait_until("it downloads", || {
            sample.server.bytes_sent() > MIB as u64 / 4
        });
        replace_server(&mount, with);
        sample.server.heal();
        install.finish().success();
        sample.server.stop();
        sample.read(&mount, 0);
    }
}

#[test]
fn sigusr2_to_the_keeper_takes_over_with_the_program_now_on_disk() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let client = repo.client();
    let program = client.own_program();
    let mount = mount_own_program(&client, &program);
    client
        .sh("cp bin/apkg bin/new; mv bin/new bin/apkg")
        .success();

    let old = mount.server_pid();
    signal(parent_of(old), Signal::USR2);
    wait_for_new_server(&mount, old);

    let running = fs::metadata(format!("/proc/{}/exe", mount.server_pid())).unwrap();
    assert_eq!(running.ino(), fs::metadata(program).unwrap().ino());
    assert!(mount.exists("core.foobar/name"));
}

/// Replaces the program with a script that counts its starts and fails.
fn break_program(client: &Client) {
    fs::remove_file(client.own_program()).unwrap();
    let script = r#"printf '#!/bin/sh\necho >>"%s/starts"\nexit 3\n' "$HOME" >bin/apkg"#;
    client.sh(&format!("{script}; chmod +x bin/apkg")).success();
}

#[test]
fn the_old_server_stays_if_the_new_program_does_not_start() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let client = repo.client();
    let mount = mount_own_program(&client, &client.own_program());
    break_program(&client);

    let server = mount.server_pid();
    signal(server, Signal::USR2);
    wait_until("the failure is logged", || {
        mount.log().contains("exit status: 3")
    });

    assert_eq!(mount.server_pid(), server);
    assert!(mount.exists("core.foobar/name"));
}

#[test]
fn five_servers_that_die_in_a_row_end_in_a_clean_unmount() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let client = repo.client();
    let mount = mount_own_program(&client, &client.own_program());
    break_program(&client);

    signal(mount.server_pid(), Signal::KILL);

    assert!(mount.try_read("core.foobar/name").is_err());
    wait_until("the daemon is gone", || {
        client.daemon_processes().is_empty()
    });
    assert!(mounts_below(&client.base()).is_empty());
    assert_eq!(fs::read(client.home().join("starts")).unwrap().len(), 5);
    assert!(client.log().contains("5 servers in a row"));
}

#[test]
fn a_crash_is_survived_when_the_program_has_been_removed() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let client = repo.client();
    let mount = mount_own_program(&client, &client.own_program());
    fs::remove_file(client.own_program()).unwrap();

    replace_server(&mount, Signal::KILL);
    assert!(mount.exists("core.foobar/name"));
}

#[test]
fn the_daemon_and_its_libraries_can_come_from_its_own_mount() {
    let repo = Repo::with(["core.foobar.1.2"]);
    let client = repo.client();
    let libraries = client.base().join("main/sys.apkg.core/lib");
    let client = client.env("LD_LIBRARY_PATH", libraries);
    client
        .sh(
            r#"mkdir -p tree/bin tree/lib; cp "$APKG" tree/bin/apkg; strip tree/bin/apkg
            cp $(ldd "$APKG" | grep -o '/[^ ]*') tree/lib
            ln -s "$APKG" current"#,
        )
        .success();
    let tree = client.home().join("tree");
    repo.pack_with(&full("sys.apkg.core.1"), &tree, &["--compressor", "lz4"])
        .success();
    repo.publish();
    let mount = mount_own_program(&client, &client.home().join("current"));
    client
        .sh("ln -sf pkg/main/sys.apkg.core/bin/apkg current")
        .success();

    let take_over = |with, copied: &str| {
        replace_server(&mount, with);
        let maps = fs::read_to_string(format!("/proc/{}/maps", mount.server_pid())).unwrap();
        assert!(maps.contains(&format!("data/program/{copied}")), "{maps}");
        assert!(!maps.contains("pkg/main"), "{maps}");
        assert!(mount.exists("core.foobar/name"));
    };
    take_over(Signal::USR2, "apkg");
    take_over(Signal::KILL, "libc.so");

    // As on a system that runs from the mount, where the loader lies there too.
    let script = r#"rm current; package=$HOME/pkg/main/sys.apkg.core
        printf '#!/bin/sh\nexec %s %s "$@"\n' "$package"/lib/ld-* "$package/bin/apkg" >current
        chmod +x current"#;
    client.sh(script).success();
    take_over(Signal::USR2, "ld-");
    take_over(Signal::KILL, "ld-");
}
