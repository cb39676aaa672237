//! `pack` with `--root`, `--command` and `--warm`, and what it does for Python's bytecode.

use std::fs;

use crate::support::{Publisher, assert_same_tree, files_below, noise, snapshot};

const RELEASE: &str = "
    mkdir -p top/opt/app/libexec; cd top/opt/app
    printf '#!/bin/sh\\necho hello\\n' >libexec/real; echo text >LICENSE
    cd ../../..; tar -czf release top";

#[test]
fn a_root_is_found_with_or_without_the_top_folder() {
    let publisher = Publisher::with(RELEASE);
    let roots = [
        ("release", "opt/app"),
        ("release", "./top/opt/app/"),
        ("top", "opt/app"),
    ];
    for (version, (source, root)) in roots.iter().enumerate() {
        publisher.pack_quietly(source, &format!("a.b.{version}"), &["--root", root]);
    }
    let pack = |root| publisher.pack("top", "a.b.9", &["--root", root]).failure();
    pack("opt/ap").says("it has opt/app");
    pack("../top").says("leave the source");
    publisher.user.sh("ln -s .. top/out").success();
    pack("out").says("no folder out");
    let mount = publisher.mount();
    for version in 0..roots.len() {
        assert_eq!(mount.text(&format!("a.b.{version}/LICENSE")), "text\n");
    }
}

#[test]
fn a_command_is_linked_and_made_executable_and_the_source_stays() {
    let publisher = Publisher::with(RELEASE);
    let source = publisher.user.home().join("top");
    let before = snapshot(&source);
    publisher.pack_quietly(
        "top",
        "app.tool.1",
        &["--command", "hi=opt/app/libexec/real"],
    );
    assert_same_tree("the source", &snapshot(&source), &before);

    let pack = |command| publisher.pack("top", "app.tool.2", &["--command", command]);
    pack("hi=real")
        .failure()
        .says("did you mean opt/app/libexec/real?");
    pack("hi=../release").failure().says("inside the package");
    pack("hi=opt").failure().says("not a file");
    pack("../hi=opt/app/libexec/real").exits(2).says("slash");
    publisher.repo.publish();
    publisher
        .repo
        .client()
        .apkg(["run", "app.tool", "--", "hi"])
        .success()
        .prints("hello");
}

#[test]
fn the_programs_at_the_top_of_a_release_without_bin_become_commands() {
    let publisher = Publisher::with(
        "mkdir r; cd r; printf '#!/bin/sh\\necho hello\\n' >tool; cp tool setup.py; echo text >LICENSE
        chmod 755 tool LICENSE; echo 'int f;' | cc -xc - -shared -o libtool.so; tar -czf ../flat *",
    );
    publisher.pack_quietly("flat", "app.tool.1", &[]);
    let found = publisher
        .mount()
        .sh("cd pkg/main/app.tool; ls bin; bin/tool");
    assert_eq!(found.success().stdout, "tool\nhello\n");
}

/// A package whose command reads `share/NAME`.
fn reader() -> Publisher {
    let publisher = Publisher::with("");
    let home = publisher.user.home();
    home.write(
        "tree/bin/reader",
        "#!/bin/sh\ncksum \"${0%/*}/../share/$1\"\n",
    );
    for (seed, name) in ["a", "b", "c"].into_iter().enumerate() {
        home.write(format!("tree/share/{name}"), noise(seed as u64, 1 << 20));
    }
    publisher
}

#[test]
fn warm_stores_what_each_line_reads_and_publishes_nothing() {
    let publisher = reader();
    publisher.repo.add("app.other.1");
    let release = || fs::read(publisher.repo.catalog_dir().join("LATEST.txt")).unwrap();
    let before = release();
    publisher.pack_quietly(
        "tree",
        "app.reader.1",
        &["--warm", "reader c", "--warm", "reader a"],
    );
    assert_eq!(release(), before);

    let file = fs::read(publisher.repo.package_file("app.reader.1")).unwrap();
    let len = u32::from_be_bytes(file[36..40].try_into().unwrap()) as usize;
    let metadata: serde_json::Value = serde_json::from_slice(&file[124..][..len]).unwrap();
    let ranges = metadata["prefetch"].as_array().unwrap().iter();
    let bytes: u64 = ranges.map(|range| range[1].as_u64().unwrap()).sum();
    assert_eq!(bytes >> 20, 2);
}

#[test]
fn a_warm_line_that_fails_packs_nothing_and_none_sees_the_signing_key() {
    let mut publisher = reader();
    publisher.user = publisher.user.env("APKG_SIGNING_KEY", "s3cret");
    let pack = |name, line| publisher.pack("tree", name, &["--warm", line]);
    let failed = pack(
        "app.reader.1",
        "echo \"[$APKG_SIGNING_KEY]\"; reader absent",
    )
    .failure();
    failed.says("the warm line").says("share/absent").says("[]");
    pack("app.reader.1.linux.riscv64", "reader a")
        .failure()
        .says("cannot run one for linux.riscv64");
    assert!(files_below(&publisher.repo.dir()).is_empty());
    pack("app.reader.1", "true").success().says("read nothing");
}

#[test]
fn bytecode_stays_valid_from_every_source_and_with_source_date_epoch() {
    let mut publisher = Publisher::with(
        "mkdir -p tree/lib; echo 'print(42)' >tree/lib/answer.py; touch -d @1750000001.7 tree/lib/answer.py
        python3 -m compileall -q tree; TZ=EST5 zip -qrX zipped tree; tar -cf tarred tree
        python3 -m tarfile -c python.tar tree",
    );
    let sources = ["tree", "zipped.zip", "tarred", "python.tar"];
    for (major, epoch) in ["", "1700000000"].into_iter().enumerate() {
        publisher.user = publisher.user.env("SOURCE_DATE_EPOCH", epoch);
        for (minor, source) in sources.iter().enumerate() {
            publisher.pack_quietly(source, &format!("a.b.{major}.{minor}"), &[]);
        }
    }
    let mount = publisher.mount();
    for (major, minor) in
        (0..2).flat_map(|major| (0..sources.len()).map(move |minor| (major, minor)))
    {
        let import = format!(
            "PYTHONPATH=pkg/main/a.b.{major}.{minor}/lib python3 -v -c 'import answer' 2>&1"
        );
        mount
            .sh(&format!("{import} | grep 'answer.*pyc matches'"))
            .success();
    }
}

#[test]
fn a_warm_line_gets_the_packages_variables() {
    let options = ["--env", "DATA={root}/share", "--warm", "cksum \"$DATA/a\""];
    reader().pack_quietly("tree", "app.reader.1", &options);
}
