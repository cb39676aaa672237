//! A toolchain that is installed and was run before, against EROFS and the unpacked files.

use std::path::Path;
use std::process::Command;

use crate::measure::{finish, medians, millis, rounds};
use crate::support::{Scratch, full};
use crate::table::{Table, against};
use crate::{toolchains, trees};

pub fn run() -> Table {
    let mut table = Table::new(&[
        "Toolchain",
        "Work",
        "apkg",
        "EROFS",
        "Unpacked",
        "First ÷ EROFS",
        "Second ÷ unpacked",
    ]);
    for toolchain in toolchains::all() {
        let client = toolchain.publish(&[]).client();
        client.apkg(["install", toolchain.name]).success();
        let image = toolchain.erofs_image();

        let mut row =
            |title: &str, work: &dyn Fn(&Path), first_limit, second_limit: Option<f64>| {
                let twice = |root: &Path| [(); 2].map(|()| millis(|| work(root)));
                let round = || {
                    let [apkg, apkg_warm] = twice(&client.mount().path(full(toolchain.name)));
                    let point = Scratch::new();
                    let options = ["-t", "erofs", "-o", "loop,ro"];
                    finish(
                        Command::new("mount")
                            .args(options)
                            .arg(&image)
                            .arg(point.path()),
                    );
                    let [erofs, erofs_warm] = twice(point.path());
                    finish(Command::new("umount").arg(point.path()));
                    let [unpacked, unpacked_warm] = twice(&toolchain.root);
                    [apkg, apkg_warm, erofs, erofs_warm, unpacked, unpacked_warm]
                };
                // The first round brings the images into memory, and is the start that apkg learns from.
                round();
                let times = medians(2 * rounds() + 1, round);
                let [apkg, apkg_warm, erofs, _, _, unpacked_warm] = times;
                let cells = times
                    .chunks(2)
                    .map(|pair| format!("{:.0} / {:.0}", pair[0], pair[1]));
                let warm = apkg_warm / unpacked_warm;
                let ratios = [
                    against(apkg / erofs, first_limit),
                    second_limit.map_or(format!("{warm:.2}"), |limit| against(warm, limit)),
                ];
                let titles = [toolchain.title, title].map(str::to_owned);
                table.row(titles.into_iter().chain(cells).chain(ratios));
            };
        row(
            "The job",
            &|root| toolchain.run_job(&client, root),
            1.25,
            Some(1.15),
        );
        row("Walk and stat", &trees::walk, 0.8, None);
        row(
            "Read every file",
            &|root| trees::read_all(root, "."),
            0.8,
            None,
        );
    }
    table
}
