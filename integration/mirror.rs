//! `apkg mirror`: complete and partial copies of a repository.

use std::fs;
use std::path::Path;

use crate::pack::COMPILE;
use crate::several_mirrors::{WEB_PAGE, host_that_answers};
use crate::support::{
    Client, Fault, Repo, Run, Scratch, Server, files_below, forge, full, noise, reference,
    wait_until,
};

fn mirror(client: &Client, server: &Server, prefixes: &[&str]) -> Run {
    client.apkg(["mirror", &server.url(), "copy"].iter().chain(prefixes))
}

/// The full names of the packages in the copy.
fn copied(client: &Client) -> Vec<String> {
    let name = |path: &Path| {
        Some(
            path.file_name()?
                .to_str()?
                .strip_suffix(".apkg")?
                .rsplit_once('-')?
                .0
                .to_owned(),
        )
    };
    files_below(&client.home().join("copy/dist"))
        .iter()
        .filter_map(|path| name(path))
        .collect()
}

#[test]
fn a_copy_has_the_original_files_and_a_second_run_fetches_only_what_is_new() {
    let repo = Repo::with(["a.b.1", "x11-libs.gtk+.3"]);
    let fonts = Scratch::new();
    repo.pack_with("a.fonts.1.any.any", fonts.path(), &[])
        .success();
    repo.publish();
    let (server, client) = (repo.serve(), repo.client());
    mirror(&client, &server, &[]).success();
    let offline = Client::new()
        .repo(client.home().join("copy"))
        .key(repo.public_key());
    let mount = offline.mount();
    assert_eq!(mount.text("x11-libs.gtk+/name"), full("x11-libs.gtk+.3"));
    assert!(mount.exists("a.fonts.any.any"));

    repo.add("a.b.2");
    server.clear_log();
    mirror(&client, &server, &[]).success();
    assert_eq!(server.requests_for(".apkg").len(), 1);
    let same = format!(
        "cd copy; find db dist -type f | while read -r file; do cmp $file {}/$file; done",
        repo.arg()
    );
    client.sh(&same).success();
    mount.apkg(["update"]).success();
    assert_eq!(mount.text("a.b/name"), full("a.b.2"));

    server.clear_log();
    mirror(&client, &server, &[]).success();
    assert!(
        server
            .requests()
            .iter()
            .all(|request| request.path.ends_with("LATEST.jwt"))
    );
}

#[test]
fn named_packages_come_with_what_they_need_in_every_channel() {
    let repo = Repo::with([
        "app.hello2.1",
        "dev.snake.1",
        "sys.zones.1",
        "sys.zones.2",
        "sys.zones.3",
    ]);
    let client = repo.client();
    client.sh(COMPILE).success();
    client
        .sh("mkdir libs; mv tree/lib libs/; ln -s /pkg/main/sys.zones/name libs/zones")
        .success();
    client
        .home()
        .write("tree/bin/script", "#!/usr/bin/env snake\n");
    client.home().symlink("tree/lost", "/pkg/main/no.such/file");
    repo.pack("dev.greet.libs.1.9", &client.home().join("libs"));
    repo.pack("dev.greet.libs.1.10", &client.home().join("libs"));
    repo.pack("app.hello.1", &client.home().join("tree"));
    repo.pin("stable", "sys.zones", "1");
    let server = repo.serve();

    mirror(&client, &server, &["app.hellp"])
        .failure()
        .says("no package matches");
    mirror(&client, &server, &["app.hello"])
        .success()
        .says("no.such");
    let expected = [
        "app.hello.1",
        "dev.greet.libs.1.10",
        "dev.snake.1",
        "sys.zones.1",
        "sys.zones.3",
    ];
    assert_eq!(copied(&client), expected.map(full));
}

#[test]
fn an_interrupted_copy_writes_no_token_and_resumes() {
    let repo = Repo::new();
    repo.add_files("a.big.1", [("noise", noise(1, 4 << 20))]);
    let (server, client) = (repo.serve(), repo.client());
    server.fail_on(".apkg", 1, Fault::StallAfter(3 << 20));
    let running = client.start(["mirror", &server.url(), "copy"]);
    let has_most =
        |path: &std::path::PathBuf| path.metadata().is_ok_and(|file| file.len() == 3 << 20);
    wait_until("most has arrived", || {
        files_below(&client.home().join("copy"))
            .iter()
            .any(has_most)
    });
    drop(running);
    client
        .sh("! find copy -name 'LATEST*' -o -name '*.apkg' | grep .")
        .success();

    server.clear_log();
    mirror(&client, &server, &[]).success();
    assert_eq!(
        server.requests_for(".apkg")[0]
            .range
            .as_ref()
            .unwrap()
            .start,
        3 << 20
    );
    assert_eq!(copied(&client), [full("a.big.1")]);
}

#[test]
fn what_is_altered_untrusted_or_older_is_not_copied() {
    let repo = Repo::with(["a.b.1"]);
    let (server, client) = (repo.serve(), repo.client());
    let untrusted = Repo::new();
    mirror(&client.clone().key(untrusted.public_key()), &server, &[])
        .failure()
        .says("not trusted");
    for part in [".bin", ".apkg"] {
        server.fail_on(part, usize::MAX, Fault::Corrupt);
        mirror(&client, &server, &[]).failure().says(part);
        server.heal();
        client
            .sh("! find copy -type f \\( -name 'LATEST*' -o -path '*/dist/*' \\) | grep .")
            .success();
    }

    let token = repo.catalog_dir().join("LATEST.jwt");
    let older = fs::read(&token).unwrap();
    repo.publish();
    mirror(&client, &server, &[]).success();
    fs::write(token, older).unwrap();
    mirror(&client, &server, &[]).failure().says("older");
}

#[test]
fn a_file_that_was_changed_in_the_copy_is_fetched_again() {
    let repo = Repo::with(["a.b.1"]);
    let (server, client) = (repo.serve(), repo.client());
    mirror(&client, &server, &[]).success();
    let copy = files_below(&client.home().join("copy/dist")).remove(0);
    let original = fs::read(&copy).unwrap();
    fs::write(&copy, vec![0; original.len()]).unwrap();
    mirror(&client, &server, &[]).success();
    assert_eq!(fs::read(copy).unwrap(), original);
}

#[test]
fn a_server_that_answers_403_for_missing_files_can_be_copied() {
    let repo = Repo::with(["a.b.1"]);
    let (server, client) = (repo.serve(), repo.client());
    server.fail_on("/windows/", usize::MAX, Fault::Status(403));
    mirror(&client, &server, &[]).success();
    mirror(&client, &server, &["--platform", "windows.amd64"])
        .failure()
        .says("403");
}

#[test]
fn a_host_that_answers_with_a_web_page_can_be_copied_but_not_from_a_wrong_address() {
    let repo = Repo::with(["a.b.1"]);
    let (host, client) = (host_that_answers(&repo, WEB_PAGE), repo.client());
    let typo = format!("{}typo/", host.url());
    client
        .apkg(["mirror", &typo, "copy"])
        .failure()
        .says("web page");
    client.apkg(["mirror", &host.url(), "copy"]).success();
    assert_eq!(copied(&client), [full("a.b.1")]);
}

#[test]
fn a_platform_whose_token_is_in_an_outage_is_not_left_out() {
    let repo = Repo::with(["a.b.1"]);
    let (server, client) = (repo.serve(), repo.client());
    client.home().write("config.toml", "timeout = 1");
    server.fail_on("/any/any/", usize::MAX, Fault::Status(503));
    mirror(&client, &server, &[]).failure().says("503");
}

#[test]
fn a_records_path_cannot_leave_the_copy() {
    let (origin, key) = (Scratch::new(), forge::Key::new(1));
    let mut package = forge::Package::new(&full("a.b.1"), b"image", &key);
    package.path = "../../../escaped/file.apkg".into();
    forge::Catalog::new([package]).write(origin.path(), &key);
    let client = Client::new().key(key.public());
    client
        .apkg(["mirror", &origin.arg("."), "copy"])
        .failure()
        .says("would leave the repository");
    assert!(!client.home().join("escaped").exists());
}

#[test]
#[ignore = "needs ../shared/reference"]
fn the_go_tools_repository_is_copied_whole_and_by_name() {
    let reference = reference("azusa");
    let client = Client::new().key(format!("{0}/db.pub,{0}/package.pub", reference.display()));
    let server = Server::start(reference.join("repo"));
    mirror(&client, &server, &["app-misc.hello"]).success();
    let expected = [
        "app-misc.hello.core.2.1",
        "dev-libs.greet.libs.1.10",
        "dev-libs.greet.libs.1.9",
        "sys-libs.tz.data.2024a",
    ];
    assert_eq!(
        copied(&client),
        expected.map(|name| format!("{name}.linux.amd64"))
    );

    mirror(&client, &server, &[]).success();
    // All but the withdrawn one.
    assert_eq!(
        copied(&client).len(),
        files_below(&reference.join("repo/dist")).len() - 1
    );
}
