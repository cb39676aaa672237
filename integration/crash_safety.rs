//! SIGKILL at any moment, and commands side by side, leave a data directory that is sound.

use std::fs;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::forge::{self, Catalog, Key, Package};
use crate::support::{Client, MIB, Random, Running, Sample, Scratch, full, signal, wait_until};

/// The three tests that kill add up to 200.
const UPDATE_KILLS: usize = 80;
const INSTALL_KILLS: usize = 80;
const READ_KILLS: usize = 40;

/// Runs a command, and kills it at a random moment.
struct Killer {
    random: Random,
    /// Follows the time that the command takes, so that kills fall on all its stages.
    span: Duration,
    kills: usize,
}

impl Killer {
    fn new(seed: u64) -> Self {
        Self {
            random: Random(seed),
            span: Duration::from_millis(50),
            kills: 0,
        }
    }

    fn strike(&mut self, running: Running) {
        thread::sleep(self.span * self.random.below(100) as u32 / 100);
        let run = running.kill();
        if run.code.is_none() {
            self.kills += 1;
            self.span = self.span.mul_f64(1.05);
        } else {
            run.success();
            self.span = self.span.mul_f64(0.85);
        }
    }
}

#[test]
fn a_killed_update_leaves_the_old_catalog_or_the_new_one() {
    let (repo, key) = (Scratch::new(), Key::new(1));
    let image = forge::image(repo.path(), &[]);
    let names =
        |release| ["aaa.mark", "zzz.mark"].map(|stem| full(&format!("{stem}.core.{release}")));
    let bulk = Catalog::numbered(400, &image, &key);
    // Half of the bulk changes with each release, and marks stand at both of its ends.
    let publish = |release: usize| {
        let [first, last] = names(release).map(|name| Package::new(&name, &image, &key));
        let half = bulk.packages.iter().skip(release % 2).step_by(2).cloned();
        let mut catalog = Catalog::new([first].into_iter().chain(half).chain([last]));
        catalog.created += release as i64;
        catalog.write(repo.path(), &key);
    };
    let client = Client::new().repo(repo.path()).key(key.public());
    let held = || {
        ["aaa.mark", "zzz.mark"]
            .map(|mark| client.apkg(["resolve", mark]).success().lines().concat())
    };
    publish(0);
    client.apkg(["update"]).success();

    let (mut killer, mut release) = (Killer::new(1), 0);
    while killer.kills < UPDATE_KILLS {
        publish(release + 1);
        killer.strike(client.start(["update"]));
        match held() {
            found if found == names(release + 1) => release += 1,
            found => assert_eq!(found, names(release)),
        }
    }
    publish(release + 1);
    client.apkg(["update"]).success();
    assert_eq!(held(), names(release + 1));
}

#[test]
fn a_killed_install_has_happened_whole_or_not_at_all() {
    let sample = Sample::new(1, 2 * MIB);
    let client = sample.client();
    let mut killer = Killer::new(2);
    while killer.kills < INSTALL_KILLS {
        if client.apkg(["list"]).success().stdout.contains("test.p0") {
            sample.server.clear_log();
            client.apkg(["verify"]).success();
            assert!(
                sample.server.requests_for(".apkg").is_empty(),
                "listed before it was whole"
            );
            client.apkg(["remove", "test.p0"]).success();
        }
        // Otherwise the next install resumes.
        if killer.kills.is_multiple_of(2) {
            client.apkg(["gc", "--keep", "1"]).success();
        }
        killer.strike(client.start(["install", "test.p0"]));
    }
    client.apkg(["install", "test.p0"]).success();
    sample.server.stop();
    sample.read(&client.mount(), 0);
}

#[test]
fn no_wrong_byte_follows_a_server_that_was_killed_while_it_fetched() {
    let (sample, mut random) = (Sample::new(1, 3 * MIB), Random(3));
    let client = sample.client();
    for _ in 0..READ_KILLS {
        let mount = client.mount_with(["--no-views"]);
        let (server, moment) = (mount.server_pid(), random.below(3 * MIB) as u64);
        sample.server.clear_log();
        thread::scope(|scope| {
            // Whether this read survives depends on the kernel; that it is not wrong does not.
            let reader = scope.spawn(|| sample.try_read(&mount, 0).ok());
            while sample.server.bytes_sent() < moment && !reader.is_finished() {
                thread::yield_now();
            }
            signal(server, Signal::KILL);
        });
        wait_until("the file can be read", || {
            sample.try_read(&mount, 0).is_ok()
        });
        mount.unmount();
        fs::remove_dir_all(client.data().join("cache")).unwrap();
    }
}

#[test]
fn commands_side_by_side_do_not_harm_each_other() {
    let sample = Sample::new(4, 2 * MIB);
    for with_daemon in [false, true] {
        let client = sample.client();
        let mount = with_daemon.then(|| client.mount());
        let mut running = Vec::new();
        for name in (0..4).map(Sample::name) {
            let commands = [
                &["install", &name][..],
                &["update"],
                &["gc"],
                &["resolve", &name],
                &["verify"],
            ];
            running.extend(commands.map(|args| client.start(args)));
        }
        running
            .into_iter()
            .for_each(|command| drop(command.finish().success()));
        drop(mount);

        sample.server.stop();
        let (listed, mount) = (client.apkg(["list"]).success().stdout, client.mount());
        for number in 0..4 {
            assert!(listed.contains(&Sample::name(number)), "{listed}");
            sample.read(&mount, number);
        }
        sample.server.resume();
    }
}
