//! `pack` from zips, Debian packages and single programs, and from archives as their makers write them.

use crate::support::{Mount, Publisher, files_below};

const TOOL: &str = "
    mkdir -p tool-1.0/bin tool-1.0/share
    printf '#!/bin/sh\\necho hello\\n' >tool-1.0/bin/tool; chmod 755 tool-1.0/bin/tool
    seq 20000 >tool-1.0/share/numbers";

/// Packs each source without a warning, and runs its `bin/tool` from the mount.
#[track_caller]
fn each_gives_the_tool(publisher: &Publisher, sources: &[&str]) -> Mount {
    for (version, source) in sources.iter().enumerate() {
        publisher.pack_quietly(source, &format!("app.tool.{version}"), &[]);
    }
    let mount = publisher.mount();
    for version in 0..sources.len() {
        mount
            .sh(&format!("pkg/main/app.tool.{version}/bin/tool"))
            .success()
            .prints("hello");
    }
    mount
}

/// A shell command that runs Python lines, in which `z` is the new zip `file`.
fn python_zip(file: &str, lines: &str) -> String {
    format!(
        "python3 - <<'END'\nfrom zipfile import *\nz = ZipFile('{file}', 'w')\n{lines}\nz.close()\nEND\n"
    )
}

#[test]
fn a_zip_keeps_its_modes_and_symlinks() {
    let publisher = Publisher::with(&format!(
        "{TOOL}; ln -s tool tool-1.0/bin/alias; chmod 444 tool-1.0/share/numbers
        zip -qry plain tool-1.0; zip -qry -fz zip64 tool-1.0; zip -qry -Z bzip2 bz tool-1.0
        cp plain.zip padded; truncate -s +3000 padded"
    ));
    let sources = ["plain.zip", "zip64.zip", "bz.zip", "padded"];
    let mount = each_gives_the_tool(&publisher, &sources);
    for version in 0..sources.len() {
        let list =
            format!("cd pkg/main/app.tool.{version}; readlink bin/alias; stat -c %a share/numbers");
        assert_eq!(mount.sh(&list).success().stdout, "tool\n444\n");
    }
}

#[test]
fn programs_in_a_zip_without_modes_become_executable() {
    let windows = r"
for name, text in [('t\\bin\\tool', '#!/bin/sh\necho hello'), ('t\\bin\\README', 'text')]:
    entry = ZipInfo(name); entry.create_system = 0; z.writestr(entry, text)";
    let python =
        r"z.writestr('bin/tool', '#!/bin/sh\necho hello'); z.writestr('bin/README', 'text')";
    let publisher =
        Publisher::with(&(python_zip("windows", windows) + &python_zip("python", python)));
    let mount = each_gives_the_tool(&publisher, &["windows", "python"]);
    let modes =
        mount.sh("stat -c %a pkg/main/app.tool.0/bin/README pkg/main/app.tool.1/bin/README");
    assert_eq!(modes.success().stdout, "644\n644\n");
}

#[test]
fn a_wheels_scripts_become_commands() {
    let wheel = r"
z.writestr('tool-1.0.data/scripts/tool', '#!/bin/sh\necho hello')
z.writestr('tool-1.0.dist-info/WHEEL', 'Wheel-Version: 1.0')";
    each_gives_the_tool(
        &Publisher::with(&python_zip("tool.whl", wheel)),
        &["tool.whl"],
    );
}

#[test]
fn a_zip_entry_that_would_leave_the_tree_is_refused_by_name() {
    let through_link = "e = ZipInfo('link'); e.external_attr = 0o120777 << 16
z.writestr(e, '../../../../../..'); z.writestr('link/escaped', 'x')";
    for (lines, name) in [
        ("z.writestr('a/../../escaped', 'x')", "a/../../escaped"),
        ("z.writestr('/escaped', 'x')", "/escaped"),
        (through_link, "link/escaped"),
    ] {
        let publisher = Publisher::with(&python_zip("bad", lines));
        publisher
            .pack("bad", "a.b.1", &[])
            .failure()
            .says(name)
            .says("leave the tree");
        assert!(files_below(&publisher.repo.dir()).is_empty());
    }
}

#[test]
fn a_damaged_or_encrypted_zip_and_a_cut_deb_are_refused() {
    let publisher = Publisher::with(&format!(
        "{TOOL}; zip -qr0 whole tool-1.0; head -c 50000 whole.zip >cut; zip -qr -P word secret tool-1.0
        sed s/19999/19998/ whole.zip >altered
        printf '!<arch>\\ndebian-binary   0' >deb"
    ));
    for (source, cause) in [
        ("cut", "cut short"),
        ("altered", "numbers"),
        ("secret.zip", "encrypted"),
        ("deb", "cut short"),
    ] {
        publisher.pack(source, "a.b.1", &[]).failure().says(cause);
    }
}

#[test]
fn an_archive_beyond_the_limits_is_refused_before_it_is_written() {
    let script = "python3 - <<'END'
import gzip, tarfile
entry = tarfile.TarInfo('huge'); entry.size = 1 << 40
open('huge', 'wb').write(entry.tobuf(tarfile.GNU_FORMAT))
open('many', 'wb').write(gzip.compress(tarfile.TarInfo('._same').tobuf() * 10000) * 101)
END";
    let publisher = Publisher::with(script);
    publisher
        .pack("huge", "a.b.1", &[])
        .failure()
        .says("huge")
        .says("128 GiB");
    publisher
        .pack("many", "a.b.1", &[])
        .failure()
        .says("1,000,000 entries");
}

#[test]
fn a_deb_has_usr_merged_into_the_top_and_none_of_it_runs() {
    let script = r#"
        mkdir -p d/DEBIAN d/usr/lib/tool d/usr/bin d/bin d/etc
        printf 'Package: tool\nVersion: 1\nArchitecture: all\nMaintainer: a\nDescription: a\n' >d/DEBIAN/control
        printf '#!/bin/sh\ntouch %s/ran\n' "$HOME" >d/DEBIAN/preinst
        printf '#!/bin/sh\necho hello\n' >d/usr/lib/tool/real; chmod 755 d/DEBIAN/preinst d/usr/lib/tool/real
        ln -s /usr/lib/tool/real d/usr/bin/tool; ln -s ../usr/bin/tool d/bin/other
        ln -s /usr/bin/env d/usr/lib/tool/system; echo set >d/etc/rc; ln -s ../../../etc/rc d/usr/lib/tool/rc
        for kind in gzip xz zstd none; do dpkg-deb -Z$kind --build d $kind; done"#;
    let publisher = Publisher::with(script);
    let mount = each_gives_the_tool(&publisher, &["gzip", "xz", "zstd", "none"]);
    let found = mount.sh(
        "cd pkg/main/app.tool; ls; bin/other; cat lib/tool/rc; readlink bin/tool lib/tool/system",
    );
    let expected = "bin\netc\nlib\nhello\nset\n../lib/tool/real\n/usr/bin/env\n";
    assert_eq!(found.success().stdout, expected);
    assert!(!publisher.user.home().join("ran").exists());
}

#[test]
fn one_program_plain_or_compressed_is_named_after_the_package() {
    let publisher = Publisher::with(
        r#"echo 'int puts(const char *); int main(void) { return puts("hello") < 0; }' | cc -xc - -o program
        chmod 644 program; printf '#!/bin/sh\necho hello\n' >script
        for kind in gzip bzip2 xz zstd; do $kind <program >$kind; done"#,
    );
    each_gives_the_tool(
        &publisher,
        &["program", "script", "gzip", "bzip2", "xz", "zstd"],
    );
}

#[test]
fn padding_several_members_and_the_files_of_macos_do_no_harm() {
    let publisher = Publisher::with(&format!(
        r"{TOOL}
        for file in ._tool-1.0 tool-1.0/bin/._tool; do printf '\0\5\26\7\0\2\0\0' >$file; done
        tar -cf whole ._tool-1.0 tool-1.0
        for kind in gzip bzip2 xz zstd; do
            {{ head -c 5000 whole | $kind; tail -c +5001 whole | $kind; head -c 1001 /dev/zero; }} >$kind
        done
        mkdir __MACOSX; cp ._tool-1.0 __MACOSX; zip -qr - tool-1.0 __MACOSX | cat >mac.zip"
    ));
    let sources = ["gzip", "bzip2", "xz", "zstd", "mac.zip", "tool-1.0"];
    let mount = each_gives_the_tool(&publisher, &sources);
    for version in 0..sources.len() {
        let list =
            format!("cd pkg/main/app.tool.{version}; find . -type f | sort; wc -l <share/numbers");
        assert_eq!(
            mount.sh(&list).success().stdout,
            "./bin/tool\n./share/numbers\n20000\n"
        );
    }
    assert!(publisher.user.home().join("tool-1.0/bin/._tool").exists());
}
