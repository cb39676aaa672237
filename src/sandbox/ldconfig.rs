//! Keeps the merged `ld.so.cache` mounted when the system runs `ldconfig`.
//!
//! `ldconfig` renames a new file over the cache, and the kernel then removes what other namespaces
//! have mounted there. A small process inside the namespace mounts it again. Covering all of `/etc`
//! would need no process, but would hide the system's later changes to that directory.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::io::retry_on_intr;
use rustix::process::{PidfdFlags, getpid, pidfd_open};

use super::ld_cache::{CACHE, MergedCache};
use super::members;
use crate::mounts::table::ChangeWatcher;
use crate::sys;

/// Where `ldconfig` writes the new cache before it renames it.
const NEW_CACHE: &str = "/etc/ld.so.cache~";

/// Starts the process, which exits when it is the last one in the namespace.
///
/// The caller must have only one thread.
pub fn start_watcher(mut cache: MergedCache) -> Result<()> {
    let command = match pidfd_open(getpid(), PidfdFlags::empty()) {
        Ok(command) => command,
        Err(error) => {
            log::info!("the packages' libraries will not outlast an ldconfig: {error}");
            return Ok(());
        }
    };
    // A fork, because executing a program would drop the right to mount in a user namespace.
    if sys::fork_orphan(&[cache.as_fd(), command.as_fd()])? {
        let result = detach().and_then(|()| watch(&mut cache, command));
        sys::exit_now(result.is_err().into());
    }
    Ok(())
}

/// Lets go of the command's terminal, pipes and working directory, and ignores its signals.
fn detach() -> io::Result<()> {
    for signal in sys::STOP_SIGNALS {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    _ = rustix::thread::set_name(c"apkg-ldconfig");
    let null = File::options().read(true).write(true).open("/dev/null")?;
    rustix::stdio::dup2_stdin(&null)?;
    rustix::stdio::dup2_stdout(&null)?;
    rustix::stdio::dup2_stderr(&null)?;
    std::env::set_current_dir("/")
}

fn watch(cache: &mut MergedCache, mut member: OwnedFd) -> io::Result<()> {
    let mounts = ChangeWatcher::new()?;
    // A user can have only so many of these. Without one, the mount table reports the loss.
    let etc = watch_etc().ok();
    let mut new_cache = None;
    loop {
        // A mount follows its file through a rename, so this leaves no moment without one.
        new_cache = cache.hide(Path::new(NEW_CACHE)).or(new_cache);
        let renamed = new_cache.take_if(|_| !Path::new(NEW_CACHE).exists());
        if let Some(system) = cache.hide(Path::new(CACHE)).or(renamed) {
            // After an error, the previous merged cache stays mounted.
            _ = cache.update(system);
        }

        let mut wanted = vec![
            PollFd::new(&member, PollFlags::IN),
            PollFd::new(&mounts, PollFlags::PRI),
        ];
        wanted.extend(etc.iter().map(|etc| PollFd::new(etc, PollFlags::IN)));
        retry_on_intr(|| poll(&mut wanted, None))?;
        if wanted.first().is_some_and(|it| !it.revents().is_empty()) {
            match members::find_another()? {
                Some(next) => member = next,
                None => return Ok(()),
            }
        }
        if let Some(etc) = &etc {
            _ = rustix::io::read(etc, &mut [MaybeUninit::<u8>::uninit(); 4096]);
        }
    }
}

fn watch_etc() -> io::Result<OwnedFd> {
    let watcher = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
    inotify::add_watch(&watcher, "/etc", WatchFlags::CREATE | WatchFlags::MOVED_TO)?;
    Ok(watcher)
}
