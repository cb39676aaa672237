//! An installed package against the unpacked tree, the kernel's driver and `squashfuse_ll`.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;

use crate::measure::{finish, median, millis, rounds};
use crate::support::{Client, Random, Repo, Scratch, full};
use crate::table::{Table, against};
use crate::trees::{self, Tree};

const WARM_TARGET: f64 = 1.15;

struct Work {
    title: &'static str,
    on_python: bool,
    run: fn(&Path),
    fresh_target: Option<f64>,
}

const WORKS: [Work; 6] = [
    Work {
        title: "Walk and stat",
        on_python: true,
        run: trees::walk,
        fresh_target: Some(0.7),
    },
    Work {
        title: "Read every file",
        on_python: true,
        run: |root| trees::read_all(root, "."),
        fresh_target: Some(0.9),
    },
    Work {
        title: "Start Python",
        on_python: true,
        run: trees::start_python,
        fresh_target: Some(0.7),
    },
    Work {
        title: "Read one large file",
        on_python: false,
        run: trees::read_large_file,
        fresh_target: Some(0.4),
    },
    Work {
        title: "Two readers at once",
        on_python: true,
        run: two_readers,
        fresh_target: None,
    },
    Work {
        title: "Random 4 KiB reads",
        on_python: false,
        run: random_reads,
        fresh_target: None,
    },
];

fn two_readers(root: &Path) {
    thread::scope(|scope| {
        scope.spawn(|| trees::read_all(root, "--exclude='lib/python3*/[a-m]*' ."));
        trees::read_all(root, "lib/python3*/[a-m]*");
    });
}

fn random_reads(root: &Path) {
    let file = File::open(trees::large_file(root)).unwrap();
    let pages = file.metadata().unwrap().len() as usize / 4096;
    let (mut random, mut page) = (Random(1), [0; 4096]);
    for _ in 0..2000 {
        file.read_exact_at(&mut page, random.below(pages) as u64 * 4096)
            .unwrap();
    }
}

/// One tree in one image, ready to be mounted in every way.
struct Subject {
    tree: Tree,
    image: PathBuf,
    installed: Client,
}

impl Subject {
    fn new(tree: Tree, compressor: &str) -> Self {
        let (repo, image) = (Repo::new(), tree.image(compressor));
        repo.add_tree(tree.name, &image);
        let installed = repo.client();
        installed.apkg(["install", tree.name]).success();
        Self {
            tree,
            image,
            installed,
        }
    }

    /// The times of the first and the second run on a new mount.
    fn measure(&self, way: Way, work: fn(&Path)) -> [f64; 2] {
        let twice = |root: &Path| [(); 2].map(|()| millis(|| work(root)));
        let on_mount = |mount: &mut Command| {
            let point = Scratch::new();
            finish(mount.arg(&self.image).arg(point.path()));
            let times = twice(point.path());
            finish(Command::new("umount").arg(point.path()));
            times
        };
        match way {
            Way::Apkg => twice(&self.installed.mount().path(full(self.tree.name))),
            Way::Unpacked => twice(&self.tree.root),
            Way::Kernel => {
                on_mount(Command::new("mount").args(["-t", "squashfs", "-o", "loop,ro"]))
            }
            Way::Squashfuse => on_mount(&mut Command::new("squashfuse_ll")),
        }
    }
}

#[derive(Clone, Copy)]
enum Way {
    Apkg,
    Kernel,
    Squashfuse,
    Unpacked,
}

pub fn run() -> Table {
    let mut table = Table::new(&[
        "Work",
        "Image",
        "apkg",
        "Kernel",
        "squashfuse_ll",
        "Unpacked",
        "apkg ÷ kernel, fresh",
        "Warm",
    ]);
    for compressor in ["gzip", "zstd"] {
        let [python, toolchain] =
            [trees::python(), trees::toolchain()].map(|tree| Subject::new(tree, compressor));
        for work in &WORKS {
            let subject = if work.on_python { &python } else { &toolchain };
            let round = |_| {
                [Way::Apkg, Way::Kernel, Way::Squashfuse, Way::Unpacked]
                    .map(|way| subject.measure(way, work.run))
            };
            // The first round only brings the images into memory.
            let samples: Vec<_> = (0..=rounds()).map(round).skip(1).collect();
            let times = [0, 1, 2, 3]
                .map(|way| [0, 1].map(|run| median(samples.iter().map(|sample| sample[way][run]))));
            let [apkg, kernel, ..] = times;
            let target = work.fresh_target.filter(|_| compressor == "gzip");
            let ratio = |run: usize, limit: Option<f64>| {
                let ratio = apkg[run] / kernel[run];
                limit.map_or(format!("{ratio:.2}"), |limit| against(ratio, limit))
            };
            let cells = times.map(|[fresh, warm]| format!("{fresh:.0} / {warm:.0}"));
            let ratios = [ratio(0, target), ratio(1, target.map(|_| WARM_TARGET))];
            table.row(
                [work.title.to_owned(), compressor.to_owned()]
                    .into_iter()
                    .chain(cells)
                    .chain(ratios),
            );
        }
    }
    table
}
