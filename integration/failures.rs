//! Errors keep their kind and their hints on the way from the daemon to a command.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// The daemon's last answer to a request, as it crosses the control socket.
fn last_answer(mount: &Mount, question: Value) -> Value {
    let mut socket = UnixStream::connect(mount.data().join("control.sock")).unwrap();
    writeln!(socket, "{}", json!({ "Execute": question })).unwrap();
    let last = BufReader::new(socket).lines().last().unwrap().unwrap();
    serde_json::from_str(&last).unwrap()
}

fn install_error(mount: &Mount, name: &str) -> Value {
    let request = json!({ "Install": { "names": [name], "dry_run": false } });
    last_answer(mount, json!({ "request": request, "typed_errors": true }))["Error"].take()
}

#[test]
fn each_kind_of_failure_crosses_the_control_socket() {
    let sample = Sample::new(1, MIB);
    let mount = sample.client().mount_with(["--timeout", "2"]);
    let faults = [
        (Fault::Status(404), "NotFound"),
        (Fault::Status(401), "Refused"),
        (Fault::Corrupt, "Damaged"),
        (Fault::Status(503), "Unreachable"),
    ];
    for (fault, kind) in faults {
        sample.server.heal();
        sample.server.fail_on(".apkg", usize::MAX, fault);
        let error = install_error(&mount, "test.p0");
        assert_eq!(error["kind"], kind, "{error}");
    }
}

#[test]
fn the_hint_is_apart_from_the_cause_unless_the_client_only_knows_text() {
    let mount = Repo::with(["core.foobar.1"]).mount();
    let error = install_error(&mount, "core.fobar");
    assert_eq!(error["cause"], "no package matches \"core.fobar\"");
    assert_eq!(error["hints"], json!(["did you mean core.foobar?"]));

    let answer = last_answer(&mount, json!({ "request": { "Resolve": "core.fobar" } }));
    let text = "no package matches \"core.fobar\"\n  did you mean core.foobar?";
    assert_eq!(answer, json!({ "Failed": text }));
}

#[test]
fn a_verify_goes_on_through_a_handover() {
    let sample = Sample::new(1, 4 * MIB);
    let mount = sample.client().mount();
    mount.apkg(["install", "test.p0"]).success();
    for file in files_below(&mount.data().join("cache")) {
        if file
            .file_name()
            .unwrap()
            .to_string_lossy()
            .parse::<u32>()
            .is_ok()
        {
            fs::remove_file(file).unwrap();
        }
    }
    let mount = mount.unmount().mount();
    sample.server.clear_log();
    sample.server.fail(Fault::Slow(Duration::from_millis(30)));
    let verify = mount.start(["verify"]);
    wait_until("the repair has begun", || {
        sample.server.bytes_sent() > 100_000
    });

    let old = mount.server_pid();
    signal(old, Signal::USR2);
    wait_until("another server answers", || mount.server_pid() != old);
    sample.server.heal();
    verify.finish().success();
    sample.server.stop();
    sample.read(&mount, 0);
}
