//! `apkg use` and `lock`, and what other commands do in a project.

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::backend::unexpected;
use super::output::counted;
use super::{Context, Usage};
use crate::name::Platform;
use crate::project::{self, LockChanges, Project, ProjectEditor, Tool};
use crate::service::{Request, Response};
use crate::shims;

/// Give the project in this folder a tool, and lock its exact version
///
/// It edits the nearest apkg.toml, or makes one here, and writes apkg.lock beside it. Commit both.
#[derive(Args)]
#[command(after_help = "Examples:
  apkg use node@22 go@1.26
  apkg use ripgrep          # the newest
  apkg use --remove go")]
pub struct Use {
    /// A short name, or a name's start up to a dot; after the @, the start of a version
    #[arg(value_name = "NAME[@VERSION]", required = true)]
    names: Vec<String>,
    /// Take these tools out of the project
    #[arg(long)]
    remove: bool,
}

impl Use {
    pub fn run(self, context: &Context) -> Result<()> {
        let project = match self.remove {
            true => Project::required()?,
            false => Project::current_or_new()?,
        };
        let mut editor = ProjectEditor::open(&project)?;
        for name in &self.names {
            match self.remove {
                true => editor.remove_tool(name)?,
                false => {
                    let tool = Tool::from_argument(name);
                    editor.set_tool(tool.map_err(|error| Usage(error.to_string()))?)?
                }
            }
        }
        print_changes(context, &save(context, &project, editor)?)?;
        if !self.remove && !shims::are_on_path(&context.options.data()?) {
            context.out.hint(
                "To run these tools by name, put the shims on PATH: `apkg env --help` shows how.",
            );
        }
        Ok(())
    }
}

/// Bring apkg.lock in line with apkg.toml; what is locked already stays as it is
#[derive(Args)]
#[command(after_help = "Examples:
  apkg lock
  apkg lock --upgrade node    # the newest that apkg.toml allows
  apkg lock --check           # in CI")]
pub struct Lock {
    /// Move these tools, or all, to the newest versions that apkg.toml allows
    #[arg(long, value_name = "NAME", num_args = 0.., conflicts_with = "check")]
    upgrade: Option<Vec<String>>,
    /// Change nothing, and exit with 1 if the two files differ; needs no network
    #[arg(long)]
    check: bool,
}

impl Lock {
    pub fn run(self, context: &Context) -> Result<()> {
        let project = Project::required()?;
        if self.check {
            project.agreeing_lock()?;
            let lock = project.lock_path().display().to_string();
            let value = json!({"lock": lock, "changed": false});
            return context
                .out
                .report(&value, || context.out.line(format!("{lock} is up to date")));
        }
        let mut editor = ProjectEditor::open(&project)?;
        editor.add_new_platforms();
        if let Some(names) = &self.upgrade {
            editor.upgrade(names)?;
        }
        print_changes(context, &save(context, &project, editor)?)
    }
}

/// The project's lock, once it has every tool for this machine. Also makes the tools' shims.
pub fn usable_lock(context: &Context, project: &Project, may_write: bool) -> Result<project::Lock> {
    if may_write && project.usable_lock().is_err() {
        let changes = save(context, project, ProjectEditor::open(project)?)?;
        if changes.changed {
            changes
                .summary()
                .iter()
                .for_each(|line| context.out.note(line));
            context.out.note(format_args!("locked in {}", changes.lock));
        }
    }
    let lock = project.usable_lock()?;
    shims::update(&context.options.data()?, Some(project));
    Ok(lock)
}

/// `apkg install` without names.
pub fn install(context: &Context, project: &Project, dry_run: bool) -> Result<()> {
    let lock = usable_lock(context, project, !dry_run)?;
    let packages = Vec::from_iter(lock.packages_for(Platform::host()).cloned());
    let count = counted(packages.len() as u64, "package");
    let request = Request::InstallLocked {
        lock: project.lock_path(),
        packages,
        dry_run,
    };
    let Response::Changed(summary) = context.ask(request)? else {
        return Err(unexpected());
    };
    context.out.report(&summary, || {
        context.out.lines(
            summary
                .added
                .iter()
                .map(|added| format!("+ {}", added.name)),
        )?;
        let (lock, download) = (project.lock_path(), HumanBytes(summary.download));
        context.out.line(match dry_run {
            true => format!("would download {download}"),
            false => format!(
                "{count} of {} on disk; downloaded {download}",
                lock.display()
            ),
        })
    })
}

fn save(context: &Context, project: &Project, editor: ProjectEditor) -> Result<LockChanges> {
    context.refuse_other_channel()?;
    let changes = editor.save(
        |request| match context.ask(Request::Lock(request.clone()))? {
            Response::Locked(new) => Ok(new),
            _ => Err(unexpected()),
        },
    )?;
    context.out.warn(&changes.warnings);
    if let Some(file) = &changes.git_attributes {
        let file = file.display();
        context.out.note(format_args!(
            "{file} now tells git how to merge the lock; commit it too"
        ));
    }
    shims::update(&context.options.data()?, Some(project));
    Ok(changes)
}

fn print_changes(context: &Context, changes: &LockChanges) -> Result<()> {
    context.out.report(changes, || {
        context.out.lines(changes.summary())?;
        context.out.line(match changes.changed {
            true => format!("locked in {}", changes.lock),
            false => format!("{} is up to date", changes.lock),
        })
    })
}
