//! How connections are made. It differs from ureq's own way in two points: a name is looked up only
//! for a new connection, and plain HTTP is handed to a proxy rather than tunnelled through it.

use std::sync::Arc;
use std::time::Duration;

use ureq::config::Config;
use ureq::http::Uri;
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{
    Buffers, ConnectProxyConnector, ConnectionDetails, Connector, NextTimeout, RustlsConnector,
    TcpConnector, Transport,
};
use ureq::{Agent, Error};

const IDLE_CONNECTIONS: usize = 32;
/// Below the minute after which many servers and firewalls drop an idle connection.
const IDLE_AGE: Duration = Duration::from_secs(50);

pub fn agent(tls: TlsConfig) -> Agent {
    let config = Config::builder()
        .tls_config(tls)
        .user_agent(concat!("apkg/", env!("CARGO_PKG_VERSION")))
        .accept_encoding("identity")
        .proxy(None)
        .max_redirects(0)
        .http_status_as_error(false)
        .no_delay(true)
        .input_buffer_size(64 << 10)
        .output_buffer_size(16 << 10)
        .max_response_header_size(32 << 10)
        .max_idle_connections(IDLE_CONNECTIONS)
        .max_idle_connections_per_host(IDLE_CONNECTIONS)
        .max_idle_age(IDLE_AGE)
        .build();
    let direct = config.clone();
    let connector = Forward { direct }
        .chain(ConnectProxyConnector::default())
        .chain(Dial)
        .chain(RustlsConnector::default());
    Agent::with_parts(config, connector, Deferred)
}

/// Trusts the system's roots, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
pub fn system_trust() -> Result<TlsConfig, String> {
    let found = rustls_native_certs::load_native_certs();
    if found.certs.is_empty() {
        let cause = found.errors.first().map(|error| format!(" ({error})"));
        return Err(format!(
            "there are no root certificates{}; install ca-certificates, or set SSL_CERT_FILE",
            cause.unwrap_or_default()
        ));
    }
    let roots = found
        .certs
        .iter()
        .map(|der| Certificate::from_der(der).to_owned());
    #[expect(
        deprecated,
        reason = "it lacks only post-quantum key exchange, and is far smaller"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Ok(TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(provider))
        .root_certs(RootCerts::Specific(Arc::new(roots.collect())))
        .build())
}

/// Leaves the lookup to [`Dial`]: ureq asks its resolver before it looks for an idle connection.
#[derive(Debug)]
struct Deferred;

impl Resolver for Deferred {
    fn resolve(&self, _: &Uri, _: &Config, _: NextTimeout) -> Result<ResolvedSocketAddrs, Error> {
        Ok(self.empty())
    }
}

#[derive(Debug)]
struct Dial;

impl<In: Transport> Connector<In> for Dial {
    type Out = Box<dyn Transport>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        chained: Option<In>,
    ) -> Result<Option<Self::Out>, Error> {
        if let Some(through_proxy) = chained {
            return Ok(Some(through_proxy.boxed()));
        }
        let mut details = redirected(details, details.uri, details.config);
        details.addrs =
            DefaultResolver::default().resolve(details.uri, details.config, details.timeout)?;
        let connection = TcpConnector::default().connect(&details, None::<()>)?;
        Ok(connection.map(Transport::boxed))
    }
}

/// Connects to the proxy for a plain HTTP request. Most proxies allow `CONNECT` to port 443 only.
#[derive(Debug)]
struct Forward {
    direct: Config,
}

impl Connector for Forward {
    type Out = Forwarded;

    fn connect(
        &self,
        details: &ConnectionDetails,
        _: Option<()>,
    ) -> Result<Option<Forwarded>, Error> {
        let (Some(proxy), false) = (details.config.proxy(), details.needs_tls()) else {
            return Ok(None);
        };
        let host = details.uri.host().unwrap_or_default();
        let port = details.uri.port().map(|port| format!(":{port}"));
        Ok(Some(Forwarded {
            proxy: (details.run_connector)(&redirected(details, proxy.uri(), &self.direct))?,
            origin: format!("http://{host}{}", port.unwrap_or_default()),
        }))
    }
}

fn redirected<'a>(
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
struct Forwarded {
    proxy: Box<dyn Transport>,
    origin: String,
}

impl Transport for Forwarded {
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
