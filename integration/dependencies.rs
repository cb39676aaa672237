//! `install` brings what a package needs, and that keeps working offline.

use std::fs;

use crate::support::{Client, Fault, Repo, Scratch, Server, full, noise, reference};

/// Publishes `dev-libs.greet.libs.VERSION`, whose library `file` returns the version.
fn add_library(repo: &Repo, version: &str, file: &str) {
    let tree = Scratch::new();
    tree.write(
        "greet.c",
        format!("const char *greet(void) {{ return \"{version}\"; }}"),
    );
    compile(
        &tree,
        &format!("mkdir lib && cc -shared -fPIC -Wl,-soname,{file} -o lib/{file} greet.c"),
    );
    repo.add_tree(&format!("dev-libs.greet.libs.{version}"), tree.path());
}

/// Publishes a program that prints what `libgreet.so.1` returns.
fn add_program(repo: &Repo, name: &str, link_options: &str) {
    let tree = Scratch::new();
    tree.write("stub.c", "const char *greet(void) { return 0; }");
    tree.write(
        "main.c",
        "#include <stdio.h>\nconst char *greet(void);\nint main(void) { puts(greet()); }",
    );
    let stub = "cc -shared -fPIC -Wl,-soname,libgreet.so.1 -o stub stub.c";
    compile(
        &tree,
        &format!("mkdir bin && {stub} && cc -o bin/hello main.c ./stub {link_options} && rm stub"),
    );
    repo.add_tree(name, tree.path());
}

const RUN_PATH: &str = "-Wl,-rpath,/pkg/main/dev-libs.greet.libs/lib";

fn compile(tree: &Scratch, script: &str) {
    Client::new()
        .env("TREE", tree.path())
        .sh(&format!("cd \"$TREE\" && {script}"))
        .success();
}

fn add_link(repo: &Repo, name: &str, target: &str) {
    let tree = Scratch::new();
    tree.symlink("link", target);
    repo.add_tree(name, tree.path());
}

fn installed(client: &Client) -> Vec<String> {
    let list = client.apkg(["list", "--all", "--json"]).success().json();
    let names = list.as_array().unwrap().iter();
    names
        .map(|package| package["full_name"].as_str().unwrap().to_owned())
        .collect()
}

fn hello(client: &Client) -> String {
    client
        .apkg(["run", "app.hello", "--", "hello"])
        .success()
        .stdout
        .trim()
        .to_owned()
}

#[test]
fn symlinks_and_interpreters_are_followed_to_the_end_and_round_in_circles() {
    let repo = Repo::with(["app.unrelated.1", "lang.perl.5", "lang.shell.1"]);
    add_link(&repo, "app.a.1", "/pkg/main/app.b/link");
    add_link(
        &repo,
        "app.b.1",
        &format!("/pkg/main/{}/bin/c", full("app.c.1")),
    );
    let tree = Scratch::new();
    tree.write("bin/c", "#!/pkg/main/lang.shell/bin/shell\n");
    tree.write("bin/d", "#!/usr/bin/env perl\n");
    tree.symlink("back", "/pkg/main/app.a");
    repo.add_tree("app.c.1", tree.path());

    let client = repo.client();
    assert_eq!(client.apkg(["install", "app.a"]).success().stderr, "");
    let all = [
        "app.a.1",
        "app.b.1",
        "app.c.1",
        "lang.perl.5",
        "lang.shell.1",
    ];
    assert_eq!(installed(&client), all.map(full));
    assert_eq!(client.apkg(["list"]).success().lines().len(), 1);
    assert_eq!(
        fs::read_dir(client.data().join("profile/bin"))
            .unwrap()
            .count(),
        0
    );

    client
        .apkg(["remove", "app.b"])
        .failure()
        .says(&full("app.a.1"));
    client.apkg(["remove", "app.a"]).success();
    assert!(installed(&client).is_empty());
}

fn program_runs_offline_before_and_after_an_update(link_options: &str) {
    let repo = Repo::new();
    add_library(&repo, "1.9", "libgreet.so.1");
    add_program(&repo, "app.hello.1", link_options);
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    assert_eq!(mount.apkg(["install", "app.hello"]).success().stderr, "");
    server.stop();
    assert_eq!(hello(&mount), "1.9");

    server.resume();
    add_library(&repo, "1.10", "libgreet.so.1");
    mount.apkg(["update"]).success();
    server.stop();
    assert_eq!(
        mount.readlink("dev-libs.greet.libs"),
        full("dev-libs.greet.libs.1.10")
    );
    mount.apkg(["gc"]).success();
    assert_eq!(hello(&mount), "1.10");

    mount.apkg(["rollback"]).success();
    server.resume();
    mount.apkg(["update"]).success();
    server.stop();
    assert_eq!(hello(&mount), "1.9");
    let cache = String::from_utf8_lossy(&mount.read("ld.so.cache")).into_owned();
    assert_eq!(cache.contains("greet.libs.1.9."), link_options.is_empty());
}

#[test]
fn a_library_on_a_run_path_is_there_offline_before_and_after_an_update() {
    program_runs_offline_before_and_after_an_update(RUN_PATH);
}

#[test]
fn a_library_from_ld_so_cache_is_there_offline_before_and_after_an_update() {
    program_runs_offline_before_and_after_an_update("");
}

#[test]
fn a_prefix_waits_until_its_new_target_is_on_disk() {
    let repo = Repo::with(["data.tz.1"]);
    add_link(&repo, "app.clock.1", "/pkg/main/data.tz/name");
    let server = repo.serve();
    let mount = repo.client_of(&server).mount();
    mount.apkg(["install", "app.clock"]).success();

    repo.add("data.tz.2");
    server.fail_on("data.tz.2", usize::MAX, Fault::Status(404));
    mount.apkg(["update"]).success().says("stay where they are");
    assert_eq!(mount.readlink("data.tz"), full("data.tz.1"));

    server.heal();
    mount.apkg(["update"]).success();
    assert_eq!(mount.readlink("data.tz"), full("data.tz.2"));
}

#[test]
fn a_prefix_stays_when_its_new_target_lacks_what_is_needed() {
    let repo = Repo::new();
    add_library(&repo, "1.0", "libgreet.so.1");
    add_program(&repo, "app.hello.1", RUN_PATH);
    let mount = repo.mount();
    mount.apkg(["install", "app.hello"]).success();

    add_library(&repo, "2.0", "libgreet.so.2");
    mount.apkg(["update"]).success().says("lib/libgreet.so.1");
    assert_eq!(
        mount.readlink("dev-libs.greet.libs"),
        full("dev-libs.greet.libs.1.0")
    );

    mount.apkg(["remove", "app.hello"]).success();
    assert_eq!(
        mount.readlink("dev-libs.greet.libs"),
        full("dev-libs.greet.libs.2.0")
    );
}

#[test]
fn a_missing_reference_is_a_warning_and_is_fetched_once_it_is_published() {
    let repo = Repo::new();
    add_program(&repo, "app.hello.1", "");
    add_link(&repo, "app.clock.1", "/pkg/main/data.tz/name");
    let client = repo.client();
    let run = client.apkg(["install", "app.hello", "app.clock"]).success();
    assert!(!run.stderr.contains("libc.so"), "{run:?}");
    run.says("libgreet.so.1").says("/pkg/main/data.tz/name");

    repo.add("data.tz.1");
    client.apkg(["update"]).success();
    assert!(installed(&client).contains(&full("data.tz.1")));
}

#[test]
fn info_shows_what_a_package_needs_and_what_needs_it() {
    let repo = Repo::with(["data.tz.1"]);
    add_link(&repo, "app.clock.1", "/pkg/main/data.tz/name");
    let client = repo.client();
    client
        .apkg(["info", "app.clock"])
        .success()
        .prints(&full("data.tz.1"));
    client.apkg(["install", "app.clock"]).success();
    let info = client.apkg(["info", "data.tz", "--json"]).success().json();
    assert_eq!(info["needed_by"][0], full("app.clock.1"));
    assert_eq!(info["dependency"], true);
}

#[test]
fn a_dry_run_tells_the_size_and_fetches_little_of_it() {
    let repo = Repo::new();
    repo.add_files("data.big.1", [("blob", noise(1, 8 << 20))]);
    add_link(&repo, "app.small.1", "/pkg/main/data.big/blob");
    let server = repo.serve();
    let client = repo.client_of(&server);
    let plan = client
        .apkg(["install", "--dry-run", "app.small", "--json"])
        .success()
        .json();
    assert!(
        (8 << 20..9 << 20).contains(&plan["download"].as_u64().unwrap()),
        "{plan}"
    );
    assert!(server.bytes_sent() < 2 << 20);
    client
        .apkg(["install", "--dry-run", "app.small"])
        .success()
        .prints("MiB");
    assert!(installed(&client).is_empty());
}

#[test]
#[ignore = "needs ../shared/reference"]
fn the_go_tools_hello_brings_its_library_and_its_time_zones() {
    let reference = reference("azusa");
    let server = Server::start(reference.join("repo"));
    let keys = format!("{0}/db.pub,{0}/package.pub", reference.display());
    let client = Client::new().repo(server.url()).key(keys);
    client.apkg(["install", "app-misc.hello"]).success();
    server.stop();
    let all = [
        "app-misc.hello.core.2.1",
        "dev-libs.greet.libs.1.9",
        "dev-libs.greet.libs.1.10",
        "sys-libs.tz.data.2024a",
    ];
    assert_eq!(installed(&client), all.map(full));
    client.apkg(["verify"]).success().prints("4 sound");
}
