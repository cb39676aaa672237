//! A repository of packages that each hold one large file, for tests of fetching and caching.

use std::io;

use super::{Client, Mount, Repo, Scratch, Server, noise};

pub const MIB: usize = 1 << 20;

/// The packages `test.p0.data.1`, `test.p1.data.1` and so on, behind a server.
pub struct Sample {
    pub repo: Repo,
    pub server: Server,
    contents: Vec<Vec<u8>>,
}

impl Sample {
    pub fn new(packages: usize, file_len: usize) -> Self {
        let repo = Repo::new();
        let contents: Vec<_> = (0..packages)
            .map(|number| noise(number as u64, file_len))
            .collect();
        for (number, content) in contents.iter().enumerate() {
            let tree = Scratch::new();
            tree.write("file", content);
            repo.pack(&Self::name(number), tree.path());
        }
        repo.publish();
        let server = repo.serve();
        Self {
            repo,
            server,
            contents,
        }
    }

    pub fn name(number: usize) -> String {
        format!("test.p{number}.data.1")
    }

    /// The file's path in the package tree.
    pub fn file(number: usize) -> String {
        format!("{}/file", Self::name(number))
    }

    pub fn content(&self, number: usize) -> &[u8] {
        &self.contents[number]
    }

    pub fn client(&self) -> Client {
        self.repo.client_of(&self.server)
    }

    /// Reads the package's file. An I/O error is returned; a wrong byte fails the test.
    #[track_caller]
    pub fn try_read(&self, mount: &Mount, number: usize) -> io::Result<()> {
        let bytes = mount.try_read(Self::file(number))?;
        assert!(
            bytes == self.content(number),
            "package {number} has wrong bytes"
        );
        Ok(())
    }

    #[track_caller]
    pub fn read(&self, mount: &Mount, number: usize) {
        if let Err(error) = self.try_read(mount, number) {
            panic!("cannot read package {number}: {error}");
        }
    }

    /// How many bytes the server sends for a read of the file.
    #[track_caller]
    pub fn cost_of_read(&self, mount: &Mount, number: usize) -> usize {
        self.server.clear_log();
        self.read(mount, number);
        self.server.bytes_sent() as usize
    }
}
