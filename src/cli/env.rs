//! `apkg env`.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use serde_json::json;

use super::Context;
use crate::project::Project;
use crate::{install, shims};

/// Print the lines that put the shims on PATH, and the installed manual pages on MANPATH
///
/// A shim runs the version of its command that the project in the working directory locks, else the
/// installed one, else the system's.
#[derive(Args)]
#[command(after_help = "Examples:
  eval \"$(apkg env)\"        # in ~/.bashrc or ~/.zshrc
  apkg env fish | source    # in ~/.config/fish/config.fish")]
pub struct Env {
    /// The default is told from $SHELL
    shell: Option<Shell>,
    #[arg(long = "shell", hide = true, conflicts_with = "shell")]
    by_flag: Option<Shell>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Shell {
    #[value(alias = "sh")]
    Bash,
    Zsh,
    Fish,
}

impl Env {
    pub fn run(self, context: &Context) -> Result<()> {
        let data = context.options.data()?;
        let profile = install::profile_path(&data);
        let (bin, man) = (shims::folder(&data), profile.join("share/man"));
        if profile.as_os_str().as_bytes().contains(&b':') {
            bail!(
                "{}: a path with a colon cannot stand in PATH; choose another --data",
                profile.display()
            );
        }
        shims::update(&data, Project::current().ok().flatten().as_ref());
        let login = PathBuf::from(std::env::var_os("SHELL").unwrap_or_default());
        let is_fish = self
            .shell
            .or(self.by_flag)
            .map_or(login.ends_with("fish"), |shell| shell == Shell::Fish);
        // The empty entry in MANPATH stands for the system's own pages. A second run adds nothing.
        let script = match is_fish {
            true => {
                "contains -- @BIN $PATH; or set -gx PATH @BIN $PATH\n\
                     set -q MANPATH; or set -gx MANPATH ''\n\
                     contains -- @MAN $MANPATH; or set -gx MANPATH @MAN $MANPATH\n"
            }
            false => {
                "case \":$PATH:\" in *:@BIN:*) ;; *) export PATH=@BIN\"${PATH:+:$PATH}\" ;; esac\n\
                      case \":${MANPATH-}:\" in *:@MAN:*) ;; *) export MANPATH=@MAN\":${MANPATH-}\" ;; esac\n"
            }
        };
        let mut lines = Vec::new();
        for piece in script.split('@') {
            let (path, rest) = match piece.split_at_checked(3) {
                Some(("BIN", rest)) => (quoted(&bin, is_fish), rest),
                Some(("MAN", rest)) => (quoted(&man, is_fish), rest),
                _ => (Vec::new(), piece),
            };
            lines.extend(path.into_iter().chain(rest.bytes()));
        }
        context.out.report(
            &json!({"path": bin.to_string_lossy(), "profile": profile.to_string_lossy(), "manpath": man.to_string_lossy()}),
            || context.out.bytes(&lines),
        )
    }
}

fn quoted(path: &Path, is_fish: bool) -> Vec<u8> {
    let mut word = vec![b'\''];
    for &byte in path.as_os_str().as_bytes() {
        match byte {
            b'\'' => word.extend(br"'\''"),
            b'\\' if is_fish => word.extend(br"\\"),
            _ => word.push(byte),
        }
    }
    word.push(b'\'');
    word
}
