//! `--relocate`: makes a package's references relative, so that it runs from any mount point.
//!
//! Every package lies beside every other, so a relative path reaches them all. `plan` decides what
//! to change, and this module changes it.

mod patchelf;
mod plan;
mod run_path;
mod scripts;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use anyhow::{Context, Result};

use self::patchelf::Patched;
use self::plan::Plan;
pub use self::plan::is_c_library;
use super::Tree;
use crate::error::Failure;
use crate::name::FullName;
use crate::publish::repository::Repository;

/// One change can reveal the next: a script's interpreter can be a link that is made relative
/// first, and a library's needs are known once the loader finds it. Real packages take two passes.
const MAX_PASSES: usize = 5;

/// The files that stay as they are, each with the reason.
type LeftAlone = BTreeMap<PathBuf, String>;

/// The user's directory is copied before the first change. Returns the files that need a change,
/// and cannot get it.
pub fn relocate(tree: &mut Tree, name: &FullName, repository: &Repository) -> Result<LeftAlone> {
    let mut left_alone = LeftAlone::new();
    for _ in 0..MAX_PASSES {
        let mut plan = Plan::of(tree, name, repository)?;
        left_alone.append(&mut plan.impossible);
        if !apply(plan, tree, &mut left_alone)? {
            break;
        }
    }
    Ok(left_alone)
}

/// Returns whether anything changed.
fn apply(plan: Plan, tree: &mut Tree, left_alone: &mut LeftAlone) -> Result<bool> {
    let mut changed = !plan.links.is_empty();
    for (link, target) in &plan.links {
        log::info!("linking {} to {}", link.display(), target.display());
        let exists = tree.entry_at(link)?.is_some();
        tree.edit(link, |link| {
            if exists {
                fs::remove_file(link)?;
            }
            Ok(symlink(target, link)?)
        })?;
    }
    let new = tree.scratch().path().join("relocated");
    for (script, change) in &plan.scripts {
        match scripts::write_changed(&tree.root().join(script), change, &new)? {
            true => {
                tree.replace_content(script, &new)?;
                changed = true;
            }
            false => {
                _ = left_alone.insert(script.clone(), "its #! line cannot be rewritten".into())
            }
        }
    }
    for (file, change) in &plan.objects {
        let patched = patchelf::write_changed(&tree.root().join(file), change, &new);
        match patched.with_context(|| file.display().to_string())? {
            Patched::Yes => {
                log::info!(
                    "the run path of {} is now {}",
                    file.display(),
                    change.run_path.joined().display()
                );
                tree.replace_content(file, &new)?;
                changed = true;
            }
            Patched::No(reason) => _ = left_alone.insert(file.clone(), reason),
        }
    }
    Ok(changed)
}

/// One warning for all the files.
pub fn warn_of(left_alone: &LeftAlone) {
    let Some((file, reason)) = left_alone.first_key_value() else {
        return;
    };
    for (file, reason) in left_alone {
        log::info!("{} is not relocated: {reason}", file.display());
    }
    let cause = format!("{} is not relocated: {reason}", file.display());
    let mut warning = Failure::other(cause).hint("it may fail, or use the system's files");
    if left_alone.len() > 1 {
        warning = warning.hint(format!("-v lists all {} such files", left_alone.len()));
    }
    log::warn!("{warning}");
}
