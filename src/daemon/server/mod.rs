//! The server: the process that answers the kernel and the commands.

mod close_on_kill;
mod database_mount;
mod event_loop;
mod trees;
mod updates;

use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;

use super::message_socket::MessageSocket;
use super::messages::{SocketKind, ToKeeper, ToServer};
use super::plan::RunMode;
use super::program::{self, ExecutableLocation};
use crate::fuse::Connection;
use crate::sys;
use event_loop::Server;
use trees::ServedTrees;

/// The descriptors that the keeper passes to a server.
#[derive(Default)]
struct InheritedFds {
    /// One for each of the plan's mounts.
    connections: Vec<Connection>,
    sockets: Vec<(SocketKind, OwnedFd)>,
}

/// The entry point of the server that `apkg run` starts. It forks, so that it is not a child of
/// the command that `apkg run` becomes.
pub fn private_server_main() -> Result<()> {
    sys::fork_and_detach()?;
    // A service manager signals all processes of a unit, and the command needs its files to shut
    // down. This server exits when its mounts are gone.
    for signal in sys::STOP_SIGNALS {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    server_main()
}

/// The entry point of the server that a keeper starts. Returns only if it was started by hand.
pub fn server_main() -> Result<()> {
    sys::close_inherited_descriptors();
    sys::tune_allocator();
    let keeper = Arc::new(MessageSocket::from_standard_input()?);
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    let result = serve(&keeper);
    if let Err(error) = &result {
        _ = keeper.send(&ToKeeper::Failed(format!("{error:#}")), &[]);
    }
    sys::exit_now(result.is_err().into())
}

fn serve(keeper: &Arc<MessageSocket>) -> Result<()> {
    let signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR2])?;
    let Some((ToServer::Prepare { plan, start }, held)) = keeper.receive()? else {
        bail!("the keeper sent no plan");
    };
    close_on_kill::hold(held)?;
    std::env::set_current_dir("/")?;
    let location = match plan.run_mode {
        RunMode::Private => ExecutableLocation::OffMount(plan.program.clone()),
        _ => program::copy_off_mounts(&plan.settings.data, &plan.specs())?,
    };
    let restart = match location {
        ExecutableLocation::OffMount(restart) => restart,
        ExecutableLocation::Copied(copy) => {
            return Ok(keeper.send(&ToKeeper::RestartFromCopy(copy), &[])?);
        }
    };
    let trees = ServedTrees::open(&plan, start, &mut |progress| match keeper
        .send(&ToKeeper::Progress(progress), &[])
    {
        Ok(()) => ControlFlow::Continue(()),
        Err(_) => ControlFlow::Break(()),
    })?;
    keeper.send(&ToKeeper::Prepared, &[])?;

    let inherited = receive_fds(keeper)?;
    let server = Server::start(*plan, trees, inherited.connections, Arc::clone(keeper))?;
    keeper.send(&ToKeeper::Ready(restart), &[])?;
    server.run(inherited.sockets, signals)
}

/// Receives descriptors up to [`ToServer::Serve`].
fn receive_fds(keeper: &MessageSocket) -> Result<InheritedFds> {
    let mut inherited = InheritedFds::default();
    loop {
        let (message, mut descriptors) = keeper.receive()?.context("the keeper has gone")?;
        match (message, descriptors.pop()) {
            (ToServer::Mount { init }, Some(device)) => {
                inherited.connections.push(Connection { device, init });
            }
            (ToServer::Listen(kind), Some(socket)) => inherited.sockets.push((kind, socket)),
            (ToServer::Serve, _) => return Ok(inherited),
            _ => bail!("this release does not understand the keeper's messages"),
        }
    }
}
