//! The system calls that have no safe wrapper. This is the only module with `unsafe` code.
#![allow(unsafe_code)]

use std::ffi::{CString, OsString};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::process::{Pid, WaitOptions, waitpid};
use rustix::thread::UnshareFlags;

/// The signals that a terminal or a service manager may send to every process of a job.
pub const STOP_SIGNALS: [libc::c_int; 6] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGTERM,
    libc::SIGUSR1,
    libc::SIGUSR2,
];

fn check_errno(result: libc::c_int) -> io::Result<libc::c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// A zeroed buffer whose pages the kernel provides in one call, at half the cost of a fault for each.
///
/// Before Linux 5.14 the call fails, and the pages come by faults.
pub fn resident_buffer(len: usize) -> Vec<u8> {
    let page = rustix::param::page_size();
    let mut buffer = Vec::<u8>::with_capacity(len);
    let start = buffer.as_ptr().align_offset(page);
    let pages = len.saturating_sub(start) / page;
    if pages >= 8 {
        let first = buffer.as_mut_ptr().wrapping_add(start).cast();
        // SAFETY: these pages lie within the buffer, and this advice changes no byte.
        unsafe { libc::madvise(first, pages * page, libc::MADV_POPULATE_WRITE) };
    }
    buffer.resize(len, 0);
    buffer
}

/// Keeps the allocator from holding on to memory that a server does not use.
///
/// Left alone, glibc raises its threshold for `mmap` whenever a large block is freed. `fuser`'s
/// zeroed 16 MiB buffers then come from the heap, where zeroing them touches every page.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    for (parameter, value) in [
        (libc::M_MMAP_THRESHOLD, 2 << 20),
        (libc::M_TRIM_THRESHOLD, 4 << 20),
        (libc::M_ARENA_MAX, 4),
    ] {
        // SAFETY: `mallopt` takes two integers, and locks what it changes.
        unsafe { libc::mallopt(parameter, value) };
    }
}

/// Makes `target`, which stays with its owner, refer to the open file of `source`.
pub fn replace_descriptor(target: BorrowedFd<'_>, source: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: both are open, and `dup3` replaces `target` atomically, so its number is never free.
    check_errno(unsafe { libc::dup3(source.as_raw_fd(), target.as_raw_fd(), libc::O_CLOEXEC) })?;
    Ok(())
}

/// Closes all descriptors above 2, so that a daemon does not keep its caller's files open.
///
/// Only for the start of `main`, before anything has been opened.
pub fn close_inherited_descriptors() {
    close_descriptors_except(&[]);
}

fn close_descriptors_except(kept: &[BorrowedFd<'_>]) {
    let Ok(listing) = std::fs::read_dir("/proc/self/fd") else {
        return;
    };
    let numbers: Vec<libc::c_int> = listing
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    let is_kept = |number| number <= 2 || kept.iter().any(|fd| fd.as_raw_fd() == number);
    for number in numbers.into_iter().filter(|&number| !is_kept(number)) {
        // SAFETY: the callers rule out any later use of these, and the listing's is closed.
        unsafe { libc::close(number) };
    }
}

/// Gives the calling thread a copy of the descriptor table, which is closed when the thread dies.
///
/// Afterwards no descriptor may pass between that thread and another.
pub fn unshare_descriptor_table() -> io::Result<()> {
    // SAFETY: the danger is a descriptor that crosses between two tables; the caller rules it out.
    Ok(unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FILES) }?)
}

/// Whether `thread` is one of this process's.
pub fn is_own_thread(thread: u32) -> bool {
    // SAFETY: signal 0 only checks that the thread exists in the group; no memory is passed.
    unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, 0) == 0 }
}

/// The process at the other end of a Unix socket.
pub struct Peer {
    pub uid: u32,
    /// `None` for a process that this PID namespace cannot see.
    pub pid: Option<Pid>,
}

pub fn peer(socket: BorrowedFd<'_>) -> io::Result<Peer> {
    let mut peer = libc::ucred {
        pid: 0,
        uid: u32::MAX,
        gid: u32::MAX,
    };
    let mut size = size_of::<libc::ucred>() as libc::socklen_t;
    // SAFETY: `peer` is the structure that `SO_PEERCRED` fills, and `size` is its size.
    check_errno(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut size,
        )
    })?;
    Ok(Peer {
        uid: peer.uid,
        pid: Pid::from_raw(peer.pid),
    })
}

/// Exits without running exit handlers, which is safe while other threads are still working.
pub fn exit_now(status: u8) -> ! {
    // SAFETY: `_exit` runs no destructor or handler.
    unsafe { libc::_exit(status.into()) }
}

/// Moves this process into a new mount namespace and, if asked, a new user namespace.
pub fn unshare_mounts(with_users: bool) -> io::Result<()> {
    let mut flags = UnshareFlags::NEWNS;
    flags.set(UnshareFlags::NEWUSER, with_users);
    // SAFETY: only a new descriptor table is a danger, and none is asked for.
    Ok(unsafe { rustix::thread::unshare_unsafe(flags) }?)
}

/// Forks and returns in the child, in a new session. The parent exits, so the process that started
/// it has no child left.
///
/// Only for the start of `main`, before there is a second thread.
pub fn fork_and_detach() -> io::Result<()> {
    // SAFETY: with one thread, the child's copy of every lock and allocation is in order.
    match check_errno(unsafe { libc::fork() })? {
        0 => Ok(rustix::process::setsid().map(drop)?),
        _ => exit_now(0),
    }
}

/// Forks a process that is in a new session and is not a child of this one. Returns true in it.
///
/// The new process has no descriptor above 2 but `kept`. It must use no other that was open, and
/// end with [`exit_now`]. The caller must have only one thread.
pub fn fork_orphan(kept: &[BorrowedFd<'_>]) -> io::Result<bool> {
    // SAFETY: with one thread, the child's copy of every lock and allocation is in order.
    if let Some(child) = Pid::from_raw(check_errno(unsafe { libc::fork() })?) {
        // This fails if SIGCHLD is ignored, and then the kernel has reaped the child.
        _ = rustix::io::retry_on_intr(|| waitpid(Some(child), WaitOptions::empty()));
        return Ok(false);
    }
    if fork_and_detach().is_err() {
        exit_now(1);
    }
    close_descriptors_except(kept);
    Ok(true)
}

/// Runs `attempt` in a forked child, and returns its result.
///
/// The caller must have only one thread.
pub fn try_in_child(attempt: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    // SAFETY: with one thread, the child's copy of every lock and allocation is in order.
    let Some(child) = Pid::from_raw(check_errno(unsafe { libc::fork() })?) else {
        let errno = attempt()
            .err()
            .map(|it| it.raw_os_error().unwrap_or(libc::EIO));
        exit_now(errno.unwrap_or(0) as u8);
    };
    // If SIGCHLD is ignored there is no status, and the caller finds out by its own attempt.
    let waited = rustix::io::retry_on_intr(|| waitpid(Some(child), WaitOptions::empty()));
    match waited.ok().flatten().and_then(|(_, it)| it.exit_status()) {
        None | Some(0) => Ok(()),
        Some(errno) => Err(io::Error::from_raw_os_error(errno)),
    }
}

/// Gives the calling thread a descriptor table of its own, with only the standard streams in it.
///
/// Afterwards that thread must not use or drop a descriptor that was opened before.
pub fn drop_descriptors_in_thread() -> io::Result<()> {
    const CLOSE_RANGE_UNSHARE: libc::c_uint = 2;
    // SAFETY: other threads keep their descriptors, and the caller uses none of them here.
    let result = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, CLOSE_RANGE_UNSHARE) };
    check_errno(result as libc::c_int).map(drop)
}

/// Replaces this process with exactly that file. Returns only if that fails.
pub fn execute(path: &Path, arguments: &[OsString], variables: &[OsString]) -> io::Error {
    let attempt = || -> io::Result<io::Error> {
        let to_c = |words: &[OsString]| -> Result<Vec<_>, _> {
            words
                .iter()
                .map(|word| CString::new(word.as_bytes()))
                .collect()
        };
        let pointers = |words: &[CString]| {
            Vec::from_iter(
                words
                    .iter()
                    .map(|word| word.as_ptr())
                    .chain([std::ptr::null()]),
            )
        };
        let path = CString::new(path.as_os_str().as_bytes())?;
        let (arguments, variables) = (to_c(arguments)?, to_c(variables)?);
        let (argv, envp) = (pointers(&arguments), pointers(&variables));
        // SAFETY: both arrays end in a null pointer, and their strings outlive the call. No handler
        // is installed: Rust ignores SIGPIPE before `main`, which the program must not inherit.
        unsafe {
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
            libc::execve(path.as_ptr(), argv.as_ptr(), envp.as_ptr());
            let error = io::Error::last_os_error();
            libc::signal(libc::SIGPIPE, libc::SIG_IGN);
            Ok(error)
        }
    };
    attempt().unwrap_or_else(|error| error)
}
