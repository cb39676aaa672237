//! The configuration file, key files, and `apkg repo`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::{Client, Repo, Run, full};

/// Well-formed, and trusted by nobody.
const KEY: &str = "-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_-_8";

fn configured(text: impl AsRef<[u8]>) -> Client {
    let client = Client::new();
    fs::write(client.config(), text).unwrap();
    client
}

fn key_of(repo: &Repo) -> String {
    fs::read_to_string(repo.public_key()).unwrap().trim().into()
}

fn section(name: &str, repo: &Repo) -> String {
    format!(
        "[database.{name}]\nmirrors = [\"{}\"]\nkeys = [\"{}\"]\n",
        repo.arg(),
        key_of(repo)
    )
}

fn saved(client: &Client) -> String {
    fs::read_to_string(client.config()).unwrap()
}

#[track_caller]
fn assert_resolves(run: Run, name: &str) {
    assert_eq!(run.success().lines(), [full(name)]);
}

#[test]
fn a_repository_is_added_once_and_then_needs_no_flags() {
    let repo = Repo::with(["libs.zlib.1.3"]);
    let client = Client::new();
    fs::remove_file(client.config()).unwrap();
    client.apkg(["repo", "list"]).failure().says("config.toml");

    for _ in 0..2 {
        client
            .apkg(["repo", "add", &repo.arg(), "--key", &repo.public_key()])
            .success();
        assert_eq!(saved(&client), section("main", &repo));
    }
    assert_resolves(client.apkg(["resolve", "libs.zlib"]), "libs.zlib.1.3");
    let listed = client.apkg(["repo", "list", "--json"]).success().json();
    assert_eq!(listed[0]["mirrors"][0], repo.arg());
    assert_eq!(listed[0]["package_keys"][0], key_of(&repo));

    client.apkg(["repo", "remove", "main"]).success();
    client.apkg(["repo", "list"]).success().prints("");
    client
        .apkg(["repo", "remove", "main"])
        .failure()
        .says("no database or mirror");
}

#[test]
fn an_address_without_its_scheme_is_pointed_out() {
    let added = Client::new().apkg(["repo", "add", "pkgs.example.org"]);
    added.success().says("starts with https://");
}

#[test]
fn each_database_is_mounted_under_the_base() {
    let main = Repo::with(["libs.zlib.1.3"]);
    let team = Repo::new();
    let tree = crate::support::Scratch::new();
    tree.write("name", "tool");
    team.pack_with(&full("team.tool.2"), tree.path(), &["--db", "team"])
        .success();
    team.apkg([
        "publish",
        &team.arg(),
        "--sign",
        &team.private_key(),
        "--db",
        "team",
    ])
    .success();

    let mount = configured(section("team", &team) + &section("main", &main)).mount();
    assert_eq!(mount.readlink("libs.zlib"), full("libs.zlib.1.3"));
    assert_eq!(
        fs::read(mount.base().join("team/team.tool/name")).unwrap(),
        b"tool"
    );
    assert_resolves(mount.apkg(["resolve", "libs.zlib"]), "libs.zlib.1.3");
    assert_resolves(
        mount.apkg(["resolve", "--db", "team", "team.tool"]),
        "team.tool.2",
    );
}

#[test]
fn flags_beat_variables_and_variables_beat_the_file() {
    let [file, variable, flag] = ["a.b.1", "a.b.2", "a.b.3"].map(|name| Repo::with([name]));
    let client = || configured(section("main", &file));
    let with_variables = || client().repo(variable.arg()).key(variable.public_key());
    assert_resolves(client().apkg(["resolve", "a.b"]), "a.b.1");
    assert_resolves(with_variables().apkg(["resolve", "a.b"]), "a.b.2");
    let flags = [
        "resolve",
        "a.b",
        "--repo",
        &flag.arg(),
        "--key",
        &flag.public_key(),
    ];
    assert_resolves(with_variables().apkg(flags), "a.b.3");
}

#[test]
fn the_channel_comes_from_the_file_unless_a_flag_names_one() {
    let repo = Repo::with(["a.b.1", "a.b.2"]);
    repo.pin("old", "a.b", "1");
    let client = configured(section("main", &repo) + "channel = \"old\"\n");
    assert_resolves(client.apkg(["resolve", "a.b"]), "a.b.1");
    assert_resolves(
        client.apkg(["resolve", "a.b", "--channel", "latest"]),
        "a.b.2",
    );
}

#[test]
fn a_key_is_trusted_only_in_its_role() {
    let repo = Repo::with(["a.b.1"]);
    let with_roles = |database: &str, package: &str| {
        let client = Client::new();
        let roles = ["--database-key", database, "--package-key", package];
        client
            .apkg([&["repo", "add", &repo.arg()][..], &roles].concat())
            .success();
        client
    };
    with_roles(KEY, &key_of(&repo))
        .apkg(["update"])
        .failure()
        .says("not trusted");
    let client = with_roles(&key_of(&repo), KEY);
    client.apkg(["update"]).success();
    client
        .apkg(["install", "a.b"])
        .failure()
        .says("not trusted");
}

#[test]
fn editing_keeps_comments() {
    let client = configured(
        "# My repositories.\n\
         [database.old]\n\
         mirrors = \"/srv/old\"\n\
         \n\
         # The team's.\n\
         [database.main]\n\
         mirrors = [\n  \"/srv/a\", # near\n  \"/srv/b\", # far\n]\n\
         channel = \"stable\" # for now\n\
         # The end.\n",
    );
    client
        .apkg(["repo", "add", "/srv/c", "--channel", "testing"])
        .success();
    client
        .apkg(["repo", "add", "/srv/new", "--db", "new"])
        .success();
    client.apkg(["repo", "remove", "/srv/b/"]).success();
    client.apkg(["repo", "remove", "/srv/old"]).success();
    assert_eq!(
        saved(&client),
        "# My repositories.\n\
         \n\
         # The team's.\n\
         [database.main]\n\
         mirrors = [\n  \"/srv/a\", # near\n # far\n  \"/srv/c\",\n]\n\
         channel = \"testing\" # for now\n\
         # The end.\n\
         \n\
         [database.new]\n\
         mirrors = [\"/srv/new\"]\n"
    );
}

#[test]
fn a_mistake_is_reported_with_its_line_and_the_file_is_left_alone() {
    for (text, line, cause) in [
        (
            "[database.main]\n\nmirors = []\n",
            3,
            "did you mean mirrors?",
        ),
        ("# one\r\ncolour = true\r\n", 2, "unknown key \"colour\""),
        ("[database.main]\ntimeout = 5\n", 2, "move it above"),
        ("timeout = 5\n[databse.main]\n", 2, "did you mean database?"),
        ("cache-size = \"lots\"\n", 1, "as in 64M"),
        ("[database.main]\nchannel = stable\n", 2, "quoted"),
        ("[database.main]\nkeys = [\n\"abc\"]\n", 3, "not a key"),
        ("timeout =\u{a0}5\n", 1, "U+00A0"),
        ("cache-size = “1G”\n", 1, "type a plain one"),
        ("[database.main]\nmirrors = []\n", 2, "at least one"),
        ("[database.main]\nmirrors = \"ftp://a/\"\n", 2, "https://"),
        ("\n[database.\"../up\"]\n", 2, "name"),
    ] {
        let client = configured(text);
        for command in [&["list"][..], &["repo", "add", "/srv/a"]] {
            client
                .apkg(command)
                .failure()
                .says(&format!("config.toml: line {line}:"))
                .says(cause);
        }
        assert_eq!(saved(&client), text);
    }
}

#[test]
fn files_work_as_people_save_them() {
    let standard_base64 = KEY.replace('-', "+").replace('_', "/") + "=";
    let savings: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "  \r\n").into(),
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_be_bytes)
                .collect()
        },
    ];
    for save in savings {
        let client = configured(save("# café\n[database.main]\nkeys = [\"team.pub\"]\n"));
        client
            .home()
            .write("team.pub", save(&format!("# ours\n\n{standard_base64}\n")));
        client.apkg(["repo", "add", "/srv/a"]).success();
        assert!(saved(&client).starts_with("# café"));
        let listed = client.apkg(["repo", "list", "--json"]).success().json();
        assert_eq!(listed[0]["database_keys"][0], KEY);
    }
    configured(b"# caf\xe9\n")
        .apkg(["list"])
        .failure()
        .says("save it as UTF-8");
}

#[test]
fn a_private_key_is_refused_and_not_repeated() {
    let repo = Repo::new();
    let secret = fs::read_to_string(repo.private_key()).unwrap();
    let secret = secret.trim();
    let adding = |key: &str| Client::new().apkg(["repo", "add", "/srv/a", "--key", key]);
    let in_file =
        |key: &str| configured(format!("[database.main]\nkeys = [\"{key}\"]\n")).apkg(["list"]);
    for run in [
        adding(secret),
        adding(&repo.private_key()),
        in_file(secret),
        in_file(&repo.private_key()),
    ] {
        assert!(!run.failure().says("private key").stderr.contains(secret));
    }
}

#[test]
fn a_password_is_kept_from_other_users_and_from_listings() {
    let client = Client::new();
    let added = client
        .apkg([
            "repo",
            "add",
            "--json",
            "https://me:hunter2@pkgs.example.org/",
        ])
        .success();
    assert_eq!(client.config().metadata().unwrap().mode() & 0o077, 0);
    let listed = client.apkg(["repo", "list"]).success();
    assert!(listed.stdout.contains("https://pkgs.example.org/"));
    assert!(!format!("{}{}{}", added.stdout, added.stderr, listed.stdout).contains("hunter2"));
    client
        .apkg(["repo", "remove", "https://pkgs.example.org"])
        .success();
    assert_eq!(saved(&client), "");
}

#[test]
fn a_users_file_lies_in_the_xdg_place() {
    // In a user namespace of its own the program is not root, whoever runs the test.
    let add = "unshare --map-user=1000 --map-group=1000 $APKG repo add /srv/a";
    let client = Client::new();
    client
        .sh(&format!("{add}; test -s .config/apkg/config.toml"))
        .success();
    client
        .sh(&format!(
            "XDG_CONFIG_HOME=$HOME/xdg {add}; test -s xdg/apkg/config.toml"
        ))
        .success();
}
