//! Working in projects, with the shims on `PATH`.

use std::env;
use std::fs;

use super::{Client, Run, run};

impl Client {
    /// Puts the shims and the program on `PATH`, and has automatic mounts go to this client's base.
    pub fn with_shims(self) -> Self {
        let program_folder = self.own_program().with_file_name("");
        let path = format!(
            "{}/shims:{}:{}",
            self.data().display(),
            program_folder.display(),
            env::var("PATH").unwrap()
        );
        let base = self.base();
        self.env("PATH", path).env("APKG_BASE", base)
    }

    /// Runs a shell script in a folder of the home, which is made if it is missing.
    #[track_caller]
    pub fn sh_in(&self, folder: &str, script: &str) -> Run {
        let folder = self.home().join(folder);
        fs::create_dir_all(&folder).unwrap();
        run(self
            .program("/bin/sh")
            .current_dir(folder)
            .args(["-ec", script]))
    }

    /// A file of the home.
    #[track_caller]
    pub fn file(&self, path: &str) -> String {
        fs::read_to_string(self.home().join(path)).unwrap()
    }

    /// Gives `other` the two files of a project, as a clone would.
    #[track_caller]
    pub fn copy_project(&self, folder: &str, other: &Self) {
        for name in ["apkg.toml", "apkg.lock"] {
            let path = format!("{folder}/{name}");
            other.home().write(&path, self.file(&path));
        }
    }
}
