//! A loopback HTTP server for a directory, with a log, faults to switch on, and a link of any delay
//! and bandwidth. The benchmarks include this file too.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

const CHUNK_LEN: u64 = 16 << 10;
/// A sender that oversleeps by up to this much may catch up, so the bandwidth is still reached.
const OVERSLEEP_ALLOWANCE: Duration = Duration::from_millis(10);

/// A way in which the server answers wrongly.
#[derive(Clone, Debug, PartialEq)]
pub enum Fault {
    Status(u16),
    /// Redirects to the same path below this URL.
    Redirect(String),
    /// Sends the whole file, whatever is asked.
    IgnoreRange,
    /// Sends a range that starts this much later, or earlier, and says so.
    ShiftRange(i64),
    /// Sends at most this many bytes of a range, and says so.
    CapRange(u64),
    /// Alters a byte in every KiB.
    Corrupt,
    /// Closes the connection after this many bytes of the body.
    CutAfter(u64),
    /// Stops sending, with the connection open, after this many bytes of the body.
    StallAfter(u64),
    /// Never answers.
    Silent,
    /// Closes the connection instead of answering.
    HangUp,
    /// Answers, and then closes the connection without notice.
    CloseIdle,
    /// Pauses before each 16 KiB of the body.
    Slow(Duration),
    /// Sends a header that never ends, a byte at a time.
    DripHead,
}

#[derive(Clone, Debug)]
pub struct Request {
    /// As it was sent, with its escapes.
    pub path: String,
    pub range: Option<Range<u64>>,
    /// The request line and the headers.
    pub head: String,
}

impl Request {
    /// `None` if the connection was closed.
    pub fn read(input: &mut impl BufRead) -> Option<Self> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            input.read_line(&mut head).ok().filter(|&count| count > 0)?;
        }
        let path = head.split(' ').nth(1)?.to_owned();
        let mut request = Self {
            path,
            range: None,
            head,
        };
        request.range = request.header("range").and_then(|value| {
            let (first, last) = value.strip_prefix("bytes=")?.split_once('-')?;
            Some(first.parse().ok()?..last.parse().map_or(u64::MAX, |last: u64| last + 1))
        });
        Some(request)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        Some(headers.find(|(key, _)| key.eq_ignore_ascii_case(name))?.1)
    }
}

/// A loopback port that stays reserved while nothing listens on it.
pub struct Port(OwnedFd);

impl Port {
    pub fn reserve() -> Self {
        let socket = net::socket_with(
            AddressFamily::INET,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )
        .unwrap();
        net::sockopt::set_socket_reuseaddr(&socket, true).unwrap();
        net::bind(&socket, &SocketAddr::from((Ipv4Addr::LOCALHOST, 0))).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        net::getsockname(&self.0).unwrap().try_into().unwrap()
    }
}

pub struct Server {
    port: Port,
    shared: Arc<Shared>,
    listening: Mutex<Option<(TcpListener, JoinHandle<()>)>>,
}

/// What the server's connection threads share.
struct Shared {
    root: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    rules: Vec<FaultRule>,
    requests: Vec<Request>,
    connections: Vec<Weak<TcpStream>>,
    bytes_sent: u64,
    delay: Duration,
    bits_per_second: Option<u64>,
    link_busy_until: Option<Instant>,
}

struct FaultRule {
    path_part: String,
    times: usize,
    fault: Fault,
}

impl Server {
    pub fn start(root: impl Into<PathBuf>) -> Self {
        let shared = Shared {
            root: root.into(),
            state: Mutex::default(),
        };
        let server = Self {
            port: Port::reserve(),
            shared: Arc::new(shared),
            listening: Mutex::default(),
        };
        server.resume();
        server
    }

    /// The base URL, with a trailing slash.
    pub fn url(&self) -> String {
        format!("http://{}/", self.port.address())
    }

    /// Adds `delay` to each connection and each request. All connections share the bandwidth.
    pub fn shape(&self, delay: Duration, bits_per_second: u64) {
        let mut state = self.shared.state.lock();
        (state.delay, state.bits_per_second) = (delay, Some(bits_per_second));
    }

    /// Applies the fault to every request from now on.
    pub fn fail(&self, fault: Fault) {
        self.fail_on("", usize::MAX, fault);
    }

    /// Applies the fault to the next `times` requests whose path contains `path_part`. Earlier rules go first.
    pub fn fail_on(&self, path_part: &str, times: usize, fault: Fault) {
        let path_part = path_part.to_owned();
        self.shared.state.lock().rules.push(FaultRule {
            path_part,
            times,
            fault,
        });
    }

    /// Removes all faults. Responses that are already stalled stay stalled.
    pub fn heal(&self) {
        self.shared.state.lock().rules.clear();
    }

    /// Closes every connection and refuses new ones.
    pub fn stop(&self) {
        if let Some((listener, acceptor)) = self.listening.lock().take() {
            net::shutdown(&listener, net::Shutdown::Both).unwrap();
            acceptor.join().unwrap();
        }
        for stream in self
            .shared
            .state
            .lock()
            .connections
            .iter()
            .filter_map(Weak::upgrade)
        {
            stream.shutdown(Shutdown::Both).ok();
        }
    }

    /// Listens again, on the same port.
    pub fn resume(&self) {
        let listener = TcpListener::bind(self.port.address()).unwrap();
        let (incoming, shared) = (listener.try_clone().unwrap(), self.shared.clone());
        let acceptor = thread::spawn(move || {
            while let Ok((stream, _)) = incoming.accept() {
                let (stream, shared) = (Arc::new(stream), shared.clone());
                shared
                    .state
                    .lock()
                    .connections
                    .push(Arc::downgrade(&stream));
                thread::spawn(move || shared.serve_connection(&stream).ok());
            }
        });
        *self.listening.lock() = Some((listener, acceptor));
    }

    pub fn requests(&self) -> Vec<Request> {
        self.shared.state.lock().requests.clone()
    }

    /// The requests whose path contains `path_part`.
    pub fn requests_for(&self, path_part: &str) -> Vec<Request> {
        let mut requests = self.requests();
        requests.retain(|request| request.path.contains(path_part));
        requests
    }

    /// The number of connections accepted so far.
    pub fn connections(&self) -> usize {
        self.shared.state.lock().connections.len()
    }

    /// The bytes of response bodies sent so far.
    pub fn bytes_sent(&self) -> u64 {
        self.shared.state.lock().bytes_sent
    }

    /// Forgets the requests and the bytes so far.
    pub fn clear_log(&self) {
        let mut state = self.shared.state.lock();
        (state.requests, state.bytes_sent) = (Vec::new(), 0);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn serve_connection(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let delay = || self.state.lock().delay;
        thread::sleep(delay());
        let mut input = BufReader::new(stream);
        while let Some(request) = Request::read(&mut input) {
            let fault = self.log_and_pick_fault(&request);
            thread::sleep(delay());
            match &fault {
                Some(Fault::Silent) => {}
                Some(Fault::HangUp) => break,
                Some(Fault::Status(code)) => head(stream, *code, 0, "")?,
                Some(Fault::Redirect(url)) => {
                    head(
                        stream,
                        302,
                        0,
                        &format!("Location: {url}{}\r\n", &request.path[1..]),
                    )?;
                }
                Some(Fault::DripHead) => {
                    stream.write_all(b"HTTP/1.1 200 OK\r\nX-Drip: ")?;
                    while stream.write_all(b"x").is_ok() {
                        thread::sleep(Duration::from_millis(50));
                    }
                }
                fault => self.send_file(stream, &request, fault.as_ref())?,
            }
            if matches!(fault, Some(Fault::CloseIdle)) {
                break;
            }
        }
        Ok(())
    }

    fn log_and_pick_fault(&self, request: &Request) -> Option<Fault> {
        let mut state = self.state.lock();
        state.requests.push(request.clone());
        let applies =
            |rule: &&mut FaultRule| rule.times > 0 && request.path.contains(&rule.path_part);
        let rule = state.rules.iter_mut().find(applies)?;
        rule.times -= 1;
        Some(rule.fault.clone())
    }

    fn send_file(
        &self,
        mut stream: &TcpStream,
        request: &Request,
        fault: Option<&Fault>,
    ) -> io::Result<()> {
        // As on S3, a bare plus is a space.
        let path = request.path.replace('+', " ");
        let path = percent_decode_str(path.trim_start_matches('/')).decode_utf8_lossy();
        let Ok(file) = File::open(self.root.join(&*path)) else {
            return head(stream, 404, 0, "");
        };
        let len = file.metadata()?.len();
        let range = request
            .range
            .clone()
            .and_then(|Range { start, end }| match fault {
                Some(Fault::IgnoreRange) => None,
                Some(&Fault::ShiftRange(by)) => {
                    Some(start.saturating_add_signed(by)..end.saturating_add_signed(by.max(0)))
                }
                Some(&Fault::CapRange(most)) => Some(start..end.min(start + most)),
                _ => Some(start..end),
            });
        let (start, end) = range
            .clone()
            .map_or((0, len), |range| (range.start, range.end.min(len)));
        match range {
            None => head(stream, 200, len, "")?,
            Some(_) if start >= end => return head(stream, 416, 0, ""),
            Some(_) => head(
                stream,
                206,
                end - start,
                &format!("Content-Range: bytes {start}-{}/{len}\r\n", end - 1),
            )?,
        }
        let last = match fault {
            Some(Fault::CutAfter(count) | Fault::StallAfter(count)) => end.min(start + count),
            _ => end,
        };
        let began = Instant::now();
        for offset in (start..last).step_by(CHUNK_LEN as usize) {
            let mut chunk = vec![0; CHUNK_LEN.min(last - offset) as usize];
            file.read_exact_at(&mut chunk, offset)?;
            match fault {
                Some(Fault::Corrupt) => chunk.iter_mut().step_by(1024).for_each(|byte| *byte ^= 1),
                Some(Fault::Slow(pause)) => thread::sleep(*pause),
                _ => {}
            }
            self.throttle(chunk.len() as u64, began);
            stream.write_all(&chunk)?;
        }
        if last < end && matches!(fault, Some(Fault::CutAfter(_))) {
            stream.shutdown(Shutdown::Both)?;
        }
        Ok(())
    }

    /// Reserves the shared link for these bytes, and sleeps for the time that they take on it.
    fn throttle(&self, bytes: u64, response_began: Instant) {
        let mut state = self.state.lock();
        state.bytes_sent += bytes;
        let Some(rate) = state.bits_per_second else {
            return;
        };
        let earliest = response_began.max(Instant::now() - OVERSLEEP_ALLOWANCE);
        let start = state
            .link_busy_until
            .map_or(earliest, |busy| busy.max(earliest));
        let arrival = start + Duration::from_secs_f64(bytes as f64 * 8.0 / rate as f64);
        state.link_busy_until = Some(arrival);
        drop(state);
        thread::sleep(arrival.saturating_duration_since(Instant::now()));
    }
}

fn head(mut stream: &TcpStream, status: u16, len: u64, headers: &str) -> io::Result<()> {
    stream.write_all(
        format!("HTTP/1.1 {status} Test\r\nContent-Length: {len}\r\n{headers}\r\n").as_bytes(),
    )
}
