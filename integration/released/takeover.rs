//! This program's server takes over from a running released one, under the released keeper.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;

use super::*;

#[track_caller]
fn replace_server(mount: &Mount, with: Signal) {
    let old = mount.server_pid();
    signal(old, with);
    wait_until("another server answers", || mount.server_pid() != old);
}

/// Reads from the server, not from the kernel's cache.
fn read_uncached(file: &File) -> Vec<u8> {
    fadvise(file, 0, None, Advice::DontNeed).unwrap();
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

/// `program` uses the running daemon, whichever release that is.
#[track_caller]
fn assert_commands_work(program: impl AsRef<Path>, client: &Client) {
    let run = |line| run_line(program.as_ref(), client, line);
    run("update").success();
    run("install app.tool").success();
    run("list").success().prints("app.tool.1");
    run("info app.tool").success().prints("sys.zone");
    run("run app.tool -- tool").success().prints("tool 1 UTC");
    run("resolve app.tol").failure().says("app.tool");
    run("verify").success();
    run("remove app.tool").success();
}

#[test]
#[ignore = "needs the released program: make check-released"]
fn open_files_and_both_clients_survive_an_upgrade() {
    let publisher = Publisher::new(released_program());
    let client = publisher.new_client();
    let installed = client.home().join("apkg");
    let install = |program: &Path| {
        let script = format!("cp '{}' apkg.new; mv apkg.new apkg", program.display());
        client.sh(&script).success();
    };
    install(&released_program());
    let mount = mount_by(&installed, &client);
    let file = File::open(mount.path("app.tool/data")).unwrap();
    let inode = file.metadata().unwrap().ino();
    assert_commands_work(PROGRAM, &client);

    install(Path::new(PROGRAM));
    replace_server(&mount, Signal::USR2);
    let running = fs::metadata(format!("/proc/{}/exe", mount.server_pid())).unwrap();
    assert_eq!(running.ino(), fs::metadata(&installed).unwrap().ino());
    assert!(read_uncached(&file) == tool_data(1));
    let by_path = fs::metadata(mount.path("app.tool/data")).unwrap();
    assert_eq!(by_path.ino(), inode);
    assert_commands_work(released_program(), &client);
    assert_commands_work(PROGRAM, &client);

    replace_server(&mount, Signal::KILL);
    assert!(read_uncached(&file) == tool_data(1));
    drop(file);
    released(&client, "unmount");
    assert_eq!(mounts_below(&client.base()), [] as [PathBuf; 0]);
}
