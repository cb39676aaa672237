//! `apkg import`: recipes, their hashes, and the order of packing.

use std::fs;
use std::path::Path;

use serde_json::json;

use crate::downloads::Upstream;
use crate::support::{PLATFORM, Run, full};

impl Upstream {
    /// Writes `recipes/NAME.toml` for `app.NAME.core`, whose source is `NAME-{version}.tar.gz`.
    fn recipe(&self, name: &str, keys: &str, versions: &[(&str, &str)]) {
        let url = self.server.url();
        let mut text = format!(
            "name = \"app.{name}.core\"\n{keys}\n\n[source]\n{PLATFORM} = \"{url}{name}-{{version}}.tar.gz\"\n"
        );
        for (version, hash) in versions {
            text += &format!("\n[versions.\"{version}\"]\n{PLATFORM} = \"{hash}\"\n");
        }
        self.write_recipe(name, text);
    }

    fn write_recipe(&self, name: &str, content: impl AsRef<[u8]>) {
        self.publisher
            .home()
            .write(format!("recipes/{name}.toml"), content);
    }

    fn read_recipe(&self, name: &str) -> String {
        fs::read_to_string(self.publisher.home().join(format!("recipes/{name}.toml"))).unwrap()
    }

    #[track_caller]
    fn import(&self, options: &[&str]) -> Run {
        self.signing(&[&["import", "recipes"], options].concat())
    }
}

#[test]
fn a_recipe_becomes_a_package_and_a_second_run_fetches_nothing() {
    let upstream = Upstream::new();
    let (old, new) = (upstream.tarball("hi-1.0rc1"), upstream.tarball("hi-1.0"));
    let keys = r#"
        description = "Greets"
        commands = { hi = "bin/hello" }
        env = { HI_HOME = "{root}/{version}" }
        warm = ['hi >>"$HOME/warmed"']"#;
    upstream.recipe(
        "hi",
        &keys.replace("$HOME", &upstream.publisher.home().arg(".")),
        &[("1.0rc1", &old), ("1.0", &new)],
    );
    upstream
        .import(&[])
        .success()
        .prints(&full("app.hi.core.1.0-rc1"))
        .prints(&full("app.hi.core.1.0"));
    upstream
        .publisher
        .sh("cat warmed")
        .success()
        .prints("hi-1.0rc1\nhi-1.0\n");

    upstream.server.clear_log();
    let again = upstream.import(&["--json"]).success().json();
    assert_eq!(again["packed"], json!([]));
    assert_eq!(again["present"].as_array().unwrap().len(), 2);
    assert!(upstream.server.requests().is_empty());
    upstream
        .import(&["--force"])
        .success()
        .prints(&full("app.hi.core.1.0"));

    upstream.repo.publish();
    let mount = upstream.repo.mount();
    assert!(
        mount
            .text("app.hi.core.1.0-rc1/bin/hi")
            .contains("echo hi-1.0rc1")
    );
    mount
        .apkg(["info", &full("app.hi.core.1.0")])
        .success()
        .prints("Greets")
        .prints("HI_HOME")
        .prints("/1.0");
}

#[test]
fn a_wrong_hash_packs_and_runs_nothing_and_stops_no_other_recipe() {
    let upstream = Upstream::new();
    let (bad, good) = (upstream.tarball("bad-1"), upstream.tarball("good-1"));
    let touch = format!("touch {}", upstream.publisher.home().arg("ran"));
    upstream.recipe(
        "bad",
        &format!("warm = '{touch}'\nprepare = '{touch}'"),
        &[("1", &good)],
    );
    upstream.write_recipe("broken", "name = ");
    upstream.recipe("good", "", &[("0", &good), ("1", &good)]);

    let import = upstream
        .import(&[])
        .failure()
        .prints(&full("app.good.core.1"));
    import
        .says("bad.toml")
        .says(&bad)
        .says(&good)
        .says("broken.toml: line 1")
        .says("404");
    assert_eq!(upstream.packed(), 1);
    assert!(!upstream.publisher.home().join("ran").exists());
    let report = upstream.import(&["--json"]).failure().json();
    assert_eq!(report["failed"].as_array().unwrap().len(), 3);
}

#[test]
fn add_writes_the_hash_and_keeps_comments_and_line_ends() {
    let upstream = Upstream::new();
    let (one, two) = (upstream.tarball("hi-1"), upstream.tarball("hi-2.1"));
    upstream.recipe(
        "hi",
        "# Why.\nrelocate = false  # A script.",
        &[("1", &one)],
    );
    let before = upstream.read_recipe("hi").replace('\n', "\r\n");
    upstream.write_recipe("hi", &before);

    upstream.import(&["--add", "3"]).failure().says("404");
    upstream
        .import(&["--add", "1;2"])
        .failure()
        .says("a version starts with a digit");
    assert_eq!(upstream.read_recipe("hi"), before);
    for _ in 0..2 {
        upstream.import(&["--add", "2.1"]).success();
        let added = format!("\r\n[versions.\"2.1\"]\r\n{PLATFORM} = \"{two}\"\r\n");
        assert_eq!(upstream.read_recipe("hi"), before.clone() + &added);
    }
    assert_eq!(upstream.packed(), 1);

    // A hash that is there already is checked, and never replaced.
    upstream.recipe("hi", "", &[("1", &two)]);
    upstream
        .import(&["--add", "1"])
        .failure()
        .says("wrong SHA-256");
    upstream.recipe("other", "", &[]);
    upstream
        .import(&["--add", "1"])
        .failure()
        .says("one recipe");
}

#[test]
fn platforms_can_be_chosen_and_warm_runs_only_for_this_machines() {
    let upstream = Upstream::new();
    upstream.tarball("hi");
    let source = "\"../www/hi.tar.gz\"";
    upstream.write_recipe("hi", format!("name = 'app.hi'\nwarm = 'false'\n[source]\n{PLATFORM} = {source}\n\"linux.riscv64\" = {source}"));
    upstream
        .import(&["--add", "1", "--platform", "linux.riscv64"])
        .success()
        .prints("app.hi.1.linux.riscv64");
    assert_eq!(upstream.packed(), 1);
    upstream
        .import(&["--add", "1", "--platform", "linux.386"])
        .failure()
        .says("no linux.386");
    upstream.import(&["--add", "1"]).failure().says("false");
    upstream.import(&["--platform", "linux.riscv64"]).success();
}

#[test]
fn libraries_are_packed_before_what_needs_them() {
    let upstream = Upstream::new();
    let script = "mkdir -p a/bin b/lib c/lib
        echo 'int c(void) { return 7; }' | cc -xc - -shared -fPIC -Wl,-soname,libc7.so.1 -o c/lib/libc7.so.1
        echo 'int c(void); int b(void) { return c(); }' |
            cc -xc - -xnone c/lib/libc7.so.1 -shared -fPIC -Wl,-soname,libb.so.1 -o b/lib/libb.so.1
        echo 'int b(void); int main(void) { return b() - 7; }' |
            cc -xc - -xnone b/lib/libb.so.1 -Wl,-rpath-link,c/lib -o a/bin/a
        for name in a b c; do tar -czf www/$name-1.tar.gz $name; done";
    upstream.publisher.sh(script).success();
    for (name, keys) in [("a", "warm = 'a'"), ("b", ""), ("c", "")] {
        upstream.recipe(
            name,
            keys,
            &[("1", &upstream.hash(&format!("{name}-1.tar.gz")))],
        );
    }
    let import = upstream.import(&[]).success();
    assert_eq!(
        import.lines(),
        ["c", "b", "a"].map(|name| full(&format!("app.{name}.core.1")))
    );
    upstream.repo.publish();
    upstream
        .repo
        .mount()
        .sh("pkg/main/app.a.core/bin/a")
        .success();
}

#[test]
fn several_sources_are_merged_and_prepare_changes_the_files() {
    let upstream = Upstream::new();
    upstream.publisher.home().write("one/share/first", "1");
    upstream.publisher.home().write("two/share/second", "2");
    upstream.tarball("one");
    upstream.tarball("two");
    let recipe = |prepare: &str| {
        let sources = "['../www/one.tar.gz', '../www/two.tar.gz']";
        format!("name = 'app.hi'\nprepare = ['{prepare}']\n[source]\n{PLATFORM} = {sources}\n")
    };
    upstream.write_recipe("hi", recipe("echo cannot prepare >&2; false"));
    upstream
        .import(&["--add", "5"])
        .failure()
        .says("cannot prepare");
    assert_eq!(upstream.packed(), 0);

    upstream.write_recipe(
        "hi",
        recipe("(cat share/first share/second; bin/hello) >all-{version}"),
    );
    upstream.import(&["--add", "5"]).success();
    upstream.import(&["--force"]).success();
    assert_eq!(upstream.published_text("app.hi/all-5"), "12two\n");
}

#[test]
fn a_version_that_debian_has_dropped_says_to_add_the_new_one() {
    let mut upstream = Upstream::new();
    for source in ["apt:hello={version}", "apt:hello"] {
        upstream.debian("1.0-1");
        upstream.write_recipe(
            "hello",
            format!("name = 'app.hello'\n[source]\n{PLATFORM} = '{source}'\n"),
        );
        upstream.import(&["--add", "1.0-1"]).success();
        upstream.debian("1.0-2");
        upstream.import(&["--force"]).failure().says("--add");
        upstream.import(&["--add", "1.0-2"]).success();
    }
}

#[test]
fn a_mistake_in_a_recipe_is_reported_with_its_line() {
    let upstream = Upstream::new();
    let start = "name = 'app.hi'\n[source]\nlinux.amd64 = 'npm:hi@{version}'\n";
    let hash = "0".repeat(64);
    for (text, line, cause) in [
        (
            "\n\ndescripton = 'x'".to_owned(),
            3,
            "did you mean description?",
        ),
        ("name = 'node'".to_owned(), 1, "CATEGORY.PACKAGE"),
        ("name = 'app.hi.core.1'".to_owned(), 1, "without version"),
        ("name = “app.hi”".to_owned(), 1, "typographic"),
        ("relocate = 'no'".to_owned(), 1, "true or false"),
        ("compressor = 'rar'".to_owned(), 1, "gzip"),
        (format!("{start}warm = ['x']"), 4, "move it above"),
        (format!("{start}linux.x64 = 'x'"), 4, "linux.x64"),
        (
            format!("{start}linux.arm64 = 'pypi:hi'"),
            4,
            "NAME==VERSION",
        ),
        (
            format!("{start}[versions.1.2]\nlinux.amd64 = '{hash}'"),
            4,
            "in quotes",
        ),
        (format!("{start}[versions.'v1']"), 4, "starts with a digit"),
        (
            format!("{start}[versions.'1']\nlinux.amd64 = 'abc'"),
            5,
            "64 hexadecimal",
        ),
        (
            format!("{start}[versions.'1']\nlinux.arm64 = '{hash}'"),
            5,
            "no linux.arm64",
        ),
        (
            format!("{start}[versions.'1']\nlinux.amd64 = []"),
            5,
            "one hash for each",
        ),
    ] {
        upstream.write_recipe("hi", text);
        upstream
            .import(&[])
            .failure()
            .says(&format!("hi.toml: line {line}: "))
            .says(cause);
    }
    upstream
        .signing(&["import", "absent.toml"])
        .failure()
        .says("absent.toml");
    upstream
        .signing(&["import", "www"])
        .failure()
        .says("no recipe");
}

#[test]
fn two_recipes_cannot_make_the_same_package() {
    let upstream = Upstream::new();
    upstream.recipe("hi", "", &[("1", &upstream.tarball("hi-1"))]);
    upstream
        .signing(&["import", "recipes", "recipes/hi.toml"])
        .success();
    upstream.write_recipe("second", upstream.read_recipe("hi"));
    upstream
        .import(&[])
        .failure()
        .says("second.toml")
        .says("hi.toml");
}

#[test]
fn a_recipe_reads_as_editors_save_it() {
    let upstream = Upstream::new();
    upstream.recipe("hi", "", &[("1", &upstream.tarball("hi-1").to_uppercase())]);
    let text = upstream.read_recipe("hi");
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for saved in [
        format!("\u{feff}{text}").into_bytes(),
        text.replace('\n', "\r").into_bytes(),
        utf16,
    ] {
        upstream.write_recipe("hi", saved);
        upstream
            .import(&["--json"])
            .success()
            .prints(&full("app.hi.core.1"));
    }
}

#[test]
fn the_projects_own_recipes_are_valid() {
    let recipes = Path::new(env!("CARGO_MANIFEST_DIR")).join("recipes");
    // No recipe has this platform, so they are only read.
    let import = [
        "import",
        recipes.to_str().unwrap(),
        "--platform",
        "windows.arm",
        "--json",
    ];
    assert_eq!(
        Upstream::new().signing(&import).success().json()["failed"],
        json!([])
    );
}
