//! mount(8), fstab, the systemd units and `make install`.

use std::os::unix::fs::PermissionsExt;
use std::{fs, process};

use crate::support::*;

const PACKAGE: &str = "core.foobar.1.2";

/// A client with apkg installed under `root/`.
fn with_apkg_installed(client: Client) -> Client {
    let mut make = process::Command::new("make");
    make.current_dir(env!("CARGO_MANIFEST_DIR")).arg("install");
    make.args(["-o", PROGRAM, &format!("PROGRAM={PROGRAM}")])
        .arg("PREFIX=/opt/apkg");
    run(make.arg(format!("DESTDIR={}", client.home().arg("root")))).success();
    client
}

/// Runs a script in which mount(8) finds the helper. `$options` names the key and a data directory.
fn with_helper(repo: &Repo, script: &str) -> Run {
    let helper = concat!(env!("CARGO_MANIFEST_DIR"), "/mount-helper");
    let client = repo.client().without("APKG_REPO").without("APKG_KEY");
    client.isolated(&format!(
        "mount -t overlay overlay -o 'lowerdir={helper}':$HOME/bin:$(realpath /sbin) /sbin
        [ ! -d /run/mount ] || mount -t tmpfs tmpfs /run/mount
        repo='{}' options=key={},data=$HOME/helper-data
        mkdir mnt
        {script}",
        repo.arg(),
        repo.public_key()
    ))
}

#[test]
fn mount_and_umount_work_on_one_database() {
    let repo = Repo::with(["core.foobar.1.2", "core.foobar.2.0"]);
    repo.pin("old", "core.foobar", "1");
    let script = r#"
        for flags in -n -v -s; do
            mount $flags -t apkg "$repo" mnt -o "$options,channel=old,_netdev,nofail"
            mnt/core.foobar/bin/foobar
            grep -c "^$repo $HOME/mnt fuse.apkg ro,nosuid,nodev" /proc/mounts
            umount mnt
            fails test -e mnt/core.foobar
        done
        until flock -n helper-data/daemon.lock true; do sleep 0.1; done"#;
    with_helper(&repo, script)
        .success()
        .prints(&format!("{}\n1\n", full(PACKAGE)));
}

#[test]
fn a_line_of_fstab_is_mounted_once() {
    let script = r#"
        echo "$repo $HOME/mnt apkg defaults,_netdev,nofail,x-systemd.after=a.target,$options 0 0" >fstab
        mount -a -T fstab
        mount -a -T fstab
        test "$(grep -c " $HOME/mnt " /proc/mounts)" = 1
        mnt/core.foobar/bin/foobar
        apkg unmount mnt --data helper-data
        fails test -e mnt/core.foobar"#;
    with_helper(&Repo::with([PACKAGE]), script)
        .success()
        .prints(&full(PACKAGE));
}

#[test]
fn a_fake_mount_mounts_nothing_and_only_a_sloppy_one_takes_unknown_options() {
    let script = r#"
        mount -f -t apkg "$repo" mnt -o "$options"
        fails test -e mnt/core.foobar
        fails mount -t apkg "$repo" mnt -o "$options,colour=red"
        mount -s -t apkg "$repo" mnt -o "$options,colour=red"
        test -e mnt/core.foobar"#;
    with_helper(&Repo::with([PACKAGE]), script)
        .success()
        .says("unknown option 'colour'");
}

#[test]
fn a_failed_mount_gives_the_cause_and_the_status_of_mount() {
    let script = r#"mount -t apkg "$HOME/nowhere" mnt -o "$options""#;
    with_helper(&Repo::with([PACKAGE]), script)
        .exits(32)
        .says("nowhere");
}

#[test]
fn make_install_honours_prefix_and_destdir() {
    let client = with_apkg_installed(Client::new());
    let root = client.home().join("root");
    for program in ["opt/apkg/bin/apkg", "opt/apkg/sbin/mount.apkg"] {
        let mode = fs::metadata(root.join(program))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o755, "{program}");
    }
    for file in [
        "share/man/man1/apkg.1",
        "share/apkg/apparmor/apkg",
        "share/bash-completion/completions/apkg",
    ] {
        assert!(
            fs::metadata(root.join("opt/apkg").join(file))
                .unwrap()
                .len()
                > 100,
            "{file}"
        );
    }
    let unit = fs::read_to_string(root.join("opt/apkg/lib/systemd/system/apkg.service")).unwrap();
    assert!(
        unit.contains("ExecStart=/opt/apkg/bin/apkg mount"),
        "{unit}"
    );
}

#[test]
fn systemd_accepts_the_units() {
    let script = r#"
        mount --bind root/opt /opt
        export MANPATH=/opt/apkg/share/man XDG_RUNTIME_DIR=$HOME
        systemd-analyze verify /opt/apkg/lib/systemd/system/apkg.service
        systemd-analyze verify --user /opt/apkg/lib/systemd/user/apkg.service"#;
    let verified = with_apkg_installed(Client::new())
        .isolated(script)
        .success();
    assert!(
        !verified.stderr.contains("apkg.service"),
        "{}",
        verified.stderr
    );
}

#[test]
fn set_user_id_and_devices_have_spellings_that_mount_passes_on() {
    let script = r#"
        flags() { grep " $HOME/mnt " /proc/mounts | cut -d' ' -f4 | grep -Eo 'no(suid|dev)' | xargs; }
        for extra in allow_suid allow_dev allow_suid,allow_dev defaults; do
            echo "$repo $HOME/mnt apkg $options,$extra 0 0" >fstab
            mount -T fstab "$HOME/mnt"; flags; apkg unmount mnt --data helper-data
        done
        fails mount -t apkg "$repo" mnt -o "$options,allow_suid,nosuid""#;
    let ran = with_helper(&Repo::with([PACKAGE]), script).success();
    assert_eq!(ran.lines(), ["nodev", "nosuid", "", "nosuid nodev"]);
    ran.says("allow_suid contradicts nosuid");
}
