//! `apkg resolve`, `info`, `search` and `which`.

use anyhow::{Result, bail};
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::Context;
use super::backend::unexpected;
use crate::catalog::Match;
use crate::error::{ErrorKind, Failure};
use crate::project::Project;
use crate::service::{self, Request, Response};
use crate::shims::{self, Choice};
use crate::text::Escaped;

const MAX_COMMANDS_SHOWN: usize = 6;

/// Print the full name that a name stands for
#[derive(Args)]
#[command(after_help = "Examples:
  apkg resolve libs.zlib
  apkg resolve dev-lang.python.core --channel testing
  apkg resolve libs.zlib.linux.arm64")]
pub struct Resolve {
    /// A short name such as node or node@22, a full name, or its start up to a dot
    name: String,
}

impl Resolve {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Names(names) = context.ask(Request::Resolve(self.name.clone()))? else {
            return Err(unexpected());
        };
        let value = json!({"name": self.name, "full_name": names.first()});
        context.out.report(&value, || context.out.lines(&names))
    }
}

/// Describe a package: its commands, what it needs, and which installed packages need it
#[derive(Args)]
#[command(after_help = "Example:\n  apkg info app-misc.hello")]
pub struct Info {
    /// A short name such as node or node@22, a full name, or its start up to a dot
    name: String,
}

impl Info {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Info(info) = context.ask(Request::Info(self.name))? else {
            return Err(unexpected());
        };
        context.out.warn(&info.warnings);
        context.out.report(&info, || {
            context.out.line(&info.full_name)?;
            context.out.table(fields(&info))
        })
    }
}

fn fields(info: &service::Info) -> Vec<[String; 2]> {
    let mut rows = Vec::new();
    let mut field = |label: &str, values: Vec<String>| {
        let labels = [format!("  {label}")]
            .into_iter()
            .chain(std::iter::repeat(String::new()));
        rows.extend(
            labels
                .zip(values)
                .filter(|(_, value)| !value.is_empty())
                .map(<[_; 2]>::from),
        );
    };
    let installed = match (info.installed, info.dependency) {
        (false, _) => "no",
        (true, false) => "yes",
        (true, true) => "as a dependency",
    };
    let withdrawn = if info.withdrawn {
        " (withdrawn from the repository)"
    } else {
        ""
    };
    let needs = match &info.needs {
        None => vec!["unknown".to_owned()],
        Some(needs) if needs.is_empty() => vec!["no other package".to_owned()],
        Some(needs) => needs.iter().map(ToString::to_string).collect(),
    };
    field("description", Vec::from_iter(info.description.clone()));
    field("homepage", Vec::from_iter(info.homepage.clone()));
    field("licence", Vec::from_iter(info.license.clone()));
    field("version", vec![info.version.clone()]);
    field(
        "size",
        vec![format!(
            "{}, {} entries",
            HumanBytes(info.size),
            info.inodes
        )],
    );
    field("id", vec![info.id.to_string()]);
    field("installed", vec![format!("{installed}{withdrawn}")]);
    field("commands", vec![info.commands.join(" ")]);
    let assignment = |(name, value)| format!("{name}={value}");
    field("variables", info.env.iter().map(assignment).collect());
    field("needs", needs);
    field("missing", info.missing.clone());
    field(
        "needed by",
        info.needed_by.iter().map(ToString::to_string).collect(),
    );
    rows
}

/// Find packages by any part of their name, a command or their description, whatever the case
#[derive(Args)]
#[command(after_help = "Example:\n  apkg search zlib")]
pub struct Search {
    /// Plain text: no character has a special meaning
    word: String,
}

impl Search {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Matches(matches) = context.ask(Request::Search(self.word.clone()))? else {
            return Err(unexpected());
        };
        let word = self.word.to_lowercase();
        let row = |found: &Match| [found.name.to_string(), match_summary(found, &word)];
        context
            .out
            .report(&matches, || context.out.table(matches.iter().map(row)))?;
        if matches.is_empty() {
            let word = Escaped(&self.word);
            let cause =
                format!("no package matches \"{word}\" in its name, commands or description");
            bail!(context.with_other_databases_hint(Failure::new(ErrorKind::NotFound, cause)));
        }
        Ok(())
    }
}

/// The description, and the commands that match.
fn match_summary(found: &Match, word: &str) -> String {
    let commands = found
        .commands
        .iter()
        .filter(|command| command.to_lowercase().contains(word));
    let mut commands: Vec<_> = commands
        .map(String::as_str)
        .take(MAX_COMMANDS_SHOWN + 1)
        .collect();
    if let Some(last) = commands.get_mut(MAX_COMMANDS_SHOWN) {
        *last = "...";
    }
    match commands.as_slice() {
        [] => found.description.clone(),
        _ => format!("{} ({})", found.description, commands.join(", "))
            .trim_start()
            .to_owned(),
    }
}

/// Print the packages that provide a command, the newest version last
///
/// In a project, a last line says which version runs there, and which file decided that.
#[derive(Args)]
#[command(after_help = "Example:\n  apkg which hello")]
pub struct Which {
    /// The name of a file in a package's bin/ or sbin/
    command: String,
}

impl Which {
    pub fn run(self, context: &Context) -> Result<()> {
        let Response::Names(names) = context.ask(Request::Which(self.command.clone()))? else {
            return Err(unexpected());
        };
        context.out.report(&names, || context.out.lines(&names))?;
        if let Some(project) = Project::current()? {
            let line = what_runs(context, &project, &self.command)?;
            match context.out.json || names.is_empty() {
                true => context.out.note(line),
                false => context.out.line(line)?,
            }
        }
        if names.is_empty() {
            let command = Escaped(&self.command);
            let cause = format!("no package provides the command \"{command}\"");
            let failure = Failure::new(ErrorKind::NotFound, cause)
                .hint("`apkg search WORD` also finds parts of names");
            bail!(context.with_other_databases_hint(failure));
        }
        Ok(())
    }
}

/// What a shim would start in `project`, and why.
fn what_runs(context: &Context, project: &Project, command: &str) -> Result<String> {
    let manifest = project.manifest_path();
    let manifest = manifest.display();
    let choice = shims::choose(&context.options.data()?, command, &|request| {
        context.ask(request)
    })?;
    Ok(match choice {
        Choice::Project { tool, .. } => format!(
            "runs here: {}, chosen by {manifest} and its apkg.lock",
            tool.name
        ),
        Choice::Installed(key) => format!(
            "runs here: {}, which is installed; {manifest} has no tool with this command",
            key.name
        ),
        Choice::System => match shims::find_on_system(command.as_ref()) {
            Some(path) => format!(
                "runs here: {}, from PATH; {manifest} has no tool with this command",
                path.display()
            ),
            None => format!("nothing runs here: {manifest} has no tool with this command"),
        },
    })
}
