//! Reads from `/proc` whether a signal is about to end a thread.

use std::collections::HashSet;
use std::fs;
use std::path::Path;

use libc::{SIGCHLD, SIGCONT, SIGKILL, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The signals whose default action does not end a process.
const HARMLESS: u64 = bit(SIGCHLD)
    | bit(SIGCONT)
    | bit(SIGSTOP)
    | bit(SIGTSTP)
    | bit(SIGTTIN)
    | bit(SIGTTOU)
    | bit(SIGURG)
    | bit(SIGWINCH);

/// Whether the thread will die as soon as its system call returns.
pub fn is_dying(thread: u32) -> bool {
    let status = fs::read(format!("/proc/{thread}/status")).unwrap_or_default();
    // A thread's name need not be UTF-8.
    has_fatal_signal(&String::from_utf8_lossy(&status)).unwrap_or(false)
}

/// The dying threads that the kernel holds in a wait which no signal ends.
pub fn dying_and_blocked() -> HashSet<u32> {
    let is_blocked = |thread: &u32| state(*thread) == Some(b'D');
    numbered_entries(Path::new("/proc"))
        // The first thread of a dying process is either blocked or a zombie.
        .filter(|&process| matches!(state(process), Some(b'D' | b'Z')))
        .flat_map(|process| numbered_entries(format!("/proc/{process}/task").as_ref()))
        .filter(|thread| is_blocked(thread) && is_dying(*thread))
        .collect()
}

fn has_fatal_signal(status: &str) -> Option<bool> {
    let field = |name: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(name))?;
        u64::from_str_radix(value.trim(), 16).ok()
    };
    let pending = field("SigPnd:")? | field("ShdPnd:")?;
    let fatal = match field("TracerPid:")? {
        0 => !(field("SigBlk:")? | field("SigIgn:")? | field("SigCgt:")? | HARMLESS),
        // A debugger can discard any other signal.
        _ => bit(SIGKILL),
    };
    Some(pending & fatal != 0)
}

/// The letter that `ps` shows. It follows the name, which is in parentheses and can contain them.
fn state(thread: u32) -> Option<u8> {
    let stat = fs::read(format!("/proc/{thread}/task/{thread}/stat")).ok()?;
    let name_end = stat.iter().rposition(|&byte| byte == b')')?;
    stat.get(name_end + 2).copied()
}

fn numbered_entries(directory: &Path) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use libc::{SIGINT, SIGQUIT};

    use super::*;

    fn is_fatal(signal: i32, differing: &str, value: u64) -> bool {
        let fields = ["TracerPid", "SigPnd", "SigBlk", "SigIgn", "SigCgt"];
        let line = |name| format!("{name}:\t{:x}\n", if name == differing { value } else { 0 });
        let status = format!("ShdPnd:\t{:x}\n{}", bit(signal), fields.map(line).concat());
        has_fatal_signal(&status).unwrap()
    }

    #[test]
    fn a_signal_is_fatal_only_if_nothing_can_keep_it_from_ending_the_thread() {
        assert!(is_fatal(SIGINT, "", 0) && is_fatal(SIGQUIT, "SigCgt", bit(SIGINT)));
        assert!(!is_fatal(SIGURG, "", 0) && !is_fatal(SIGTSTP, "", 0));
        for mask in ["SigBlk", "SigIgn", "SigCgt"] {
            assert!(!is_fatal(SIGINT, mask, bit(SIGINT)), "{mask}");
        }
        assert!(!is_fatal(SIGINT, "TracerPid", 7) && is_fatal(SIGKILL, "TracerPid", 7));
    }
}
