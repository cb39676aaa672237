//! The default data directory of a user: its place, its move out of `~/.cache`, and shared homes.

use crate::support::*;

/// Runs a script in which `user apkg` has its default data directory.
#[track_caller]
fn in_home(script: &str) -> Run {
    let client = Repo::with(["core.foobar.1", "core.other.1"]).client();
    let script = format!(
        "export HOME=$HOME/user; unset APKG_DATA; cd
        old=$HOME/.cache/apkg new=$HOME/.local/share/apkg
        {script}"
    );
    client.isolated(&script).success()
}

const INSTALL_AT_OLD_LOCATION: &str = "
    user apkg --data $old install core.foobar
    user apkg --data $old install core.other
    user mkdir $old/unsigned";

/// Holds for a directory that [`INSTALL_AT_OLD_LOCATION`] made, once it has been moved.
const SURVIVES_CLEANING: &str = r#"
    test -d $new/unsigned; test $old/unsigned -ef $new/unsigned
    rm -rf .cache
    mount -t tmpfs gone "$APKG_REPO"
    user apkg rollback
    user apkg list >listed; grep core.foobar listed; fails grep core.other listed
    user apkg mount
    user $old/profile/bin/foobar"#;

#[test]
fn what_a_user_installed_outlasts_the_cache_directory() {
    let script = r#"
        user apkg install core.foobar
        test -d $new/installed; test ! -e .cache
        user env XDG_DATA_HOME=$HOME/xdg apkg install core.other
        test -d xdg/apkg/installed
        mount -t tmpfs gone "$APKG_REPO"
        user env XDG_DATA_HOME=relative apkg run -- foobar"#;
    in_home(script).prints("core.foobar.1");
}

#[test]
fn the_old_directory_is_moved_by_whichever_command_comes_first() {
    in_home(&format!(
        "{INSTALL_AT_OLD_LOCATION}
        user apkg --data $old list; test ! -e $new
        user mkdir -p $new
        for n in 1 2 3 4 5 6; do user apkg list >list$n 2>&1 & done; wait
        for n in 1 2 3 4 5 6; do grep core.other list$n; fails grep warning list$n; done
        {SURVIVES_CLEANING}"
    ));
}

#[test]
fn a_running_daemon_does_not_notice_the_move() {
    in_home(&format!(
        "{INSTALL_AT_OLD_LOCATION}
        user apkg --data $old mount
        user apkg status --json | grep '\"server_pid\": *[0-9]'
        test -L $old
        user $old/profile/bin/foobar
        user apkg unmount
        {SURVIVES_CLEANING}"
    ));
}

#[test]
fn the_move_to_another_filesystem_waits_for_the_daemon() {
    in_home(&format!(
        "mkdir .local; mount -t tmpfs -o uid=65534 other .local
        {INSTALL_AT_OLD_LOCATION}
        user apkg --data $old mount
        user apkg list | grep core.other; test ! -e $new
        user apkg unmount
        user apkg list | grep core.other
        test \"$(ls -A .cache)\" = apkg
        {SURVIVES_CLEANING}"
    ))
    .says("a daemon is using it");
}

#[test]
fn a_move_that_runs_out_of_space_loses_nothing() {
    in_home(&format!(
        "mkdir .local; mount -t tmpfs -o uid=65534,size=8k other .local
        {INSTALL_AT_OLD_LOCATION}
        user apkg list | grep core.other
        mount -o remount,size=64m .local
        user apkg list
        {SURVIVES_CLEANING}"
    ))
    .says("No space left");
}

#[test]
fn data_that_the_user_linked_elsewhere_stays_there() {
    in_home(&format!(
        "user mkdir .cache disk; user ln -s ../disk $old
        {INSTALL_AT_OLD_LOCATION}
        user apkg list; test $new -ef disk
        {SURVIVES_CLEANING}"
    ));
}

/// No NFS server is needed: a local FUSE filesystem takes the type of a network one.
const SHARED_HOME: &str = r#"
    user mkdir exported shared
    bindfs -o subtype=sshfs,allow_other exported shared
    export HOME=$HOME/shared; old=$HOME/.cache/apkg new=$HOME/.local/share/apkg
    on() {
        host=$1; shift
        unshare --uts sh -c 'echo "$0" >/proc/sys/kernel/hostname; exec "$@"' "$host" \
            setpriv --reuid 65534 --regid 65534 --clear-groups apkg "$@"
    }"#;

#[test]
fn hosts_that_share_a_home_keep_their_state_apart() {
    let ran = in_home(&format!(
        "{SHARED_HOME}
        on one --data $old install core.foobar 2>/dev/null
        on one list | grep core.foobar
        on two install core.other
        on two list >listed; fails grep core.foobar listed
        on one list >listed; fails grep core.other listed
        test -d $new/hosts/one/installed; test -d $new/hosts/two/installed"
    ));
    assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
}

#[test]
fn a_named_directory_that_hosts_can_share_gets_a_warning_with_the_way_out() {
    in_home(&format!(
        "{SHARED_HOME}
        on one --data $HOME/data/one list 2>&1 | fails grep warning
        on one --data $HOME/data list"
    ))
    .says("network filesystem (sshfs)")
    .says("data/$(hostname)");
}
