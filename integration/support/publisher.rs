//! A publisher who builds sources with a shell, and packs them.

use super::{Client, Mount, Repo, Run, run};

pub struct Publisher {
    pub repo: Repo,
    /// Sources are paths in its home.
    pub user: Client,
}

impl Publisher {
    /// Runs `script` in the publisher's home first.
    #[track_caller]
    pub fn with(script: &str) -> Self {
        let user = Client::new();
        user.sh(script).success();
        Self {
            repo: Repo::new(),
            user,
        }
    }

    #[track_caller]
    pub fn pack(&self, source: &str, name: &str, options: &[&str]) -> Run {
        let mut pack = self.user.command(["pack", source, "--name", name]);
        pack.args([
            "--sign",
            &self.repo.private_key(),
            "--out",
            &self.repo.arg(),
        ]);
        run(pack.args(options))
    }

    /// Packs, and asserts that there is no warning.
    #[track_caller]
    pub fn pack_quietly(&self, source: &str, name: &str, options: &[&str]) {
        assert_eq!(self.pack(source, name, options).success().stderr, "");
    }

    /// Publishes, and mounts as a new client.
    #[track_caller]
    pub fn mount(&self) -> Mount {
        self.repo.publish();
        self.repo.mount()
    }
}
