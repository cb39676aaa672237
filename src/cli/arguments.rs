//! The command line's grammar: the one source of the parser, the help, the manual and completions.

use std::ffi::OsString;

use clap::{Args, FromArgMatches, Parser};

use super::{Command, Options};

const EXAMPLES: &str = "\
Examples:
  apkg repo add https://pkgs.example.org/ --key KEY
  apkg use node@22 go@1.26          # give this project its tools
  eval \"$(apkg env)\"                # run them by name
  apkg run --locked -- make test    # in CI
  apkg install ripgrep              # a tool for every folder
  apkg mount ~/pkg                  # every package, as files

`apkg help COMMAND` explains one command.";

/// Each project's own tools, from a signed repository, fetched as they are read
#[derive(Parser)]
#[command(name = "apkg", version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

/// Exits after `--help` or `--version`, and with status 2 on wrong usage.
pub fn parse(words: impl Iterator<Item = OsString>) -> (Options, Command) {
    let words = respell_go_flags(words);
    let Arguments {
        command,
        mut options,
    } = Arguments::parse_from(&words);
    if let Some(leading) = leading_options(&words) {
        options.repo = joined(leading.repo, options.repo);
        options.key = joined(leading.key, options.key);
    }
    (options, command)
}

/// The options before the command. Clap forgets these values when the option recurs after it.
fn leading_options(words: &[OsString]) -> Option<Options> {
    let grammar =
        Options::augment_args(clap::Command::new("apkg")).allow_external_subcommands(true);
    Options::from_arg_matches(&grammar.try_get_matches_from(words).ok()?).ok()
}

fn joined(mut first: Vec<String>, second: Vec<String>) -> Vec<String> {
    for value in second {
        if !first.contains(&value) {
            first.push(value);
        }
    }
    first
}

/// Scripts written for the Go daemon say `-channel NAME` and `-load_unsigned`.
fn respell_go_flags(mut words: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut ours = Vec::new();
    let mut load_unsigned = false;
    for word in words.by_ref() {
        let text = word.to_str().unwrap_or_default();
        let flag = text.strip_prefix("--").or(text.strip_prefix('-'));
        match flag {
            Some("load_unsigned" | "load_unsigned=true") => load_unsigned = true,
            Some("load_unsigned=false") => {}
            Some(flag) if flag == "channel" || flag.starts_with("channel=") => {
                ours.push(format!("--{flag}").into());
            }
            _ => ours.push(word),
        }
        if ours.last().is_some_and(|last| last == "--") {
            break;
        }
    }
    if load_unsigned {
        // It belongs to `mount`, but Go's flags stand first.
        let end = ours.iter().take_while(|&word| word != "--").count();
        ours.insert(end, "--load-unsigned".into());
    }
    ours.extend(words);
    ours
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    fn respelled(line: &str) -> String {
        let words = respell_go_flags(line.split(' ').map(OsString::from));
        words.join(" ".as_ref()).into_string().unwrap()
    }

    #[test]
    fn the_grammar_is_consistent() {
        Arguments::command().debug_assert();
    }

    #[test]
    fn the_go_daemons_flags_are_understood_up_to_the_double_dash() {
        assert_eq!(
            respelled("apkg -load_unsigned -channel testing mount"),
            "apkg --channel testing mount --load-unsigned"
        );
        assert_eq!(
            respelled("apkg run -channel=a -- x -channel -load_unsigned"),
            "apkg run --channel=a -- x -channel -load_unsigned"
        );
    }
}
