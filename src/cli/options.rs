//! The global options, and how flags, variables, the config file and defaults become [`Settings`].

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{ArgAction, Args, ValueHint};
use log::LevelFilter;

pub use crate::settings::default_base;
use crate::settings::{self, DatabaseSettings, Settings};
use crate::text;
use crate::trust::{Keyring, PublicKey, TrustError};

const DEFAULT_DATABASE: &str = "main";
const DEFAULT_CHANNEL: &str = "stable";
const DEFAULT_CACHE_SIZE: u64 = 10 << 30;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

// AzusaOS's public repository and its keys.
const DEFAULT_REPOSITORY: &str = "https://data.apkg.net/";
const DEFAULT_DATABASE_KEYS: [&str; 2] = [
    "dbXFt7yjQhHcpPq0UIRMonWUyO5f4DoNVOYcefKCIhU",
    "TPDBy98_HUS9JikdsjCbw_FjUjNWTx5ryNron_DHEBA",
];
const DEFAULT_PACKAGE_KEYS: [&str; 3] = [
    "n21_CiuzEuo_OaSfEVodAXpQtcc4Qe_NprMSAs3B9QU",
    "TPKGBiS_JH8tnSUgAE-4_f8gOkvzFqR2dnOKrJyLRus",
    "TPKG37jwLgVabYPH3GSDAqSoAxlRAHN-aTQT3dLYLMQ",
];

const MAX_KEY_FILE: u64 = 64 << 10;

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Global options", about = None, long_about = None)]
pub struct Options {
    /// Where the catalog, the cache and the control socket are [env: APKG_DATA]
    #[arg(long, global = true, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub data: Option<PathBuf>,
    /// The repository; repeat it for mirrors, in order of preference [env: APKG_REPO]
    #[arg(long, global = true, value_name = "URL|DIR", value_hint = ValueHint::DirPath)]
    pub repo: Vec<String>,
    /// A public key to trust instead of the built-in ones; repeatable [env: APKG_KEY]
    // One key in 64 begins with a hyphen.
    #[arg(
        long,
        global = true,
        value_name = "KEY|FILE",
        allow_hyphen_values = true
    )]
    #[arg(value_hint = ValueHint::FilePath)]
    pub key: Vec<String>,
    /// The database's name [default: main]
    #[arg(long, global = true, value_name = "NAME", value_parser = database_name)]
    pub db: Option<String>,
    /// Whose pins to follow; `latest` has none [default: stable]
    #[arg(long, global = true, value_name = "NAME")]
    pub channel: Option<String>,
    /// The configuration file
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Print results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Say more; twice for details
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub verbose: u8,
    /// Print only results and errors
    #[arg(short, long, global = true)]
    pub quiet: bool,
}

impl Options {
    pub fn log_level(&self) -> LevelFilter {
        match (self.quiet, self.verbose) {
            (true, _) => LevelFilter::Error,
            (_, 0) => LevelFilter::Warn,
            (_, 1) => LevelFilter::Info,
            _ => LevelFilter::Debug,
        }
    }

    /// The data directory's absolute path. This is all that a running daemon's clients need.
    pub fn data(&self) -> Result<PathBuf> {
        let variable = env::var_os("APKG_DATA").filter(|value| !value.is_empty());
        match self.data.clone().or(variable.map(PathBuf::from)) {
            Some(data) => absolute(&data),
            None => Ok(settings::default_data()?),
        }
    }

    /// The database that the command means, for commands that work on a repository's files.
    pub fn database(&self) -> &str {
        self.db.as_deref().unwrap_or(DEFAULT_DATABASE)
    }

    pub fn settings(&self) -> Result<Settings> {
        let mut settings = self.configured()?;
        let databases = &mut settings.databases;
        let chosen = match &self.db {
            Some(name) => databases.iter().position(|known| &known.name == name),
            None => (!databases.is_empty()).then_some(0),
        };
        let mut database = match chosen {
            Some(position) => databases.remove(position),
            None => default_database(self.database())?,
        };
        let (mirrors, keys) = (self.mirrors()?, self.keys()?);
        if !mirrors.is_empty() {
            database.mirrors = mirrors;
        }
        if !keys.0.is_empty() {
            database.database_keys = keys.clone();
            database.package_keys = keys;
        }
        if let Some(channel) = &self.channel {
            database.channel = channel.clone();
        }
        databases.insert(0, database);
        Ok(settings)
    }

    /// The settings before flags and variables: this is where the config file comes in.
    fn configured(&self) -> Result<Settings> {
        Ok(Settings {
            data: self.data()?,
            databases: Vec::new(),
            cache_size: DEFAULT_CACHE_SIZE,
            timeout: DEFAULT_TIMEOUT,
        })
    }

    /// What `--repo` or its variable names, with directories made absolute.
    pub fn mirrors(&self) -> Result<Vec<String>> {
        let given = flags_or_variable(&self.repo, "APKG_REPO")?;
        given.iter().map(|place| mirror(place)).collect()
    }

    /// What `--key` or its variable names.
    pub fn keys(&self) -> Result<Keyring> {
        let mut keys = Vec::new();
        for value in flags_or_variable(&self.key, "APKG_KEY")? {
            keys.extend(keys_from(&value)?);
        }
        Ok(Keyring(keys))
    }
}

fn default_database(name: &str) -> Result<DatabaseSettings> {
    let keyring = |keys: &[&str]| -> Result<Keyring, TrustError> {
        let keys = keys.iter().map(|key| key.parse());
        keys.collect::<Result<_, _>>().map(Keyring)
    };
    Ok(DatabaseSettings {
        name: name.to_owned(),
        mirrors: vec![DEFAULT_REPOSITORY.to_owned()],
        channel: DEFAULT_CHANNEL.to_owned(),
        database_keys: keyring(&DEFAULT_DATABASE_KEYS)?,
        package_keys: keyring(&DEFAULT_PACKAGE_KEYS)?,
    })
}

/// The name becomes a directory's, and must fit a database header.
pub fn database_name(name: &str) -> Result<String, &'static str> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.+".contains(c);
    if (1..=32).contains(&name.len()) && name.chars().all(plain) && !name.starts_with('.') {
        Ok(name.to_owned())
    } else {
        Err("use 1 to 32 letters, digits or -_.+ and no dot at the start")
    }
}

fn flags_or_variable(flags: &[String], variable: &str) -> Result<Vec<String>> {
    if !flags.is_empty() {
        return Ok(flags.to_vec());
    }
    let list = match env::var(variable) {
        Ok(list) => list,
        Err(env::VarError::NotPresent) => String::new(),
        Err(env::VarError::NotUnicode(_)) => bail!("{variable}: it is not UTF-8 text"),
    };
    let values = list.split(',').map(str::trim);
    Ok(values.filter(|v| !v.is_empty()).map(From::from).collect())
}

/// A URL as it is, or a directory made absolute, since the daemon works from `/`.
pub fn mirror(place: &str) -> Result<String> {
    if place.contains("://") {
        return Ok(place.trim().to_owned());
    }
    match absolute(Path::new(place))?.into_os_string().into_string() {
        Ok(directory) => Ok(directory),
        Err(_) => bail!("{place}: the directory's path is not UTF-8 text"),
    }
}

fn absolute(path: &Path) -> Result<PathBuf> {
    path::absolute(path).with_context(|| format!("\"{}\"", path.display()))
}

/// A key itself, or else a file with one key on each line.
pub fn keys_from(value: &str) -> Result<Vec<PublicKey>> {
    let file = Path::new(value);
    // Standard base64 has slashes, so a path can look like a key. What exists is a file.
    match value.parse() {
        Ok(key) if !file.exists() => Ok(vec![key]),
        // The value is a secret: keep it out of the message.
        Err(error @ TrustError::PrivateForPublic) => Err(error).context("--key"),
        _ if !file.exists() => {
            bail!("key \"{value}\": no such file, and {}", TrustError::NotAKey)
        }
        _ => keys_in_file(file).with_context(|| format!("key file {value}")),
    }
}

fn keys_in_file(path: &Path) -> Result<Vec<PublicKey>> {
    let mut bytes = Vec::new();
    let file = File::open(path)?;
    if file.take(MAX_KEY_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_KEY_FILE {
        bail!("it is over 64 KiB, too large for a key file");
    }
    let keys: Vec<PublicKey> = text::decode(&bytes)?
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(str::parse)
        .collect::<Result<_, _>>()?;
    if keys.is_empty() {
        bail!("it holds no key");
    }
    Ok(keys)
}
