//! One HTTP request, up to the head of its final response.

use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use ureq::http::{Response, Uri, header};
use ureq::tls::TlsConfig;
use ureq::{Agent, Error};

use super::body::Stream;
use super::error::{Fault, Kind};
use super::location::{self, RepositoryPath, Url, is_secure};
use super::{connector, proxy};

const MAX_REDIRECTS: usize = 10;
/// A redirect's body up to this length is read, so that its connection can be used again.
const MAX_REDIRECT_BODY: u64 = 16 << 10;
/// After this much silence, and again each time, the request is also sent on another connection.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Client {
    plain: Agent,
    /// Made at first use, because loading the root certificates takes time and memory.
    secure: Arc<OnceLock<Agent>>,
}

#[derive(Clone)]
struct Request {
    uri: Uri,
    authorization: Option<String>,
    bytes: Option<Range<u64>>,
    patience: Duration,
}

impl Client {
    pub fn new() -> Self {
        Self {
            plain: connector::agent(TlsConfig::default()),
            secure: Arc::default(),
        }
    }

    /// Silence can mean a slow server, which is worth waiting for, or a connection that died
    /// unnoticed, which is not. So the first request stays open while fresh ones probe beside it.
    pub fn get(
        &self,
        url: &Url,
        path: RepositoryPath,
        bytes: Option<Range<u64>>,
        patience: Duration,
    ) -> Result<Stream, Fault> {
        let request = Request {
            uri: url
                .join(path)
                .parse()
                .map_err(|error| Fault::new(Kind::Refused, error))?,
            authorization: url.authorization.clone(),
            bytes,
            patience,
        };
        let deadline = Instant::now() + patience;
        let interval = PROBE_INTERVAL.min(patience / 2);
        let (sender, answers) = mpsc::channel();
        let mut is_probe = false;
        while Instant::now() < deadline {
            let next_probe = deadline.min(Instant::now() + interval);
            let limit = if is_probe { next_probe } else { deadline };
            let (client, request, sender) = (self.clone(), request.clone(), sender.clone());
            let ask = move || {
                let answer = client.follow(&request, limit);
                if answer.is_ok() || !is_probe {
                    // Nobody listens if another answer came first.
                    sender.send(answer).ok();
                }
            };
            thread::Builder::new()
                .name("request".to_owned())
                .spawn(ask)
                .map_err(Fault::stop)?;
            if let Ok(answer) =
                answers.recv_timeout(next_probe.saturating_duration_since(Instant::now()))
            {
                return answer;
            }
            is_probe = true;
        }
        Err(Fault::silent())
    }

    /// Redirects are followed here because each hop has its own proxy and credentials.
    fn follow(&self, request: &Request, deadline: Instant) -> Result<Stream, Fault> {
        let mut uri = request.uri.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut response = self.send(request, &uri, deadline)?;
            if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                return interpret(response);
            }
            uri = text(&response, header::LOCATION)
                .and_then(|target| location::follow(&uri, target))
                .ok_or_else(|| {
                    Fault::new(Kind::Refused, "the server redirects to no web address")
                })?;
            let body = response.body_mut();
            if body
                .content_length()
                .is_some_and(|len| len <= MAX_REDIRECT_BODY)
            {
                io::copy(&mut body.as_reader(), &mut io::sink()).ok();
            }
        }
        Err(Fault::new(Kind::Refused, "the server redirects in circles"))
    }

    fn send(
        &self,
        request: &Request,
        uri: &Uri,
        deadline: Instant,
    ) -> Result<Response<ureq::Body>, Fault> {
        let proxy = proxy::choose(uri)?;
        let needs_tls =
            is_secure(uri) || proxy.as_ref().is_some_and(|proxy| is_secure(proxy.uri()));
        let mut call = if needs_tls {
            self.secure()?
        } else {
            &self.plain
        }
        .get(uri);
        call = match &request.bytes {
            Some(Range { start, end }) => {
                call.header(header::RANGE, format!("bytes={start}-{}", end - 1))
            }
            // The one file that changes, the token, is fetched whole.
            None => call.header(header::CACHE_CONTROL, "max-age=0"),
        };
        if let Some(value) = &request.authorization
            && location::shares_credentials(&request.uri, uri)
        {
            call = call.header(header::AUTHORIZATION, value);
        }
        // For HTTPS these go into the request for the tunnel, which the server does not see.
        if let Some(authority) = proxy.as_ref().and_then(|proxy| proxy.uri().authority())
            && let Some((credentials, _)) = authority.as_str().rsplit_once('@')
            && !is_secure(uri)
        {
            call = call.header(
                header::PROXY_AUTHORIZATION,
                location::basic_authorization(credentials),
            );
        }
        let via = proxy
            .as_ref()
            .map(|proxy| format!("{}:{}", proxy.host(), proxy.port()));
        let left = Some(deadline.saturating_duration_since(Instant::now()));
        let config = call
            .config()
            .proxy(proxy)
            .timeout_connect(left)
            .timeout_send_request(left)
            .timeout_recv_response(left)
            .timeout_per_read(Some(request.patience));
        config
            .build()
            .call()
            .map_err(|error| match (classify(error), via) {
                (fault, Some(via)) => {
                    Fault::new(fault.kind, format!("{fault} (through the proxy {via})"))
                }
                (fault, None) => fault,
            })
    }

    fn secure(&self) -> Result<&Agent, Fault> {
        if let Some(agent) = self.secure.get() {
            return Ok(agent);
        }
        let trust = connector::system_trust().map_err(|why| Fault::new(Kind::Refused, why))?;
        Ok(self.secure.get_or_init(|| connector::agent(trust)))
    }
}

fn interpret(response: Response<ureq::Body>) -> Result<Stream, Fault> {
    let status = response.status();
    let refusal = |kind, advice| {
        Err(Fault::new(
            kind,
            format!("the server answered {status}{advice}"),
        ))
    };
    let (start, file_len) = match status.as_u16() {
        200 | 203 => (0, response.body().content_length()),
        206 => text(&response, header::CONTENT_RANGE)
            .and_then(content_range)
            .ok_or_else(|| Fault::wrong("the server does not say which range it sends"))?,
        404 | 410 => return refusal(Kind::Missing, ""),
        416 => return Err(Fault::too_short()),
        401 | 403 => return refusal(Kind::Refused, "; check the address, user and password"),
        407 => return refusal(Kind::Refused, "; check the proxy's user and password"),
        408 | 425 | 429 | 500.. => {
            let seconds = text(&response, header::RETRY_AFTER).and_then(|value| value.parse().ok());
            return refusal(Kind::Busy(Duration::from_secs(seconds.unwrap_or(0))), "");
        }
        _ => return refusal(Kind::Refused, ""),
    };
    Ok(Stream {
        position: start,
        file_len,
        ignores_range: status != 206,
        reader: Box::new(Classified(response.into_body().into_reader())),
    })
}

fn text(response: &Response<ureq::Body>, name: header::HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// The first byte and the file's length in `bytes FIRST-LAST/LENGTH`.
pub fn content_range(value: &str) -> Option<(u64, Option<u64>)> {
    let (first, rest) = value.strip_prefix("bytes")?.split_once('-')?;
    let (_, len) = rest.split_once('/')?;
    Some((first.trim().parse().ok()?, len.parse().ok()))
}

/// Gives a body's errors their meaning as faults.
struct Classified<R>(R);

impl<R: Read> Read for Classified<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(buffer)
            .map_err(|error| match Error::from(error) {
                Error::Timeout(_) => io::Error::new(ErrorKind::TimedOut, Fault::silent()),
                error => io::Error::other(classify(error)),
            })
    }
}

fn classify(error: Error) -> Fault {
    let error = match error {
        Error::Timeout(_) => return Fault::silent(),
        Error::Io(error) => error,
        Error::Rustls(error) => io::Error::other(error),
        Error::HostNotFound | Error::ConnectProxyFailed(_) => {
            return Fault::new(Kind::Unreachable, error);
        }
        // Its text can hold the address that a redirect gave, with a token in it.
        Error::BadUri(_) => return Fault::new(Kind::Refused, "the address is not valid"),
        error => return Fault::wrong(format!("the answer is not valid HTTP ({error})")),
    };
    if let Some(tls @ rustls::Error::InvalidCertificate(_)) =
        error.get_ref().and_then(|e| e.downcast_ref())
    {
        let advice = "for a private authority, set SSL_CERT_FILE to its certificate";
        return Fault::new(Kind::Refused, format!("{tls}; {advice}"));
    }
    match error.kind() {
        ErrorKind::TimedOut => Fault::silent(),
        ErrorKind::UnexpectedEof
        | ErrorKind::ConnectionReset
        | ErrorKind::ConnectionAborted
        | ErrorKind::BrokenPipe => Fault::new(Kind::Passing, "the connection was closed too early"),
        _ => Fault::new(Kind::Unreachable, error),
    }
}
