//! Readers check every byte while faults, updates, evictions and kills run together.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;

use crate::several_mirrors::frozen_copy;
use crate::support::{
    Fault, MIB, Mount, Random, Running, Sample, Server, full, noise, signal, wait_until,
};

const PACKAGES: usize = 6;
const FILE_LEN: usize = 4 * MIB;
/// A package that is rebuilt again and again, with other content each time.
const ROLLING: &str = "test.rolling.data.1";

/// What the test's threads share.
struct Soak {
    mount: Mount,
    sample: Sample,
    second: Server,
    /// The first mirror. It keeps the release that the test began with.
    stale: Server,
    /// The number of the rolling package's last published build.
    last_build: AtomicU64,
    counts: Mutex<BTreeMap<&'static str, usize>>,
    stop: AtomicBool,
}

impl Soak {
    fn count(&self, what: &'static str, amount: usize) {
        *self.counts.lock().entry(what).or_default() += amount;
    }

    fn count_read(&self, read: io::Result<usize>) {
        match read {
            Ok(len) => {
                self.count("reads", 1);
                self.count("bytes checked", len);
            }
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                self.count("reads that were EIO", 1)
            }
            Err(error) => panic!("a read failed with {error}"),
        }
    }

    fn read_part(&self, random: &mut Random) {
        let (number, start) = (random.below(PACKAGES), random.below(FILE_LEN));
        let expected =
            &self.sample.content(number)[start..FILE_LEN.min(start + 1 + random.below(MIB))];
        self.count_read(
            File::open(self.mount.path(Sample::file(number))).and_then(|file| {
                // Without this the kernel would soon answer every read by itself.
                fadvise(&file, 0, None, Advice::DontNeed)?;
                let mut bytes = vec![0; expected.len()];
                file.read_exact_at(&mut bytes, start as u64)?;
                assert!(
                    bytes == expected,
                    "wrong bytes in package {number} from {start}"
                );
                Ok(bytes.len())
            }),
        );
    }

    /// Any build of the rolling package will do, but not a mix of two.
    fn read_rolling(&self, _: &mut Random) {
        self.count_read(self.mount.try_read("test.rolling/file").map(|bytes| {
            let build = u64::from_le_bytes(*bytes.first_chunk().unwrap());
            assert!(
                bytes == rolling_content(build),
                "wrong bytes in build {build}"
            );
            bytes.len()
        }));
        thread::sleep(Duration::from_millis(50));
    }

    /// Kills a program that compares a whole file with its right content, often while it waits.
    fn kill_reader(&self, random: &mut Random) {
        let number = random.below(PACKAGES);
        let mut cmp = self.mount.program("cmp");
        cmp.arg(self.mount.path(Sample::file(number)));
        let reader = Running::start(cmp.arg(format!("expected.{number}")));
        pause(random, 100);
        let run = reader.kill();
        assert_ne!(run.code, Some(1), "wrong bytes: {run:?}");
        self.count("killed readers", usize::from(run.code.is_none()));
        pause(random, 200);
    }

    /// Makes one mirror fail its next few requests, and sometimes stops it for a moment.
    fn inject_fault(&self, random: &mut Random) {
        let faults = [
            Fault::Status(503),
            Fault::Status(429),
            Fault::IgnoreRange,
            Fault::ShiftRange(777),
            Fault::Corrupt,
            Fault::CutAfter(5000),
            Fault::StallAfter(5000),
            Fault::Silent,
            Fault::HangUp,
            Fault::CloseIdle,
        ];
        let server = *random.pick(&[&self.sample.server, &self.second, &self.stale]);
        server.heal();
        server.fail_on("", 1 + random.below(4), random.pick(&faults).clone());
        self.count("faults", 1);
        if random.below(10) == 0 {
            server.stop();
            pause(random, 500);
            server.resume();
            self.count("outages", 1);
        }
        pause(random, 400);
    }

    /// A command may fail here: the server can be killed under it.
    fn change_packages(&self, random: &mut Random) {
        let build = random.number();
        self.sample
            .repo
            .add_files(ROLLING, [("file", rolling_content(build))]);
        self.last_build.store(build, Ordering::Relaxed);
        let name = Sample::name(random.below(2));
        let commands = [
            ("updates", &["update"][..]),
            ("installs", &["install", &name]),
            ("removals", &["remove", &name]),
            ("collections", &["gc", "--keep", "1"]),
        ];
        for (what, args) in commands {
            let run = self.mount.apkg(args);
            assert!(matches!(run.code, Some(0 | 1)), "{run:?}");
            self.count(what, usize::from(run.code == Some(0)));
        }
    }

    fn replace_server(&self, random: &mut Random) {
        pause(random, 3000);
        let (what, how) = *random.pick(&[
            ("kills", Signal::KILL),
            ("kills", Signal::KILL),
            ("takeovers", Signal::USR2),
        ]);
        let old = self.mount.server_pid();
        signal(old, how);
        wait_until("another server answers", || {
            let status = self.mount.apkg(["status", "--json"]);
            status.code == Some(0)
                && status.json()["server_pid"]
                    .as_u64()
                    .is_some_and(|pid| pid != u64::from(old))
        });
        self.count(what, 1);
    }
}

/// The content of a build, which starts with its number.
fn rolling_content(build: u64) -> Vec<u8> {
    [&build.to_le_bytes()[..], &noise(build, MIB / 2)].concat()
}

fn pause(random: &mut Random, max_millis: usize) {
    thread::sleep(Duration::from_millis(random.below(max_millis) as u64));
}

#[test]
fn every_byte_is_right_during_faults_updates_and_kills() {
    let seconds = env::var("APKG_SOAK_SECONDS").map_or(10, |seconds| seconds.parse().unwrap());
    let sample = Sample::new(PACKAGES, FILE_LEN);
    sample
        .repo
        .add_files(ROLLING, [("file", rolling_content(0))]);
    let second = sample.repo.serve();
    let frozen = frozen_copy(&sample.repo);
    let stale = Server::start(frozen.path());
    let client = sample
        .client()
        .repo([stale.url(), sample.server.url(), second.url()].join(","));
    for number in 0..PACKAGES {
        client
            .home()
            .write(format!("expected.{number}"), sample.content(number));
    }
    let soak = &Soak {
        // A third of what is read, so that blocks are evicted all the time.
        mount: client.mount_with(["--cache-size", "8M", "--timeout", "2"]),
        sample,
        second,
        stale,
        last_build: AtomicU64::new(0),
        counts: Mutex::new(BTreeMap::from([("reads that were EIO", 0)])),
        stop: AtomicBool::new(false),
    };
    let tasks = [
        Soak::read_part,
        Soak::read_part,
        Soak::read_part,
        Soak::read_rolling,
        Soak::kill_reader,
        Soak::inject_fault,
        Soak::change_packages,
        Soak::replace_server,
    ];
    thread::scope(|scope| {
        let repeat = |(task, seed): (fn(&Soak, &mut Random), u64)| {
            scope.spawn(move || {
                let mut random = Random(seed);
                while !soak.stop.load(Ordering::Relaxed) {
                    task(soak, &mut random);
                }
            })
        };
        let threads: Vec<_> = tasks.into_iter().zip(1..).map(repeat).collect();
        let end = Instant::now() + Duration::from_secs(seconds);
        while Instant::now() < end && !threads.iter().any(|thread| thread.is_finished()) {
            thread::sleep(Duration::from_millis(100));
        }
        soak.stop.store(true, Ordering::Relaxed);
    });

    let Soak {
        mount,
        sample,
        second,
        stale,
        counts,
        ..
    } = soak;
    sample.server.heal();
    second.heal();
    stale.heal();
    soak.count(
        "bytes fetched",
        (sample.server.bytes_sent() + second.bytes_sent() + stale.bytes_sent()) as usize,
    );
    mount.apkg(["update"]).success();
    mount.apkg(["verify"]).success();
    assert_eq!(mount.readlink("test.rolling"), full(ROLLING));
    let newest = rolling_content(soak.last_build.load(Ordering::Relaxed));
    assert!(
        mount.read("test.rolling/file") == newest,
        "an old build is served"
    );
    let status = mount.status();
    assert_eq!(
        status["databases"][0]["catalogs"][0]["mirrors"][0]["behind"],
        true
    );
    (0..PACKAGES).for_each(|number| sample.read(mount, number));
    assert!(!mount.log().contains("panicked"));
    let counts = counts.lock();
    eprintln!("in {seconds} seconds: {counts:#?}");
    assert!(counts["reads"] > 10 * counts["reads that were EIO"]);
}
