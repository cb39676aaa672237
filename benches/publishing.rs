//! What a publisher and an origin pay: packing, one more release, and a fleet behind a site cache.

use std::fs::{self, File};
use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use crate::measure::{command_millis, medians, millis, rounds};
use crate::support::forge::{self, Catalog, Key};
use crate::support::{Client, Nginx, Repo, Scratch, full, noise};
use crate::table::{Table, against};
use crate::trees::{self, Tree};

const FLEET: usize = 20;

pub fn run() -> Table {
    let mut table = Table::new(&["Work", "Measured", "Against", "Result"]);
    let python = trees::python();
    for row in [
        pack_time(&python),
        pack_memory(),
        one_more(),
        fleet(&python),
    ] {
        table.row(row);
    }
    table
}

/// One round, since each takes many seconds.
fn pack_time(tree: &Tree) -> [String; 4] {
    let (repo, scratch) = (Repo::new(), Scratch::new());
    trees::read_all(&tree.root, ".");
    let mut mksquashfs = Command::new("mksquashfs");
    let alone = command_millis(mksquashfs.arg(&tree.root).arg(scratch.join("image")).args([
        "-no-progress",
        "-Xcompression-level",
        "6",
    ]));
    let ours = millis(|| repo.pack(tree.name, &tree.root));
    [
        "`pack` of Python".into(),
        format!("{:.1} s", ours / 1000.0),
        format!("{:.1} s for `mksquashfs`", alone / 1000.0),
        against(ours / alone, 1.25),
    ]
}

fn pack_memory() -> [String; 4] {
    let (repo, tree, publisher) = (Repo::new(), Scratch::new(), Client::new());
    let (mut file, chunk) = (
        File::create(tree.join("noise")).unwrap(),
        noise(1, 64 << 20),
    );
    (0..64).for_each(|_| file.write_all(&chunk).unwrap());
    let mut pack = publisher.command([
        "pack",
        &tree.arg("."),
        "--name",
        "a.big.1",
        "--compressor",
        "lz4",
    ]);
    pack.args(["--sign", &repo.private_key(), "--out", &repo.arg()]);
    let mut child = pack.stdout(Stdio::null()).spawn().unwrap();
    // The kernel's own account at the exit would include `mksquashfs`.
    let mut peak = 0.0;
    while child.try_wait().unwrap().is_none() {
        peak = peak_mib_so_far(child.id()).unwrap_or(peak);
        thread::sleep(Duration::from_millis(5));
    }
    assert!(child.wait().unwrap().success());
    assert!(repo.package_file("a.big.1").metadata().unwrap().len() > 4 << 30);
    [
        "Peak MiB: `pack` of 4 GiB".into(),
        format!("{peak:.1}"),
        String::new(),
        against(peak, 128.0),
    ]
}

/// `None` once the process has ended.
fn peak_mib_so_far(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let kib = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(kib.trim().trim_end_matches(" kB").parse::<f64>().ok()? / 1024.0)
}

fn one_more() -> [String; 4] {
    let (repo, tree) = (Repo::new(), Scratch::new());
    tree.write("noise", noise(1, 64 << 10));
    let image = forge::image(tree.path(), &[]);
    for package in Catalog::numbered(10_000, &image, &Key::new(1)).packages {
        package.write(&repo.dir(), &image);
    }
    let first = millis(|| drop(repo.publish()));
    let mut version = 0;
    let [next] = medians(rounds(), || {
        version += 1;
        repo.pack(&format!("a.more.{version}"), tree.path());
        [millis(|| drop(repo.publish()))]
    });
    [
        "`publish` of one package more than 10,000".into(),
        format!("{next:.0} ms"),
        format!("{first:.0} ms for the 10,000"),
        format!("{:.2}", next / first),
    ]
}

fn fleet(python: &Tree) -> [String; 4] {
    let repo = Repo::new();
    repo.add_tree(python.name, &python.image("gzip"));
    let origin = Nginx::origin(&repo.dir());
    // Each thread has a mount namespace of its own, so it must also end its mount.
    let start = |url: &str| {
        let mount = repo.client().repo(url).mount_with(["--no-views"]);
        trees::start_python(&mount.path(full(python.name)));
    };
    start(&origin.url());
    let one = megabytes_sent(&origin);
    let cache = Nginx::cache_for(&origin.url());
    let url = cache.url();
    thread::scope(|scope| (0..FLEET).for_each(|_| _ = scope.spawn(|| start(&url))));
    let all = megabytes_sent(&origin) - one;
    [
        format!("What the origin sends: {FLEET} clients start Python through a site cache"),
        format!("{all:.1} MB"),
        format!("{one:.1} MB for one client"),
        against(all / one, 2.0),
    ]
}

/// The tenth word of a line in nginx's usual log is the length of the body.
fn megabytes_sent(server: &Nginx) -> f64 {
    let length = |line: &str| line.split(' ').nth(9).unwrap().parse::<f64>().unwrap();
    server.access_log().lines().map(length).sum::<f64>() / 1e6
}
