//! How soon a view answers, and what it holds, beside the size of its file.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::measure::{command_millis, medians, millis, peak_mib};
use crate::support::{Client, Mount, Scratch, foreign};
use crate::table::{Table, against};

/// Each measurement takes a few milliseconds, so it needs many samples.
const ROUNDS: usize = 15;

const MIB: f64 = (1 << 20) as f64;

/// Files from each format's own program, and a path in each.
const SAMPLES: [(&str, &str, &str); 5] = [
    ("cdb", "large.cdb", "ls"),
    ("crod", "large.crod", "no such key"),
    ("eix", "large-v25.eix", "app-misc/no such package"),
    ("eix", "large-v25spec.eix", "app-misc/no such package"),
    ("eix", "large-v39.eix", "app-misc/no such package"),
];

/// A format's name, a path in its view, and a file of about half a MiB times `scale`.
fn generated(scale: usize) -> [(&'static str, &'static str, Vec<u8>); 4] {
    let pair = |number| (format!("key{number}"), format!("{number}\n"));
    let pairs: Vec<_> = (0..25_000 * scale).map(pair).collect();
    let block = |number| {
        let file = |index| foreign::backup_file(0, &format!("f{number}-{index}"), b"x", 0, false);
        (0..7).flat_map(file).collect()
    };
    [
        (
            "CDB",
            "key7",
            foreign::cdb(pairs.iter().map(|(key, value)| (&**key, &**value))),
        ),
        ("CROD", "key7", foreign::crod(&pairs)),
        ("eix", "c7/p7/latest", foreign::eix(16 * scale as u8)),
        (
            "EDB",
            "tree/f7-0",
            foreign::edb("ebakup backup data", (0..1000 * scale).map(block)),
        ),
    ]
}

/// The times of `sha256sum` and from the start of `mount` to the first answer; the server's memory.
fn measure(file: &Path, path: &str) -> [f64; 3] {
    let client = Client::new();
    medians(ROUNDS, || {
        let hashing = command_millis(Command::new("sha256sum").arg(file));
        let mount = Mount::adopt(&client);
        let mut command = client.command(["-q", "mount", "pkg", "--views-only"]);
        let mounting = command_millis(command.arg(format!("--view=v={}", file.display())));
        let lookup = millis(|| _ = fs::exists(client.base().join("v").join(path)).unwrap());
        [hashing, mounting + lookup, peak_mib(mount.server_pid())]
    })
}

pub fn run() -> Table {
    let scratch = Scratch::new();
    let [.., baseline] = measure(&scratch.write("file", foreign::cdb([])), "name");
    let mut table = Table::new(&[
        "File",
        "MiB",
        "`sha256sum`",
        "First lookup",
        "Ratio",
        "Server, MiB",
        "View, MiB",
    ]);
    let mut row = |title: String, file: &Path, path: &str| {
        let size = file.metadata().unwrap().len() as f64 / MIB;
        let [hashing, first, memory] = measure(file, path);
        table.row([
            title,
            format!("{size:.1}"),
            format!("{hashing:.1} ms"),
            format!("{first:.1} ms"),
            against(first / hashing, 10.0),
            format!("{memory:.1}"),
            against(memory - baseline, (30.0 * size).floor() / 10.0 + 8.0),
        ]);
    };
    for (format, name, path) in SAMPLES {
        let directory = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../shared/reference")
            .join(format);
        if directory.exists() {
            row(format!("`{name}`"), &directory.join(name), path);
        }
    }
    for scale in [1, 10] {
        for (format, path, bytes) in generated(scale) {
            row(
                format!("{format}, generated, × {scale}"),
                &scratch.write("file", bytes),
                path,
            );
        }
    }
    table
}
