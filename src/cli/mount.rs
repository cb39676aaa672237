//! `mount` and `unmount`.

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, ValueHint};

use super::options::{database_name, default_base};
use super::{Context, Usage, logger};
use crate::config::{seconds, size};
use crate::daemon::{self, Layout, LogFile, Startup};
use crate::launch;
use crate::mounts::{IfBusy, MountOptions};

const ROOT_PORT: u16 = 100;
const USER_PORT: u16 = 10000;

/// Make the repository's packages appear under a directory
#[derive(Args)]
#[command(after_help = "\
Examples:
  apkg mount ~/pkg
  apkg mount ~/pkg --repo https://pkgs.example.org/ --key team.key.pub --cache-size 2G
  apkg mount ~/look --data ~/look-data --views-only --view gentoo=/var/cache/eix/portage.eix")]
pub struct Mount {
    /// Each database and view is mounted under it [default: /pkg for root, else ~/pkg] [env: APKG_BASE]
    #[arg(value_hint = ValueHint::DirPath)]
    base: Option<PathBuf>,
    /// Stay until the mounts are gone, and log to standard error too
    #[arg(long)]
    foreground: bool,
    /// Show a CDB, CROD, eix or EDB file at BASE/NAME; repeatable
    #[arg(long, value_name = "NAME=FILE", value_parser = parse_view)]
    view: Vec<(String, PathBuf)>,
    /// Leave out the four views of the catalog
    #[arg(long)]
    no_views: bool,
    /// Mount only what --view names; needs no repository
    #[arg(long, requires = "view")]
    views_only: bool,
    /// Mount the one database on BASE itself, without views, as mount.apkg does
    #[arg(long, requires = "base", conflicts_with_all = ["view", "views_only"])]
    direct: bool,
    /// The disk space for packages that are not installed, as in 64M [default: 10G]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    cache_size: Option<u64>,
    /// How long one request waits on a silent network, retries included [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    timeout: Option<Duration>,
    /// The read-only HTTP port [default: 127.0.0.1:100 for root, else 127.0.0.1:10000]
    #[arg(long, value_name = "ADDRESS|off", env = "APKG_CONTROL", value_parser = parse_control_port)]
    #[arg(hide_env_values = true)]
    control: Option<ControlPort>,
    /// Serve each DATA/unsigned/FULLNAME.squashfs, unchecked, in preference to signed packages
    #[arg(long)]
    load_unsigned: bool,
    /// Mount options, with commas between: suid, dev, noexec, allow_other
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
}

/// The value of `--control`.
#[derive(Clone)]
enum ControlPort {
    Default,
    Off,
    At(SocketAddr),
}

impl Mount {
    pub fn run(self, context: &Context) -> Result<()> {
        let options = MountOptions::parse(&self.options.join(","));
        let options = options.map_err(|error| Usage(error.to_string()))?;
        let mut settings = context.options.settings()?;
        settings.cache_size = self.cache_size.unwrap_or(settings.cache_size);
        settings.timeout = self.timeout.unwrap_or(settings.timeout);
        if self.views_only || self.direct {
            settings.databases.truncate(self.direct.into());
        }
        let port = match self.control.unwrap_or(ControlPort::Default) {
            ControlPort::At(address) => Some(address),
            ControlPort::Default if !self.views_only => Some(default_port()),
            _ => None,
        };
        // The user wants a mount, so one that `run` has made must not end with its command.
        launch::keep_mount(&settings.data);
        let log = LogFile::of(&settings.data);
        let startup = Startup {
            settings,
            layout: Layout {
                base: self
                    .base
                    .or_else(launch::configured_base)
                    .map_or_else(default_base, Ok)?,
                direct: self.direct,
                builtin_views: !self.no_views && !self.views_only,
                views: self.view,
                options,
            },
            port,
            load_unsigned: self.load_unsigned,
            stops_after_its_users: false,
            verbosity: super::daemon::verbosity(&context.options),
        };
        if self.foreground {
            logger::keep_in(log);
            return startup.in_foreground();
        }
        let (base, browsable) = (startup.layout.base.clone(), startup.layout.builtin_views);
        context.with_progress(|watch| startup.in_background(watch))?;
        if browsable && !self.direct && std::io::stderr().is_terminal() {
            let base = base.display();
            context.out.note(format_args!(
                "Mounted at {base}. Find packages with `apkg search WORD`, or browse {base}/eix."
            ));
        }
        Ok(())
    }
}

/// Take the mounts away and end the daemon
#[derive(Args)]
#[command(after_help = "\
Examples:
  apkg unmount
  apkg unmount ~/pkg --lazy")]
pub struct Unmount {
    /// The directory given to `mount` [default: that of the data directory's daemon]
    #[arg(value_hint = ValueHint::DirPath)]
    base: Option<PathBuf>,
    /// Do not fail if programs use the mounts: they are served until they close their files
    #[arg(long, short)]
    lazy: bool,
}

impl Unmount {
    pub fn run(self, context: &Context) -> Result<()> {
        let if_busy = if self.lazy {
            IfBusy::Detach
        } else {
            IfBusy::Fail
        };
        daemon::unmount(&context.options.data()?, self.base.as_deref(), if_busy)
    }
}

fn parse_view(value: &str) -> Result<(String, PathBuf), String> {
    match value.split_once('=') {
        Some((name, file)) if !file.is_empty() => Ok((database_name(name)?, file.into())),
        _ => Err("write it as NAME=FILE".into()),
    }
}

/// A bare port number means loopback. To listen on the network, the user must give an address.
fn parse_control_port(value: &str) -> Result<ControlPort, &'static str> {
    let value = value.trim();
    let address = match (value, value.trim_start_matches(':').parse::<u16>()) {
        ("", _) => return Ok(ControlPort::Default),
        ("off", _) => return Ok(ControlPort::Off),
        (_, Ok(port)) => Some((Ipv4Addr::LOCALHOST, port).into()),
        _ => value.to_socket_addrs().ok().and_then(Iterator::min),
    };
    (address.map(ControlPort::At)).ok_or("use off, a port, or an address like 127.0.0.1:10000")
}

fn default_port() -> SocketAddr {
    let is_root = rustix::process::geteuid().is_root();
    (
        Ipv4Addr::LOCALHOST,
        if is_root { ROOT_PORT } else { USER_PORT },
    )
        .into()
}
