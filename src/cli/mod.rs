//! The command line: arguments, progress and pictures, and no algorithms.
//!
//! It is public only for the binary, the examples and the benchmarks, and may change in any release.
#![allow(missing_docs, reason = "no part of the API")]

mod args;
pub mod bench;
mod commands;
mod context;
mod inspect;
pub mod picture;
mod plot;
mod region;
mod summary;
mod terminal;
mod units;
mod values;
mod wording;

use crate::Error;
use clap::Parser;
use std::ffi::OsString;
use std::process::ExitCode;

/// The shell's exit code for a program that Ctrl-C has ended: 128 plus the number of SIGINT.
const EXIT_INTERRUPTED: u8 = 130;

/// Parses the arguments. If they are wrong, or ask for help, this prints that and exits.
fn parse(words: &[OsString]) -> args::Arguments {
    args::Arguments::try_parse_from(words).unwrap_or_else(|error| {
        // The message quotes the arguments, so it is made again from ones that are safe to show.
        let words: Vec<String> = words.iter().map(|word| word.to_string_lossy().into()).collect();
        if !words.iter().any(|word| word.contains(terminal::is_terminal_control)) {
            error.exit();
        }
        let again = args::Arguments::try_parse_from(words.iter().map(|word| terminal::printable(word))).err();
        again.unwrap_or_else(|| clap::Error::new(error.kind())).exit()
    })
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    run(&std::env::args_os().collect::<Vec<_>>()).into()
}

/// Runs the command in `words`, of which the first is the program's name, and returns the exit code.
pub fn run(words: &[OsString]) -> u8 {
    let arguments = parse(words);
    let terminal = terminal::Terminal::new(&arguments.common);
    match commands::run(&arguments.command, &arguments.common, &terminal) {
        Ok(report) => match terminal.finish(&report) {
            Ok(()) if report.has_failed => 1,
            Ok(()) => 0,
            Err(error) => {
                terminal.fail(&format!("the result could not be written to standard output: {error}"));
                1
            }
        },
        Err(Error::Cancelled) => {
            terminal.fail("interrupted; nothing was written");
            EXIT_INTERRUPTED
        }
        Err(error) => {
            terminal.fail(&error.worded(wording::in_flags));
            if matches!(error, Error::InvalidArgument(_)) { 2 } else { 1 }
        }
    }
}
