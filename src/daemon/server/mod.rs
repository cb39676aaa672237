//! The server: the process that answers the kernel and the commands, for as long as it is let.

mod lifeline;
mod packages;
mod running;
mod trees;
mod updates;

use std::ops::ControlFlow;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR2};
use signal_hook::iterator::Signals;

use super::link::{Door, Link, Order, Report};
use super::plan::Tenure;
use super::program::{self, Footing};
use crate::fuse::Connection;
use crate::sys;
use running::Running;
use trees::Trees;

/// What the keeper hands to a server.
#[derive(Default)]
struct Estate {
    /// One for each of the plan's mounts.
    connections: Vec<Connection>,
    doors: Vec<(Door, OwnedFd)>,
}

/// The server that `apkg run` starts, which its command must not find among its children.
pub fn be_guest() -> Result<()> {
    sys::leave_parent()?;
    be_server()
}

/// The process that a keeper starts. Returns only if no keeper has.
pub fn be_server() -> Result<()> {
    sys::close_inherited_descriptors();
    sys::tune_allocator();
    let link = Arc::new(Link::from_standard_input()?);
    std::panic::set_hook(Box::new(|panic| log::error!("{panic}")));
    let result = serve(&link);
    if let Err(error) = &result {
        _ = link.send(&Report::Failed(format!("{error:#}")), &[]);
    }
    sys::exit_now(result.is_err().into())
}

fn serve(link: &Arc<Link>) -> Result<()> {
    let signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGUSR2])?;
    let Some((Order::Prepare { plan, start }, held)) = link.receive()? else {
        bail!("the keeper sent no plan");
    };
    lifeline::hold(held)?;
    std::env::set_current_dir("/")?;
    let footing = match plan.tenure {
        Tenure::Command => Footing::Firm(plan.program.clone()),
        _ => program::footing(&plan.settings.data, &plan.sites())?,
    };
    let restart = match footing {
        Footing::Firm(restart) => restart,
        Footing::Copied(copy) => return Ok(link.send(&Report::Moved(copy), &[])?),
    };
    let trees = Trees::open(&plan, start, &mut |progress| match link
        .send(&Report::Progress(progress), &[])
    {
        Ok(()) => ControlFlow::Continue(()),
        Err(_) => ControlFlow::Break(()),
    })?;
    link.send(&Report::Prepared, &[])?;

    let estate = inherit(link)?;
    let running = Running::start(*plan, trees, estate.connections, Arc::clone(link))?;
    link.send(&Report::Ready(restart), &[])?;
    running.run(estate.doors, signals)
}

fn inherit(link: &Link) -> Result<Estate> {
    let mut estate = Estate::default();
    loop {
        let (order, mut descriptors) = link.receive()?.context("the keeper has gone")?;
        match (order, descriptors.pop()) {
            (Order::Mount { init }, Some(device)) => {
                estate.connections.push(Connection { device, init });
            }
            (Order::Listen(door), Some(socket)) => estate.doors.push((door, socket)),
            (Order::Serve, _) => return Ok(estate),
            _ => bail!("the keeper's orders make no sense to this release"),
        }
    }
}
