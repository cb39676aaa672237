//! The benchmarks. `cargo bench` runs every suite, and `cargo bench -- NAME…` the named ones.
//!
//! Each suite's table is printed, and replaces the one in `docs/performance.md`.

mod chart;
mod links;
mod local;
mod measure;
mod network;
mod projects;
mod publishing;
mod race;
mod scale;
mod starts;
#[path = "../integration/support/mod.rs"]
pub mod support;
mod table;
mod toolchains;
mod trees;
mod upgrades;
mod views;

use table::Table;

type Suite = (&'static str, fn() -> Table);

const SUITES: &[Suite] = &[
    ("race", race::run),
    ("projects", projects::run),
    ("shim", projects::shim),
    ("starts", starts::run),
    ("upgrades", upgrades::run),
    ("local", local::run),
    ("network", network::run),
    ("publishing", publishing::run),
    ("scale", scale::run),
    ("views", views::run),
];

fn main() {
    let wanted: Vec<_> = std::env::args()
        .skip(1)
        .filter(|word| !word.starts_with('-'))
        .collect();
    for name in &wanted {
        assert!(
            SUITES.iter().any(|(known, _)| known == name),
            "no suite is called {name}"
        );
    }
    for (name, run) in SUITES {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            eprintln!("measuring: {name}");
            let table = run();
            println!("{table}");
            table.publish(name);
        }
    }
}
