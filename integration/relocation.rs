//! `pack --relocate`, and the warnings that recommend it. Programs run straight from a mount.

use crate::support::{Publisher, assert_same_tree, full, snapshot};

/// `library FILE SONAME CODE ARGUMENT...` and `program FILE ARGUMENT...`, which prints `f()`.
const COMPILERS: &str = r#"
    library() {
        file=$1 soname=$2 code=$3; shift 3; mkdir -p "${file%/*}"
        echo "$code" | cc -xc - -xnone -shared -fPIC ${soname:+-Wl,-soname,$soname} -o "$file" "$@"
    }
    program() {
        file=$1; shift; mkdir -p "${file%/*}"
        echo 'int printf(const char *, ...), f(void); int main(void) { printf("f is %d%c", f(), 10); }' |
            cc -xc - -xnone -Wl,--allow-shlib-undefined -o "$file" "$@"
    }
    seven='int f(void) { return 7; }'
"#;

fn built(script: &str) -> Publisher {
    Publisher::with(&format!("{COMPILERS}{script}"))
}

#[test]
fn the_packages_own_library_wins_over_the_systems_and_the_source_stays() {
    // The system has a libz.so.1 too. The second program even names the system's folders.
    let publisher = built(
        r#"library p/lib/libz.so.1.9 libz.so.1 "$seven"; program p/bin/own p/lib/libz.so.1.9
        program p/bin/named p/lib/libz.so.1.9 -Wl,--disable-new-dtags,-rpath,/usr/lib/$(cc -print-multiarch)
        mkdir -p p/libexec/deep; ln p/bin/own p/libexec/deep/twin; chmod 555 p/bin/own p/bin"#,
    );
    let plain = publisher.pack("p", "app.plain.1", &[]).success();
    assert_eq!(plain.stderr.matches("warning").count(), 1, "{plain:?}");
    plain.says("the system's libz.so.1").says("--relocate");

    let source = publisher.user.home().join("p");
    let before = snapshot(&source);
    publisher.pack_quietly("p", "app.own.1", &["--relocate"]);
    assert_same_tree("the source", &snapshot(&source), &before);
    let ran = publisher
        .mount()
        .sh("cd pkg/main/app.own; bin/own; bin/named; libexec/deep/twin; stat -c %a bin/own");
    assert_eq!(ran.success().stdout, "f is 7\nf is 7\nf is 7\n555\n");
    publisher.user.sh("chmod u+w p/bin").success();
}

#[test]
fn libraries_come_from_the_newest_library_package_that_is_not_withdrawn() {
    let publisher = built(
        r#"for n in 1 2 3 4; do library g$n/lib/libg.so.1.0 libg.so.1 "int g(void) { return $n; }"; done
        library f/lib/libf.so.1 libf.so.1 'int g(void); int f(void) { return g(); }' g1/lib/libg.so.1.0
        program app/bin/app f/lib/libf.so.1; mkdir g4/bin; cp /bin/true g4/bin"#,
    );
    let names = [
        "dev.g.libs.1",
        "dev.g.libs.2",
        "dev.g.libs.3",
        "www.bundler.core.4",
    ];
    for (index, name) in names.iter().enumerate() {
        publisher.pack_quietly(&format!("g{}", index + 1), name, &["--relocate"]);
    }
    publisher.repo.withdraw("dev.g.libs.3");
    publisher.pack_quietly("f", "dev.f.libs.1", &["--relocate"]);
    publisher.pack_quietly("app", "app.app.1", &["--relocate"]);
    let mount = publisher.mount();
    mount
        .sh("pkg/main/app.app/bin/app")
        .success()
        .prints("f is 2");
    mount.apkg(["install", "app.app"]).success();
    mount
        .apkg(["list", "--all"])
        .prints(&full("dev.f.libs.1"))
        .prints(&full("dev.g.libs.2"));
}

#[test]
fn what_names_the_build_folder_works_after_that_is_gone() {
    let publisher = built(
        r#"b=$PWD/build; library $b/lib/private/libf.so.1 libf.so.1 "$seven"; library $b/lib/libplain.so '' "$seven"
        program $b/bin/real $b/lib/private/libf.so.1 -Wl,-rpath,$b/lib/private; program $b/bin/bypath $b/lib/libplain.so
        ln -s $b/bin/real $b/bin/link; cp /bin/sh $b/bin/shell1; ln -s $b/bin/shell1 $b/bin/shell
        printf '#!%s/bin/shell -e\necho "$- $1"; readlink /proc/$$/exe\n' $b >$b/bin/script; chmod 755 $b/bin/script
        ln -s /usr/bin/env $b/bin/env; tar -czf archive build; cp -a build moved"#,
    );
    for (version, source) in ["build", "archive", "moved"].iter().enumerate() {
        let plain = publisher.pack(source, "app.plain.1", &[]).success();
        assert_eq!(
            plain.stderr.matches("names the build folder").count(),
            1,
            "{plain:?}"
        );
        publisher.pack_quietly(source, &format!("app.tool.{version}"), &["--relocate"]);
        publisher.user.sh("rm -rf build").success();
    }
    let mount = publisher.mount();
    for version in 0..3 {
        let ran = mount.sh(&format!(
            "bin=$PWD/pkg/main/app.tool.{version}/bin; $bin/real; $bin/link; $bin/bypath; readlink $bin/env
            ln -sf $bin/script elsewhere; ./elsewhere 'a b'"
        ));
        let shell = format!("{}/bin/shell1", full(&format!("app.tool.{version}")));
        ran.success()
            .prints("f is 7\nf is 7\nf is 7\n/usr/bin/env\ne a b\n")
            .prints(&shell);
    }
}

#[test]
fn paths_through_pkg_become_relative() {
    let publisher = built(
        r#"library f/private/libf.so.1 libf.so.1 "$seven"
        program app/bin/app f/private/libf.so.1 -Wl,-rpath,/pkg/main/dev.f/private
        ln -s /pkg/main/app.app/bin/app app/bin/alias"#,
    );
    publisher.pack_quietly("f", "dev.f.libs.1", &[]);
    publisher.pack_quietly("app", "app.app.1", &["--relocate"]);
    publisher
        .mount()
        .sh("pkg/main/app.app/bin/alias")
        .success()
        .prints("f is 7");
}

#[test]
fn a_file_that_cannot_be_patched_safely_is_left_alone_with_a_warning() {
    let publisher = built(
        r#"library p/lib/libf.so.1 libf.so.1 "$seven"; program p/bin/plain p/lib/libf.so.1
        cp p/bin/plain p/bin/packed; echo payload >>p/bin/packed
        cp -a p c; rm c/bin/packed; library c/lib/libc.so.6 libc.so.6 '' -nostdlib"#,
    );
    let packed = publisher.pack("p", "app.tool.1", &["--relocate"]).success();
    packed.says("bin/packed is not relocated").says("appended");
    publisher
        .pack("c", "app.libc.1", &["--relocate"])
        .success()
        .says("another C library");
    let mount = publisher.mount();
    let original = std::fs::read(publisher.user.home().join("p/bin/packed")).unwrap();
    assert!(mount.read("app.tool/bin/packed") == original);
    mount
        .sh("pkg/main/app.tool/bin/plain")
        .success()
        .prints("f is 7");
}

#[test]
fn a_missing_patchelf_is_named_only_if_it_is_needed() {
    let mut publisher = built(
        r#"library p/lib/libf.so.1 libf.so.1 "$seven"; program p/bin/tool p/lib/libf.so.1
        mkdir tools; ln -s $(command -v mksquashfs) $(command -v cp) tools"#,
    );
    publisher.user = publisher
        .user
        .clone()
        .env("PATH", publisher.user.home().join("tools"));
    publisher
        .pack("p", "app.tool.1", &["--relocate"])
        .failure()
        .says("install patchelf");
    publisher.pack_quietly("/bin/true", "app.true.1", &["--relocate"]);
}

#[test]
fn a_script_that_pip_wrote_for_a_folder_with_a_space_runs_the_packages_python() {
    let publisher = Publisher::with("mkdir -p 'my build/bin'; cp /bin/echo 'my build/bin/python'");
    let python = publisher.user.home().arg("my build/bin/python");
    let script = format!("#!/bin/sh\n'''exec' \"{python}\" \"$0\" \"$@\"\n' '''\nimport pip\n");
    publisher.user.home().write("my build/bin/pip", script);
    publisher.pack_quietly("my build", "dev.python.1", &["--relocate"]);
    publisher.user.sh("rm -r 'my build'").success();
    let ran = publisher.mount().sh("pkg/main/dev.python/bin/pip install");
    ran.success().prints("bin/pip install");
}
