//! Arguments in, text or JSON out.

use std::process::ExitCode;

/// Runs the `apkg` program with this process's arguments.
pub fn main() -> ExitCode {
    ExitCode::from(2)
}
