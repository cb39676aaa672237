//! Reads from servers that fail, stall or answer wrongly, and the change to another mirror.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::{Fault, MIB, Nginx, Repo, Sample, assert_eio, full, wait_until};

/// Allowed beyond a promised time limit, for a loaded machine.
const TIME_MARGIN: Duration = Duration::from_millis(1500);

/// The fault hits the first requests for the token, for the catalog and for the package.
#[track_caller]
fn read_succeeds_despite(times: usize, fault: Fault) {
    let sample = Sample::new(1, MIB);
    for path in [".jwt", ".apdb", ".bin", ".apkg"] {
        sample.server.fail_on(path, times, fault.clone());
    }
    sample.read(&sample.client().mount(), 0);
}

#[test]
fn a_server_that_ignores_ranges_works_and_sends_the_package_only_a_few_times() {
    let sample = Sample::new(1, 8 * MIB);
    sample.server.fail(Fault::IgnoreRange);
    let cost = sample.cost_of_read(&sample.client().mount(), 0);
    assert!(cost < 4 * 8 * MIB, "{cost} bytes");
}

#[test]
fn a_busy_or_failing_server_is_asked_again() {
    for status in [429, 500, 503] {
        read_succeeds_despite(3, Fault::Status(status));
    }
}

#[test]
fn a_date_in_retry_after_is_heeded() {
    let nginx = Nginx::start(
        r#"server {
            listen @LISTEN@;
            add_header Retry-After "Fri, 01 Jan 2100 00:00:00 GMT" always;
            return 503;
        }"#,
    );
    let client = Repo::new().client().repo(nginx.url());
    client
        .apkg(["mount", "pkg", "--timeout", "4"])
        .failure()
        .says("503");
    // With the usual pauses there would be eight.
    let asked = nginx.access_log().matches("LATEST.jwt").count();
    assert!((1..=5).contains(&asked), "{asked} requests");
}

#[test]
fn a_body_that_is_cut_short_is_resumed_every_time() {
    read_succeeds_despite(usize::MAX, Fault::CutAfter(3000));
    read_succeeds_despite(3, Fault::CutAfter(0));
}

#[test]
fn closed_connections_are_replaced() {
    read_succeeds_despite(usize::MAX, Fault::CloseIdle);
    read_succeeds_despite(3, Fault::HangUp);
}

#[test]
fn a_response_with_another_range_gives_the_right_bytes() {
    read_succeeds_despite(usize::MAX, Fault::ShiftRange(-100));
    read_succeeds_despite(usize::MAX, Fault::CapRange(3000));
    read_succeeds_despite(3, Fault::ShiftRange(100));
}

#[test]
fn wrong_bytes_are_fetched_again() {
    read_succeeds_despite(3, Fault::Corrupt);
}

#[test]
fn a_request_that_is_lost_is_sent_again() {
    let sample = Sample::new(1, MIB);
    sample.server.fail_on(".jwt", 1, Fault::Silent);
    sample.read(&sample.client().mount(), 0);
}

#[test]
fn a_download_whose_connection_dies_unnoticed_is_resumed_on_another() {
    let sample = Sample::new(1, MIB);
    let mount = sample.client().mount_with(["--timeout", "5"]);
    sample.server.fail_on(".apkg", 1, Fault::StallAfter(100));
    mount.apkg(["install", "test.p0"]).success();
}

#[test]
fn redirects_are_followed_but_not_in_circles() {
    let sample = Sample::new(1, MIB);
    let front = sample.repo.serve();
    front.fail(Fault::Redirect(sample.server.url()));
    sample.read(&sample.repo.client_of(&front).mount(), 0);

    sample.server.fail(Fault::Redirect(front.url()));
    sample.client().apkg(["update"]).failure().says("redirects");
}

#[test]
fn a_plus_in_a_name_is_escaped() {
    let repo = Repo::with(["x11-libs.gtk+.libs.3"]);
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    assert_eq!(
        mount.text("x11-libs.gtk+/name"),
        full("x11-libs.gtk+.libs.3")
    );
    assert!(!server.requests_for("gtk%2B").is_empty());
}

#[test]
fn a_file_url_is_a_directory() {
    let repo = Repo::with(["libs.zlib.1"]);
    repo.client()
        .repo(format!("file://{}/", repo.arg()))
        .apkg(["install", "libs.zlib"])
        .success();
}

#[test]
fn connections_are_used_again() {
    let sample = Sample::new(8, 1000);
    let mount = sample.client().mount();
    (0..8).for_each(|number| sample.read(&mount, number));
    assert!(
        sample.server.connections() <= 4,
        "{}",
        sample.server.connections()
    );
}

#[test]
fn the_next_mirror_takes_over_and_the_bad_one_is_not_asked_again() {
    let sample = Sample::new(2, MIB);
    let faults = [
        Fault::Status(503),
        Fault::Corrupt,
        Fault::Silent,
        Fault::StallAfter(10),
        Fault::DripHead,
    ];
    for fault in faults {
        let bad = sample.repo.serve();
        bad.fail_on(".apkg", usize::MAX, fault.clone());
        let client = sample
            .client()
            .repo(format!("{},{}", bad.url(), sample.server.url()));
        let mount = client.mount_with(["--timeout", "4"]);
        sample.read(&mount, 0);
        sample.read(&mount, 1);
        assert!(!bad.requests_for("test.p0").is_empty(), "{fault:?}");
        assert!(bad.requests_for("test.p1").is_empty(), "{fault:?}");
    }
}

#[test]
fn a_mirror_that_is_down_or_lacks_a_package_is_skipped() {
    let sample = Sample::new(1, MIB);
    let (down, partial) = (sample.repo.serve(), sample.repo.serve());
    down.stop();
    partial.fail_on(".apkg", usize::MAX, Fault::Status(404));
    let mirrors = [down.url(), partial.url(), sample.server.url()].join(",");
    sample.read(&sample.client().repo(mirrors).mount(), 0);
}

/// Both at a package's first use and in the middle of an open file.
#[track_caller]
fn outage_is_eio_in_time_and_reads_work_after_it(begin: impl Fn(&Sample), end: impl Fn(&Sample)) {
    let sample = Sample::new(2, 16 * MIB);
    let mount = sample.client().mount_with(["--timeout", "2"]);
    let file = File::open(mount.path(Sample::file(0))).unwrap();
    let (mut buffer, far) = ([0; 4096], 12 * MIB);
    file.read_exact_at(&mut buffer, 0).unwrap();

    begin(&sample);
    let limit = Duration::from_secs(2 * 2) + TIME_MARGIN;
    let started = Instant::now();
    assert_eio(file.read_exact_at(&mut buffer, far as u64));
    assert!(
        started.elapsed() < limit,
        "an open file: {:?}",
        started.elapsed()
    );
    let started = Instant::now();
    assert_eio(sample.try_read(&mount, 1));
    assert!(
        started.elapsed() < limit,
        "a new package: {:?}",
        started.elapsed()
    );

    end(&sample);
    file.read_exact_at(&mut buffer, far as u64).unwrap();
    assert!(sample.content(0)[far..].starts_with(&buffer));
    sample.read(&mount, 1);
}

#[test]
fn readers_that_queue_for_one_page_share_the_time_limit() {
    let sample = Sample::new(1, 16 * MIB);
    let mount = sample.client().mount_with(["--timeout", "2"]);
    let file = File::open(mount.path(Sample::file(0))).unwrap();
    sample.server.fail(Fault::Silent);
    let started = Instant::now();
    thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| assert_eio(file.read_exact_at(&mut [0], 12 * MIB as u64)));
        }
    });
    let waited = started.elapsed();
    assert!(
        waited < Duration::from_secs(2 * 2) + TIME_MARGIN,
        "{waited:?}"
    );
}

#[track_caller]
fn lasting_fault_is_eio_in_time(fault: Fault) {
    outage_is_eio_in_time_and_reads_work_after_it(
        |sample| sample.server.fail(fault.clone()),
        |sample| sample.server.heal(),
    );
}

#[test]
fn a_dead_server_is_eio_until_it_returns() {
    outage_is_eio_in_time_and_reads_work_after_it(
        |sample| sample.server.stop(),
        |sample| sample.server.resume(),
    );
}

#[test]
fn a_silent_server_is_eio_until_it_returns() {
    lasting_fault_is_eio_in_time(Fault::Silent);
}

#[test]
fn a_server_that_falls_silent_in_a_body_is_eio() {
    lasting_fault_is_eio_in_time(Fault::StallAfter(100));
}

#[test]
fn a_header_without_end_is_eio() {
    lasting_fault_is_eio_in_time(Fault::DripHead);
}

#[test]
fn a_server_that_only_sends_wrong_bytes_is_eio() {
    lasting_fault_is_eio_in_time(Fault::Corrupt);
}

#[test]
fn a_server_that_stays_busy_is_eio_and_gets_few_requests() {
    let end = |sample: &Sample| {
        let asked = sample.server.requests().len();
        assert!(asked < 100, "{asked} requests");
        sample.server.heal();
    };
    outage_is_eio_in_time_and_reads_work_after_it(
        |sample| sample.server.fail(Fault::Status(503)),
        end,
    );
}

#[test]
fn a_slow_download_that_makes_progress_is_not_cut_off() {
    let sample = Sample::new(1, MIB / 4);
    let mount = sample.client().mount_with(["--timeout", "2"]);
    sample.server.fail(Fault::Slow(Duration::from_millis(600)));
    let started = Instant::now();
    sample.read(&mount, 0);
    assert!(
        started.elapsed() > Duration::from_secs(2 * 2),
        "the download was too quick to tell"
    );
}

#[test]
fn twenty_stalled_downloads_delay_no_other_request() {
    let sample = &Sample::new(22, MIB);
    let first = sample.client().mount();
    sample.read(&first, 20);
    let mount = &first.unmount().mount_with(["--timeout", "120"]);
    // Half stall as the package is opened, half in the middle of its file.
    (10..20).for_each(|number| assert!(mount.exists(&Sample::file(number))));
    sample.server.clear_log();
    let stalled = |number| format!("test.p{number}.");
    (0..20).for_each(|number| {
        sample
            .server
            .fail_on(&stalled(number), usize::MAX, Fault::Silent)
    });

    thread::scope(|scope| {
        let readers: Vec<_> = (0..20)
            .map(|number| scope.spawn(move || sample.read(mount, number)))
            .collect();
        wait_until("all twenty are stalled", || {
            (0..20).all(|number| !sample.server.requests_for(&stalled(number)).is_empty())
        });
        sample.read(mount, 20);
        sample.read(mount, 21);
        assert_eq!(mount.readlink("test.p3"), full(&Sample::name(3)));
        assert!(!mount.exists("test.other"));
        mount.status();
        assert!(readers.iter().all(|reader| !reader.is_finished()));
        sample.server.heal();
    });
}

#[test]
fn no_catalog_and_no_network_says_what_to_do() {
    let sample = Sample::new(1, 1);
    sample.server.stop();
    let client = sample.client();
    client
        .apkg(["mount", "pkg"])
        .failure()
        .says(&sample.server.url())
        .says("check the network");
    client
        .apkg(["resolve", "test.p0"])
        .failure()
        .says("check the network");
}

#[test]
fn a_stored_catalog_mounts_without_waiting_for_the_network() {
    let sample = Sample::new(1, MIB);
    let client = sample.client();
    client.apkg(["install", "test.p0"]).success();
    sample.server.fail(Fault::Silent);
    let mount = client.mount_with(["--timeout", "1000"]);
    sample.read(&mount, 0);
    mount.unmount();
}
