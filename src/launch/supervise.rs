//! Waits for a command as if this process were the command: signals go to it, and its end is ours.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, setrlimit};
use signal_hook::consts::{
    SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH,
};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

const FORWARDED: [i32; 8] = [
    SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH,
];
/// A terminal sends these to the whole process group, so the command has them already.
const FROM_TERMINAL: [i32; 3] = [SIGINT, SIGQUIT, SIGWINCH];

pub fn run(command: &mut Command) -> io::Result<ExitStatus> {
    // If SIGCHLD is ignored, the kernel discards the command's status.
    let mut signals = SignalsInfo::<WithRawSiginfo>::new([SIGCHLD])?;
    let mut child = command.spawn()?;
    // Only now, so that the command inherits which of them are ignored, as under `nohup`.
    FORWARDED
        .into_iter()
        .try_for_each(|signal| signals.add_signal(signal))?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        for received in signals.wait() {
            let number = received.si_signo;
            let has_it = received.si_code == libc::SI_KERNEL && FROM_TERMINAL.contains(&number);
            if let Some(signal) =
                Signal::from_named_raw(number).filter(|_| number != SIGCHLD && !has_it)
            {
                _ = kill_process(Pid::from_child(&child), signal);
            }
        }
    }
}

/// Dies of the signal that ended the command, or else returns its exit status.
pub fn end_like(status: ExitStatus) -> u8 {
    let Some(signal) = status.signal() else {
        return status.code().unwrap_or(1) as u8;
    };
    // A core dump of this process would replace the command's.
    _ = setrlimit(
        Resource::Core,
        Rlimit {
            current: Some(0),
            maximum: Some(0),
        },
    );
    // The first process of a container cannot die of its own signal.
    if std::process::id() != 1 {
        _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    128 + signal as u8
}
