//! `pack` from a URL, and from PyPI, npm and Debian. pip and apt are the real programs, with small
//! registries that the tests make. npm is a script that acts as `npm pack` does.

use std::env;
use std::fs;

use crate::support::{Client, Fault, PLATFORM, Repo, Run, Scratch, Server, files_below, run};

/// A publisher with a web server for the releases that it packs.
pub struct Upstream {
    pub repo: Repo,
    pub publisher: Client,
    pub server: Server,
}

impl Upstream {
    pub fn new() -> Self {
        let publisher = Client::new();
        fs::create_dir(publisher.home().join("www")).unwrap();
        Self {
            repo: Repo::new(),
            server: Server::start(publisher.home().join("www")),
            publisher,
        }
    }

    /// Serves `NAME.tar.gz`, whose command `hello` prints `NAME`. Returns its hash.
    pub fn tarball(&self, name: &str) -> String {
        let home = self.publisher.home();
        home.write(
            format!("{name}/bin/hello"),
            format!("#!/bin/sh\necho {name}\n"),
        );
        self.publisher
            .sh(&format!("tar -czf www/{name}.tar.gz {name}"))
            .success();
        self.hash(&format!("{name}.tar.gz"))
    }

    /// The SHA-256 of a file that is served.
    pub fn hash(&self, file: &str) -> String {
        self.publisher
            .sh(&format!("sha256sum www/{file}"))
            .success()
            .stdout[..64]
            .to_owned()
    }

    /// Runs a command that takes `--sign` and `--out`.
    #[track_caller]
    pub fn signing(&self, args: &[&str]) -> Run {
        let mut command = self.publisher.command(args);
        run(command.args([
            "--sign",
            &self.repo.private_key(),
            "--out",
            &self.repo.arg(),
        ]))
    }

    /// The package files in the repository.
    pub fn packed(&self) -> usize {
        let dist = self.repo.dir().join("dist");
        if dist.exists() {
            files_below(&dist).len()
        } else {
            0
        }
    }

    /// Publishes, and reads a file of a package as a new client.
    #[track_caller]
    pub fn published_text(&self, path: &str) -> String {
        self.repo.publish();
        self.repo.mount().text(path)
    }

    /// Serves `hello` in this version for two architectures, as the only source that apt knows.
    /// Its maintainer script would create the file `ran`.
    pub fn debian(&mut self, version: &str) {
        let (home, url) = (self.publisher.home(), self.server.url());
        let root = home.arg("apt");
        home.write(
            "apt/etc/apt/sources.list",
            format!("deb [trusted=yes] {url} ./\n"),
        );
        home.write("apt/var/lib/dpkg/status", "");
        let config = home.write(
            "apt.conf",
            format!("Dir \"{root}\"; Acquire::http::Proxy \"DIRECT\"; APT::Update::Post-Invoke {{ \"touch {root}/../ran\"; }};"),
        );
        let script = format!(
            r#"mkdir -p apt/var/lib/apt/lists/partial apt/var/cache/apt/archives/partial apt/etc/apt/preferences.d
            mkdir -p deb/DEBIAN deb/usr/share; : >www/Packages
            printf '#!/bin/sh\ntouch %s/ran\n' "$HOME" >deb/DEBIAN/preinst; chmod 755 deb/DEBIAN/preinst
            for arch in amd64 arm64; do
                echo "{version} $arch" >deb/usr/share/built
                printf 'Package: hello\nVersion: {version}\nArchitecture: %s\nMaintainer: test\nDescription: test\n' $arch >deb/DEBIAN/control
                dpkg-deb --build deb www/$arch.deb
                {{ cat deb/DEBIAN/control; echo "Filename: $arch.deb"; echo "Size: $(stat -c %s www/$arch.deb)"
                   echo "SHA256: $(sha256sum www/$arch.deb | cut -c -64)"; echo; }} >>www/Packages
            done"#
        );
        self.publisher.sh(&script).success();
        self.publisher = self.publisher.clone().env("APT_CONFIG", config);
    }
}

#[test]
fn a_url_is_packed_only_with_its_hash() {
    let upstream = Upstream::new();
    let hash = upstream.tarball("one");
    let url =
        format!("{}one.tar.gz?token=s3cret", upstream.server.url()).replace("://", "://me:s3cret@");
    fs::rename(
        upstream.publisher.home().join("www/one.tar.gz"),
        upstream
            .publisher
            .home()
            .join("www/one.tar.gz?token=s3cret"),
    )
    .unwrap();
    let pack = |options: &[&str]| {
        let pack =
            upstream.signing(&[&["-v", "pack", &url, "--name", "app.hello.1"], options].concat());
        assert!(!pack.stderr.contains("s3cret"), "{pack:?}");
        pack
    };
    pack(&[]).failure().says("--sha256").says(&hash);
    let wrong = "0".repeat(64);
    pack(&["--sha256", &wrong])
        .failure()
        .says(&wrong)
        .says(&hash);
    pack(&["--sha256", "abc"])
        .exits(2)
        .says("64 hexadecimal digits");
    assert_eq!(upstream.packed(), 0);

    pack(&["--sha256", &format!(" SHA256:{} ", hash.to_uppercase())]).success();
    assert!(
        upstream
            .published_text("app.hello/bin/hello")
            .contains("echo one")
    );
}

#[test]
fn a_download_follows_redirects_and_resumes_and_a_missing_one_is_an_error() {
    let upstream = Upstream::new();
    let hash = upstream.tarball("one");
    let front = Server::start(upstream.repo.dir());
    front.fail(Fault::Redirect(upstream.server.url()));
    upstream.server.fail_on("", 1, Fault::Status(503));
    upstream.server.fail(Fault::CutAfter(50));
    let pack = |file: &str| {
        upstream.signing(&[
            "pack",
            &(front.url() + file),
            "--name",
            "app.hello.1",
            "--sha256",
            &hash,
        ])
    };
    pack("two.tar.gz").failure().says("two.tar.gz").says("404");
    pack("one.tar.gz").success();
}

#[test]
fn the_hash_of_a_local_file_is_checked_too() {
    let upstream = Upstream::new();
    let (one, two) = (upstream.tarball("one"), upstream.tarball("two"));
    let pack = |source, hash| {
        upstream.signing(&["pack", source, "--name", "app.hello.1", "--sha256", hash])
    };
    pack("www/one.tar.gz", &two).failure().says(&one);
    pack("one", &one).failure().says("only a file has a hash");
    pack("www/one.tar.gz", &one).success();
}

#[test]
fn pypi_gives_the_wheel_of_the_packages_platform_and_never_builds_one() {
    let mut upstream = Upstream::new();
    let script = r#"
        mkdir -p wheel/hello-1.0.dist-info source-1.0; cd wheel
        printf 'Metadata-Version: 2.1\nName: hello\nVersion: 1.0\nRequires-Dist: other\n' >hello-1.0.dist-info/METADATA
        echo 'Wheel-Version: 1.0' >hello-1.0.dist-info/WHEEL
        for tag in manylinux_2_28_x86_64 manylinux2014_x86_64 musllinux_1_2_aarch64; do
            echo $tag >built
            python3 -m zipfile -c ../www/hello-1.0-py3-none-$tag.whl built hello-1.0.dist-info
        done
        cd ..; echo "open('$HOME/ran', 'w')" >source-1.0/setup.py; tar -czf www/source-1.0.tar.gz source-1.0"#;
    upstream.publisher.sh(script).success();
    let wheels = upstream.publisher.home().join("www");
    upstream.publisher = (upstream.publisher.env("PIP_FIND_LINKS", wheels))
        .env("PIP_NO_INDEX", "1")
        .env("PIP_CONFIG_FILE", "/dev/null");

    for (platform, tag) in [
        ("amd64", "manylinux2014_x86_64\n"),
        ("arm64", "musllinux_1_2_aarch64\n"),
    ] {
        let name = format!("app.hello.1.linux.{platform}");
        upstream
            .signing(&["pack", "pypi:hello==1.0", "--name", &name])
            .success();
        let built = format!("{name}/built");
        upstream.repo.add("app.other.1");
        assert_eq!(upstream.published_text(&built), tag);
    }
    let pack = upstream.signing(&["pack", "pypi:source==1.0", "--name", "app.source.1"]);
    pack.failure().says("No matching distribution");
    assert!(!upstream.publisher.home().join("ran").exists());
}

#[test]
fn npm_is_asked_for_the_tarball_without_scripts() {
    let mut upstream = Upstream::new();
    upstream.tarball("package");
    let bin = Scratch::new();
    bin.write(
        "npm",
        r#"#!/bin/sh
        echo "$*" >"$HOME/arguments"
        [ "$2" = @team/hello@1.0.0 ] || { echo 'npm error code E404' >&2; exit 1; }
        until [ "$1" = --pack-destination ]; do shift; done
        cp "$HOME/www/package.tar.gz" "$2/team-hello-1.0.0.tgz""#,
    );
    let path = format!("{}:{}", bin.arg("."), env::var("PATH").unwrap());
    upstream.publisher = upstream.publisher.env("PATH", path);
    let pack = |source| upstream.signing(&["pack", source, "--name", "app.hello.1"]);
    pack("npm:hello@1.0.0")
        .failure()
        .says("npm:hello@1.0.0")
        .says("E404");
    pack("npm:@team/hello@1.0.0").success();
    upstream
        .publisher
        .sh("grep -e --ignore-scripts arguments")
        .success();
    assert!(
        upstream
            .published_text("app.hello/bin/hello")
            .contains("echo package")
    );
}

#[test]
fn apt_works_without_package_lists_and_for_another_architecture() {
    let mut upstream = Upstream::new();
    upstream.debian("1.0-2");
    let pack = |source, name: &str| upstream.signing(&["pack", source, "--name", name]);
    pack("apt:hello", "app.hello.1.linux.amd64").success();
    pack("apt:hello=1.0-2", "app.hello.1.linux.arm64").success();
    pack("apt:hello=1.0-1", &format!("app.hello.0.{PLATFORM}"))
        .failure()
        .says("has now is 1.0-2");
    pack("apt:absent", "app.absent.1").failure().says("absent");
    assert_eq!(
        upstream.published_text("app.hello.1.linux.arm64/share/built"),
        "1.0-2 arm64\n"
    );

    // Neither the package's script nor apt's hook ran, and apt's own lists are as they were.
    assert!(!upstream.publisher.home().join("ran").exists());
    assert!(files_below(&upstream.publisher.home().join("apt/var/lib/apt/lists")).is_empty());
}

#[test]
fn a_malformed_source_or_a_missing_client_is_explained() {
    let mut upstream = Upstream::new();
    upstream.publisher = upstream.publisher.env("PATH", "/nonexistent");
    for (source, cause) in [
        ("pypi:hello", "NAME==VERSION"),
        ("pypi:--help==1", "NAME==VERSION"),
        ("npm:hello", "NAME@VERSION"),
        ("npm:hello@./folder", "NAME@VERSION"),
        ("npm:hello@local.tgz", "NAME@VERSION"),
        ("apt:hel*", "NAME=VERSION"),
        ("ftp://localhost/file", "http(s)"),
        ("http://localhost:port/file", "host and port"),
        ("pypi:hello==1", "the program pip"),
        ("npm:hello@1", "the program npm"),
        ("apt:hello", "the program apt-get"),
    ] {
        upstream
            .signing(&["pack", source, "--name", "app.hello.1"])
            .failure()
            .says(cause);
    }
}
