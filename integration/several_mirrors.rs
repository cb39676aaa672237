//! Checking for a release on several mirrors that disagree, fail, or spell "missing" differently.

use std::fs;
use std::process::Command;

use crate::support::{Client, Fault, Nginx, Repo, Scratch, Server, assert_eio, full, run};

/// A name whose platform no test publishes.
const UNPUBLISHED: &str = "data.tz.any.any";

/// A copy of the repository as it is now, which later releases do not reach.
pub fn frozen_copy(repo: &Repo) -> Scratch {
    let copy = Scratch::new();
    run(Command::new("cp")
        .arg("-a")
        .arg(repo.dir().join("."))
        .arg(copy.path()))
    .success();
    copy
}

/// Serves the repository, and answers for a missing file with the nginx directive `answer`.
pub fn host_that_answers(repo: &Repo, answer: &str) -> Nginx {
    Nginx::start(&format!(
        "server {{
            listen @LISTEN@; root {};
            location / {{ try_files $uri @missing; }}
            location @missing {{ {answer}; }}
        }}",
        repo.arg()
    ))
}

pub const WEB_PAGE: &str = "return 200 '<!doctype html><title>Welcome</title>'";

#[track_caller]
fn assert_resolves(client: &Client, name: &str) {
    client
        .apkg(["resolve", "a.b"])
        .success()
        .prints(&full(name));
}

#[test]
fn the_newest_release_wins_and_status_shows_the_mirror_that_is_behind() {
    let repo = Repo::with(["a.b.1"]);
    let frozen = frozen_copy(&repo);
    let (stale, fresh) = (Server::start(frozen.path()), repo.serve());
    let lists = [
        [stale.url(), fresh.url()],
        [frozen.path().display().to_string(), fresh.url()],
        [stale.url(), repo.arg()],
    ];
    let clients = lists.clone().map(|list| repo.client().repo(list.join(",")));
    for client in &clients {
        assert_resolves(client, "a.b.1");
        assert!(!client.apkg(["status"]).success().stdout.contains("behind"));
    }

    repo.add("a.b.2");
    stale.clear_log();
    for (client, [behind, _]) in clients.iter().zip(&lists) {
        client.apkg(["update"]).success();
        assert_resolves(client, "a.b.2");
        client
            .apkg(["status"])
            .success()
            .prints("behind")
            .prints(&format!("{behind} offers version"));
        let status = client.apkg(["status", "--json"]).success().json();
        let mirrors = &status["databases"][0]["catalogs"][0]["mirrors"];
        assert_eq!(mirrors[0]["behind"], true);
        assert_eq!(mirrors[1]["behind"], false);
    }
    assert!(stale.requests_for(".bin").is_empty());

    let newcomer = repo.client().repo(lists[0].join(",")).mount();
    assert_eq!(newcomer.text("a.b/name"), full("a.b.2"));
}

#[test]
fn a_newer_release_from_an_untrusted_key_does_not_win() {
    let (repo, other) = (Repo::with(["a.b.1"]), Repo::with(["a.b.2"]));
    other.publish();
    let client = repo
        .client()
        .repo(format!("{},{}", other.arg(), repo.arg()));
    assert_resolves(&client, "a.b.1");
    client.apkg(["status"]).success().prints("not trusted");
}

#[test]
fn a_silent_mirror_is_not_waited_for_once_another_has_answered() {
    let repo = Repo::with(["a.b.1"]);
    let (silent, working) = (repo.serve(), repo.serve());
    silent.fail(Fault::Silent);
    let client = repo
        .client()
        .repo(format!("{},{}", silent.url(), working.url()));
    // Waiting for this time limit would exceed the test's own.
    client.home().write("config.toml", "timeout = 3600");
    client.apkg(["install", "a.b"]).success();
    assert!(silent.requests_for(".bin").is_empty() && silent.requests_for(".apkg").is_empty());
    client
        .apkg(["status"])
        .success()
        .prints("did not answer in time");
}

#[test]
fn a_token_whose_catalog_has_not_arrived_does_not_hide_an_earlier_release() {
    let repo = Repo::with(["a.b.1"]);
    let frozen = frozen_copy(&repo);
    repo.add("a.b.2");
    let partial = repo.serve();
    partial.fail_on(".bin", usize::MAX, Fault::Status(404));
    let client = repo
        .client()
        .repo(format!("{},{}", frozen.arg("."), partial.url()));
    client.apkg(["update"]).success().says("404");
    assert_resolves(&client, "a.b.1");
    client.apkg(["update"]).failure().says("404");
    partial.heal();
    client.apkg(["update"]).success();
    assert_resolves(&client, "a.b.2");
}

#[test]
fn a_platform_that_was_never_published_is_enoent_on_any_mix_of_hosts() {
    let repo = Repo::with(["a.b.1"]);
    let hosts =
        ["return 404", "return 403", WEB_PAGE].map(|answer| host_that_answers(&repo, answer));
    for mix in [&[0][..], &[1], &[2], &[1, 0], &[2, 1], &[0, 2, 1]] {
        let urls: Vec<_> = mix.iter().map(|&index| hosts[index].url()).collect();
        let mount = repo.client().repo(urls.join(",")).mount();
        assert!(!mount.exists(UNPUBLISHED), "{mix:?}");
        mount
            .apkg(["resolve", UNPUBLISHED])
            .failure()
            .says("no package matches");
    }
}

#[test]
fn an_outage_or_a_refusal_of_everything_is_not_absence() {
    let repo = Repo::with(["a.b.1"]);
    let (first, second) = (repo.serve(), repo.serve());
    let client = repo
        .client()
        .repo(format!("{},{}", first.url(), second.url()));
    let mount = client.mount_with(["--timeout", "1"]);
    let look_up = || fs::symlink_metadata(mount.path(UNPUBLISHED));
    for status in [503, 401] {
        second.fail(Fault::Status(status));
        assert_eio(look_up());
        second.heal();
    }
    for status in [403, 404] {
        first.fail(Fault::Status(status));
        second.fail(Fault::Status(status));
        assert_eio(look_up());
        first.heal();
        second.heal();
    }
    second.stop();
    assert_eio(look_up());
    second.resume();
    assert!(!mount.exists(UNPUBLISHED));
}

#[test]
fn a_wrong_address_is_an_error_that_says_so() {
    let repo = Repo::with(["a.b.1"]);
    for (answer, cause) in [
        ("return 404", "404"),
        ("return 403", "password"),
        (WEB_PAGE, "web page"),
    ] {
        let host = host_that_answers(&repo, answer);
        let client = repo.client().repo(format!("{}typo/", host.url()));
        for name in ["a.b", UNPUBLISHED] {
            client
                .apkg(["resolve", name])
                .failure()
                .says(cause)
                .says("typo/");
        }
    }
}

#[test]
fn a_new_client_gets_the_catalog_together_with_the_token() {
    let repo = Repo::with(["a.b.1"]);
    let server = repo.serve();
    assert_resolves(&repo.client_of(&server), "a.b.1");
    let requests = server.requests();
    assert_eq!(requests.len(), 2, "{requests:?}");
    assert!(
        requests
            .iter()
            .all(|request| request.path.contains("/LATEST."))
    );
}

#[test]
fn a_copy_of_the_catalog_that_is_old_damaged_or_missing_is_ignored() {
    let repo = Repo::with(["a.b.1"]);
    let copy = repo.catalog_dir().join("LATEST.apdb");
    let old = fs::read(&copy).unwrap();
    repo.add("a.b.2");
    let server = repo.serve();
    for fault in [Fault::Corrupt, Fault::Status(404), Fault::Silent] {
        server.fail_on("LATEST.apdb", 1, fault);
        assert_resolves(&repo.client_of(&server), "a.b.2");
    }
    fs::write(copy, old).unwrap();
    assert_resolves(&repo.client_of(&server), "a.b.2");
}
