//! A script's `#!` line.

use std::path::{Path, PathBuf};

/// As much of a file as the kernel looks at.
pub const MAX_LINE: u64 = 256;

// The kernel takes a relative interpreter from the working directory. So a line that names one
// relative to the script has the shell find the script's folder, and then execute it.
const RELATIVE_START: &str =
    r#"#!/usr/bin/env -S /bin/sh -c 's_=$(command -p readlink -f "$0");exec "${s_%/*}/"#;
const RELATIVE_END: &str = r#" "$0" "$@"'"#;

/// What a `#!` line runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interpreter {
    /// The kernel runs this path.
    Direct(PathBuf),
    /// `env`, at this path, runs this command or path.
    Env(PathBuf, String),
    /// A path from the script's folder, as [`relative_line`] writes it.
    Relative(PathBuf),
}

/// Reads the `#!` line at the start of a file, if it has one.
pub fn parse(head: &[u8]) -> Option<Interpreter> {
    if let Some(python) = python_behind_shell(head) {
        return Some(Interpreter::Direct(python.into()));
    }
    let line = head.split(|&byte| byte == b'\n').next()?;
    let line = line.utf8_chunks().next()?.valid();
    if let Some((path, _)) = (line.strip_prefix(RELATIVE_START)).and_then(|it| it.split_once('"')) {
        return Some(Interpreter::Relative(path.into()));
    }
    let mut words = line.strip_prefix("#!")?.split_ascii_whitespace();
    let path = PathBuf::from(words.next()?);
    Some(match env_command(words).filter(|_| path.ends_with("env")) {
        Some(command) => Interpreter::Env(path, command.to_owned()),
        None => Interpreter::Direct(path),
    })
}

/// The interpreter of a script that pip wrote for a Python whose path is long or has a space.
/// The shell executes it from the second line, which to Python starts a string.
pub fn python_behind_shell(head: &[u8]) -> Option<&str> {
    let rest = head.strip_prefix(b"#!/bin/sh\n'''exec' ")?;
    let (path, _) = rest
        .utf8_chunks()
        .next()?
        .valid()
        .split_once(" \"$0\" \"$@\"\n")?;
    Some(path.trim_matches(['"', '\'']))
        .filter(|path| path.starts_with('/') && !path.contains(['"', '\'', '$', '\n']))
}

/// The first of `env`'s arguments that is neither an option nor a variable.
fn env_command<'a>(mut words: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    loop {
        let word = words.next()?;
        match word
            .strip_prefix("-S")
            .or(word.strip_prefix("--split-string="))
            .unwrap_or(word)
        {
            "-u" | "--unset" | "-C" | "--chdir" => _ = words.next(),
            word if word.is_empty() || word.starts_with('-') || word.contains('=') => {}
            command => return Some(command),
        }
    }
}

/// A `#!` line, without its newline, that runs `interpreter` from the script's own folder.
///
/// `argument` can be empty. `None` if either would need escaping, or if the line would be too long.
pub fn relative_line(interpreter: &Path, argument: &str) -> Option<String> {
    let is_plain = |text: &str| !text.contains(|c: char| c.is_control() || "\"'`$\\!".contains(c));
    let interpreter = interpreter.to_str().filter(|path| is_plain(path))?;
    // Perl reads its own switches from the line, and finds them only if they are not quoted.
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '-';
    let argument = match argument {
        "" => String::new(),
        word if word.chars().all(is_word) => format!(" {word}"),
        text if is_plain(text) => format!(" \"{text}\""),
        _ => return None,
    };
    let line = format!("{RELATIVE_START}{interpreter}\"{argument}{RELATIVE_END}");
    (line.len() < MAX_LINE as usize).then_some(line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn env_runs_the_first_word_that_is_no_option_or_variable() {
        for line in [
            "#!/usr/bin/env node\nrest",
            "#! /usr/bin/env  node\r\n",
            "#!/usr/bin/env -S -u HOME A=b node --flag",
            "#!/usr/bin/env -Snode --flag",
        ] {
            let expected = Interpreter::Env("/usr/bin/env".into(), "node".into());
            assert_eq!(parse(line.as_bytes()), Some(expected), "{line}");
        }
        let shell = Interpreter::Direct("/bin/sh".into());
        assert_eq!(parse(b"#!/bin/sh -e\n"), Some(shell));
        assert_eq!(parse(b"#!\n/bin/sh"), None);
    }

    #[test]
    fn a_relative_line_is_read_back_and_holds_no_shell_syntax_of_the_users() {
        let line = relative_line("../my bin/perl".as_ref(), "-w").unwrap();
        let expected = Interpreter::Relative("../my bin/perl".into());
        assert_eq!(parse(line.as_bytes()), Some(expected));
        assert_eq!(relative_line("$(id)".as_ref(), ""), None);
        assert_eq!(relative_line("perl".as_ref(), "'; id"), None);
    }
}
