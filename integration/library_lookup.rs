//! A library counts as found where the loader finds it, and `pack` records what a package needs.

use crate::support::{Client, Repo, Scratch, forge, full, noise};

/// In `script`, `library FILE TEXT` makes `libt.so.1`, and `program FILE OPTION…` one that prints its text.
fn build(script: &str) -> Scratch {
    let tree = Scratch::new();
    let prelude = r#"
        library() {
            mkdir -p "$(dirname "$1")"
            echo "const char *text(void) { return \"$2\"; }" | cc -xc -shared -fPIC -Wl,-soname,libt.so.1 -o "$1" -
        }
        program() {
            mkdir -p bin; library "$HOME/stub.so" stub; out=$1; shift
            echo 'int puts(const char *); const char *text(void); int main(void) { puts(text()); }' >"$HOME/main.c"
            cc -o "$out" "$HOME/main.c" "$HOME/stub.so" "$@"
        }"#;
    let client = Client::new().env("TREE", tree.path());
    client
        .sh(&format!("cd \"$TREE\"\n{prelude}\n{script}"))
        .success();
    tree
}

#[test]
fn a_link_into_a_subfolder_is_found_and_a_stub_is_not() {
    let repo = Repo::new();
    let library = build("library lib/t/libt.so.1.2 real; ln -s t/libt.so.1.2 lib/libt.so.1");
    repo.add_tree("libs.t.1", library.path());
    let program = build("program bin/use; library lib/stubs/libt.so.1 stub");
    repo.add_tree("app.use.1", program.path());

    let client = repo.client();
    client
        .apkg(["run", "app.use", "--", "use"])
        .success()
        .prints("real");
    client
        .apkg(["install", "app.use"])
        .success()
        .prints("libs.t.1");
    let copy = Scratch::new();
    client
        .apkg(["mirror", &repo.arg(), &copy.arg("copy"), "app.use"])
        .success();
    let from_copy = repo.client().repo(copy.join("copy"));
    from_copy
        .apkg(["run", "app.use", "--", "use"])
        .success()
        .prints("real");
}

#[test]
fn the_hint_about_pkg_follows_the_references() {
    let repo = Repo::new();
    repo.add_tree("libs.t.1", build("library lib/libt.so.1 real").path());
    let relative = format!(
        "program bin/a '-Wl,-rpath,$ORIGIN/../../{}/lib'",
        full("libs.t.1")
    );
    repo.add_tree("app.relative.1", build(&relative).path());
    repo.add_tree("app.cached.1", build("program bin/b").path());
    let script = format!("#!/pkg/main/{}/bin/sh\n", full("app.own.1"));
    repo.add_files(
        "app.own.1",
        [("bin/own", script.as_str()), ("bin/sh", "#!/bin/sh\n")],
    );

    for (name, is_expected) in [
        ("app.relative", false),
        ("app.cached", true),
        ("app.own", true),
    ] {
        let on_terminal = format!("script -qec '\"$APKG\" install {name}' /dev/null");
        let said = repo.client().sh(&on_terminal).success().stdout;
        assert_eq!(
            said.contains("the tree at /pkg"),
            is_expected,
            "{name}: {said}"
        );
    }
}

#[test]
fn run_reads_no_program_headers_when_the_references_are_recorded() {
    let tree = Scratch::new();
    for number in 0..16 {
        tree.write(
            format!("libexec/{number}"),
            [b"#!/bin/sh\n".to_vec(), noise(number, 1 << 20)].concat(),
        );
    }
    tree.write("bin/tool", "#!/bin/sh\n");
    let repo = Repo::new();
    repo.add_tree("app.tool.1", tree.path());
    let server = repo.serve();
    repo.client_of(&server)
        .apkg(["run", "app.tool", "--", "true"])
        .success();
    assert!(server.bytes_sent() < 1 << 20, "{}", server.bytes_sent());
}

#[test]
fn a_package_without_a_usable_record_is_scanned() {
    let (key, repo) = (forge::Key::new(1), Scratch::new());
    let tree = Scratch::new();
    tree.symlink("link", "/pkg/main/libs.other");
    let image = forge::image(tree.path(), &[]);
    let records = [
        serde_json::json!({}),
        serde_json::json!({"references": {"format": 99}}),
    ];
    let mut packages = vec![forge::Package::new(&full("libs.other.1"), &image, &key)];
    for (number, extra) in records.iter().enumerate() {
        let name = full(&format!("app.user{number}.1"));
        packages.push(forge::Package::with_metadata(&name, &image, &key, extra));
    }
    for package in &packages {
        package.write(repo.path(), &image);
    }
    forge::Catalog::new(packages).write(repo.path(), &key);
    for name in ["app.user0", "app.user1"] {
        let client = Client::new().repo(repo.path()).key(key.public());
        client
            .apkg(["install", name])
            .success()
            .prints("libs.other.1");
    }
}
