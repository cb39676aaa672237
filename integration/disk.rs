//! The cache and the data directory: quota, rot, a full disk, and damage.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::mount::{MountFlags, mount};
use rustix::process::Signal;

use crate::support::forge::{self, Catalog, Key};
use crate::support::{
    Client, MIB, Mount, PROGRAM, Repo, Sample, Scratch, disk_use, files_below, flip_byte, full,
    run, signal, snapshot,
};

fn cache(client: &Client) -> PathBuf {
    client.data().join("cache")
}

fn catalog_file(client: &Client) -> PathBuf {
    client.data().join("db/main/catalog.sqlite")
}

#[test]
fn what_was_read_is_there_after_a_restart_without_network() {
    let sample = Sample::new(1, 2 * MIB);
    let mount = sample.client().mount();
    sample.read(&mount, 0);
    sample.server.stop();
    sample.read(&mount.unmount().mount(), 0);
}

#[test]
fn the_cache_keeps_to_its_size_and_drops_the_least_recently_used() {
    let (sample, options) = (Sample::new(4, 3 * MIB), ["--cache-size", "11M"]);
    let mount = sample.client().mount_with(options);
    (0..3).for_each(|number| sample.read(&mount, number));
    // A new mount makes the kernel ask again, so that the use of package 0 is seen.
    let mount = mount.unmount().mount_with(options);
    [0, 3]
        .into_iter()
        .for_each(|number| sample.read(&mount, number));
    assert!(disk_use(&cache(&mount)) <= 11 * MIB);

    let mount = mount.unmount().mount_with(options);
    assert!(sample.cost_of_read(&mount, 0) + sample.cost_of_read(&mount, 3) < MIB / 8);
    assert!(sample.cost_of_read(&mount, 1) > MIB / 2);
}

#[test]
fn a_package_larger_than_the_cache_can_be_read() {
    let sample = Sample::new(1, 12 * MIB);
    let mount = sample.client().mount_with(["--cache-size", "2M"]);
    sample.read(&mount, 0);
    assert!(disk_use(&cache(&mount.unmount())) <= 2 * MIB);
}

#[test]
fn installed_packages_are_never_evicted_and_do_not_count() {
    let (sample, options) = (Sample::new(4, 3 * MIB), ["--cache-size", "5M"]);
    let mount = sample.client().mount_with(options);
    mount.apkg(["install", "test.p0", "test.p1"]).success();
    [2, 3]
        .into_iter()
        .for_each(|number| sample.read(&mount, number));

    sample.server.stop();
    let mount = mount.unmount().mount_with(options);
    [0, 1, 3]
        .into_iter()
        .for_each(|number| sample.read(&mount, number));
}

#[test]
fn gc_frees_all_but_what_is_installed() {
    let sample = Sample::new(2, 3 * MIB);
    let mount = sample.client().mount();
    mount.apkg(["install", "test.p0"]).success();
    sample.read(&mount, 1);
    mount.apkg(["gc"]).success();
    assert!(disk_use(&cache(&mount)) < 4 * MIB);

    sample.server.stop();
    sample.read(&mount.unmount().mount(), 0);
}

#[test]
fn a_block_that_is_damaged_on_disk_is_fetched_again() {
    let sample = Sample::new(1, 3 * MIB);
    let mount = sample.client().mount();
    sample.read(&mount, 0);
    let client = mount.unmount();
    files_below(&cache(&client))
        .iter()
        .for_each(|file| flip_byte(file));

    let mount = client.mount();
    assert!(sample.cost_of_read(&mount, 0) > 0);
    sample.server.stop();
    sample.read(&mount.unmount().mount(), 0);
}

#[test]
fn verify_repairs_an_installed_package_or_says_that_it_cannot() {
    let sample = Sample::new(1, 3 * MIB);
    let client = sample.client();
    client.apkg(["install", "test.p0"]).success();
    let files = files_below(&cache(&client));
    flip_byte(&files[0]);
    fs::remove_file(&files[1]).unwrap();

    sample.server.stop();
    client.apkg(["verify"]).failure().says("test.p0");
    sample.server.resume();
    client.apkg(["verify"]).success();
    sample.server.stop();
    client.apkg(["verify"]).success();
    sample.read(&client.mount(), 0);
}

fn small_disk() -> Scratch {
    let (disk, flags) = (Scratch::new(), MountFlags::empty());
    mount("tmpfs", disk.path(), "tmpfs", flags, c"size=16m").expect("this test needs root");
    disk
}

fn fill(disk: &Scratch) {
    let mut filler = File::create(disk.join("filler")).unwrap();
    io::copy(&mut io::repeat(1), &mut filler).unwrap_err();
}

#[test]
fn commands_work_on_a_full_disk_without_a_daemon_and_gc_makes_room() {
    let (sample, disk) = (Sample::new(2, 3 * MIB), small_disk());
    let client = sample.client().env("APKG_DATA", disk.join("data"));
    client.apkg(["install", "test.p0"]).success();
    let mount = client.mount();
    sample.read(&mount, 1);
    mount.unmount();
    client.apkg(["list"]).success();
    fill(&disk);

    client.apkg(["list"]).success().prints("test.p0");
    client.apkg(["resolve", "test.p1"]).success();
    sample.read(&client.mount(), 0);
    client.apkg(["gc"]).success();
    client.apkg(["remove", "test.p0"]).success();
}

#[test]
fn on_a_full_disk_reads_go_on_and_install_fails_cleanly() {
    let (sample, disk) = (Sample::new(2, 3 * MIB), small_disk());
    let mount = sample.client().env("APKG_DATA", disk.join("data")).mount();
    fill(&disk);

    sample.read(&mount, 0);
    mount.apkg(["install", "test.p1"]).failure().says("space");
    assert!(!mount.apkg(["list"]).success().stdout.contains("test.p1"));
    let mount = mount.unmount().mount();
    sample.read(&mount, 1);

    fs::remove_file(disk.join("filler")).unwrap();
    mount.apkg(["install", "test.p1"]).success();
    sample.server.stop();
    sample.read(&mount.unmount().mount(), 1);
}

#[test]
fn descriptors_stay_bounded_over_5000_packages() {
    let (repo, tree, key) = (Scratch::new(), Scratch::new(), Key::new(1));
    tree.write("file", "content");
    let image = forge::image(tree.path(), &[]);
    let catalog = Catalog::numbered(5000, &image, &key);
    catalog.write(repo.path(), &key);
    catalog
        .packages
        .iter()
        .for_each(|package| drop(package.write(repo.path(), &image)));

    let client = Client::new().repo(repo.path()).key(key.public());
    let mount = Mount::adopt(&client);
    run(client
        .program("prlimit")
        .args(["--nofile=1024", PROGRAM])
        .args(client.command(["mount", "pkg"]).get_args()))
    .success();
    for package in &catalog.packages {
        assert_eq!(mount.text(&format!("{}/file", package.name)), "content");
    }
    let open = fs::read_dir(format!("/proc/{}/fd", mount.server_pid()))
        .unwrap()
        .count();
    assert!(open < 256, "{open} descriptors");
}

#[test]
fn a_data_directory_from_a_newer_release_is_refused_and_left_as_it_is() {
    let repo = Repo::with(["libs.zlib.1"]);
    let client = repo.client();
    client.apkg(["install", "libs.zlib"]).success();
    rusqlite::Connection::open(catalog_file(&client))
        .unwrap()
        .pragma_update(None, "user_version", 1000)
        .unwrap();
    let contents = || {
        let files = snapshot(&client.data()).into_iter();
        files
            .filter_map(|(path, entry)| Some((path, entry.get("sha256")?.clone())))
            .collect::<Vec<_>>()
    };
    let before = contents();
    for command in [
        &["update"][..],
        &["install", "libs.zlib"],
        &["gc"],
        &["mount", "pkg"],
    ] {
        client.apkg(command).failure().says("newer");
        assert_eq!(contents(), before, "{command:?}");
    }
}

#[test]
fn a_destroyed_catalog_is_set_aside_and_what_was_installed_survives() {
    let repo = Repo::with(["core.foobar.1", "libs.zlib.1"]);
    let spoilers: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.fill(b'x'),
        |bytes| bytes[4096..].fill(b'x'),
        |bytes| bytes.truncate(6000),
    ];
    for spoil in spoilers {
        let client = repo.client();
        client.apkg(["install", "core.foobar"]).success();
        let mut bytes = fs::read(catalog_file(&client)).unwrap();
        spoil(&mut bytes);
        fs::write(catalog_file(&client), &bytes).unwrap();

        let mount = client.mount();
        assert_eq!(mount.text("libs.zlib/name"), full("libs.zlib.1"));
        mount
            .apkg(["list"])
            .success()
            .prints(&full("core.foobar.1"));
        mount
            .sh("data/profile/bin/foobar")
            .success()
            .prints(&full("core.foobar.1"));
        let kept = files_below(&client.data().join("db"));
        assert!(
            kept.iter()
                .any(|file| fs::read(file).is_ok_and(|kept| kept == bytes)),
            "{kept:?}"
        );
    }
}

#[test]
fn a_package_never_shows_the_bytes_of_one_from_before_the_data_was_deleted() {
    for folder in ["data/db", "data"] {
        let repo = Repo::with(["libs.old.1"]);
        let mount = repo.mount();
        let held = File::open(mount.path("libs.old.1/name")).unwrap();
        assert_eq!(mount.text("libs.old.1/name"), full("libs.old.1"));
        assert!(held.metadata().unwrap().ino() < 1 << 32);

        // In a catalog that counts from the start, this package takes the other's numbers.
        repo.add("aaaa.new.1");
        let server = mount.server_pid();
        signal(server, Signal::STOP);
        fs::remove_dir_all(mount.home().join(folder)).unwrap();
        signal(server, Signal::KILL);
        mount.apkg(["update"]).success();
        assert_eq!(mount.text("aaaa.new.1/name"), full("aaaa.new.1"));
    }
}

#[test]
fn libraries_that_are_damaged_in_the_catalog_are_never_served() {
    let (repo, build) = (Repo::new(), Client::new());
    let script = "mkdir -p tree/lib; echo 'int x;' | cc -xc -shared -o tree/lib/libx.so.1 -";
    build.sh(script).success();
    repo.add_tree("libs.x.1", &build.home().join("tree"));
    let mount = repo.mount();
    let sound = mount.read("ld.so.cache");

    let client = mount.unmount();
    let catalog = rusqlite::Connection::open(catalog_file(&client)).unwrap();
    let query = "SELECT cache FROM libraries";
    let mut cache: Vec<u8> = catalog.query_row(query, [], |row| row.get(0)).unwrap();
    let name = cache
        .windows(4)
        .rposition(|bytes| bytes == b"libx")
        .unwrap();
    cache[name + 3] = b'y';
    let rot = catalog.execute("UPDATE libraries SET cache = ?", [cache]);
    assert_eq!(rot, Ok(1));
    drop(catalog);

    let mount = client.mount();
    let first = mount.try_read("ld.so.cache");
    assert!(first.ok().is_none_or(|bytes| bytes == sound));
    assert_eq!(mount.read("ld.so.cache"), sound);
}
