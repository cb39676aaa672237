//! How connections are made: the pool, and the steps from a proxy through TCP to TLS.
//!
//! Unlike in ureq's default chain, a name is looked up only for a new connection, and plain HTTP is
//! forwarded by a proxy rather than tunnelled through it.

use std::time::Duration;

use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectProxyConnector, ConnectionDetails, Connector, NextTimeout, Transport,
};
use ureq::{Agent, Error};

use super::tcp::RacingConnector;
use super::tls::TlsConnector;

const MAX_IDLE_CONNECTIONS: usize = 32;
/// Below the minute after which many servers and firewalls drop an idle connection.
const MAX_IDLE_AGE: Duration = Duration::from_secs(50);

pub fn agent() -> Agent {
    let config = Config::builder()
        .user_agent(concat!("apkg/", env!("CARGO_PKG_VERSION")))
        .accept_encoding("identity")
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .no_delay(true)
        .input_buffer_size(64 << 10)
        .output_buffer_size(16 << 10)
        .max_response_header_size(32 << 10)
        .max_idle_connections(MAX_IDLE_CONNECTIONS)
        .max_idle_connections_per_host(MAX_IDLE_CONNECTIONS)
        .max_idle_age(MAX_IDLE_AGE)
        .build();
    let direct = config.clone();
    let connector = ForwardProxyConnector { direct }
        .chain(ConnectProxyConnector::default())
        .chain(RacingConnector::default())
        .chain(TlsConnector::default());
    Agent::with_parts(config, connector, NoLookup)
}

/// Leaves the lookup to [`RacingConnector`]: ureq asks its resolver before it looks for an idle connection.
#[derive(Debug)]
pub struct NoLookup;

impl Resolver for NoLookup {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        Ok(self.empty())
    }
}

/// Connects to the proxy for a plain HTTP request. Most proxies allow `CONNECT` to port 443 only.
#[derive(Debug)]
struct ForwardProxyConnector {
    /// For the connection to the proxy itself.
    direct: Config,
}

impl Connector for ForwardProxyConnector {
    type Out = ProxyTransport;

    fn connect(
        &self,
        details: &ConnectionDetails,
        _: Option<()>,
    ) -> Result<Option<ProxyTransport>, Error> {
        let (Some(proxy), false) = (details.config.proxy(), details.needs_tls()) else {
            return Ok(None);
        };
        let host = details.uri.host().unwrap_or_default();
        let port = details.uri.port().map(|port| format!(":{port}"));
        Ok(Some(ProxyTransport {
            proxy: (details.run_connector)(&with_target(details, proxy.uri(), &self.direct))?,
            origin: format!("http://{host}{}", port.unwrap_or_default()),
        }))
    }
}

/// The same details, for a connection to another host.
fn with_target<'a>(
    details: &ConnectionDetails<'a>,
    uri: &'a Uri,
    config: &'a Config,
) -> ConnectionDetails<'a> {
    ConnectionDetails {
        uri,
        config,
        addrs: details.resolver.empty(),
        current_time: details.current_time.clone(),
        run_connector: details.run_connector.clone(),
        register_shutdown: details.register_shutdown.clone(),
        ..*details
    }
}

/// Turns `GET /path` into `GET http://host/path`, the form that a proxy needs.
#[derive(Debug)]
struct ProxyTransport {
    proxy: Box<dyn Transport>,
    origin: String,
}

impl Transport for ProxyTransport {
    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), Error> {
        let output = self.proxy.buffers().output();
        let Some(rest) = output
            .get(..amount)
            .and_then(|head| head.strip_prefix(b"GET /"))
        else {
            return self.proxy.transmit_output(amount, timeout);
        };
        let request = [b"GET ", self.origin.as_bytes(), b"/", rest].concat();
        let room = output.get_mut(..request.len());
        room.ok_or_else(|| Error::BadUri("it is too long".to_owned()))?
            .copy_from_slice(&request);
        self.proxy.transmit_output(request.len(), timeout)
    }

    fn buffers(&mut self) -> &mut dyn Buffers {
        self.proxy.buffers()
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, Error> {
        self.proxy.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.proxy.is_open()
    }
}
