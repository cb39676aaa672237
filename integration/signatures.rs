//! A token, catalog or package is refused unless a trusted key signed it and it is unaltered.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::support::forge::{self, Catalog, Key, Package};
use crate::support::{
    Client, MIB, Mount, Repo, Scratch, Server, assert_eio, flip_byte, full, noise,
};

/// A repository with the valid package `good.one.data.1`, to which a test adds something bad.
struct HandmadeRepo {
    repo: Scratch,
    key: Key,
    image: Vec<u8>,
    catalog: Catalog,
}

impl HandmadeRepo {
    fn new() -> Self {
        let (repo, key, tree) = (Scratch::new(), Key::new(1), Scratch::new());
        tree.write("file", "content");
        let image = forge::image(tree.path(), &[]);
        let good = Package::new(&full("good.one.data.1"), &image, &key);
        good.write(repo.path(), &image);
        let catalog = Catalog::new([good]);
        catalog.write(repo.path(), &key);
        Self {
            repo,
            key,
            image,
            catalog,
        }
    }

    fn client(&self) -> Client {
        Client::new().repo(self.repo.path()).key(self.key.public())
    }

    fn bad_package(&self) -> Package {
        Package::new(&full("bad.one.data.1"), &self.image, &self.key)
    }

    fn next_catalog(&self, package: Package) -> Catalog {
        let mut next = self.catalog.clone();
        next.created += 1;
        next.packages.push(package);
        next
    }

    fn mount_with(&self, package: Package) -> Mount {
        self.next_catalog(package)
            .write(self.repo.path(), &self.key);
        self.client().mount()
    }
}

/// Publishes a valid next catalog, lets `damage` alter the repository, and checks that `update` fails
/// with `cause` and keeps the stored catalog. `damage` gets the next catalog and its file.
#[track_caller]
fn update_is_refused(cause: &str, damage: impl FnOnce(&HandmadeRepo, Catalog, &Path)) {
    let handmade = HandmadeRepo::new();
    let client = handmade.client();
    client.apkg(["update"]).success();
    let next = handmade.next_catalog(handmade.bad_package());
    let file = next.write(handmade.repo.path(), &handmade.key);
    damage(&handmade, next, &file);

    client.apkg(["update"]).failure().says(cause);
    client.apkg(["resolve", "good.one"]).success();
    client.apkg(["resolve", "bad.one"]).failure();
}

fn token_beside(catalog: &Path) -> PathBuf {
    catalog.with_file_name("LATEST.jwt")
}

#[test]
fn a_token_or_catalog_from_an_untrusted_key_is_refused() {
    let untrusted = Key::new(2);
    update_is_refused("not trusted", |_, next, file| {
        fs::write(token_beside(file), untrusted.token(&next.claims())).unwrap();
    });
    update_is_refused("not trusted", |_, next, file| {
        fs::write(file, next.to_bytes(&untrusted)).unwrap()
    });
}

#[test]
fn an_altered_catalog_is_refused() {
    update_is_refused("altered", |_, _, file| flip_byte(file));
}

#[test]
fn a_truncated_catalog_is_refused() {
    update_is_refused("truncated", |_, _, file| {
        let bytes = fs::read(file).unwrap();
        fs::write(file, &bytes[..bytes.len() - 1]).unwrap();
    });
}

#[test]
fn a_token_or_catalog_for_another_platform_is_refused() {
    update_is_refused("darwin.arm", |handmade, mut next, file| {
        next.platform = "darwin.arm".to_owned();
        fs::write(token_beside(file), handmade.key.token(&next.claims())).unwrap();
    });
    update_is_refused("darwin.arm", |handmade, mut next, file| {
        next.platform = "darwin.arm".to_owned();
        fs::write(file, next.to_bytes(&handmade.key)).unwrap();
    });
}

#[test]
fn a_catalog_of_another_name_or_version_than_its_token_is_refused() {
    update_is_refused("elsewhere", |handmade, mut next, file| {
        next.name = "elsewhere".to_owned();
        fs::write(file, next.to_bytes(&handmade.key)).unwrap();
    });
    update_is_refused("version", |handmade, mut next, file| {
        next.created += 1;
        fs::write(file, next.to_bytes(&handmade.key)).unwrap();
    });
}

#[test]
fn a_catalog_that_is_not_the_one_in_the_token_is_refused() {
    update_is_refused("hash", |handmade, next, file| {
        let mut claims = next.claims();
        claims["sha256"] = json!("0".repeat(64));
        fs::write(token_beside(file), handmade.key.token(&claims)).unwrap();
    });
}

#[test]
fn input_past_a_limit_is_refused_without_being_read() {
    let enlarge = |path: &Path| {
        File::options()
            .write(true)
            .open(path)
            .unwrap()
            .set_len(1 << 40)
            .unwrap()
    };
    update_is_refused("64 KiB", |_, _, file| enlarge(&token_beside(file)));
    update_is_refused("longer than its header says", |_, _, file| enlarge(file));
    update_is_refused("limit", |handmade, mut next, file| {
        next.packages[1].metadata = vec![b' '; 2 * MIB];
        fs::write(file, next.to_bytes(&handmade.key)).unwrap();
    });
}

#[track_caller]
fn only_the_bad_package_fails(mount: &Mount) {
    assert_eio(mount.try_read("bad.one/file"));
    assert!(
        mount.log().contains("bad.one.data.1"),
        "the log does not name the package"
    );
    assert_eq!(mount.text("good.one/file"), "content");
}

#[test]
fn a_package_from_an_untrusted_key_is_eio_and_cannot_be_installed() {
    let handmade = HandmadeRepo::new();
    let bad = Package::new(&full("bad.one.data.1"), &handmade.image, &Key::new(2));
    bad.write(handmade.repo.path(), &handmade.image);
    let mount = handmade.mount_with(bad);
    only_the_bad_package_fails(&mount);
    mount
        .apkg(["install", "bad.one"])
        .failure()
        .says("not trusted");
}

#[test]
fn a_package_listed_under_another_name_is_eio() {
    let handmade = HandmadeRepo::new();
    let mut bad = Package::new(&full("other.one.data.1"), &handmade.image, &handmade.key);
    bad.write(handmade.repo.path(), &handmade.image);
    bad.name = full("bad.one.data.1");
    only_the_bad_package_fails(&handmade.mount_with(bad));
}

#[test]
fn a_signed_but_malformed_image_is_eio() {
    let handmade = HandmadeRepo::new();
    let image = [&handmade.image[..96], &noise(1, 5000)].concat();
    let bad = Package::new(&full("bad.one.data.1"), &image, &handmade.key);
    bad.write(handmade.repo.path(), &image);
    only_the_bad_package_fails(&handmade.mount_with(bad));
}

#[test]
fn a_package_whose_file_is_missing_is_eio_until_it_is_there() {
    let handmade = HandmadeRepo::new();
    let mount = handmade.mount_with(handmade.bad_package());
    only_the_bad_package_fails(&mount);
    handmade
        .bad_package()
        .write(handmade.repo.path(), &handmade.image);
    assert_eq!(mount.text("bad.one/file"), "content");
}

#[test]
fn a_path_cannot_leave_the_repository() {
    let (handmade, outside) = (HandmadeRepo::new(), Scratch::new());
    let mut bad = handmade.bad_package();
    bad.path = format!(
        "../../../{}/package",
        outside.path().file_name().unwrap().display()
    );
    bad.write(handmade.repo.path(), &handmade.image);
    only_the_bad_package_fails(&handmade.mount_with(bad));

    let server = Server::start(handmade.repo.path());
    only_the_bad_package_fails(&handmade.client().repo(server.url()).mount());
    assert!(server.requests_for("package").is_empty());
}

#[test]
fn an_altered_block_is_eio_for_its_file_only() {
    let repo = Repo::new();
    let files = [("a", 1), ("b", 2), ("c", 3)].map(|(name, seed)| (name, noise(seed, MIB)));
    repo.add_files("test.three.data.1", files.clone());
    flip_byte(&repo.package_file("test.three.data.1"));
    let mount = repo.mount();

    let mut before = Vec::new();
    assert_eio(
        File::open(mount.path("test.three/b"))
            .unwrap()
            .read_to_end(&mut before),
    );
    assert!(files[1].1.starts_with(&before));
    assert!(mount.log().contains("test.three.data.1"));
    assert!(mount.read("test.three/a") == files[0].1);
    assert!(mount.read("test.three/c") == files[2].1);
    mount
        .apkg(["install", "test.three"])
        .failure()
        .says("test.three.data.1");

    flip_byte(&repo.package_file("test.three.data.1"));
    assert!(mount.read("test.three/b") == files[1].1);
}
