//! `keygen`, and `pack` from directories and images.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::support::{Client, PLATFORM, Repo, Run, Scratch, files_below, forge, full, noise};

/// Builds `tree/lib/libgreet.so.1.2` with its links, and `tree/bin/hello`, which needs it.
pub const COMPILE: &str = r#"
    mkdir -p tree/lib tree/bin
    echo 'const char *greeting(void) { return "hello"; }' >greet.c
    echo 'int puts(const char *); const char *greeting(void);
          int main(void) { return puts(greeting()) < 0; }' >hello.c
    cc -shared -fPIC -Wl,-soname,libgreet.so.1 -o tree/lib/libgreet.so.1.2 greet.c
    ln -s libgreet.so.1.2 tree/lib/libgreet.so.1
    ln -s libgreet.so.1 tree/lib/libgreet.so
    cc -o tree/bin/hello hello.c -Ltree/lib -lgreet
"#;

/// The metadata of the package that a run of `pack` wrote.
fn metadata(packed: Run) -> Value {
    let file = fs::read(packed.success().stdout.trim()).unwrap();
    let len = u32::from_be_bytes(file[36..40].try_into().unwrap()) as usize;
    serde_json::from_slice(&file[124..][..len]).unwrap()
}

/// A tree with the one script `bin/tool`.
fn sample() -> Scratch {
    let tree = Scratch::new();
    tree.write("bin/tool", "#!/bin/sh\n");
    tree
}

#[test]
fn keygen_writes_a_private_key_and_never_overwrites() {
    let user = Client::new();
    let made = user.apkg(["keygen", "team.key"]).success();
    let [private, public] = ["team.key", "team.key.pub"].map(|name| user.home().join(name));
    assert_eq!(private.metadata().unwrap().permissions().mode(), 0o100600);
    assert_eq!(fs::read_to_string(&public).unwrap(), made.stdout);

    let secret = fs::read(&private).unwrap();
    user.apkg(["keygen", "team.key"])
        .failure()
        .says("already exists");
    assert_eq!(fs::read(&private).unwrap(), secret);

    fs::remove_file(&private).unwrap();
    user.apkg(["keygen", "team.key"])
        .failure()
        .says("team.key.pub already exists");
    assert!(!private.exists());
}

#[test]
fn a_signing_key_works_as_saved_or_from_the_environment_and_is_never_shown() {
    let (repo, tree, user) = (Repo::new(), sample(), Client::new());
    let secret = fs::read_to_string(repo.private_key())
        .unwrap()
        .trim()
        .to_owned();
    let pack = |user: &Client, sign: &[&str]| {
        let words = [
            "pack",
            &tree.arg("."),
            "--name",
            "app.tool.1",
            "--out",
            "repo",
        ];
        user.apkg(words.iter().chain(sign))
    };
    let notepad = format!("\u{feff}{secret} \r\n");
    user.home().write(
        "saved",
        notepad
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    pack(&user, &["--sign", "saved"]).success();
    let ci = user.clone().env("APKG_SIGNING_KEY", &secret);
    pack(&ci, &[]).success();
    ci.apkg(["publish", "repo"]).success();

    pack(&user, &[]).exits(2).says("APKG_SIGNING_KEY");
    pack(&user, &["--sign", &repo.public_key()])
        .failure()
        .says("it is a public key");
    assert!(
        !pack(&user, &["--sign", &secret])
            .failure()
            .stderr
            .contains(&secret)
    );
}

#[test]
fn neither_the_key_nor_the_repository_is_packed() {
    let user = Client::new();
    user.sh("mkdir tree; $APKG keygen tree/key; $APKG keygen key")
        .success();
    let pack = |key, out| {
        user.apkg([
            "pack", "tree", "--name", "a.b.1", "--sign", key, "--out", out,
        ])
    };
    pack("tree/key", "repo")
        .failure()
        .says("would be published");
    pack("key", "tree/repo")
        .failure()
        .says("the repository is inside it");
}

#[test]
fn the_metadata_and_the_path_are_what_the_go_tools_write() {
    let (repo, tree) = (Repo::new(), sample());
    tree.symlink("sbin/alias", "../bin/tool");
    tree.write("bin/README", "not a command");
    tree.symlink(".virtual/shells/tool", "../../bin/tool");
    let packed = repo.pack_with("libs.zlib.1.2.11", tree.path(), &["--license", "Zlib"]);
    let name = full("libs.zlib.1.2.11");
    let packed = packed.prints(&format!("/dist/main/libs/zlib/1/{name}-"));
    let found = metadata(packed);
    let expected = json!({
        "full_name": name, "os": "linux", "category": "libs", "base_name": "zlib", "subcat": "1",
        "name": "libs.zlib.1", "version": "2.11", "blocks": 1, "block_size": 4096, "inodes": 9,
        "names": ["libs.zlib.1", "libs.zlib.1.2", "libs.zlib.1.2.11"], "license": "Zlib",
        "provides": {
            "bin/tool": { "mode": 0o755, "size": 10 },
            "sbin/alias": { "symlink": "../bin/tool" },
        },
        "virtual": { "shells": { "tool": "../../bin/tool" } },
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&found[key], value, "{key}");
    }
}

#[test]
fn the_description_homepage_and_licence_reach_info_search_and_the_eix_view() {
    let repo = Repo::new();
    let about = [
        ["--description", "Sharpens pencils"],
        ["--homepage", "https://example.org/"],
        ["--license", "0BSD"],
    ];
    repo.pack_with("app.tool.1", sample().path(), about.as_flattened())
        .success();
    repo.publish();
    let mount = repo.mount();
    mount
        .apkg(["search", "pencils"])
        .success()
        .prints("app.tool");
    let view = mount
        .sh("cat pkg/eix/app/tool/* 2>/dev/null || true")
        .stdout;
    for [_, text] in about {
        mount.apkg(["info", "app.tool"]).success().prints(text);
        assert!(view.contains(text), "{view}");
    }
}

#[test]
fn an_image_is_packed_as_it_is_unless_it_is_damaged() {
    let (repo, files) = (Repo::new(), Scratch::new());
    let image = forge::image(sample().path(), &["-comp", "xz"]);
    let whole = files.write("whole", &image);
    repo.pack("app.tool.1", &whole);
    assert!(
        fs::read(repo.package_file("app.tool.1"))
            .unwrap()
            .ends_with(&image)
    );

    repo.pack_with("app.tool.2", &whole, &["--compressor", "zstd"])
        .failure()
        .says("as it is");
    repo.pack_with("app.tool.2", &files.write("cut", &image[..150]), &[])
        .failure()
        .says("cut short");
    repo.pack_with("app.tool.2", &files.write("text", "words"), &[])
        .failure()
        .says("not a SquashFS image");
    repo.pack_with("app.tool.2", &files.join("absent"), &[])
        .failure()
        .says("absent");
    repo.pack_with("tool", &whole, &[])
        .failure()
        .says("CATEGORY.PACKAGE");
    assert_eq!(files_below(&repo.dir().join("dist")).len(), 1);
}

#[test]
fn libraries_get_a_cache_that_ldconfig_reads_and_the_source_is_untouched() {
    let (repo, builder) = (Repo::new(), Client::new());
    builder.sh(COMPILE).success();
    builder
        .sh("chmod 751 tree; touch -d @1500000000 tree; mksquashfs tree image -quiet")
        .success();
    for (name, source) in [("dev.greet.libs.1", "tree"), ("dev.greet.libs.2", "image")] {
        let found = metadata(repo.pack_with(name, &builder.home().join(source), &[]));
        assert!(found["provides"]["lib/libgreet.so.1.2"]["size"].is_u64());
        let cache = STANDARD
            .decode(found["ld.so.cache"].as_str().unwrap())
            .unwrap();
        builder.home().write(name, cache);
        let lib = format!("=> /pkg/main/{name}.{PLATFORM}/lib");
        (builder.sh(&format!("/sbin/ldconfig -p -C {name}")))
            .prints(&format!("{lib}/libgreet.so.1\n"))
            .prints(&format!("{lib}/libgreet.so\n"));
    }
    assert!(!builder.home().join("tree/.ld.so.cache").exists());

    repo.publish();
    let mount = repo.mount();
    assert_eq!(
        mount.read("dev.greet.libs.1/.ld.so.cache"),
        fs::read(builder.home().join("dev.greet.libs.1")).unwrap()
    );
    mount
        .sh("stat -c '%a %Y' pkg/main/dev.greet.libs.1/")
        .prints("751 1500000000");
}

#[test]
fn references_that_cannot_resolve_are_warned_of_until_the_repository_has_them() {
    let (repo, builder) = (Repo::new(), Client::new());
    builder.sh(COMPILE).success();
    let script = "
        mkdir libs; mv tree/lib libs/
        cc -o tree/bin/loaded hello.c -Llibs/lib -lgreet -Wl,--dynamic-linker=/pkg/main/sys.libc/ld.so
        ln -s /pkg/main/dev.greet/lib/libgreet.so tree/other
        ln -s ../dev.greet/lib/absent tree/wrong
        ln -s nowhere tree/dangling
        ln -s bin/hello tree/fine";
    builder.sh(script).success();
    let pack = || {
        repo.pack_with("app.hello.1", &builder.home().join("tree"), &[])
            .success()
    };
    pack()
        .says("the library libgreet.so.1")
        .says("other refers to /pkg/main/dev.greet/lib/libgreet.so,");

    repo.pack("dev.greet.libs.1", &builder.home().join("libs"));
    let packed = pack()
        .says("dangling refers to nowhere")
        .says("wrong refers to /pkg/main/dev.greet/lib/absent")
        .says("bin/loaded refers to /pkg/main/sys.libc/ld.so");
    assert_eq!(packed.stderr.lines().count(), 3, "{}", packed.stderr);
}

#[test]
fn with_source_date_epoch_the_same_input_gives_the_same_bytes() {
    let builder = Client::new().env("SOURCE_DATE_EPOCH", "1700000000");
    builder.sh(COMPILE).success();
    builder.home().write("tree/share/noise", noise(1, 3 << 20));
    builder
        .home()
        .write("profile", "0 9 share/noise\n0 9 bin/hello\n");
    let script = r#"
        $APKG keygen key
        pack() { $APKG pack "$1" --name a.b.1 --sign key --out "$2" --prefetch profile; }
        cp -r tree later
        find later -exec touch -h -d @1800000000 {} +
        tar -czf files.tgz tree/bin/hello tree/lib/* tree/share/noise
        cmp "$(pack tree one)" "$(pack later two)"
        cmp "$(pack files.tgz three)" "$(sleep 1; umask 077; pack files.tgz four)""#;
    builder.sh(script).success();
    let odd = builder.env("SOURCE_DATE_EPOCH", "yesterday");
    odd.sh("$APKG pack tree --name a.b.1 --sign key --out one")
        .failure()
        .says("seconds since 1970");
}

#[test]
fn a_start_up_profile_puts_its_files_together_at_the_start() {
    let (repo, tree) = (Repo::new(), Scratch::new());
    for (seed, name) in ["a", "b", "c \\d", "e", "f"].into_iter().enumerate() {
        tree.write(name, noise(seed as u64, 256 << 10));
    }
    let profile = repo.dir().with_file_name("profile");
    fs::write(
        &profile,
        "# a run\r0 262144 f\r0 10 gone\r\n0 10 c%20%5Cd\r\n",
    )
    .unwrap();
    let pack =
        |source: &Path| repo.pack_with("a.b.1", source, &["--prefetch", profile.to_str().unwrap()]);
    let found = metadata(pack(tree.path()).says("such as gone"));
    assert_eq!(found["prefetch"], json!([[106, 384 << 10]]));

    fs::write(&profile, "0 10 a\nnonsense\n").unwrap();
    pack(tree.path()).failure().says("line 2");
}

#[test]
fn a_missing_mksquashfs_is_named() {
    let user = Client::new().env("PATH", "/nowhere");
    user.apkg(["keygen", "key"]).success();
    user.apkg([
        "pack",
        &sample().arg("."),
        "--name",
        "a.b.1",
        "--sign",
        "key",
        "--out",
        "repo",
    ])
    .failure()
    .says("install squashfs-tools");
}

#[test]
fn info_shows_a_packages_variables_as_text() {
    let (repo, tree) = (Repo::new(), sample());
    let pack = |variable| repo.pack_with("app.tool.1", tree.path(), &["--env", variable]);
    pack("NAME").exits(2).says("NAME=VALUE");
    pack("A B=1").exits(2).says("letters, digits");
    pack("TOOL_HOME={root}/$(id)=\x1b[2J").success();
    repo.publish();
    let client = repo.client();
    let info = client.apkg(["info", "app.tool"]).success();
    assert!(
        !info
            .prints("TOOL_HOME={root}/$(id)=")
            .stdout
            .contains('\x1b')
    );
    let info = client.apkg(["info", "app.tool", "--json"]).json();
    assert_eq!(info["env"], json!({ "TOOL_HOME": "{root}/$(id)=\x1b[2J" }));
}

#[test]
fn a_terminal_shows_progress_and_a_pipe_does_not() {
    let user = Client::new().env("TERM", "xterm");
    user.home().write("tree/noise", noise(1, 1 << 20));
    user.apkg(["keygen", "key"]).success();
    let pack = "$APKG pack tree --name a.b.1 --sign key --out repo";
    let on_terminal = user.sh(&format!("script -qec 'stty cols 100; {pack}' /dev/null"));
    on_terminal.success().prints("compressing a.b.1");
    assert_eq!(user.sh(pack).success().stderr, "");
}
