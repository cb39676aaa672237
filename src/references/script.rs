//! A script's `#!` line.

use std::path::Path;

/// As much of a file as the kernel looks at.
pub const MAX_LINE: u64 = 256;

#[derive(Debug, PartialEq, Eq)]
pub struct Line<'a> {
    pub interpreter: &'a Path,
    /// What the interpreter is asked to run, if it is `env`.
    pub command: Option<&'a str>,
}

pub fn parse(head: &[u8]) -> Option<Line<'_>> {
    let line = head
        .strip_prefix(b"#!")?
        .split(|&byte| byte == b'\n')
        .next()?;
    let mut words = line.utf8_chunks().next()?.valid().split_ascii_whitespace();
    let interpreter = Path::new(words.next()?);
    let command = interpreter.ends_with("env").then(|| env_command(words));
    Some(Line {
        interpreter,
        command: command.flatten(),
    })
}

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
            assert_eq!(
                parse(line.as_bytes()).unwrap().command,
                Some("node"),
                "{line}"
            );
        }
        assert_eq!(parse(b"#!/bin/sh -e\n").unwrap().command, None);
        assert_eq!(parse(b"#!\n/bin/sh"), None);
    }
}
