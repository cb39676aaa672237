//! What `pack` and `publish` say will go wrong, and that the option they name puts it right.

use crate::support::{Publisher, Run, full};

const TOOL: &str =
    "mkdir -p tree/bin; printf '#!/bin/sh\\n' >tree/bin/tool; chmod u+x tree/bin/tool";

#[track_caller]
fn one_warning(run: Run) -> Run {
    assert_eq!(run.stderr.matches("warning:").count(), 1, "{run:?}");
    run.success()
}

#[test]
fn files_that_other_users_cannot_read() {
    let publisher = Publisher::with(&format!(
        "umask 077; {TOOL}; echo text >tree/data; tar -cf tarball tree"
    ));
    for source in ["tree", "tarball"] {
        one_warning(publisher.pack(source, "app.tool.1", &[])).says("--world-readable");
        publisher.pack_quietly(source, "app.tool.1", &["--world-readable"]);
    }
    let modes = "stat -c %a . bin bin/tool data | xargs";
    publisher
        .user
        .sh(&format!("cd tree; {modes}"))
        .prints("700 700 700 600");
    publisher
        .mount()
        .sh(&format!("cd pkg/main/app.tool; {modes}"))
        .prints("755 755 755 644");
}

#[test]
fn programs_without_a_command() {
    let publisher = Publisher::with(&format!(
        "mkdir top; cd top; {TOOL}; chmod 755 tree/bin/tool"
    ));
    let packed = one_warning(publisher.pack("top", "app.tool.1", &[]));
    packed
        .says("--command tool=tree/bin/tool")
        .says("--root tree");
    publisher.pack_quietly("top", "app.tool.1", &["--root", "tree"]);
    publisher.pack_quietly("top", "app.tool.doc.1", &[]);
}

#[test]
fn a_pre_release_that_outranks_its_release() {
    let publisher = Publisher::with(&format!("{TOOL}; chmod 755 tree/bin/tool"));
    let better = format!("--name {}", full("app.tool.1.27-rc1"));
    one_warning(publisher.pack("tree", "app.tool.1.27rc1", &[])).says(&better);
    publisher.pack_quietly("tree", "app.tool.1.27.0", &[]);
    one_warning(publisher.repo.publish())
        .says("outranks")
        .says(&better);
    assert_eq!(publisher.repo.publish().stderr, "");

    publisher.repo.withdraw("app.tool.1.27rc1");
    publisher.pack_quietly("tree", "app.tool.1.27-rc1", &[]);
    assert_eq!(publisher.repo.publish().stderr, "");
    assert_eq!(
        publisher.repo.mount().readlink("app.tool"),
        full("app.tool.1.27.0")
    );
}

#[test]
fn bytecode_that_is_stale_already() {
    let publisher = Publisher::with(
        "mkdir tree; echo pass | tee tree/a.py >tree/b.py; python3 -m compileall -q tree; touch -d @1 tree/*.py",
    );
    one_warning(publisher.pack("tree", "a.b.1", &[]))
        .says("2 of the .pyc files")
        .says("compileall");
}

#[test]
fn a_repository_that_a_web_server_cannot_read() {
    let publisher = Publisher::with(&format!(
        "{TOOL}; chmod 755 tree/bin/tool; $APKG keygen key"
    ));
    let script = "umask 077; $APKG pack tree --name a.b.1 --sign key --out repo; $APKG publish repo --sign key";
    one_warning(publisher.user.sh(script)).says("chmod -R go+rX repo");
}
