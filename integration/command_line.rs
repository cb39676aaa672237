//! What all commands share: options, output, terminals, help and completions.

use serde_json::json;

use crate::support::forge::{Catalog, Key, Package};
use crate::support::{Client, Repo, Scratch, full, noise, run};

#[test]
fn options_stand_on_either_side_of_the_command_and_beat_variables() {
    let repo = Repo::with(["core.foobar.1"]);
    let client = Client::new().repo("/nonexistent").key(Key::new(9).public());
    let (dir, key, other) = (repo.arg(), repo.public_key(), Key::new(8).public());
    client
        .apkg([
            "--repo",
            &dir,
            "--key",
            &key,
            "resolve",
            "core.foobar",
            "--key",
            &other,
        ])
        .success();
    let status = client
        .apkg(["--repo", "/a", "status", "--repo", "/b", "--json"])
        .success()
        .json();
    assert_eq!(status["databases"][0]["mirrors"], json!(["/a", "/b"]));
}

#[test]
fn with_a_daemon_the_data_directory_is_all_that_a_command_needs() {
    let mount = Repo::with(["core.foobar.1"]).mount();
    let bare = Client::new().env("APKG_DATA", mount.data());
    bare.apkg(["install", "core.foobar"]).success();
    bare.apkg(["extract", "core.foobar", "out"]).success();
    bare.apkg(["resolve", "core.foobar", "--channel", "testing"])
        .success()
        .says("follows stable");
}

#[test]
fn a_key_can_begin_with_a_hyphen_and_a_private_one_is_refused() {
    let repo = Repo::new();
    let client = repo.client();
    client
        .apkg(["status", "--key", &format!("-{}", "A".repeat(42))])
        .success();
    client
        .apkg(["status", "--key", &repo.private_key()])
        .failure()
        .says("private key");
    client
        .apkg(["status", "--key", "missing.pub"])
        .failure()
        .says("missing.pub");
}

#[test]
fn wrong_usage_is_status_2() {
    let client = Repo::new().client();
    for usage in [
        &[][..],
        &["frobnicate"],
        &["install"],
        &["rollback", "x"],
        &["status", "--db", "../x"],
    ] {
        assert_eq!(client.apkg(usage).exits(2).stdout, "");
    }
}

#[test]
fn every_command_that_reports_can_do_so_in_json() {
    let mount = Repo::with(["core.foobar.1"]).mount();
    for line in [
        "update",
        "status",
        "resolve core.foobar",
        "info core.foobar",
        "search foo",
        "which foobar",
        "install core.foobar",
        "upgrade",
        "list",
        "remove core.foobar",
        "history",
        "rollback",
        "verify",
        "gc",
        "env",
        "extract core.foobar out",
    ] {
        let run = mount.apkg(line.split(' ').chain(["--json"])).success();
        assert!(run.json().is_object() || run.json().is_array(), "{line}");
        assert_eq!(run.stderr, "", "{line}");
    }
}

#[test]
fn status_shows_mounts_catalog_cache_and_traffic() {
    let mount = Repo::with(["core.foobar.1"]).mount();
    mount.read("core.foobar/name");
    let status = mount.status();
    assert_eq!(
        status["mounts"][0],
        mount.base().join("main").to_str().unwrap()
    );
    assert_eq!(status["databases"][0]["catalogs"][0]["packages"], 1);
    assert!(
        status["bytes_fetched"].as_u64() > Some(0) && status["cache"]["cached"].as_u64() > Some(0)
    );
    mount.apkg(["status"]).success().prints("hit rate");
    assert!(mount.unmount().apkg(["status", "--json"]).success().json()["server_pid"].is_null());
}

#[test]
fn a_closed_pipe_is_quiet() {
    let client = Repo::with(["core.foobar.1"]).client();
    for line in [
        "search foo",
        "status --json",
        "manual",
        "completions zsh",
        "--help",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = client
            .command(line.split(' '))
            .stdout(writer)
            .output()
            .unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{line}: {output:?}"
        );
    }
}

#[test]
fn text_from_a_repository_cannot_act_on_the_terminal() {
    let (repo, key) = (Scratch::new(), Key::new(1));
    let text = "a\u{1b}[2J\u{9b}\u{202e}\nb";
    let metadata = json!({"description": text, "provides": {format!("bin/{text}"): {}}});
    Catalog::new([Package::with_metadata(
        &full("app.odd.1"),
        b"unread",
        &key,
        &metadata,
    )])
    .write(repo.path(), &key);
    let client = Client::new().repo(repo.path()).key(key.public());
    for line in ["info app.odd", "search 2J", "search odd --json"] {
        let output = client.apkg(line.split(' ')).success().stdout;
        assert!(
            output.contains("[2J") && !output.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
            "{output:?}"
        );
    }
    assert_eq!(
        client.apkg(["search", "odd", "--json"]).json()[0]["description"],
        text
    );
}

#[test]
fn a_terminal_gets_a_progress_bar_in_colour_unless_no_color_is_set() {
    let repo = Repo::new();
    repo.add_files("data.big.1", [("blob", noise(1, 4 << 20))]);
    let on_terminal = |client: Client| {
        let script = "script -qec 'stty cols 100 rows 24; \"$APKG\" install data.big' /dev/null";
        client
            .env("TERM", "xterm")
            .sh(script)
            .success()
            .prints("MiB")
            .prints("B/s")
            .stdout
    };
    assert!(on_terminal(repo.client()).contains("\u{1b}[36m"));
    assert!(!on_terminal(repo.client().env("NO_COLOR", "1")).contains("\u{1b}[36m"));
    assert_eq!(
        repo.client().apkg(["install", "data.big"]).success().stderr,
        ""
    );
}

#[test]
fn every_command_has_an_example_and_a_place_in_the_manual() {
    let client = Client::new();
    let (help, manual) = (
        client.apkg(["--help"]).success().stdout,
        client.apkg(["manual"]).success().stdout,
    );
    let listed = help
        .split("Commands:\n")
        .nth(1)
        .unwrap()
        .lines()
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .collect();
    assert!(commands.contains(&"install"));
    for command in commands
        .into_iter()
        .filter(|command| !["", "help"].contains(command))
    {
        client.apkg([command, "--help"]).success().prints("Example");
        assert!(
            manual.contains(&format!(".SS \"apkg {command}")),
            "{command}"
        );
    }
}

#[test]
fn shells_complete_commands_and_package_names() {
    let client = Repo::with(["core.foobar.1.9", "core.foobar.1.10", "libs.zlib.1"]).client();
    client.apkg(["install", "libs.zlib"]).success();
    let bash = r#"source <("$APKG" completions bash); read -ra COMP_WORDS <<<"$APKG $1"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        _apkg_with_names "$APKG" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; printf '%s\n' "${COMPREPLY[@]}""#;
    let fish = r#"set PATH (dirname $APKG) $PATH; apkg completions fish | source; complete -C "apkg $argv" | cut -f1"#;
    for (line, expected) in [
        ("insta", &["install"][..]),
        ("install co", &["core.foobar"]),
        (
            "-q info core.foobar.",
            &["core.foobar.1.10", "core.foobar.1.9"],
        ),
        ("remove l", &["libs.zlib"]),
    ] {
        for shell in [["bash", "-c", bash, "bash"], ["fish", "-c", fish, "--"]] {
            let mut command = client.program(shell[0]);
            let output = run(command
                .args(&shell[1..])
                .arg(line)
                .env("APKG", crate::support::PROGRAM));
            let mut offered = output.lines();
            offered.sort();
            assert_eq!(offered, expected, "{} {line}: {output:?}", shell[0]);
        }
    }
    client
        .sh("\"$APKG\" completions zsh > _apkg && zsh -n _apkg && cat _apkg")
        .success()
        .prints("APKG_COMPLETE");
}
