//! `apkg manual`: one manual page, made from the definitions that parse the command line.

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use super::Context;
use super::arguments::Arguments;

const EXIT_STATUS: &str = "0 if done, 1 if it failed or nothing was found, 2 on wrong usage. \
    `apkg run` exits as its command does.";

/// Print the manual page
#[derive(Args)]
#[command(alias = "man", after_help = "Example:\n  apkg manual | man -l -")]
pub struct Manual {}

impl Manual {
    pub fn run(self, context: &Context) -> Result<()> {
        let mut program = Arguments::command().disable_help_subcommand(true);
        program.build();
        let (man, mut page) = (Man::new(program.clone()), Vec::new());
        man.render_title(&mut page)?;
        man.render_name_section(&mut page)?;
        man.render_synopsis_section(&mut page)?;
        man.render_options_section(&mut page)?;

        let mut roff = Roff::new();
        roff.control("SH", ["COMMANDS"]);
        for command in program.get_subcommands() {
            render_command(&mut roff, command);
        }
        roff.control("SH", ["EXIT STATUS"])
            .text([roman(EXIT_STATUS)]);
        roff.control("SH", ["EXAMPLES"]);
        render_examples(&mut roff, &program);
        page.extend(roff.render().bytes());
        context.out.bytes(&page)
    }
}

fn render_command(roff: &mut Roff, command: &clap::Command) {
    if command.is_hide_set() {
        return;
    }
    let usage = command.clone().render_usage().to_string();
    let usage = usage
        .lines()
        .next()
        .unwrap_or_default()
        .trim_start_matches("Usage: ");
    roff.control("SS", [usage]);
    let about = command
        .get_long_about()
        .or(command.get_about())
        .unwrap_or_default()
        .to_string();
    for paragraph in about.split("\n\n") {
        roff.control("PP", []).text([roman(paragraph)]);
    }
    for argument in command.get_arguments() {
        if !argument.is_global_set() && !argument.is_hide_set() && argument.get_id() != "help" {
            let help = argument
                .get_long_help()
                .or(argument.get_help())
                .unwrap_or_default();
            roff.control("TP", [])
                .text([roman(argument.to_string())])
                .text([roman(help.to_string())]);
        }
    }
    render_examples(roff, command);
    command
        .get_subcommands()
        .for_each(|nested| render_command(roff, nested));
}

fn render_examples(roff: &mut Roff, command: &clap::Command) {
    let text = command.get_after_help().unwrap_or_default().to_string();
    roff.control("PP", []).control("nf", []);
    for line in text.lines().filter(|line| line.starts_with(' ')) {
        roff.text([roman(line)]);
    }
    roff.control("fi", []);
}
