//! The global options, and how flags, variables, the config file and defaults become [`Settings`].

use std::env;
use std::path::{self, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{ArgAction, Args, ValueHint};
use log::LevelFilter;

use crate::catalog::DEFAULT_CHANNEL;
pub use crate::config::database_name;
use crate::config::{self, Config};
use crate::data_dir;
pub use crate::settings::default_base;
use crate::settings::{self, DEFAULT_DATABASE, DatabaseSettings, Settings};
use crate::trust::{Keyring, PublicKey, TrustError};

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
    /// Fetch what programs are likely to read next; off suits metered links [default: on] [env: APKG_FETCH_AHEAD]
    #[arg(long, global = true, value_name = "on|off", value_parser = config::on_or_off)]
    pub fetch_ahead: Option<bool>,
    /// The configuration file [default: ~/.config/apkg/config.toml; for root /etc/apkg/config.toml]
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
            None => Ok(data_dir::default()?),
        }
    }

    /// The database that the command means, for commands that work on a repository's files.
    pub fn database(&self) -> &str {
        self.db.as_deref().unwrap_or(DEFAULT_DATABASE)
    }

    pub fn settings(&self) -> Result<Settings> {
        let mut settings = self.configured()?;
        settings.fetch_ahead = self.fetch_ahead()?.unwrap_or(settings.fetch_ahead);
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

    /// The settings before flags and variables: the config file over the defaults.
    fn configured(&self) -> Result<Settings> {
        let mut config = Config::load(self.config.as_deref())?;
        (config.databases).sort_by_key(|database| database.name != DEFAULT_DATABASE);
        let databases = config.databases.into_iter().map(configured_database);
        Ok(Settings {
            data: self.data()?,
            databases: databases.collect::<Result<_>>()?,
            cache_size: config.cache_size.unwrap_or(DEFAULT_CACHE_SIZE),
            timeout: config.timeout.unwrap_or(DEFAULT_TIMEOUT),
            fetch_ahead: (config.fetch_ahead).unwrap_or_else(settings::fetch_ahead_by_default),
        })
    }

    /// The longest silence of a server.
    pub fn timeout(&self) -> Result<Duration> {
        Ok(self.configured()?.timeout)
    }

    /// What `--fetch-ahead` or its variable says.
    pub fn fetch_ahead(&self) -> Result<Option<bool>> {
        let variable = env::var_os("APKG_FETCH_AHEAD").filter(|value| !value.is_empty());
        match (self.fetch_ahead, variable) {
            (None, Some(value)) => match config::on_or_off(&value.to_string_lossy()) {
                Ok(is_on) => Ok(Some(is_on)),
                Err(rule) => bail!("APKG_FETCH_AHEAD: {rule}"),
            },
            (flag, _) => Ok(flag),
        }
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

fn configured_database(configured: config::Database) -> Result<DatabaseSettings> {
    fn or<T>(given: Vec<T>, default: Vec<T>) -> Vec<T> {
        if given.is_empty() { default } else { given }
    }
    let default = default_database(&configured.name)?;
    Ok(DatabaseSettings {
        name: configured.name,
        mirrors: or(configured.mirrors, default.mirrors),
        channel: configured.channel.unwrap_or(default.channel),
        database_keys: Keyring(or(configured.database_keys.0, default.database_keys.0)),
        package_keys: Keyring(or(configured.package_keys.0, default.package_keys.0)),
    })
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

/// A URL as it is, or a directory made absolute.
pub fn mirror(place: &str) -> Result<String> {
    config::mirror(place, Path::new(""))
}

fn absolute(path: &Path) -> Result<PathBuf> {
    path::absolute(path).with_context(|| format!("\"{}\"", path.display()))
}

/// A key itself, or the keys in a file.
pub fn keys_from(value: &str) -> Result<Vec<PublicKey>> {
    config::keys_from(value, Path::new(""))
}
