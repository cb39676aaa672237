//! An upgrade with the old version on disk, against installing the new one from nothing.

use std::path::PathBuf;
use std::process::Command;

use crate::links::{FAST, SLOW};
use crate::measure::{command_millis, finish, medians, rounds};
use crate::support::{Repo, full};
use crate::table::{Table, against, seconds};
use crate::{toolchains, trees};

const PREFIX: &str = "app.tool.core";

/// Python, with a line added to ten small files that are spread evenly over it.
fn edited_python() -> PathBuf {
    let script = format!(
        r#"cp -a '{}' tree; find tree -name '*.py' -size -32 | sort >list
        awk -v step=$(($(wc -l <list) / 10)) 'NR % step == 1' list | head -n 10 |
            while read -r file; do echo "edited = '$file'" >>"$file"; done"#,
        trees::python().root.display()
    );
    toolchains::downloaded("python-edited", &script)
}

pub fn run() -> Table {
    let mut table = Table::new(&[
        "Upgrade",
        "Link",
        "MB of the package's",
        "Bytes ÷ package",
        "Seconds",
        "Whole",
        "Time ÷ whole",
    ]);
    let (python, go) = (trees::python().root, toolchains::go("1.26.6"));
    let pairs = [
        (
            "Python, ten files edited",
            python.clone(),
            edited_python(),
            0.05,
            0.25,
        ),
        (
            "Go 1.26.5 to 1.26.6",
            toolchains::go("1.26.5"),
            go.clone(),
            0.6,
            0.75,
        ),
        ("Python to Go: nothing in common", python, go, 1.02, 1.1),
    ];
    for (title, old, new, bytes_limit, slow_limit) in pairs {
        let repo = Repo::new();
        let [old_name, new_name] = [1, 2].map(|version| format!("{PREFIX}.{version}"));
        repo.pack(&old_name, &old);
        repo.add_tree(&new_name, &new);
        let size = repo.package_file(&new_name).metadata().unwrap().len() as f64;
        for (link, time_limit) in [(FAST, 1.1), (SLOW, slow_limit)] {
            let install_new = |has_old: bool| {
                let client = repo.client();
                match has_old {
                    true => client.apkg(["install", &full(&old_name)]).success(),
                    false => client.apkg(["update"]).success(),
                };
                finish(&mut Command::new("sync"));
                let server = link.serve(&repo);
                let client = client.repo(server.url());
                let mut install = client.command(["-q", "install", &new_name]);
                (command_millis(&mut install), server.bytes_sent() as f64)
            };
            let [time, bytes, whole] = medians(rounds(), || {
                let ((time, bytes), (whole, _)) = (install_new(true), install_new(false));
                [time, bytes, whole]
            });
            table.row([
                title.to_owned(),
                link.title.to_owned(),
                format!("{:.1} of {:.1}", bytes / 1e6, size / 1e6),
                against(bytes / size, bytes_limit),
                seconds(time),
                seconds(whole),
                against(time / whole, time_limit),
            ]);
        }
    }
    table
}
