//! `apkg run`.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::support::*;

/// `app.hello.core` has `hello`, which finds its library by a run path, `hello-cached`, which
/// needs `ld.so.cache`, and a link into a third package.
fn hello_repo() -> Repo {
    let (repo, build) = (Repo::new(), Client::new());
    let home = build.home();
    home.write(
        "greet.c",
        r#"const char *greeting(void) { return "hello from greet"; }"#,
    );
    home.write(
        "hello.c",
        "#include <stdio.h>\nconst char *greeting(void);\nint main(void) { puts(greeting()); }",
    );
    home.write("tz/share/zone", "UTC\n");
    home.symlink("hello/share/tz", "/pkg/main/sys.tz.data/share/zone");
    let script = "mkdir -p greet/lib hello/bin
        cc -shared -fPIC -Wl,-soname,libgreet.so.1 -o greet/lib/libgreet.so.1 greet.c
        cc -o hello/bin/hello-cached hello.c greet/lib/libgreet.so.1
        cc -o hello/bin/hello hello.c greet/lib/libgreet.so.1 -Wl,-rpath,/pkg/main/dev.greet.libs/lib";
    build.sh(script).success();
    repo.pack("sys.tz.data.1", &home.join("tz"));
    repo.pack("dev.greet.libs.1", &home.join("greet"));
    repo.add_tree("app.hello.core.1", &home.join("hello"));
    repo
}

const USE_HELLO: &str =
    "sh -ec 'hello; hello-cached; cat /pkg/main/app.hello.core/share/tz; id -u'";
const HELLO_USED: &str = "hello from greet\nhello from greet\nUTC\n65534\n";

fn sh(client: &Client, script: &str) -> Run {
    client.apkg(["run", "core.foobar", "--", "sh", "-c", script])
}

/// Runs `test` without a daemon, and then with one.
fn both_ways(test: impl Fn(&Client)) {
    let client = Repo::with(["core.foobar.1"]).client();
    require_fuse();
    test(&client);
    wait_until("its server is gone", || {
        client.daemon_processes().is_empty()
    });
    test(&client.mount());
}

#[test]
fn a_user_runs_what_they_installed_with_the_repository_gone() {
    let repo = hello_repo();
    let script = format!(
        r#"export HOME=$HOME/user
        unset APKG_DATA
        user apkg install app.hello.core >&2
        mount -t tmpfs gone "$APKG_REPO"
        user apkg run app.hello.core -- {USE_HELLO}
        user apkg mount
        user apkg run app.hello.core -- {USE_HELLO}
        user apkg run -- {USE_HELLO}"#
    );
    assert_eq!(
        repo.client().isolated(&script).success().stdout,
        HELLO_USED.repeat(3)
    );
}

#[test]
fn a_user_runs_packages_through_roots_daemon_without_installing() {
    let script = format!("apkg mount pkg; user apkg run app.hello.core -- {USE_HELLO}");
    assert_eq!(
        hello_repo().client().isolated(&script).success().stdout,
        HELLO_USED
    );
}

#[test]
#[ignore = "needs ../shared/reference"]
fn the_reference_hello_runs_for_a_user_with_the_server_stopped() {
    let azusa = reference("azusa");
    let server = Server::start(azusa.join("repo"));
    let keys = ["db.pub", "package.pub"].map(|key| fs::read_to_string(azusa.join(key)).unwrap());
    let client =
        Client::new()
            .repo(server.url())
            .key(format!("{},{}", keys[0].trim(), keys[1].trim()));
    let as_user = "export HOME=$HOME/user; unset APKG_DATA; user apkg";
    client
        .isolated(&format!("{as_user} install app-misc.hello"))
        .success();
    server.stop();

    let script = "cd /pkg/main/app-misc.hello; for it in bin/*; do $it; done; ls -L share/tz";
    let ran = client.isolated(&format!(
        "{as_user} run app-misc.hello -- sh -ec '{script}'"
    ));
    assert!(ran.success().lines().len() >= 3);
}

#[test]
fn status_signals_input_and_working_directory_pass_through() {
    both_ways(|client| {
        sh(client, "exit 42").exits(42);
        assert_eq!(sh(client, "kill -TERM $$").code, None);
        let here = sh(client, "/bin/pwd -P; foobar >made").success();
        assert_eq!(Path::new(here.stdout.trim()), client.home().path());
        assert!(
            fs::read_to_string(client.home().join("made"))
                .unwrap()
                .contains("core.foobar.1")
        );
        let piped = client.sh(r#"echo in | "$APKG" --config config.toml run -- cat"#);
        assert_eq!(piped.success().stdout, "in\n");

        let script = "trap 'foobar; exit 7' USR1; touch ready; while :; do sleep 0.1; done";
        let waiting = client.start(["run", "core.foobar", "--", "sh", "-c", script]);
        wait_until("it runs", || {
            fs::remove_file(client.home().join("ready")).is_ok()
        });
        signal(waiting.pid(), Signal::USR1);
        waiting.finish().exits(7).prints("core.foobar.1");
    });
}

#[test]
fn the_system_stays_as_it_is_inside_and_outside() {
    let had_pkg = Path::new("/pkg").exists();
    both_ways(|client| {
        let look = "ls / | grep -vx pkg; ls /dev/null /proc/self/status; readlink -f /bin/sh";
        assert_eq!(sh(client, look).success().stdout, client.sh(look).stdout);
        // No child that the command did not start, and no descriptor that it did not open.
        let own = "read -r children </proc/$$/task/$$/children; echo $children; ls /proc/$$/fd";
        assert_eq!(
            sh(client, own).success().stdout,
            run(client.program("sh").args(["-c", own])).stdout
        );
        assert_eq!(Path::new("/pkg").exists(), had_pkg);
    });
}

#[test]
fn run_works_inside_run() {
    let client = hello_repo().client();
    let script = "user env -u APKG_DATA HOME=$HOME/user \
        apkg run app.hello.core -- apkg run app.hello.core -- hello-cached";
    client.isolated(script).success().prints("hello from greet");
}

#[test]
fn a_missing_package_or_command_is_named() {
    both_ways(|client| {
        let misspelt = client.apkg(["run", "core.fobar", "--", "true"]);
        misspelt.failure().says("core.fobar").says("core.foobar");
        client
            .apkg(["run", "core.foobar", "--", "fobar"])
            .exits(127)
            .says("fobar");
        client.apkg(["run", "core.foobar"]).exits(2);
    });
}

#[test]
fn install_on_a_terminal_tells_when_a_program_needs_run() {
    let client = hello_repo().client();
    let install = |name| client.sh(&format!("script -qec '$APKG install {name}' /dev/null"));
    assert!(!install("sys.tz").success().stdout.contains("apkg run"));
    install("app.hello").success().prints("apkg run -- COMMAND");
}

#[test]
fn a_missing_interpreter_is_told_from_a_missing_command() {
    let repo = Repo::new();
    repo.add_files("app.tool.1", [("bin/tool", "#!/no/such/shell\n")]);
    let ran = repo.client().apkg(["run", "app.tool", "--", "tool"]);
    ran.exits(127).says("bin/tool: its interpreter is missing");
}

#[test]
fn a_running_command_keeps_the_mount_busy() {
    let mount = Repo::with(["core.foobar.1"]).mount();
    let script = "cd /pkg/main/core.foobar; touch \"$HOME/ready\"; exec sleep 600";
    let command = mount.start(["run", "--", "sh", "-c", script]);
    wait_until("it runs", || mount.home().join("ready").exists());
    mount
        .apkg(["unmount"])
        .failure()
        .says(&format!("pid {}", command.pid()));
}

#[test]
fn forbidden_user_namespaces_are_explained_if_a_package_needs_one() {
    let script = "apkg mount pkg
        unshare --user --map-root-user sh -ec '
            echo 0 >/proc/sys/user/max_user_namespaces
            setpriv --bounding-set -all apkg run core.foobar -- foobar'";
    let needing_none = Repo::with(["core.foobar.1"]).client().isolated(script);
    needing_none.success().prints("core.foobar.1");
    let refusal = Repo::needing_pkg().client().isolated(script).failure();
    refusal
        .says("user namespace")
        .says("user.max_user_namespaces");
}

#[test]
fn a_command_keeps_its_files_when_every_process_of_its_unit_is_signalled() {
    let repo = Repo::new();
    repo.add_files("app.unit.1", [("share/farewell", "saved\n")]);
    let client = repo.client();
    let script = "touch ready; until [ -e stop ]; do sleep 0.05; done
        cat /pkg/main/app.unit/share/farewell";
    let command = client.start(["run", "app.unit", "--", "sh", "-c", script]);
    wait_until("it runs", || client.home().join("ready").exists());
    let [server] = client.daemon_processes()[..] else {
        panic!("`run` should have one server");
    };
    for stop in [Signal::TERM, Signal::INT, Signal::QUIT, Signal::HUP] {
        signal(server, stop);
    }
    wait_until("the server has handled them", || {
        let status = fs::read_to_string(format!("/proc/{server}/status")).unwrap();
        status.contains("ShdPnd:\t0000000000000000")
    });
    client.home().write("stop", "");

    command.finish().success().prints("saved");
    wait_until("its server is gone", || {
        client.daemon_processes().is_empty()
    });
}

#[test]
fn libraries_and_the_rest_of_etc_stay_current_when_the_system_runs_ldconfig() {
    let script = r#"
        mkdir layers extra; mount -t tmpfs layers layers; mkdir layers/upper layers/work
        mount -t overlay etc -o lowerdir=/etc,upperdir=layers/upper,workdir=layers/work /etc
        [ ! -d /var/cache/ldconfig ] || mount -t tmpfs aux /var/cache/ldconfig
        echo 'int f;' | cc -xc - -shared -Wl,-soname,libextra.so.1 -o extra/libextra.so.1
        mkfifo -m 666 ready go
        cat >inside <<'END'
            for round in 1 2 3; do echo >ready; read _ <go; hello-cached; done
            until /sbin/ldconfig -p | grep -q libextra; do sleep 0.05; done
            hello-cached; cat /etc/added
END
        drive() {
            for round in 1 2 3; do
                read _ <ready; echo new >/etc/added; /sbin/ldconfig -X "$HOME/extra"; echo >go
            done
            /sbin/ldconfig -p | fails grep libgreet
        }
        reset() { rm /etc/added; /sbin/ldconfig -X; }
        as_user="user env APKG_DATA=$HOME/user/data"

        drive & $as_user apkg run app.hello.core -- sh -e inside; wait $!; reset
        # The command has ended, and a process that it started is still inside.
        drive & apkg run app.hello.core -- sh -c 'sh -e inside &' | cat; wait $!; reset
        drive & apkg run app.hello.core -- apkg run sys.tz -- sh -e inside; wait $!
        while grep -qs '^[0-9]* (apkg[^)]*) [^Z]' /proc/[0-9]*/stat; do sleep 0.05; done"#;
    let once = "hello from greet\n".repeat(4) + "new\n";
    let ran = hello_repo().client().isolated(script).success();
    assert_eq!(ran.stdout, once.repeat(3), "{}", ran.stderr);
}
