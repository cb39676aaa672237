//! TCP connections to a name that has several addresses, raced as in RFC 8305 ("Happy Eyeballs").

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use ureq::Error;
use ureq::unversioned::resolver::{DefaultResolver, Resolver};
use ureq::unversioned::transport::{ConnectionDetails, Connector, TcpConnector, Transport};

use super::connector::NoLookup;

/// How long an address may be silent before the next is tried beside it. The RFC recommends this.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Redirects can name any number of hosts.
const MAX_REMEMBERED_HOSTS: usize = 64;

type Connection = Box<dyn Transport>;
type Outcome = (SocketAddr, Result<Option<Connection>, Error>);

/// Looks up the host, and uses the first of its addresses that accepts a connection.
#[derive(Debug, Default)]
pub struct RacingConnector {
    /// The address that last won for each host. It is tried first, so that a dead one delays only
    /// the first connection.
    winners: Mutex<HashMap<String, SocketAddr>>,
}

impl<In: Transport> Connector<In> for RacingConnector {
    type Out = Connection;

    fn connect(
        &self,
        details: &ConnectionDetails,
        chained: Option<In>,
    ) -> Result<Option<Connection>, Error> {
        if let Some(through_proxy) = chained {
            return Ok(Some(through_proxy.boxed()));
        }
        let host = details.uri.host().unwrap_or_default();
        let found =
            DefaultResolver::default().resolve(details.uri, details.config, details.timeout)?;
        let mut addresses = alternate_families(&found);
        let last_winner = self.winners.lock().get(host).copied();
        addresses.sort_by_key(|&address| Some(address) != last_winner);

        let (address, connection) = race(details, &addresses)?;
        let mut winners = self.winners.lock();
        if winners.len() >= MAX_REMEMBERED_HOSTS {
            winners.clear();
        }
        winners.insert(host.to_owned(), address);
        Ok(connection)
    }
}

/// Keeps the system's order within IPv6 and within IPv4, and takes from the two in turn.
fn alternate_families(addresses: &[SocketAddr]) -> Vec<SocketAddr> {
    let first_is_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let mut counts = [0, 0];
    let mut ranked = Vec::new();
    for &address in addresses {
        let family = usize::from(address.is_ipv6() != first_is_ipv6);
        ranked.push(((counts[family], family), address));
        counts[family] += 1;
    }
    ranked.sort();
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// Starts each address when an earlier one has failed, or after [`ATTEMPT_DELAY`].
fn race(
    details: &ConnectionDetails,
    addresses: &[SocketAddr],
) -> Result<(SocketAddr, Option<Connection>), Error> {
    if let [address] = *addresses {
        return Ok((address, connect_job(details, address)()?));
    }
    let (sender, outcomes) = mpsc::channel::<Outcome>();
    let mut last_error = Error::HostNotFound;
    for &address in addresses {
        log::debug!("connecting to {address}");
        let (connect, sender) = (connect_job(details, address), sender.clone());
        // A connection that comes too late is closed, because nobody receives it.
        let attempt = move || drop(sender.send((address, connect())));
        thread::Builder::new()
            .name("connect".to_owned())
            .spawn(attempt)?;
        match outcomes.recv_timeout(ATTEMPT_DELAY) {
            Ok((address, Ok(connection))) => return Ok((address, connection)),
            Ok((_, Err(error))) => last_error = error,
            Err(_) => log::debug!("{address} has not answered yet"),
        }
    }
    drop(sender);
    for (address, outcome) in outcomes {
        match outcome {
            Ok(connection) => return Ok((address, connection)),
            Err(error) => last_error = error,
        }
    }
    Err(last_error)
}

/// A function that connects to `address`. It owns its data, so it can outlive the race.
fn connect_job(
    details: &ConnectionDetails,
    address: SocketAddr,
) -> impl FnOnce() -> Result<Option<Connection>, Error> + Send + use<> {
    let (uri, config) = (details.uri.clone(), details.config.clone());
    let (now, timeout, request_level) = (details.now, details.timeout, details.request_level);
    let current_time = details.current_time.clone();
    let run_connector = details.run_connector.clone();
    let register_shutdown = details.register_shutdown.clone();
    move || {
        let mut addrs = NoLookup.empty();
        addrs.push(address);
        let details = ConnectionDetails {
            uri: &uri,
            addrs,
            config: &config,
            request_level,
            resolver: &NoLookup,
            now,
            timeout,
            current_time,
            run_connector,
            register_shutdown,
        };
        let connection = TcpConnector::default().connect(&details, None::<()>)?;
        Ok(connection.map(Transport::boxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_alternate_from_the_one_that_the_system_prefers() {
        let parse = |list: [&str; 5]| list.map(|text| text.parse().unwrap());
        let found = parse([
            "[::3]:1",
            "[::2]:1",
            "[::1]:1",
            "127.0.0.2:1",
            "127.0.0.1:1",
        ]);
        let tried = parse([
            "[::3]:1",
            "127.0.0.2:1",
            "[::2]:1",
            "127.0.0.1:1",
            "[::1]:1",
        ]);
        assert_eq!(alternate_families(&found), tried);
    }
}
