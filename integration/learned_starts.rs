//! What a program read when it last started is put into the kernel's caches ahead of its next start.

use std::fs;
use std::process::Command;

use crate::support::{
    Client, Mount, Repo, Running, Scratch, files_below, full, noise, run, wait_until,
};

const NAME: &str = "app.tool.1";
const FILE: &str = "share/deep/data";

/// The script reads [`FILE`] only after the file `go` has appeared in the home.
fn installed() -> Client {
    let tree = Scratch::new();
    let script = format!(
        "#!/bin/sh\nuntil [ -e go ]; do sleep 0.05; done\ncat \"${{0%/bin/*}}/{FILE}\" >copy\n"
    );
    tree.write("bin/tool", script);
    tree.write(FILE, noise(1, 300_000));
    tree.write("share/deep/unread", noise(2, 300_000));
    let repo = Repo::new();
    repo.add_tree(NAME, tree.path());
    let client = repo.client();
    client.apkg(["install", NAME]).success();
    client
}

fn start(mount: &Mount) -> Running {
    _ = fs::remove_file(mount.home().join("go"));
    Running::start(&mut mount.program(mount.path(full(NAME)).join("bin/tool")))
}

fn finish(mount: &Mount, tool: Running) {
    mount.home().write("go", "");
    tool.finish().success();
    assert!(fs::read(mount.home().join("copy")).unwrap() == noise(1, 300_000));
}

fn cached_pages(mount: &Mount, file: &str) -> u64 {
    let mut fincore = Command::new("fincore");
    let pages = run(fincore
        .args(["-no", "PAGES"])
        .arg(mount.path(full(NAME)).join(file)));
    pages.success().stdout.trim().parse().unwrap()
}

/// Starts the tool once, and returns the file of its record.
fn learn(client: &Client) -> std::path::PathBuf {
    let (mount, folder) = (client.mount(), client.data().join("db/main/starts"));
    finish(&mount, start(&mount));
    let record = || {
        files_below(&folder)
            .into_iter()
            .find(|it| !it.to_string_lossy().contains("/."))
    };
    wait_until("the start is recorded", || record().is_some());
    mount.unmount();
    record().unwrap()
}

#[test]
fn a_file_is_in_the_page_cache_before_the_program_reads_it() {
    let client = installed();
    learn(&client);
    let mount = client.mount();
    let tool = start(&mount);
    wait_until("the file is cached", || cached_pages(&mount, FILE) > 0);
    assert_eq!(cached_pages(&mount, "share/deep/unread"), 0);
    finish(&mount, tool);
    mount.unmount();
}

#[test]
fn a_damaged_record_does_no_harm() {
    let client = installed();
    let record = learn(&client);
    let inodes = (0..40).map(|ino| format!("[{ino},0],[{ino},4294967295]"));
    let wrong = format!(
        r#"{{"starts":0,"names":[[1,"x"],[3,"../.."],[3,""],[18446744073709551615,null]],"chunks":[{}]}}"#,
        inodes.collect::<Vec<_>>().join(",")
    );
    for content in [b"".to_vec(), noise(3, 5 << 20), wrong.into_bytes()] {
        fs::write(&record, content).unwrap();
        let mount = client.mount();
        finish(&mount, start(&mount));
        assert!(mount.read(&format!("{NAME}/share/deep/unread")) == noise(2, 300_000));
        assert!(!mount.log().contains("panic"));
        mount.unmount();
    }
}
