//! Readers check every byte while faults, updates, evictions and kills run together.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{env, thread};

use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;

use crate::support::{Fault, MIB, Mount, Random, Sample, Server, full, noise, signal, wait_until};

const PACKAGES: usize = 6;
const FILE_LEN: usize = 4 * MIB;
const ROLLING: &str = "test.rolling.data.1";

struct Soak {
    mount: Mount,
    sample: Sample,
    second: Server,
    counts: Mutex<BTreeMap<&'static str, usize>>,
    over: AtomicBool,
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
            assert!(bytes == rolling(build), "wrong bytes in build {build}");
            bytes.len()
        }));
        thread::sleep(Duration::from_millis(50));
    }

    fn disturb_network(&self, random: &mut Random) {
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
        let server = *random.pick(&[&self.sample.server, &self.second]);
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
        self.sample
            .repo
            .add_files(ROLLING, [("file", rolling(random.number()))]);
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

fn rolling(build: u64) -> Vec<u8> {
    [&build.to_le_bytes()[..], &noise(build, MIB / 2)].concat()
}

fn pause(random: &mut Random, most_millis: usize) {
    thread::sleep(Duration::from_millis(random.below(most_millis) as u64));
}

#[test]
fn every_byte_is_right_while_everything_goes_wrong() {
    let seconds = env::var("APKG_SOAK_SECONDS").map_or(10, |seconds| seconds.parse().unwrap());
    let sample = Sample::new(PACKAGES, FILE_LEN);
    sample.repo.add_files(ROLLING, [("file", rolling(0))]);
    let second = sample.repo.serve();
    let client = sample
        .client()
        .repo(format!("{},{}", sample.server.url(), second.url()));
    let soak = &Soak {
        // A third of what is read, so that eviction never rests.
        mount: client.mount_with(["--cache-size", "8M", "--timeout", "2"]),
        sample,
        second,
        counts: Mutex::new(BTreeMap::from([("reads that were EIO", 0)])),
        over: AtomicBool::new(false),
    };
    let tasks = [
        Soak::read_part,
        Soak::read_part,
        Soak::read_part,
        Soak::read_rolling,
        Soak::disturb_network,
        Soak::change_packages,
        Soak::replace_server,
    ];
    thread::scope(|scope| {
        let repeat = |(task, seed): (fn(&Soak, &mut Random), u64)| {
            scope.spawn(move || {
                let mut random = Random(seed);
                while !soak.over.load(Ordering::Relaxed) {
                    task(soak, &mut random);
                }
            })
        };
        let threads: Vec<_> = tasks.into_iter().zip(1..).map(repeat).collect();
        let end = Instant::now() + Duration::from_secs(seconds);
        while Instant::now() < end && !threads.iter().any(|thread| thread.is_finished()) {
            thread::sleep(Duration::from_millis(100));
        }
        soak.over.store(true, Ordering::Relaxed);
    });

    let Soak {
        mount,
        sample,
        second,
        counts,
        ..
    } = soak;
    sample.server.heal();
    second.heal();
    soak.count(
        "bytes fetched",
        (sample.server.bytes_sent() + second.bytes_sent()) as usize,
    );
    mount.apkg(["update"]).success();
    mount.apkg(["verify"]).success();
    assert_eq!(mount.readlink("test.rolling"), full(ROLLING));
    (0..PACKAGES).for_each(|number| sample.read(mount, number));
    assert!(!mount.log().contains("panicked"));
    let counts = counts.lock();
    eprintln!("in {seconds} seconds: {counts:#?}");
    assert!(counts["reads"] > 10 * counts["reads that were EIO"]);
}
