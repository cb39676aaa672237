//! `resolve`, `search`, `which`, suggestions and `extract`.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::support::forge::{self, Catalog, Key, Package};
use crate::support::{Client, Fault, Repo, Scratch, full, noise, reference};

#[test]
#[ignore = "needs ../shared/reference"]
fn resolve_agrees_with_every_lookup_of_the_go_tools_repository() {
    let reference = reference("azusa");
    let client = Client::new()
        .repo(reference.join("repo"))
        .key(reference.join("db.pub"));
    for line in fs::read_to_string(reference.join("lookups.tsv"))
        .unwrap()
        .lines()
    {
        let (name, expected) = line.split_once('\t').unwrap();
        let run = client.apkg(["resolve", name]);
        match expected {
            "ENOENT" => drop(run.failure().says("no package matches")),
            "DIR" => assert_eq!(run.success().lines(), [name]),
            target => assert_eq!(run.success().lines(), [target]),
        }
    }
    for (channel, version) in [("testing", "3.12.2"), ("latest", "3.12.10")] {
        client
            .apkg(["resolve", "dev-lang.snake.core", "--channel", channel])
            .success()
            .prints(version);
    }
    client
        .apkg(["resolve", "app-misc.dated.core"])
        .success()
        .says("pin is ignored");
}

#[test]
fn search_and_which_answer_from_the_catalog() {
    let repo = Repo::with(["core.foobar.1.9", "core.foobar.1.10"]);
    repo.add_files("sys.Tools.1", [("sbin/MkFooFs", "#!/bin/sh\n")]);
    let server = repo.serve();
    let client = repo.client_of(&server);
    let versions = [full("core.foobar.1.9"), full("core.foobar.1.10")];
    assert_eq!(client.apkg(["which", "foobar"]).success().lines(), versions);
    assert_eq!(client.apkg(["search", "FOO"]).success().lines().len(), 3);
    assert_eq!(
        client.apkg(["search", "ools", "--json"]).success().json()[0]["commands"][0],
        "MkFooFs"
    );
    for nothing in [
        ["which", "foo"],
        ["search", "%"],
        ["search", "f_o"],
        ["search", "foo\" OR \"bar"],
    ] {
        assert_eq!(client.apkg(nothing).failure().stdout, "");
    }
    assert!(server.requests_for("dist/").is_empty());
}

#[test]
fn a_mistyped_name_gets_a_suggestion() {
    let repo = Repo::with(["core.foobar.1.2", "core.foobar2.1", "sys-libs.zlib.libs.1"]);
    repo.add_files("app.tools.1", [("bin/frobnicate", "#!/bin/sh\n")]);
    let client = repo.client();
    for (typed, meant) in [
        ("core.fobar", "core.foobar"),
        ("Core.FooBar", "core.foobar"),
        ("core.foobar.1.3", "core.foobar.1.2"),
        ("zlibb", "sys-libs.zlib"),
        ("sys-libs.zlib.lbis", "sys-libs.zlib.libs"),
        ("frobnicate", "app.tools"),
    ] {
        client
            .apkg(["install", typed])
            .failure()
            .says(&format!("did you mean {meant}?"));
    }
    assert!(
        !client
            .apkg(["info", "quite.another"])
            .failure()
            .stderr
            .contains("did you mean")
    );
}

#[test]
fn a_repository_that_has_published_nothing_is_empty_until_it_has() {
    let (repo, key) = (Scratch::new(), Key::new(1));
    repo.write(
        format!("db/main/{}/LATEST.jwt", forge::PLATFORM.replace('.', "/")),
        "NEW\n",
    );
    let client = Client::new().repo(repo.path()).key(key.public());
    client
        .apkg(["update"])
        .success()
        .prints("nothing is published");
    client
        .apkg(["resolve", "a.b"])
        .failure()
        .says("no package matches");
    Catalog::new([Package::new(&full("a.b.1"), b"unread", &key)]).write(repo.path(), &key);
    client.apkg(["update"]).success();
    client.apkg(["resolve", "a.b"]).success();
}

#[test]
fn a_stored_catalog_is_not_used_under_other_keys() {
    let client = Repo::with(["core.foobar.1"]).client();
    client.apkg(["update"]).success();
    let other_keys = client.clone().key(Key::new(9).public());
    other_keys
        .apkg(["resolve", "core.foobar"])
        .failure()
        .says("not trusted");
    client.apkg(["resolve", "core.foobar"]).success();
}

#[test]
fn extract_copies_files_links_modes_and_times() {
    let tree = Scratch::new();
    let tool = tree.write("bin/tool", noise(1, 3 << 20));
    fs::set_permissions(&tool, fs::Permissions::from_mode(0o4750)).unwrap();
    fs::hard_link(&tool, tree.join("twin")).unwrap();
    tree.symlink("etc/link", "/nowhere");
    let repo = Repo::new();
    repo.add_tree("app.tool.1", tree.path());
    let mount = repo.mount();

    mount.apkg(["extract", "app.tool", "new/out"]).success();
    let out = mount.home().join("new/out");
    assert!(fs::read(out.join("twin")).unwrap() == noise(1, 3 << 20));
    let (copy, original) = (
        out.join("bin/tool").metadata().unwrap(),
        mount.path("app.tool/bin/tool").metadata().unwrap(),
    );
    assert_eq!(
        (copy.mode() & 0o7777, copy.nlink(), copy.mtime()),
        (0o750, 2, original.mtime())
    );
    assert_eq!(
        fs::read_link(out.join("etc/link")).unwrap().to_str(),
        Some("/nowhere")
    );
    assert_eq!(fs::read_dir(&out).unwrap().count(), 3);
}

#[test]
fn extract_overwrites_nothing_follows_no_link_and_leaves_no_partial_copy() {
    let repo = Repo::new();
    repo.add_files("app.tool.1", [("bin/tool", noise(1, 8 << 20))]);
    let server = repo.serve();
    let (client, elsewhere) = (repo.client_of(&server), Scratch::new());
    client.home().symlink("out/bin", elsewhere.path());
    client
        .apkg(["extract", "app.tool", "out"])
        .failure()
        .says("in the way");
    assert_eq!(fs::read_dir(elsewhere.path()).unwrap().count(), 0);

    server.fail(Fault::Status(404));
    client
        .apkg(["extract", "app.tool", "half"])
        .failure()
        .says(&full("app.tool.1"));
    assert!(!client.home().join("half").exists());
}

#[test]
fn extract_refuses_an_image_whose_names_lead_out_of_the_target() {
    let (tree, elsewhere) = (Scratch::new(), Scratch::new());
    tree.symlink("name-1", elsewhere.path());
    tree.write("name-2/file", "escaped");
    let original = forge::image(tree.path(), &["-noI"]);
    let at = original
        .windows(6)
        .position(|bytes| bytes == b"name-2")
        .unwrap();
    for name in [b"name-1", b"../out"] {
        let mut image = original.clone();
        image[at..at + 6].copy_from_slice(name);
        let (repo, key) = (Scratch::new(), Key::new(1));
        let package = Package::new(&full("app.odd.1"), &image, &key);
        package.write(repo.path(), &image);
        Catalog::new([package]).write(repo.path(), &key);

        let client = Client::new().repo(repo.path()).key(key.public());
        client
            .apkg(["extract", "app.odd", &elsewhere.arg("target")])
            .failure()
            .says("cannot extract");
        assert_eq!(fs::read_dir(elsewhere.path()).unwrap().count(), 0);
    }
}

#[test]
fn a_platform_that_the_host_refuses_as_s3_does_has_no_packages() {
    let repo = Repo::with(["libs.zlib.1"]);
    let server = repo.serve();
    server.fail_on("/arm/", usize::MAX, crate::support::Fault::Status(403));
    assert!(
        !repo
            .client_of(&server)
            .mount()
            .exists("libs.zlib.linux.arm")
    );
}
