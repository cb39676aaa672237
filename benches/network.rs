//! An empty cache behind a slow link, against downloading everything first.

use std::fs;
use std::io::{self, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use crate::links::SLOW;
use crate::measure::{command_millis, medians, millis, rounds};
use crate::support::{Mount, Repo, Server, full};
use crate::table::{Table, against};
use crate::trees;

/// A repository of one package behind the slow link.
struct Served {
    name: &'static str,
    repo: Repo,
    server: Server,
}

/// Milliseconds, megabytes and requests.
type Cost = [f64; 3];

impl Served {
    fn new(name: &'static str, source: &Path, options: &[&str]) -> Self {
        let repo = Repo::new();
        repo.pack_with(&full(name), source, options).success();
        repo.publish().success();
        let server = SLOW.serve(&repo);
        Self { name, repo, server }
    }

    fn cost(&self, work: impl FnOnce() -> f64) -> Cost {
        self.server.clear_log();
        let time = work();
        // What was fetched ahead and is still on its way counts too.
        std::thread::sleep(Duration::from_millis(500));
        [
            time,
            self.server.bytes_sent() as f64 / 1e6,
            self.server.requests().len() as f64,
        ]
    }

    /// Of one plain request for a file of the repository.
    fn download(&self, file: &Path) -> Cost {
        let path = file.strip_prefix(self.repo.dir()).unwrap().display();
        let (url, len) = (self.server.url(), fs::metadata(file).unwrap().len());
        self.cost(|| {
            millis(|| {
                let mut stream =
                    TcpStream::connect(url.trim_start_matches("http://").trim_end_matches('/'))
                        .unwrap();
                stream
                    .write_all(format!("GET /{path} HTTP/1.1\r\nHost: bench\r\n\r\n").as_bytes())
                    .unwrap();
                assert_eq!(
                    io::copy(&mut io::Read::take(stream, len), &mut io::sink()).unwrap(),
                    len
                );
            })
        })
    }

    /// A mount that has the catalog and nothing else, and no connection open.
    fn mount(&self, fetch_ahead: &str) -> Mount {
        let client = self.repo.client_of(&self.server);
        let mount = client.env("APKG_FETCH_AHEAD", fetch_ahead).mount();
        std::thread::sleep(Duration::from_millis(200));
        self.server.stop();
        self.server.resume();
        mount
    }

    fn on_mount(&self, fetch_ahead: &str, work: fn(&Path)) -> Cost {
        medians(rounds(), || {
            let mount = self.mount(fetch_ahead);
            self.cost(|| millis(|| work(&mount.path(full(self.name)))))
        })
    }

    fn install(&self) -> Cost {
        medians(rounds(), || {
            let client = self.repo.client_of(&self.server);
            client.apkg(["update"]).success();
            self.cost(|| command_millis(&mut client.command(["-q", "install", self.name])))
        })
    }
}

pub fn run() -> Table {
    let (python, toolchain) = (trees::python(), trees::toolchain());
    let plain = Served::new(python.name, &python.image("gzip"), &[]);
    let package = plain.download(&plain.repo.package_file(python.name));

    let mut table = Table::new(&[
        "Work",
        "Seconds",
        "MB",
        "Requests",
        "Time ÷ download",
        "Bytes ÷ download",
    ]);
    let mut row =
        |title: &str, [time, bytes, requests]: Cost, download: Cost, targets: [Option<f64>; 2]| {
            let ratio = |figure: f64, index: usize| {
                let ratio = figure / download[index];
                targets[index].map_or(format!("{ratio:.2}"), |limit| against(ratio, limit))
            };
            let figures = [
                format!("{:.2}", time / 1000.0),
                format!("{bytes:.1}"),
                format!("{requests}"),
            ];
            table.row(
                [title.to_owned()]
                    .into_iter()
                    .chain(figures)
                    .chain([ratio(time, 0), ratio(bytes, 1)]),
            );
        };
    row("Download the Python package", package, package, [None; 2]);
    row(
        "Start Python",
        plain.on_mount("on", trees::start_python),
        package,
        [Some(0.4), None],
    );
    row(
        "Start Python, fetching ahead off",
        plain.on_mount("off", trees::start_python),
        package,
        [Some(0.4), Some(0.3)],
    );

    let tracer = plain.repo.mount();
    let profile = tracer.home().arg("profile");
    let trace = ["trace", python.name, "--output", &profile, "--"].map(str::to_owned);
    tracer
        .apkg(
            trace
                .into_iter()
                .chain(trees::python_start(&tracer.path(full(python.name)))),
        )
        .success();
    let profiled = Served::new(python.name, &python.root, &["--prefetch", &profile]);
    row(
        "Start Python, with a profile",
        profiled.on_mount("on", trees::start_python),
        package,
        [Some(0.25), None],
    );
    row(
        "Install Python",
        plain.install(),
        package,
        [Some(1.1), None],
    );

    let large = Served::new(toolchain.name, &toolchain.image("gzip"), &[]);
    let alone = large.repo.dir().join("large-file");
    fs::copy(
        trees::image("large-file", &trees::large_file(&toolchain.root), "gzip"),
        &alone,
    )
    .unwrap();
    let file = large.download(&alone);
    row(
        "Download the large file's packed bytes",
        file,
        file,
        [None; 2],
    );
    row(
        "Read the large file",
        large.on_mount("on", trees::read_large_file),
        file,
        [Some(1.1), None],
    );
    table
}
