//! `apkg status`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use indicatif::{HumanBytes, HumanDuration};

use super::Context;
use super::backend::unexpected;
use super::output::counted;
use crate::service::{self, CatalogStatus, Request, Response};

/// Show the mounts, the catalogs and the cache
#[derive(Args)]
#[command(after_help = "Examples:\n  apkg status\n  apkg status --json")]
pub struct Status {}

impl Status {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Status(status) = context.ask(Request::Status)? else {
            return Err(unexpected());
        };
        context
            .out
            .report(&status, || context.out.table(status_rows(&status)))
    }
}

fn status_rows(status: &service::Status) -> Vec<[String; 2]> {
    let mut rows = Vec::new();
    let mut row = |label: &str, value: String| rows.push([label.to_owned(), value]);
    row("data", status.data.display().to_string());
    row(
        "daemon",
        status.server_pid.map_or("not running".into(), |pid| {
            format!("running as process {pid}")
        }),
    );
    status
        .mounts
        .iter()
        .for_each(|mount| row("mount", mount.display().to_string()));
    for database in &status.databases {
        let mirrors = database.mirrors.join(", ");
        row(
            "database",
            format!(
                "{}, channel {}, from {mirrors}",
                database.name, database.channel
            ),
        );
        if let Some(warning) = &database.channel_warning {
            row("  warning", warning.clone());
        }
        for catalog in &database.catalogs {
            row(
                "  catalog",
                format!("{}: {}", catalog.platform, describe(catalog)),
            );
            catalog
                .last_error
                .iter()
                .for_each(|error| row("  last error", error.clone()));
            for check in &catalog.mirrors {
                let mirror = &check.mirror;
                match (check.version.as_deref(), &check.error) {
                    (Some(""), _) if check.behind => {
                        row("  behind", format!("{mirror} offers nothing"))
                    }
                    (Some(version), _) if check.behind => {
                        row("  behind", format!("{mirror} offers version {version}"))
                    }
                    (_, Some(error)) if catalog.last_error.is_none() => {
                        row("  failing", format!("{mirror}: {error}"))
                    }
                    _ => {}
                }
            }
        }
    }
    let (cache, packages) = (status.cache, counted(status.installed as u64, "package"));
    row(
        "installed",
        format!(
            "{packages} in generation {}; {} on disk",
            status.generation,
            HumanBytes(cache.kept)
        ),
    );
    row(
        "cache",
        format!(
            "{} of {}",
            HumanBytes(cache.cached),
            HumanBytes(cache.limit)
        ),
    );
    if status.server_pid.is_some() {
        let blocks = counted(status.hits + status.misses, "block");
        row("fetched", HumanBytes(status.bytes_fetched).to_string());
        row(
            "fetched ahead",
            match status.fetch_ahead {
                true => format!(
                    "{}, of which {} used",
                    HumanBytes(status.bytes_fetched_ahead),
                    HumanBytes(status.bytes_fetched_ahead_used)
                ),
                false => "off".to_owned(),
            },
        );
        row(
            "hit rate",
            status.hit_rate.map_or("no reads yet".into(), |rate| {
                format!("{:.1}% of {blocks}", rate * 100.0)
            }),
        );
    }
    rows
}

fn describe(catalog: &CatalogStatus) -> String {
    let span = |seconds| HumanDuration(Duration::from_secs(seconds));
    let mut text = match catalog.version.as_deref() {
        None => return "none yet; `apkg update` fetches it".to_owned(),
        Some("") => "nothing is published yet".to_owned(),
        Some(version) => format!(
            "version {version}, {}",
            counted(catalog.packages, "package")
        ),
    };
    text.extend(
        catalog
            .age_seconds
            .map(|age| format!(", age {}", span(age))),
    );
    text.extend(
        catalog
            .checked_seconds_ago
            .map(|ago| format!(", checked {} ago", span(ago))),
    );
    text
}
