//! Rewriting a script's `#!` line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::references::script;

/// The longest first line that is read.
const MAX_LINE: u64 = 4096;

pub struct ScriptChange {
    /// The interpreter, as the line has it.
    pub old: PathBuf,
    /// The same from the script's folder.
    pub new: PathBuf,
}

/// Writes the changed `script` to `new`. False if no line can say the same.
pub fn write_changed(script: &Path, change: &ScriptChange, new: &Path) -> io::Result<bool> {
    let (mut input, mut line) = (BufReader::new(File::open(script)?), Vec::new());
    let is_behind_shell = script::python_behind_shell(input.fill_buf()?).is_some();
    (&mut input).take(MAX_LINE).read_until(b'\n', &mut line)?;
    if is_behind_shell {
        // The lines for the shell stay, as a string that Python ignores.
        line = [b"#!", change.old.as_os_str().as_bytes()].concat();
    }
    let is_whole = (line.len() as u64) < MAX_LINE;
    let Some(line) = str::from_utf8(&line)
        .ok()
        .filter(|_| is_whole)
        .and_then(|line| new_line(line, change))
    else {
        return Ok(false);
    };
    let mut output = File::create(new)?;
    writeln!(output, "{line}")?;
    io::copy(&mut input, &mut output)?;
    Ok(true)
}

/// A relative line is best, since `env NAME` finds the system's program unless `PATH` is set.
fn new_line(line: &str, change: &ScriptChange) -> Option<String> {
    let (before, argument) = line.split_once(change.old.to_str()?)?;
    // Options and variables for `env` would be lost.
    if before.strip_prefix("#!")?.split_ascii_whitespace().count() > 1 {
        return None;
    }
    let argument = argument.trim();
    script::relative_line(&change.new, argument).or_else(|| {
        let name = change.new.file_name()?.to_str()?;
        argument
            .is_empty()
            .then(|| format!("#!/usr/bin/env {name}"))
    })
}
