//! This program beside the released one: programs keep working, and data keeps opening.
//!
//! `make check-released` builds the released program, names it in `APKG_RELEASED`, and runs these.

mod json;
mod repositories;
mod stored_data;
mod takeover;

use std::env;
use std::path::{Path, PathBuf};

use crate::support::*;

#[track_caller]
fn released_program() -> PathBuf {
    let path = env::var_os("APKG_RELEASED").expect("APKG_RELEASED must name the released program");
    Path::new(&path)
        .canonicalize()
        .unwrap_or_else(|error| panic!("APKG_RELEASED={}: {error}", path.display()))
}

/// Runs `program` as `client`, with the words of `line` as its arguments.
#[track_caller]
fn run_line(program: impl AsRef<Path>, client: &Client, line: &str) -> Run {
    let mut command = client.program(program.as_ref());
    command.arg("--config").arg(client.config());
    run(command.args(line.split(' ')))
}

/// Runs the released program, which must succeed.
#[track_caller]
fn released(client: &Client, line: &str) -> Run {
    run_line(released_program(), client, line).success()
}

/// Runs this program, which must succeed.
#[track_caller]
fn current(client: &Client, line: &str) -> Run {
    run_line(PROGRAM, client, line).success()
}

#[track_caller]
fn mount_by(program: impl AsRef<Path>, client: &Client) -> Mount {
    require_fuse();
    let mount = Mount::adopt(client);
    run_line(program, client, "mount pkg").success();
    mount
}

/// The content of the file `data` in a version of `app.tool`. It spans several blocks.
fn tool_data(version: u64) -> Vec<u8> {
    noise(version, MIB + 1000)
}

/// Makes a repository with one of the two programs. Its packages are `sys.zone.1` and `app.tool.1`,
/// whose command `tool` prints its version and a file of `sys.zone`.
struct Publisher {
    program: PathBuf,
    client: Client,
}

impl Publisher {
    fn new(program: impl Into<PathBuf>) -> Self {
        let (program, client) = (program.into(), Client::new());
        let publisher = Self { program, client };
        publisher.run("keygen key");
        publisher.client.home().write("zone/name", "UTC\n");
        publisher.run("pack zone --name sys.zone.1 --sign key --out repo");
        publisher.add_tool(1);
        publisher
    }

    #[track_caller]
    fn run(&self, line: &str) -> Run {
        run_line(&self.program, &self.client, line).success()
    }

    /// Writes the files of that version of `app.tool`, and returns their folder's name.
    fn write_tool(&self, version: u64) -> String {
        let (home, folder) = (self.client.home(), format!("tool-{version}"));
        let script = format!("#!/bin/sh\necho tool {version} $(cat /pkg/main/sys.zone/name)\n");
        home.write(format!("{folder}/bin/tool"), script);
        home.write(format!("{folder}/data"), tool_data(version));
        home.write(format!("{folder}/share/man/man1/tool.1"), ".TH TOOL 1\n");
        home.symlink(format!("{folder}/zone"), "/pkg/main/sys.zone/name");
        folder
    }

    fn add_tool(&self, version: u64) {
        let folder = self.write_tool(version);
        self.run(&format!(
            "pack {folder} --name app.tool.{version} --description Tool --sign key --out repo"
        ));
        self.publish();
    }

    fn publish(&self) {
        self.run("publish repo --sign key");
    }

    fn directory(&self) -> PathBuf {
        self.client.home().join("repo")
    }

    fn public_key(&self) -> PathBuf {
        self.client.home().join("key.pub")
    }

    /// A new client that reads the repository as a directory.
    fn new_client(&self) -> Client {
        Client::new().repo(self.directory()).key(self.public_key())
    }
}
