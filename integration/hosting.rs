//! The recipes in `docs/hosting/`, against real nginx and a local S3 server.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use crate::support::server::Port;
use crate::support::{Client, Nginx, Repo, Running, full, noise, run, wait_until};

/// The status line and headers for a path.
fn head(server: &Nginx, path: &str) -> String {
    let url = server.url();
    let mut stream =
        TcpStream::connect(url.trim_start_matches("http://").trim_end_matches('/')).unwrap();
    write!(stream, "HEAD /{path} HTTP/1.0\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn nginx_as_the_origin_serves_releases_with_their_lifetimes_and_nothing_else() {
    let repo = Repo::with(["x11-libs.gtk+.3"]);
    let origin = Nginx::origin(&repo.dir());
    let mount = repo.client().repo(origin.url()).mount();
    assert_eq!(mount.text("x11-libs.gtk+/name"), full("x11-libs.gtk+.3"));

    let head_of = |file: std::path::PathBuf| {
        head(
            &origin,
            file.strip_prefix(repo.dir()).unwrap().to_str().unwrap(),
        )
    };
    for changing in ["LATEST.jwt", "LATEST.apdb"] {
        assert!(head_of(repo.catalog_dir().join(changing)).contains("max-age=10\r"));
    }
    assert!(head_of(repo.package_file("x11-libs.gtk+.3")).contains("immutable"));
    assert!(!head(&origin, "dist/main/absent.apkg").contains("immutable"));
    let draft = repo.dir().join("dist/main/.draft-1");
    fs::create_dir(&draft).unwrap();
    fs::write(draft.join("file.bin"), "").unwrap();
    for hidden in [
        draft.join("file.bin"),
        repo.dir().join("decisions/main.json"),
    ] {
        assert!(head_of(hidden).starts_with("HTTP/1.1 404"));
    }
}

#[test]
fn a_site_cache_fetches_slices_once_and_passes_on_a_new_release() {
    let repo = Repo::new();
    let wanted = noise(1, 1 << 20);
    repo.add_files(
        "x11-libs.gtk+.3",
        [("unread", &noise(2, 24 << 20)), ("wanted", &wanted)],
    );
    let origin = repo.serve();
    let cache = Nginx::cache_for(&origin.url());
    let url = cache.url();
    let read = || {
        let mount = repo.client().repo(&url).mount_with(["--no-views"]);
        assert!(mount.read("x11-libs.gtk+/wanted") == wanted);
        mount
    };
    let mount = thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(read);
        }
        read()
    });
    let mut slices: Vec<_> = origin
        .requests_for(".apkg")
        .into_iter()
        .map(|request| request.range.unwrap().start)
        .collect();
    slices.sort_unstable();
    assert!(
        slices.is_sorted_by(|a, b| a < b),
        "a slice was fetched twice: {slices:?}"
    );
    assert!(origin.bytes_sent() < 8 << 20, "{}", origin.bytes_sent());

    repo.add("a.new.1");
    wait_until("the cached token has expired", || {
        mount.apkg(["update"]).success();
        mount.exists("a.new")
    });
    read();
    origin.stop();
    read();
}

#[test]
fn a_site_cache_joins_slices_of_a_file_that_was_copied_anew_at_the_origin() {
    let repo = Repo::new();
    let (first, second) = (noise(1, 4 << 20), noise(2, 4 << 20));
    repo.add_files("a.b.1", [("first", &first), ("second", &second)]);
    let origin = Nginx::origin(&repo.dir());
    let cache = Nginx::cache_for(&origin.url());
    let client = || repo.client().repo(cache.url());
    assert!(client().mount().read("a.b/first") == first);

    let file = fs::File::open(repo.package_file("a.b.1")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    client().apkg(["mirror", &cache.url(), "copy"]).success();
}

#[test]
fn an_s3_bucket_is_filled_in_the_safe_order_and_serves_a_name_with_a_plus() {
    let port = Port::reserve();
    let endpoint = format!("http://{}", port.address());
    let uploader = Client::new()
        .env("AWS_ACCESS_KEY_ID", "testing")
        .env("AWS_SECRET_ACCESS_KEY", "testing")
        .env("AWS_DEFAULT_REGION", "us-east-1")
        .env("AWS_EC2_METADATA_DISABLED", "true");
    let mut moto = uploader.program("moto_server");
    let _moto =
        Running::start(moto.args(["-H", "127.0.0.1", "-p", &port.address().port().to_string()]));
    wait_until("moto listens", || {
        TcpStream::connect(port.address()).is_ok()
    });
    let aws = format!("aws --endpoint-url {endpoint}");
    let policy = r#"{"Statement": [{"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::pkgs/*"}]}"#;
    uploader
        .sh(&format!(
            "{aws} s3 mb s3://pkgs; {aws} s3api put-bucket-policy --bucket pkgs --policy '{policy}'"
        ))
        .success();

    let repo = Repo::with(["x11-libs.gtk+.3"]);
    let upload = || {
        let mut script = uploader.program(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/docs/hosting/upload-s3"
        ));
        let log = run(script.args([&repo.arg(), "s3://pkgs", "--endpoint-url", &endpoint]))
            .success()
            .stdout;
        let uploads = log
            .split(['\r', '\n'])
            .filter(|line| line.starts_with("upload:"));
        let kinds = uploads.map(|line| {
            line.trim()
                .rsplit('.')
                .next()
                .unwrap()
                .replace("txt", "jwt")
                .replace("apdb", "jwt")
        });
        kinds.collect::<Vec<_>>()
    };
    assert_eq!(upload(), ["apkg", "bin", "jwt", "jwt", "jwt"]);
    let mount = repo.client().repo(format!("{endpoint}/pkgs/")).mount();
    assert_eq!(mount.text("x11-libs.gtk+/name"), full("x11-libs.gtk+.3"));

    repo.add("x11-libs.gtk+.4");
    assert_eq!(upload(), ["apkg", "bin", "bin", "jwt", "jwt", "jwt"]);
    mount.apkg(["update"]).success();
    assert_eq!(mount.text("x11-libs.gtk+/name"), full("x11-libs.gtk+.4"));
}
