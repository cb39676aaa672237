//! `apkg inspect`.

use std::fs;

use crate::support::foreign::{cdb, crod, edb, eix};
use crate::support::{Client, Repo, files_below, flip_byte, full};

#[test]
fn a_sound_file_is_summarised_and_a_damaged_one_fails_with_the_offset() {
    let client = Client::new();
    for (bytes, fact) in [
        (cdb([("a", "one\n"), ("b", "two\n")]), "commands  2"),
        (crod(&[("a", "1"), ("b", "2")]), "a dictionary of 2"),
        (eix(2), "packages    400"),
        (edb("my magic", [b"data".into()]), "my magic"),
    ] {
        client.home().write("file", &bytes);
        let summary = client.apkg(["inspect", "file"]).success().stdout;
        assert!(summary.contains(fact), "{summary}");

        client.home().write("file", &bytes[..bytes.len() - 1]);
        client
            .apkg(["inspect", "file"])
            .failure()
            .says("file is damaged")
            .says("offset");
        let report = client.apkg(["inspect", "--json", "file"]).failure().json();
        assert!(report["damage"].is_string());
    }
}

#[test]
fn a_repositorys_files_are_checked_against_their_signatures() {
    let repo = Repo::with(["libs.zlib.1.2.11"]);
    let mut catalogs = files_below(&repo.catalog_dir()).into_iter();
    let catalog = catalogs
        .find(|file| file.extension().is_some_and(|end| end == "bin"))
        .unwrap();
    let package = repo.package_file("libs.zlib.1.2.11");
    for (file, name) in [(catalog, "/packages/0/name"), (package, "/name")] {
        let arguments = ["inspect", "--json", file.to_str().unwrap()];
        let report = repo.client().apkg(arguments).success().json();
        assert_eq!(*report.pointer(name).unwrap(), full("libs.zlib.1.2.11"));
        assert_eq!(report["signer"]["trusted"], true);
        assert_eq!(
            Client::new().apkg(arguments).success().json()["signer"]["trusted"],
            false
        );

        let bytes = fs::read(&file).unwrap();
        fs::write(&file, &bytes[..bytes.len() - 1]).unwrap();
        repo.client().apkg(arguments).failure();
        fs::write(&file, &bytes).unwrap();
        flip_byte(&file);
        repo.client().apkg(arguments).failure().says("altered");
    }
}

#[test]
fn a_files_text_cannot_act_on_the_terminal() {
    let client = Client::new();
    client.home().write("file", edb("\u{1b}[2J\u{9b}é", []));
    let summary = client.apkg(["inspect", "file"]).success();
    let report = client.apkg(["inspect", "--json", "file"]).success();
    assert_eq!(report.json()["magic"], "\u{1b}[2J\u{9b}é");
    assert!(!(summary.stdout + &report.stdout).contains(['\u{1b}', '\u{9b}']));
}

#[test]
fn a_closed_pipe_is_quiet() {
    let client = Client::new();
    client.home().write("file", eix(5));
    let piped = client.sh("$APKG inspect --json file | head -1").success();
    assert_eq!((&*piped.stdout, &*piped.stderr), ("{\n", ""));
}
