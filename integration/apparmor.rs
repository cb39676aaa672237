//! AppArmor's refusals, simulated by failing the same system calls, and the packaged profile.

use std::fs;

use crate::support::*;

/// Defines `denied CALL COMMAND...`, which runs a user's command with that system call denied.
const DENIED: &str = r#"
    export HOME=$HOME/user; unset APKG_DATA
    denied() { call=$1; shift; user strace -o /dev/null -e "inject=$call" "$@"; }"#;

#[test]
fn each_step_that_is_denied_in_the_user_namespace_names_apparmor_and_the_way_out() {
    let client = Repo::with(["core.foobar.1"]).client();
    for call in [
        "openat:error=EACCES -P /proc/self/uid_map",
        "mount:error=EACCES",
        "mount:error=EACCES:when=2+",
        "mount:error=EACCES:when=3+",
        "fsopen:error=EPERM",
        "open_tree:error=EPERM",
        "move_mount:error=EACCES",
    ] {
        let script = format!("{DENIED}\ndenied {call} apkg run core.foobar -- foobar");
        // Where /pkg/main exists, `run` has no directory to make and needs fewer calls.
        let script = format!("[ ! -d /pkg ] || mount -t tmpfs empty /pkg\n{script}");
        let refusal = client.isolated(&script);
        assert_ne!(refusal.code, Some(0), "{call}");
        refusal.says("AppArmor").says("`userns,`").says("/bin/apkg");
    }
}

#[test]
fn under_the_restriction_a_child_tries_the_namespace_first() {
    let script = format!(
        "mount -t tmpfs sysctls /proc/sys/kernel
        echo 1 >/proc/sys/kernel/apparmor_restrict_unprivileged_userns
        {DENIED}
        user apkg run core.foobar -- foobar
        fails denied mount:error=EACCES -f apkg run core.foobar -- foobar"
    );
    let ran = Repo::needing_pkg().client().isolated(&script);
    ran.success().prints("core.foobar.1").says("`userns,`");
}

#[test]
fn a_mount_point_that_fusermount_is_denied_is_explained() {
    let client = Repo::with(["core.foobar.1"]).client();
    let denied = "#!/bin/sh\necho 'fusermount3: mount failed: Permission denied' >&2; exit 1";
    client.home().write("denied", denied);
    let script = format!(
        "mount --bind denied $(command -v fusermount3)
        {DENIED}
        user apkg mount"
    );
    (client.isolated(&script).failure())
        .says("AppArmor")
        .says("under your home")
        .says("/etc/apparmor.d/local/fusermount3");
}

#[test]
fn the_profile_is_valid_and_the_debian_package_enables_it_only_where_it_can_be_read() {
    let helper = concat!(env!("CARGO_MANIFEST_DIR"), "/mount-helper");
    let client = Client::new().env("HELPER", helper);
    let profile = fs::read_to_string(format!("{helper}/apparmor/apkg")).unwrap();
    let for_version_3 = profile.replace("abi/4.0", "abi/3.0").replace("userns,", "");
    client.home().write("profile.4", profile);
    client.home().write("profile.3", for_version_3);
    let script = r#"
        export PATH=$PATH:/usr/sbin:/sbin DPKG_ROOT=$HOME/root
        mkdir -p root/etc/apparmor.d root/usr/share/apkg/apparmor
        link=root/etc/apparmor.d/apkg packaged=root/usr/share/apkg/apparmor/apkg
        readable=profile.4
        if apparmor_parser --version | grep -q 'version 3'; then
            cp profile.4 $packaged; "$HELPER/debian/postinst" configure; test ! -L $link
            readable=profile.3
        fi
        apparmor_parser --skip-kernel-load --skip-cache $readable
        cp $readable $packaged; "$HELPER/debian/postinst" configure; test -L $link
        "$HELPER/debian/prerm" upgrade; test -L $link
        "$HELPER/debian/prerm" remove; test ! -L $link"#;
    client.sh(script).success();
}
