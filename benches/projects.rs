//! A project's job in CI, from an empty data directory, with FUSE and without; and a shim's cost.

use std::fs;

use crate::links::{FAST, SLOW};
use crate::measure::{command_millis, medians, rounds};
use crate::race::Published;
use crate::support::{Repo, full};
use crate::table::{Table, against, seconds};
use crate::toolchains;

pub fn run() -> Table {
    let mut table = Table::new(&[
        "Job",
        "Link",
        "`run --locked`",
        "÷ `mount`, then the job",
        "Without FUSE",
        "÷ tarball",
    ]);
    for toolchain in toolchains::all() {
        let published = Published::new(&toolchain, &[]);
        let developer = published.repo.client();
        developer
            .apkg(["use", toolchain.name.rsplit_once('.').unwrap().0])
            .success();
        for link in [FAST, SLOW] {
            let run_locked = |fuse: Option<&str>| {
                published.measure(link, |client, _| {
                    for file in ["apkg.toml", "apkg.lock"] {
                        fs::copy(developer.home().join(file), client.home().join(file)).unwrap();
                    }
                    let mut run = client.command(["-q", "run", "--locked", "--", "sh", "-ec"]);
                    command_millis(
                        run.arg(toolchain.job())
                            .envs(fuse.map(|it| ("APKG_FUSE", it))),
                    )
                })[0]
            };
            let [locked, mount, unpacked, tarball] = medians(rounds(), || {
                [
                    run_locked(None),
                    published.mount(link)[0],
                    run_locked(Some("off")),
                    published.tarball(link)[0],
                ]
            });
            table.row([
                toolchain.title.to_owned(),
                link.title.to_owned(),
                seconds(locked),
                against(locked / mount, 1.1),
                seconds(unpacked),
                against(unpacked / tarball, 1.0),
            ]);
        }
    }
    table
}

pub fn shim() -> Table {
    const NAME: &str = "app.nothing.core.1";
    let repo = Repo::new();
    repo.add_files(NAME, [("bin/nothing", fs::read("/bin/true").unwrap())]);
    let mount = repo.mount();
    mount.apkg(["use", "nothing"]).success();
    let programs = [
        mount.data().join("shims/nothing"),
        mount.path(full(NAME)).join("bin/nothing"),
        "/bin/true".into(),
    ];
    let [shim, direct, bin_true] = medians(100 * rounds(), || {
        programs
            .each_ref()
            .map(|program| command_millis(&mut mount.program(program)))
    });
    let mut table = Table::new(&["What a shim adds", "Starting `/bin/true`", "Ratio"]);
    let added = shim - direct;
    table.row([
        format!("{added:.2} ms"),
        format!("{bin_true:.2} ms"),
        against(added / bin_true, 5.0),
    ]);
    table
}
