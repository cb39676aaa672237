//! `pack` from tarballs.

use std::fs;

use tar::{Builder, EntryType, Header};

use crate::support::{Client, Repo, Scratch, files_below, noise};

const TREE: &str = "
    mkdir -p tool-1.0/bin tool-1.0/sealed
    cd tool-1.0
    printf '#!/bin/sh\\n' >bin/tool; chmod 4755 bin/tool
    ln bin/tool bin/twin; ln -s tool bin/alias; mkfifo pipe
    echo long >$(printf %0200d 0); echo odd >\"$(printf 'caf\\351 x')\"
    truncate -s 1M sparse; echo end >>sparse
    echo inside >sealed/file; chmod 555 sealed
    find . -exec touch -h -d @1600000000 {} +";
const LISTING: &str = "
    find . -printf '%p %y %m %T@ %l\\n' | sort
    find . -type f -links +1 | sort
    find . -type f -exec sha256sum {} + | sort";

/// A tarball of `(name, type, content or link)`, with names that `tar` would not write.
fn crafted(entries: &[(&str, EntryType, &str)]) -> Vec<u8> {
    let mut builder = Builder::new(Vec::new());
    for &(name, kind, text) in entries {
        let mut header = Header::new_gnu();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_entry_type(kind);
        header.set_mode(0o644);
        let is_link = kind.is_symlink() || kind.is_hard_link();
        let content = if is_link { "" } else { text };
        if is_link {
            header.set_link_name_literal(text).unwrap();
        }
        header.set_size(content.len() as u64);
        header.set_cksum();
        builder.append(&header, content.as_bytes()).unwrap();
    }
    builder.into_inner().unwrap()
}

#[test]
fn every_kind_of_tarball_gives_the_tree_without_its_top_folder() {
    let (repo, builder) = (Repo::new(), Client::new());
    let expected = builder.sh(&format!("{TREE}\n{LISTING}")).success().stdout;
    let kinds = [
        "--sparse",
        "--gzip --format=pax",
        "--xz",
        "--zstd",
        "--bzip2 --sparse --format=pax",
    ];
    for (version, options) in kinds.iter().enumerate() {
        builder
            .sh(&format!("tar -cf download {options} --owner=1234 tool-1.0"))
            .success();
        repo.pack(
            &format!("app.tool.{version}"),
            &builder.home().join("download"),
        );
    }
    repo.publish();
    let mount = repo.mount();
    for (version, options) in kinds.iter().enumerate() {
        let found = mount.sh(&format!(
            "cd pkg/main/app.tool.{version}; {LISTING}; find . ! -uid 0"
        ));
        assert_eq!(found.success().stdout, expected, "{options}");
    }
    builder.sh("chmod -R u+w tool-1.0").success();
}

#[test]
fn the_top_folder_stays_when_asked_when_it_is_not_alone_and_when_it_is_bin() {
    let (repo, files) = (Repo::new(), Scratch::new());
    let cases: [(&[&str], &[&str], &str); 4] = [
        (&["./top/a"], &[], "a"),
        (&["top/a"], &["--keep-top-folder"], "top/a"),
        (&["top/a", "b"], &[], "top/a"),
        (&["./bin/a"], &[], "bin/a"),
    ];
    for (version, (names, options, _)) in cases.iter().enumerate() {
        let entries: Vec<_> = names
            .iter()
            .map(|&name| (name, EntryType::Regular, "text"))
            .collect();
        repo.pack_with(
            &format!("a.b.{version}"),
            &files.write("tar", crafted(&entries)),
            options,
        )
        .success();
    }
    repo.publish();
    let mount = repo.mount();
    for (version, (_, _, path)) in cases.iter().enumerate() {
        assert_eq!(mount.text(&format!("a.b.{version}/{path}")), "text");
    }
}

#[test]
fn an_entry_that_would_leave_the_tree_is_refused() {
    use EntryType::{Directory, Link, Regular, Symlink};

    let (repo, files) = (Repo::new(), Scratch::new());
    let victim = files.write("outside/victim", "untouched");
    let (outside, victim_path) = (files.arg("outside"), files.arg("outside/victim"));
    let cases: [&[_]; 7] = [
        &[("top/../../escaped", Regular, "x")],
        &[(victim_path.as_str(), Regular, "x")],
        &[
            ("link", Symlink, outside.as_str()),
            ("link/victim", Regular, "x"),
        ],
        &[("link", Symlink, outside.as_str()), ("link", Directory, "")],
        &[
            ("link", Symlink, outside.as_str()),
            ("stolen", Link, "link/victim"),
        ],
        &[("stolen", Link, victim_path.as_str())],
        &[("stolen", Link, "../image")],
    ];
    for entries in cases {
        repo.pack_with("a.b.1", &files.write("tar", crafted(entries)), &[])
            .failure()
            .says("leave the tree");
        assert!(files_below(&repo.dir()).is_empty());
    }
    let replaces_a_link = crafted(&[("link", Symlink, &victim_path), ("link", Regular, "x")]);
    repo.pack("a.b.1", &files.write("tar", replaces_a_link));
    assert_eq!(fs::read_to_string(victim).unwrap(), "untouched");
}

#[test]
fn a_damaged_tarball_is_refused_and_leaves_nothing() {
    let (repo, builder) = (Repo::new(), Client::new());
    builder.home().write("top/a", noise(1, 100 << 10));
    builder.home().write("top/b", noise(2, 100 << 10));
    let script = "
        tar -cf whole top/a top/b
        head -c 150000 whole >in-a-file; head -c 102912 whole >between-files
        for tool in gzip xz zstd; do $tool <whole | head -c -4 >$tool; done
        echo words | gzip >no-tar";
    builder.sh(script).success();
    let mut long_name = Header::new_gnu();
    long_name.set_entry_type(EntryType::GNULongName);
    long_name.set_size(1 << 40);
    long_name.set_cksum();
    builder.home().write(
        "endless",
        [long_name.as_bytes(), &vec![b'a'; 5 << 20][..]].concat(),
    );

    for (file, cause) in [
        ("in-a-file", "top/b"),
        ("between-files", "cut short"),
        ("gzip", "cut short"),
        ("xz", "cut short"),
        ("zstd", "cut short"),
        ("no-tar", "not a tarball"),
        ("endless", "over 4 MiB"),
    ] {
        repo.pack_with("a.b.1", &builder.home().join(file), &[])
            .failure()
            .says(cause);
    }
    assert_eq!(
        fs::read_dir(repo.dir().join("dist/main")).unwrap().count(),
        0
    );
}
