//! `apkg install`, `remove`, `upgrade`, `list`, `history` and `rollback`.

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use jiff::Timestamp;
use serde_json::json;

use super::backend::unexpected;
use super::{Context, Usage, project};
use crate::install::{Change, ChangeSummary, HistoryEntry};
use crate::mounts::table;
use crate::project::Project;
use crate::sandbox::mount_point_of;
use crate::service::{Installed, Request, Response};
use crate::settings::DEFAULT_DATABASE;
use crate::shims;

/// Download packages and all that they need, for use in any folder and offline
///
/// `apkg env` puts their commands on PATH. With no names, in a project, it downloads the project's
/// tools, and `gc` keeps them while apkg.lock exists.
#[derive(Args)]
#[command(after_help = "Examples:
  apkg install ripgrep
  apkg install python@3.11    # upgrades stay within 3.11
  apkg install                # the tools of this project
  apkg install --dry-run dev-lang.rust")]
pub struct Install {
    /// Short names such as node or node@22, full names, or their starts up to a dot
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Only show what would be installed, and the download's size
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Install {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { names, dry_run } = self;
        if names.is_empty() {
            let usage =
                "name a package, or run this in a project: there is no apkg.toml here or above";
            let project = Project::current()?.ok_or(Usage(usage.into()))?;
            return project::install(context, &project, dry_run);
        }
        let request = Request::Install { names, dry_run };
        let outcome = request_change(context, request, "already installed")?;
        let has_shims = shims::are_on_path(&context.options.data()?);
        if outcome.changed
            && outcome.needs_namespace
            && !has_shims
            && !table::is_mount_point(&mount_point_of(DEFAULT_DATABASE))
        {
            context.out.hint("It needs the tree at /pkg, so start it with `apkg run -- COMMAND` or the shims of `apkg env`.");
        }
        Ok(())
    }
}

/// Remove installed packages, and what only they needed
///
/// Their data stays for `rollback` until `gc --keep` drops the generations that have them.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg remove app-misc.hello")]
pub struct Remove {
    /// Names as `list` shows them, their starts up to a dot, or short names
    #[arg(value_name = "NAME", required = true, id = "installed")]
    names: Vec<String>,
}

impl Remove {
    pub fn run(self, context: &Context) -> Result<()> {
        request_change(context, Request::Remove(self.names), "nothing to remove").map(drop)
    }
}

/// Update the catalog, and move installed packages to the newest within the names asked for
#[derive(Args)]
#[command(after_help = "Examples:\n  apkg upgrade\n  apkg upgrade --dry-run app-misc.hello")]
pub struct Upgrade {
    /// Only these; the default is all
    #[arg(value_name = "NAME", id = "installed")]
    names: Vec<String>,
    /// Only show what would change, and the download's size
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Upgrade {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { names, dry_run } = self;
        request_change(
            context,
            Request::Upgrade { names, dry_run },
            "everything is up to date",
        )
        .map(drop)
    }
}

/// Return to an earlier generation; this needs no network
#[derive(Args)]
#[command(after_help = "Examples:\n  apkg rollback      # undo the last change\n  apkg rollback 3")]
pub struct Rollback {
    /// A number from `history`; the default is the one that the current generation came from
    #[arg(value_name = "N")]
    generation: Option<u64>,
}

impl Rollback {
    pub fn run(self, context: &Context) -> Result<()> {
        request_change(
            context,
            Request::Rollback(self.generation),
            "that generation is current",
        )
        .map(drop)
    }
}

fn request_change(context: &Context, request: Request, unchanged: &str) -> Result<ChangeSummary> {
    let Response::Changed(outcome) = context.ask(request)? else {
        return Err(unexpected());
    };
    if outcome.changed {
        shims::update(&context.options.data()?, None);
    }
    context.out.warn(&outcome.warnings);
    context.out.report(&outcome, || {
        if outcome.changed || !outcome.added.is_empty() || !outcome.removed.is_empty() {
            return print_outcome(context, &outcome);
        }
        context.out.line(unchanged)
    })?;
    Ok(outcome)
}

pub fn print_outcome(context: &Context, outcome: &ChangeSummary) -> Result<()> {
    let line = |(sign, change): (char, &Change)| {
        format!(
            "{sign} {}{}",
            change.name,
            if change.dependency {
                " (dependency)"
            } else {
                ""
            }
        )
    };
    context
        .out
        .lines(with_signs(&outcome.removed, &outcome.added).map(line))?;
    let (generation, download) = (outcome.generation, HumanBytes(outcome.download));
    let reuse = |verb| match outcome.reused {
        0 => String::new(),
        bytes => format!(", and {verb} {} of other versions", HumanBytes(bytes)),
    };
    let size = HumanBytes(outcome.size);
    context
        .out
        .line(match (outcome.changed, outcome.download + outcome.reused) {
            (false, _) => format!("would download {download} of {size}{}", reuse("reuse")),
            (true, 0) => format!("now at generation {generation}"),
            (true, _) => format!(
                "now at generation {generation}; downloaded {download}{}",
                reuse("reused")
            ),
        })
}

fn with_signs<'a>(
    removed: &'a [Change],
    added: &'a [Change],
) -> impl Iterator<Item = (char, &'a Change)> {
    (removed.iter().map(|change| ('-', change))).chain(added.iter().map(|change| ('+', change)))
}

/// List the installed packages
#[derive(Args)]
#[command(after_help = "Examples:\n  apkg list\n  apkg list --all --json")]
pub struct List {
    /// Also those that are only there because others need them
    #[arg(short, long)]
    all: bool,
}

impl List {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Installed(mut packages) = context.ask(Request::List)? else {
            return Err(unexpected());
        };
        packages.retain(|package| self.all || package.asked.is_some());
        let row = |package: &Installed| {
            [
                package.full_name.to_string(),
                HumanBytes(package.size).to_string(),
                package
                    .asked
                    .as_ref()
                    .map_or("dependency".into(), |asked| format!("as {asked}")),
                if package.withdrawn { "withdrawn" } else { "" }.to_owned(),
            ]
        };
        context.out.report(&packages, || {
            if packages.is_empty() {
                context.out.note("nothing is installed");
                if Project::current().is_ok_and(|project| project.is_some()) {
                    context
                        .out
                        .hint("This project's tools are listed in its apkg.lock.");
                }
            }
            context.out.table(packages.iter().map(row))
        })
    }
}

/// List the generations, and what each changed
#[derive(Args)]
#[command(after_help = "Example:\n  apkg history")]
pub struct History {}

impl History {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::History { current, steps } = context.ask(Request::History)? else {
            return Err(unexpected());
        };
        let time = |step: &HistoryEntry| Timestamp::from_second(step.time).unwrap_or_default();
        let value = |step: &HistoryEntry| {
            json!({
                "generation": step.generation,
                "current": step.generation == current,
                "time": time(step).to_string(),
                "action": step.action,
                "added": step.added,
                "removed": step.removed,
            })
        };
        let row = |step: &HistoryEntry| {
            let mark = if step.generation == current {
                " (current)"
            } else {
                ""
            };
            let when = time(step).strftime("%Y-%m-%d %H:%M UTC").to_string();
            [
                step.generation.to_string(),
                when,
                step.action.as_str().to_owned(),
                summary(step) + mark,
            ]
        };
        context
            .out
            .report(&steps.iter().map(value).collect::<Vec<_>>(), || {
                if steps.is_empty() {
                    context.out.note("nothing has been installed yet");
                }
                context.out.table(steps.iter().map(row))
            })
    }
}

/// Dependencies are only counted, unless nothing else changed.
fn summary(step: &HistoryEntry) -> String {
    let changes = || with_signs(&step.removed, &step.added);
    let all = changes().all(|(_, change)| change.dependency);
    let named = changes().filter(|(_, change)| all || !change.dependency);
    let mut words: Vec<_> = named
        .map(|(sign, change)| format!("{sign}{}", change.name))
        .collect();
    match changes().count() - words.len() {
        0 => {}
        1 => words.push("and 1 dependency".to_owned()),
        more => words.push(format!("and {more} dependencies")),
    }
    words.join(" ")
}
