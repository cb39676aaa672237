//! Results on standard output, all else on standard error, and nothing that a terminal acts on.

use std::fmt::{Display, Write as _};
use std::io::{self, ErrorKind, Write};

use anyhow::Result;
use serde::Serialize;

use super::Exit;
use crate::text::{Escaped, acts_on_terminal};

pub struct Output {
    pub json: bool,
    pub quiet: bool,
}

impl Output {
    pub fn new(json: bool, quiet: bool) -> Self {
        Self { json, quiet }
    }

    /// Prints a command's result: `value` with `--json`, or else whatever `text` prints.
    pub fn report(&self, value: &impl Serialize, text: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.json { self.json(value) } else { text() }
    }

    /// Prints one line of a result. Control characters in it are escaped.
    pub fn line(&self, line: impl Display) -> Result<()> {
        self.lines([line])
    }

    pub fn lines(&self, lines: impl IntoIterator<Item = impl Display>) -> Result<()> {
        let mut text = String::new();
        for line in lines {
            writeln!(text, "{}", Escaped(&line.to_string()))?;
        }
        self.bytes(text.as_bytes())
    }

    /// Prints rows with their columns aligned.
    pub fn table<const N: usize>(&self, rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
        let escape = |row: [String; N]| row.map(|cell| Escaped(&cell).to_string());
        let rows: Vec<_> = rows.into_iter().map(escape).collect();
        let mut widths = [0; N];
        for row in &rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.chars().count().clamp(*width, 100);
            }
        }
        self.lines(rows.iter().map(|row| {
            let cells = row.iter().zip(widths);
            let line: String = cells.map(|(cell, n)| format!("{cell:n$}  ")).collect();
            line.trim_end().to_owned()
        }))
    }

    pub fn json(&self, value: &impl Serialize) -> Result<()> {
        let mut text = String::new();
        for c in serde_json::to_string_pretty(value)?.chars() {
            // JSON itself only requires escapes below the space.
            if c > ' ' && acts_on_terminal(c) {
                write!(text, "\\u{:04x}", u32::from(c))?;
            } else {
                text.push(c);
            }
        }
        text.push('\n');
        self.bytes(text.as_bytes())
    }

    /// Prints bytes as they are. If nobody reads them any more, the program ends quietly.
    pub fn bytes(&self, bytes: &[u8]) -> Result<()> {
        let mut stdout = io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            Ok(()) => Ok(()),
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Exit(0).into()),
            Err(error) => Err(anyhow::Error::new(error).context("standard output")),
        }
    }

    /// Passes on the warnings that came with an answer.
    pub fn warn(&self, warnings: &[String]) {
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
    }

    /// Tells the user, on standard error, what is not a result. `-q` silences it.
    pub fn note(&self, message: impl Display) {
        if !self.quiet {
            to_standard_error(&message.to_string());
        }
    }
}

/// "1 package", "2 packages".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Prints `apkg: thing: cause`.
pub fn complain(error: &anyhow::Error) {
    to_standard_error(&format!("apkg: {error:#}"));
}

/// Escapes a message of ours. Its own line breaks are those before an indented hint.
pub fn escape_message(message: &str) -> String {
    let lines = message.split("\n  ").map(|line| Escaped(line).to_string());
    lines.collect::<Vec<_>>().join("\n  ")
}

fn to_standard_error(message: &str) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all((escape_message(message) + "\n").as_bytes());
}
