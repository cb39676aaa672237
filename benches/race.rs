//! From an empty data directory to a finished job, against `curl | tar -xz` and then the job.

use std::fs;
use std::process::Command;

use crate::chart::{self, Group};
use crate::links::{FAST, Link, SLOW};
use crate::measure::{command_millis, finish, medians, millis, rounds};
use crate::support::{Client, Repo, full};
use crate::table::{Table, against, docs, seconds};
use crate::toolchains::{self, Toolchain};

/// A repository with one toolchain, and with its tarball beside it.
pub struct Published<'a> {
    toolchain: &'a Toolchain,
    pub repo: Repo,
}

impl<'a> Published<'a> {
    pub fn new(toolchain: &'a Toolchain, options: &[&str]) -> Self {
        let repo = toolchain.publish(options);
        fs::copy(toolchain.tarball(), repo.dir().join("tool.tar.gz")).unwrap();
        toolchain.run_job(&Client::new(), &toolchain.root);
        Self { toolchain, repo }
    }

    /// Gives `work` a new client, and a new server with no connection open.
    pub fn measure(&self, link: Link, work: impl FnOnce(&Client, &str) -> f64) -> [f64; 3] {
        let server = link.serve(&self.repo);
        let client = self.repo.client_of(&server);
        // Writing out what earlier runs left is no part of this one.
        finish(&mut Command::new("sync"));
        let time = work(&client, &server.url());
        [
            time,
            server.bytes_sent() as f64 / 1e6,
            server.requests().len() as f64,
        ]
    }

    pub fn tarball(&self, link: Link) -> [f64; 3] {
        self.measure(link, |client, url| {
            let script = format!("mkdir tool; curl -fsS {url}tool.tar.gz | tar -xzC tool");
            millis(|| {
                finish(client.program("sh").args(["-ec", &script]));
                self.toolchain.run_job(client, &client.home().join("tool"));
            })
        })
    }

    pub fn mount(&self, link: Link) -> [f64; 3] {
        self.measure(link, |client, _| {
            let mut mount = None;
            millis(|| {
                let mount = mount.insert(client.mount());
                self.toolchain
                    .run_job(client, &mount.path(full(self.toolchain.name)));
            })
        })
    }

    fn run(&self, link: Link) -> [f64; 3] {
        let (name, job) = (self.toolchain.name, self.toolchain.job());
        self.measure(link, |client, _| {
            command_millis(&mut client.command(["-q", "run", name, "--", "sh", "-ec", &job]))
        })
    }
}

pub fn run() -> Table {
    let mut table = Table::new(&[
        "Job",
        "Link",
        "Tarball",
        "`mount`",
        "÷ tarball",
        "MB of the tarball's",
        "Requests",
        "With a profile",
        "÷ tarball",
        "`run` ÷ `mount`",
    ]);
    let mut headline = Table::new(&["Job", "`curl \\| tar`", "apkg", "With a start-up profile"]);
    let mut groups = Vec::new();
    for toolchain in toolchains::all() {
        let plain = Published::new(&toolchain, &[]);
        let profiled = Published::new(&toolchain, &["--warm", &toolchain.job()]);
        for link in [FAST, SLOW] {
            let [tarball, whole, mount, bytes, requests, with_profile, run] =
                medians(rounds(), || {
                    let ([tarball, whole, _], [mount, bytes, requests]) =
                        (plain.tarball(link), plain.mount(link));
                    [
                        tarball,
                        whole,
                        mount,
                        bytes,
                        requests,
                        profiled.mount(link)[0],
                        plain.run(link)[0],
                    ]
                });
            table.row([
                toolchain.title.to_owned(),
                link.title.to_owned(),
                seconds(tarball),
                seconds(mount),
                against(mount / tarball, 0.7),
                format!("{bytes:.0} of {whole:.0}"),
                requests.to_string(),
                seconds(with_profile),
                against(with_profile / tarball, 0.5),
                against(run / mount, 1.1),
            ]);
            if link == FAST {
                let times = [tarball, mount, with_profile].map(seconds);
                headline.row([toolchain.title.to_owned()].into_iter().chain(times));
                groups.push(Group {
                    title: toolchain.title.to_owned(),
                    bars: vec![
                        ("apkg", mount),
                        ("with a profile", with_profile),
                        ("curl | tar", tarball),
                    ],
                });
            }
        }
    }
    let title = format!(
        "From an empty machine to a finished job, at {} (shorter is better)",
        FAST.title
    );
    fs::write(docs().join("performance.svg"), chart::svg(&title, &groups)).unwrap();
    headline.publish_in(&docs().join("../README.md"), "race");
    table
}
