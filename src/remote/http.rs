//! One HTTP request, up to the head of its final response.

use std::io;
use std::ops::Range;
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use ureq::Agent;
use ureq::http::{Response, header};
use url::Url;

use super::body::Stream;
use super::error::{Fault, FaultKind};
use super::location::{self, RepositoryPath, WebAddress, is_https};
use super::response::{header_text, into_stream, to_fault};
use super::{connector, proxy};

const MAX_REDIRECTS: usize = 10;
/// The body of a redirect or an error up to this length is read, so that its connection can be used again.
const MAX_DISCARDED_BODY: u64 = 16 << 10;
/// After this much silence, and again each time, the request is also sent on another connection.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);

/// An HTTP client. Its clones share one pool of idle connections.
#[derive(Clone)]
pub struct Client {
    agent: Agent,
}

/// What is sent again after each redirect, and by each probe.
#[derive(Clone)]
struct Request {
    url: Url,
    authorization: Option<String>,
    bytes: Option<Range<u64>>,
    silence_limit: Duration,
}

impl Client {
    pub fn new() -> Self {
        Self {
            agent: connector::agent(),
        }
    }

    /// Requests a file or a range of it, and waits for the head of the response.
    ///
    /// Silence can mean a slow server or a dead connection. So the first request stays open, and
    /// copies of it (probes) are sent on other connections. The first answer wins.
    pub fn get(
        &self,
        address: &WebAddress,
        path: RepositoryPath,
        bytes: Option<Range<u64>>,
        silence_limit: Duration,
    ) -> Result<Stream, Fault> {
        let request = Request {
            url: address.join(path),
            authorization: address.authorization.clone(),
            bytes,
            silence_limit,
        };
        let deadline = Instant::now() + silence_limit;
        let interval = PROBE_INTERVAL.min(silence_limit / 2);
        let (sender, answers) = mpsc::channel();
        let mut is_probe = false;
        while Instant::now() < deadline {
            let next_probe = deadline.min(Instant::now() + interval);
            let limit = if is_probe { next_probe } else { deadline };
            let (client, request, sender) = (self.clone(), request.clone(), sender.clone());
            let ask = move || {
                let answer = client.send_following_redirects(&request, limit);
                if answer.is_ok() || !is_probe {
                    // The receiver is gone if another answer came first.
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
        Err(Fault::timed_out())
    }

    /// Redirects are followed here because each hop has its own proxy and credentials.
    fn send_following_redirects(
        &self,
        request: &Request,
        deadline: Instant,
    ) -> Result<Stream, Fault> {
        let mut url = request.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut response = self.send(request, &url, deadline)?;
            if !response.status().is_success() {
                discard_short_body(&mut response);
            }
            if !matches!(response.status().as_u16(), 301..=303 | 307 | 308) {
                return into_stream(response);
            }
            url = header_text(&response, header::LOCATION)
                .and_then(|target| location::redirect_target(&url, target))
                .ok_or_else(|| {
                    Fault::new(FaultKind::Refused, "the server redirects to no web address")
                })?;
        }
        Err(Fault::new(
            FaultKind::Refused,
            "the server redirects in circles",
        ))
    }

    fn send(
        &self,
        request: &Request,
        url: &Url,
        deadline: Instant,
    ) -> Result<Response<ureq::Body>, Fault> {
        let proxy = proxy::choose(url)?;
        let mut call = self.agent.get(url.as_str());
        call = match &request.bytes {
            Some(Range { start, end }) => {
                call.header(header::RANGE, format!("bytes={start}-{}", end - 1))
            }
            // The files that change, such as the token, are fetched whole.
            None => call.header(header::CACHE_CONTROL, "max-age=0"),
        };
        if let Some(value) = &request.authorization
            && location::shares_credentials(&request.url, url)
        {
            call = call.header(header::AUTHORIZATION, value);
        }
        // For HTTPS, ureq puts the proxy's credentials in the CONNECT request, so the server never sees them.
        if let Some(authority) = proxy.as_ref().and_then(|proxy| proxy.uri().authority())
            && let Some((credentials, _)) = authority.as_str().rsplit_once('@')
            && !is_https(url)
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
            .timeout_per_read(Some(request.silence_limit));
        config
            .build()
            .call()
            .map_err(|error| match (to_fault(error), via) {
                (fault, Some(via)) => {
                    Fault::new(fault.kind, format!("{fault} (through the proxy {via})"))
                }
                (fault, None) => fault,
            })
    }
}

/// Reads a short body to its end, which returns the connection to the pool.
fn discard_short_body(response: &mut Response<ureq::Body>) {
    let body = response.body_mut();
    if body
        .content_length()
        .is_some_and(|len| len <= MAX_DISCARDED_BODY)
    {
        // After a failure here, the next request opens another connection.
        io::copy(&mut body.as_reader(), &mut io::sink()).ok();
    }
}
