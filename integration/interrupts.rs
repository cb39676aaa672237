//! Signals to programs that wait for the network.

use std::fs;

use rustix::process::Signal;

use crate::support::*;

/// `reader HOW FILE` handles SIGUSR1 and SIGURG, and never repeats a call that fails.
const READER: &str = r#"
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static _Alignas(4096) char page[4096];
static void handle(int signal) {}

static void *work(void *arguments) {
    char *how = ((char **)arguments)[1];
    int file = open(((char **)arguments)[2], strcmp(how, "direct") ? O_RDONLY : O_DIRECT);
    if (file < 0) perror("open"), exit(1);
    if (!strcmp(how, "fault"))
        memcpy(page, mmap(0, 4096, PROT_READ, MAP_PRIVATE, file, 4 << 20), 4096);
    else if (pread(file, page, 4096, 4 << 20) != 4096)
        perror("read"), exit(1);
    for (int i = 0; i < 4096; i++) printf("%02x", page[i] & 255);
    exit(0);
}

int main(int count, char **arguments) {
    struct sigaction action = {.sa_handler = handle};
    sigaction(SIGUSR1, &action, 0);
    sigaction(SIGURG, &action, 0);
    pthread_t thread;
    if (strcmp(arguments[1], "thread")) work(arguments);
    pthread_create(&thread, 0, work, arguments);
    pthread_join(thread, 0);
}
"#;

/// Where a reader waits.
#[derive(Clone, Copy, PartialEq)]
enum WaitsIn {
    Lookup,
    Read,
}

/// A mount whose server is silent. Its time limit is longer than any test waits.
struct Stalled {
    sample: Sample,
    mount: Mount,
}

impl Stalled {
    fn new(place: WaitsIn) -> Self {
        let sample = Sample::new(1, 8 * MIB);
        let client = sample.client().env("APKG_FETCH_AHEAD", "off");
        client.home().write("reader.c", READER);
        client.sh("cc -pthread -o reader reader.c").success();
        let mount = client.mount_with(["--timeout", "3600"]);
        if place == WaitsIn::Read {
            assert!(mount.exists(&Sample::file(0)));
        }
        sample.server.fail(Fault::Silent);
        Self { sample, mount }
    }

    /// Returns once the reader waits.
    fn start(&self, how: &str) -> Running {
        let mut reader = self.mount.program("./reader");
        let reader = Running::start(reader.arg(how).arg(self.mount.path(Sample::file(0))));
        let mut polls = 0;
        wait_until("the reader waits", || {
            let stat = fs::read_to_string(format!("/proc/{}/stat", reader.pid())).unwrap();
            polls = if stat.contains(") R") { 0 } else { polls + 1 };
            polls > 10
        });
        reader
    }

    fn heal_and_expect_the_right_bytes(&self, readers: impl IntoIterator<Item = Running>) {
        self.sample.server.heal();
        let expected = hex::encode(&self.sample.content(0)[4 * MIB..][..4096]);
        for reader in readers {
            assert_eq!(reader.finish().success().stdout, expected);
        }
    }
}

#[track_caller]
fn assert_ends(reader: Running, by: Signal) {
    signal(reader.pid(), by);
    let process = format!("/proc/{}", reader.pid());
    wait_until("the reader is gone", || !fs::exists(&process).unwrap());
    assert_eq!(reader.finish().code, None);
}

const WAYS: [(WaitsIn, &[&str]); 2] = [
    (WaitsIn::Lookup, &["read", "thread"]),
    (WaitsIn::Read, &["read", "direct", "fault"]),
];

#[test]
fn a_fatal_signal_ends_a_program_wherever_it_waits() {
    for (place, ways) in WAYS {
        let stalled = Stalled::new(place);
        for how in ways {
            for fatal in [Signal::KILL, Signal::INT, Signal::TERM] {
                assert_ends(stalled.start(how), fatal);
            }
        }
        stalled.heal_and_expect_the_right_bytes([stalled.start("read")]);
    }
}

#[test]
fn ctrl_c_works_after_a_signal_that_the_program_handles() {
    let stalled = Stalled::new(WaitsIn::Lookup);
    let reader = stalled.start("read");
    signal(reader.pid(), Signal::URG);
    assert_ends(reader, Signal::INT);
}

#[test]
fn other_readers_go_on_whichever_of_them_is_killed() {
    for (place, ways) in WAYS {
        for how in ways {
            let stalled = Stalled::new(place);
            let [first, second, third, fourth] = [how; 4].map(|how| stalled.start(how));
            assert_ends(third, Signal::KILL);
            assert_ends(first, Signal::INT);
            stalled.heal_and_expect_the_right_bytes([second, fourth]);
        }
    }
}

#[test]
fn a_signal_that_does_not_end_the_program_does_not_fail_its_call() {
    for (place, ways) in WAYS {
        let stalled = Stalled::new(place);
        let readers: Vec<_> = ways.iter().map(|how| stalled.start(how)).collect();
        for reader in &readers {
            for harmless in [Signal::USR1, Signal::URG, Signal::CHILD, Signal::WINCH] {
                signal(reader.pid(), harmless);
            }
        }
        // By the time this one is gone, the daemon has seen the others' signals too.
        assert_ends(stalled.start("direct"), Signal::KILL);
        stalled.heal_and_expect_the_right_bytes(readers);
    }
}
