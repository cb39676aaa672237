//! What AzusaOS relies on in the Go daemon: flags, the control port, unsigned packages, the overlay.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use rustix::fs::StatVfsMountFlags as Flags;
use rustix::process::Signal;

use crate::support::*;

fn mount_with_port(client: &Client) -> (Mount, SocketAddr) {
    let mount = client.mount_with(["--control", "0"]);
    let log = mount.log();
    let port = log
        .lines()
        .find_map(|line| line.split_once("the control port is "));
    (mount, port.unwrap().1.parse().unwrap())
}

/// The status code and the body.
fn http(port: SocketAddr, request: &str) -> (u16, String) {
    let (mut stream, mut answer) = (TcpStream::connect(port).unwrap(), String::new());
    write!(stream, "{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.to_owned())
}

fn add_unsigned(client: &Client, name: &str) {
    let image = format!("data/unsigned/{}.squashfs", full(name));
    let script = format!(
        "mkdir -p data/unsigned tree; echo unsigned >tree/name
        mksquashfs tree image -quiet -no-progress; mv image {image}"
    );
    client.sh(&script).success();
}

fn mount_with_overlay(client: &Client, options: &[&str]) -> Mount {
    fs::create_dir_all(client.base().join(".main-rw")).unwrap();
    client.mount_with(options)
}

#[test]
fn the_control_port_lists_packages_in_collation_order() {
    let repo = Repo::with(["core.foobar.1.10", "core.foobar.1.9"]);
    let tree = Scratch::new();
    tree.write("font", "");
    repo.pack_with("media.fonts.data.1.any.any", tree.path(), &[])
        .success();
    repo.publish();
    let (mount, port) = mount_with_port(&repo.client());
    assert!(port.ip().is_loopback());

    let names = format!(
        "{}\n{}\n",
        full("core.foobar.1.9"),
        full("core.foobar.1.10")
    );
    assert_eq!(
        http(port, "GET /apkgdb/main?action=list"),
        (200, names.clone())
    );
    let other = http(port, "GET /apkgdb/main?action=list&sub=any.any");
    assert_eq!(other, (200, "media.fonts.data.1.any.any\n".into()));
    assert!(http(port, "GET /apkgdb/main").1.contains("Version: 2"));

    signal(mount.server_pid(), Signal::USR2);
    wait_until("another server is ready", || {
        mount.log().matches("is ready").count() == 2
    });
    assert_eq!(http(port, "GET /apkgdb/main?action=list"), (200, names));
}

#[test]
fn the_control_port_refuses_all_else() {
    let (_mount, port) = mount_with_port(&Repo::with(["core.foobar.1"]).client());
    let _silent = TcpStream::connect(port).unwrap();
    for (request, status) in [
        ("GET /apkgdb/main?action=list&sub=linux", 400),
        ("GET /apkgdb/main?action=list&sub=plan9.amd64", 400),
        ("GET /apkgdb/main?action=update", 400),
        ("POST /apkgdb/main?action=list", 405),
        ("GET /apkgdb/other", 404),
        (&format!("GET /{}", "a".repeat(100_000)), 431),
    ] {
        assert_eq!(http(port, request).0, status, "{request:.50}");
    }
}

#[test]
fn discover_is_answered_with_the_port() {
    let (_mount, port) = mount_with_port(&Repo::with(["core.foobar.1"]).client());
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    socket.send_to(b"DISCOVER", port).unwrap();
    let mut answer = [0; 32];
    let len = socket.recv(&mut answer).unwrap();
    assert_eq!(&answer[..len], format!("tcp/{}", port.port()).as_bytes());
}

#[test]
fn a_port_in_use_is_only_a_warning() {
    let client = Repo::with(["core.foobar.1"]).client();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let mount = Mount::adopt(&client);
    let mounted = client
        .apkg(["mount", "pkg", "--control", &address])
        .success();
    mounted.says("warning").says(&address);
    assert!(mount.exists("core.foobar"));
}

#[test]
fn sighup_to_the_keeper_checks_for_an_update() {
    let repo = Repo::with(["core.foobar.1"]);
    let mount = repo.mount();
    repo.add("core.foobar.2");
    signal(parent_of(mount.server_pid()), Signal::HUP);
    wait_until("it shows", || {
        mount.readlink("core.foobar") == full("core.foobar.2")
    });
}

#[test]
fn the_flags_work_in_their_go_spelling() {
    let repo = Repo::with(["core.foobar.1", "core.foobar.2", "libs.zlib.2"]);
    repo.pin("testing", "core.foobar", "1");
    let client = repo.client();
    add_unsigned(&client, "libs.zlib.1");
    assert_eq!(client.mount().readlink("libs.zlib"), full("libs.zlib.2"));

    let mount = Mount::adopt(&client);
    let mounted = client.apkg(["-channel", "testing", "-load_unsigned", "mount", "pkg"]);
    mounted.success().says("warning: unsigned");
    assert_eq!(mount.readlink("core.foobar"), full("core.foobar.1"));
    assert_eq!(mount.text("libs.zlib/name"), "unsigned\n");
    assert!(!mount.exists("libs.zl"));
}

#[test]
fn the_overlay_takes_writes_and_keeps_the_restrictions() {
    let repo = Repo::with(["core.foobar.1"]);
    let mount = mount_with_overlay(&repo.client(), &[]);
    let name = full("core.foobar.1");

    mount
        .sh("echo more >>pkg/main/core.foobar/name; mkdir pkg/main/core.new.1")
        .success();
    signal(mount.server_pid(), Signal::KILL);

    assert!(mount.text("core.foobar/name").starts_with(&name));
    assert!(mount.text("core.foobar/name").ends_with("more\n"));
    let beneath = mount.base().join(".main-ro").join(&name).join("name");
    assert_eq!(fs::read_to_string(beneath).unwrap().trim(), name);
    assert!(mount.base().join(".main-rw/core.new.1").is_dir());
    let flags = rustix::fs::statvfs(mount.path("")).unwrap().f_flag;
    assert!(flags.contains(Flags::NOSUID | Flags::NODEV) && !flags.contains(Flags::RDONLY));
    mount.unmount();
}

#[test]
fn updates_and_unsigned_packages_show_through_the_overlay() {
    let repo = Repo::with(["core.foobar.1"]);
    let mount = mount_with_overlay(&repo.client(), &["--load-unsigned"]);
    assert_eq!(mount.readlink("core.foobar"), full("core.foobar.1"));
    assert!(!mount.exists("libs.zlib") && !mount.exists("libs.built"));

    repo.add("core.foobar.10");
    repo.add("libs.zlib.1");
    mount.apkg(["update"]).success();
    assert_eq!(mount.readlink("core.foobar"), full("core.foobar.10"));
    assert!(mount.exists("libs.zlib"));

    assert!(!mount.exists("libs.built"));
    add_unsigned(&mount, "libs.built.1");
    wait_until("the unsigned package shows", || mount.exists("libs.built"));
    assert!(
        rustix::fs::statvfs(mount.path(""))
            .unwrap()
            .f_flag
            .contains(Flags::NOSUID)
    );
}

#[test]
fn a_dead_overlay_is_cleared_with_the_mount_beneath_it() {
    let mount = mount_with_overlay(&Repo::with(["core.foobar.1"]).client(), &["--no-views"]);
    let server = mount.server_pid();
    signal(parent_of(server), Signal::KILL);
    signal(server, Signal::KILL);
    wait_until("it is dead", || mount.daemon_processes().is_empty());

    mount.apkg(["mount", "pkg", "--no-views"]).success();
    assert_eq!(mounts_below(&mount.base()).len(), 2);
    assert!(mount.exists("core.foobar/name"));
}

#[test]
fn a_packages_directories_can_be_renamed_in_the_overlay() {
    let client = Repo::with(["core.foobar.1"]).client();
    let mount = mount_with_overlay(&client, &[]);
    let rename = |from: &str, to: &str| fs::rename(mount.path(from), mount.path(to)).unwrap();
    rename(&full("core.foobar.1"), "set.aside");
    rename("set.aside/bin", "commands");
    mount.apkg(["update"]).success();

    let mount = mount.unmount().mount();
    assert_eq!(mount.text("set.aside/name"), full("core.foobar.1"));
    assert!(mount.exists("commands/foobar") && !mount.exists(&full("core.foobar.1")));
}

#[test]
fn the_overlay_is_mounted_also_where_the_kernel_refuses_renames() {
    let script = "mkdir pkg/.main-rw
        unshare --user --map-root-user --mount sh -ec '
            apkg mount pkg; echo new >pkg/main/core.foobar/new; apkg unmount'
        cat pkg/.main-rw/*/new";
    let client = Repo::with(["core.foobar.1"]).client();
    client.isolated(script).success().prints("new");
}
