//! `apkg completions`, and the package names that its scripts ask for.
//!
//! The mount's root cannot be listed, so a script runs `APKG_COMPLETE=1 apkg WORDS…`, with the word
//! under the cursor last. If that prints no name, the generated completions take over.

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args, CommandFactory, FromArgMatches};

use super::arguments::Arguments;
use super::env::Shell;
use super::{Context, Options, Output};
use crate::service::{Request, Response};

pub const VARIABLE: &str = "APKG_COMPLETE";

/// Stands for the word under the cursor, to see which argument the parser gives it to.
const CURSOR: &str = "\u{1}";

const BASH: &str = r#"
_apkg_with_names() {
    local names first=$COMP_CWORD name=
    # Bash splits NAME@VERSION into three words, and replaces the text from the @ on.
    if [[ ${COMP_WORDS[first]-} == @* ]]; then ((first -= 1)); elif [[ ${COMP_WORDS[first-1]} == @ ]]; then ((first -= 2)); fi
    ((first == COMP_CWORD)) || name=${COMP_WORDS[first]}
    mapfile -t names < <(APKG_COMPLETE=1 "${COMP_WORDS[0]}" "${COMP_WORDS[@]:1:first-1}" "$(printf %s "${COMP_WORDS[@]:first:COMP_CWORD-first+1}")" 2>/dev/null)
    if ((${#names[@]})); then COMPREPLY=("${names[@]#"$name"}"); else _apkg "$@"; fi
}
complete -F _apkg_with_names -o bashdefault -o default apkg
"#;

const ZSH: &str = r#"
_apkg() {
    local -a names
    names=(${(f)"$(APKG_COMPLETE=1 ${words[1]} "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
    if (( $#names )); then compadd -a names; else _apkg_arguments "$@"; fi
}

"#;

const FISH: &str = r#"
function __fish_apkg_names
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -g __fish_apkg_found (env APKG_COMPLETE=1 $words "$current" 2>/dev/null)
    set -q __fish_apkg_found[1]
end
complete -c apkg -f -n __fish_apkg_names -a '$__fish_apkg_found'
"#;

/// Print a shell's completions, which also complete package names
#[derive(Args)]
#[command(after_help = "Examples:
  source <(apkg completions bash)
  apkg completions zsh > ~/.zfunc/_apkg
  apkg completions fish > ~/.config/fish/completions/apkg.fish")]
pub struct Completions {
    /// The shell to print them for
    shell: Shell,
}

impl Completions {
    pub fn run(self, context: &Context) -> Result<()> {
        let generated = |shell: clap_complete::Shell| {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "apkg", &mut script);
            String::from_utf8(script)
        };
        let script = match self.shell {
            Shell::Bash => generated(clap_complete::Shell::Bash)? + BASH,
            Shell::Fish => generated(clap_complete::Shell::Fish)? + FISH,
            // Zsh calls the function that is named as the file, so ours takes that name.
            Shell::Zsh => generated(clap_complete::Shell::Zsh)?.replacen(
                "\n_apkg() {",
                &format!("{ZSH}_apkg_arguments() {{"),
                1,
            ),
        };
        context.out.bytes(script.as_bytes())
    }
}

/// Prints the package names that fit the last of `words`, if a name belongs there.
pub fn print_names(words: impl Iterator<Item = OsString>) -> Option<()> {
    // Bash makes three words of `--data=DIR`, and no shell expands the tilde here.
    let mut words: Vec<_> = words.filter(|word| word != "=").map(with_home).collect();
    let start = words
        .pop()?
        .into_string()
        .ok()
        .filter(|start| !start.starts_with('-'))?;
    words.push(CURSOR.into());
    let matches = Arguments::command()
        .ignore_errors(true)
        .try_get_matches_from(words)
        .ok()?;
    let (command, arguments) = matches.subcommand()?;
    let is_at = |id| {
        arguments
            .try_get_raw(id)
            .ok()
            .flatten()
            .is_some_and(|mut values| values.any(|value| value == CURSOR))
    };

    let options = Options::from_arg_matches(&matches).ok()?;
    let context = Context::new(options, Output::new(false, true));
    let request = if is_at("installed") {
        Request::List
    } else if command != "pack" && (is_at("name") || is_at("names")) {
        Request::Complete(start.clone())
    } else {
        return None;
    };
    let mut names = match context.ask(request).ok()? {
        Response::Words(names) => names,
        Response::Installed(packages) => packages
            .into_iter()
            .filter_map(|package| package.asked)
            .collect(),
        _ => return None,
    };
    // A shell inserts them unquoted.
    let is_plain = |c: char| c.is_alphanumeric() || "-_.+@,%".contains(c);
    names.retain(|name| name.starts_with(&start) && name.chars().all(is_plain));
    context.out.lines(names).ok()
}

fn with_home(word: OsString) -> OsString {
    match (
        std::path::Path::new(&word).strip_prefix("~"),
        std::env::home_dir(),
    ) {
        (Ok(rest), Some(home)) => home.join(rest).into(),
        _ => word,
    }
}
