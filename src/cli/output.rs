//! Results on standard output, all else on standard error, and nothing that a terminal acts on.

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};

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
        self.stream_json(|sink| serde_json::to_writer_pretty(sink, value))
    }

    /// Prints JSON while `write` produces it.
    pub fn stream_json(
        &self,
        write: impl FnOnce(&mut dyn Write) -> serde_json::Result<()>,
    ) -> Result<()> {
        let mut sink = JsonText(BufWriter::new(io::stdout().lock()));
        let written = write(&mut sink).map_err(io::Error::from);
        printed(
            written
                .and_then(|()| sink.write_all(b"\n"))
                .and_then(|()| sink.flush()),
        )
    }

    /// Prints bytes as they are.
    pub fn bytes(&self, bytes: &[u8]) -> Result<()> {
        let mut stdout = io::stdout().lock();
        printed(stdout.write_all(bytes).and_then(|()| stdout.flush()))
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

    /// A note that is printed only if standard error is a terminal.
    pub fn hint(&self, message: impl Display) {
        if io::stderr().is_terminal() {
            self.note(message);
        }
    }
}

/// "1 package", "2 packages".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Prints `apkg: thing: cause`.
pub fn print_error(error: &anyhow::Error) {
    to_standard_error(&format!("apkg: {error:#}"));
}

/// If nobody reads the output any more, the program ends quietly.
fn printed(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Exit(0).into()),
        Err(error) => Err(anyhow::Error::new(error).context("standard output")),
    }
}

/// Escapes what a terminal would act on: JSON itself only requires that below the space.
struct JsonText<W>(W);

impl<W: Write> Write for JsonText<W> {
    /// The serializer never splits a character between two writes.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.iter().all(|&byte| byte < 0x7f) {
            return self.0.write(bytes);
        }
        for c in String::from_utf8_lossy(bytes).chars() {
            if c > ' ' && acts_on_terminal(c) {
                write!(self.0, "\\u{:04x}", u32::from(c))?;
            } else {
                write!(self.0, "{c}")?;
            }
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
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
