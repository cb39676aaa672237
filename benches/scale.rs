//! What grows with the catalog, and what the serving process takes.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use crate::measure::{command_millis, cpu_millis, medians, millis, peak_mib, rounds};
use crate::support::forge::{self, Catalog, Key, numbered};
use crate::support::{Client, Mount, Repo, Scratch, full};
use crate::table::{Table, against};
use crate::trees;

/// Commands that take a few milliseconds need more samples.
const QUICK_ROUNDS: usize = 41;

struct Published {
    repo: Scratch,
    key: Key,
    count: usize,
}

impl Published {
    fn new(count: usize) -> Self {
        let (repo, tree, key) = (Scratch::new(), Scratch::new(), Key::new(1));
        tree.write("file", "content");
        Catalog::numbered(count, &forge::image(tree.path(), &[]), &key).write(repo.path(), &key);
        Self { repo, key, count }
    }

    fn client(&self) -> Client {
        Client::new().repo(self.repo.path()).key(self.key.public())
    }

    /// The times of a first `update`, of `mount`, and of the first lookup.
    fn start(&self) -> [f64; 3] {
        let client = self.client();
        let update = command_millis(&mut client.command(["-q", "update"]));
        let mount = Mount::adopt(&client);
        let mounting = command_millis(client.command(["-q", "mount"]).arg(client.base()));
        [
            update,
            mounting,
            millis(|| drop(mount.readlink(&numbered(self.count / 2)))),
        ]
    }
}

pub fn run() -> Table {
    let mut table = Table::new(&["Work", "Measured", "Against", "Result"]);
    let mut ratio = |title: &str, time: f64, (base_title, base): (&str, f64), limit| {
        let figures = [
            format!("{time:.2} ms"),
            format!("{base:.2} ms {base_title}"),
        ];
        table.row(
            [title.to_owned()]
                .into_iter()
                .chain(figures)
                .chain([against(time / base, limit)]),
        );
    };
    let (small, large) = (Published::new(10_000), Published::new(100_000));
    let times: [f64; 6] = medians(rounds(), || {
        [small.start(), large.start()].concat().try_into().unwrap()
    });
    for (index, (title, limit)) in [("`update`", 12.0), ("`mount`", 2.0), ("First lookup", 1.5)]
        .into_iter()
        .enumerate()
    {
        ratio(
            &format!("{title}, 100,000 packages"),
            times[3 + index],
            ("with 10,000", times[index]),
            limit,
        );
    }

    // The daemon fetches this catalog itself, so that its peak includes the update.
    let mount = large.client().mount();
    (0..5_000).for_each(|index| drop(mount.readlink(&numbered(index * 20))));
    let queries = [
        ["resolve", &numbered(54_321)],
        ["search", "ool54321"],
        ["which", "tool54321"],
    ]
    .map(|words| words.map(str::to_owned));
    let [resolve, search, which] = medians(QUICK_ROUNDS, || {
        queries
            .each_ref()
            .map(|words| command_millis(&mut mount.command(words)))
    });
    ratio(
        "`search`, 100,000 packages",
        search,
        ("for `resolve`", resolve),
        5.0,
    );
    ratio(
        "`which`, 100,000 packages",
        which,
        ("for `resolve`", resolve),
        5.0,
    );
    let with_catalog = peak_mib(mount.server_pid());
    drop(mount);

    let (repo, toolchain) = (Repo::with(["core.foobar.1"]), trees::toolchain());
    repo.add_tree(toolchain.name, &toolchain.image("gzip"));
    let mount = repo.mount();
    let [inside, alone] = medians(QUICK_ROUNDS, || {
        let inside = mount.command(["run", "core.foobar", "--", "/bin/true"]);
        [inside, Command::new("/bin/true")].map(|mut command| command_millis(&mut command))
    });
    ratio(
        "What `run` adds",
        inside - alone,
        ("for `/bin/true`", alone),
        20.0,
    );

    let server = mount.server_pid();
    trees::read_all(&mount.path(full(toolchain.name)), ".");
    let reading = peak_mib(server);
    // By now the threads that end when idle have ended.
    sleep(Duration::from_secs(15));
    let before = cpu_millis(server);
    sleep(Duration::from_secs(5));
    let idle = cpu_millis(server) - before;
    for (title, figure, limit) in [
        (
            "Peak MiB: 100,000 packages, 5,000 names resolved",
            with_catalog,
            48.0,
        ),
        (
            "Peak MiB: reading the whole toolchain into an empty cache",
            reading,
            128.0,
        ),
        ("Milliseconds of CPU in 5 idle seconds", idle, 0.0),
    ] {
        table.row([
            title.to_owned(),
            format!("{figure:.1}"),
            String::new(),
            against(figure, limit),
        ]);
    }
    table
}
