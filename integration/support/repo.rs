//! A repository, made with the program's own `keygen`, `pack` and `publish`.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Client, Mount, PLATFORM, Run, Scratch, Server, files_below, full, run};

/// Names are given without a platform and get this machine's; [`Repo::pack_with`] takes any.
pub struct Repo {
    scratch: Arc<Scratch>,
    publisher: Client,
}

impl Default for Repo {
    fn default() -> Self {
        Self::new()
    }
}

impl Repo {
    /// A repository with a key and nothing published.
    #[track_caller]
    pub fn new() -> Self {
        let repo = Self {
            scratch: Arc::default(),
            publisher: Client::new(),
        };
        repo.apkg(["keygen", &repo.private_key()]).success();
        repo
    }

    /// A repository with these packages, as [`Repo::add`] makes them.
    #[track_caller]
    pub fn with<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let repo = Self::new();
        for name in names {
            repo.pack(name, small_package_tree(name).path());
        }
        repo.publish();
        repo
    }

    /// A repository with `core.foobar.1` whose script prints its full name, but only with `/pkg`.
    #[track_caller]
    pub fn needing_pkg() -> Self {
        let (repo, tree) = (
            Self::with(["libs.data.1"]),
            small_package_tree("core.foobar.1"),
        );
        tree.symlink("data", format!("/pkg/main/{}/name", full("libs.data.1")));
        let script = format!(
            "#!/bin/sh\ntest -e \"${{0%/*}}/../data\" && echo {}",
            full("core.foobar.1")
        );
        tree.write("bin/foobar", script);
        repo.add_tree("core.foobar.1", tree.path());
        repo
    }

    /// Publishes a small package. That of `core.foobar.1.2` has the file `name`, which holds the full
    /// name, and the script `bin/foobar`, which prints it.
    #[track_caller]
    pub fn add(&self, name: &str) {
        self.add_tree(name, small_package_tree(name).path());
    }

    /// Publishes a package with these files, as [`Scratch::write`] makes them.
    #[track_caller]
    pub fn add_files<'a>(
        &self,
        name: &str,
        files: impl IntoIterator<Item = (&'a str, impl AsRef<[u8]>)>,
    ) {
        let tree = Scratch::new();
        for (path, bytes) in files {
            tree.write(path, bytes);
        }
        self.add_tree(name, tree.path());
    }

    #[track_caller]
    pub fn add_tree(&self, name: &str, source: &Path) {
        self.pack(name, source);
        self.publish();
    }

    #[track_caller]
    pub fn pack(&self, name: &str, source: &Path) {
        self.pack_with(&full(name), source, &[]).success();
    }

    #[track_caller]
    pub fn pack_with(&self, full_name: &str, source: &Path, options: &[&str]) -> Run {
        let mut pack = self.publisher.command(["pack", "--name", full_name]);
        pack.args(["--sign", &self.private_key(), "--out", &self.arg()]);
        run(pack.args(options).arg(source))
    }

    #[track_caller]
    pub fn publish(&self) -> Run {
        self.apkg(["publish", &self.arg(), "--sign", &self.private_key()])
            .success()
    }

    /// Withdraws a package, and publishes that.
    #[track_caller]
    pub fn withdraw(&self, name: &str) {
        self.apkg(["withdraw", &self.arg(), &full(name)]).success();
        self.publish();
    }

    /// Sets a pin, and publishes it.
    #[track_caller]
    pub fn pin(&self, channel: &str, prefix: &str, version: &str) {
        self.apkg(["pin", &self.arg(), channel, prefix, version])
            .success();
        self.publish();
    }

    /// Runs the program as the publisher.
    #[track_caller]
    pub fn apkg(&self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Run {
        self.publisher.apkg(args)
    }

    pub fn dir(&self) -> PathBuf {
        self.scratch.join("repo")
    }

    /// The directory as a string, for use as a command's argument.
    pub fn arg(&self) -> String {
        self.scratch.arg("repo")
    }

    /// The folder with this machine's catalogs and `LATEST` files.
    pub fn catalog_dir(&self) -> PathBuf {
        self.dir().join("db/main").join(PLATFORM.replace('.', "/"))
    }

    /// The APKG file of a package that was packed once.
    #[track_caller]
    pub fn package_file(&self, name: &str) -> PathBuf {
        let start = format!("/{}-", full(name));
        let mut files = files_below(&self.dir().join("dist"));
        files.retain(|path| path.to_string_lossy().contains(&start));
        assert_eq!(files.len(), 1, "{files:?}");
        files.remove(0)
    }

    /// The path of the private key's file.
    pub fn private_key(&self) -> String {
        self.scratch.arg("key")
    }

    /// The path of the public key's file.
    pub fn public_key(&self) -> String {
        self.scratch.arg("key.pub")
    }

    pub fn serve(&self) -> Server {
        Server::start(self.dir())
    }

    /// A new client that reads the repository as a directory.
    pub fn client(&self) -> Client {
        let mut client = Client::new().repo(self.dir()).key(self.public_key());
        client.source = Some(self.scratch.clone());
        client
    }

    /// A new client that reads the repository from `server`.
    pub fn client_of(&self, server: &Server) -> Client {
        self.client().repo(server.url())
    }

    #[track_caller]
    pub fn mount(&self) -> Mount {
        self.client().mount()
    }
}

fn small_package_tree(name: &str) -> Scratch {
    let (tree, full_name) = (Scratch::new(), full(name));
    let command = name.split('.').nth(1).unwrap();
    tree.write(
        format!("bin/{command}"),
        format!("#!/bin/sh\necho {full_name}\n"),
    );
    tree.write("name", full_name);
    tree
}
