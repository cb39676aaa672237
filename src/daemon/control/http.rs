//! As much of HTTP as the control port needs: what a request asks for, and a page of text.

use std::io::{self, BufReader, ErrorKind, Read};

use httparse::Status;
use percent_encoding::percent_decode_str;

use super::protocol::read_line;
use crate::name::Platform;

/// Of the request line and the headers together.
const MAX_REQUEST: u64 = 16 << 10;
const MAX_HEADERS: usize = 128;

pub const OK: &str = "200 OK";
pub const NOT_FOUND: &str = "404 Not Found";
pub const BAD_GATEWAY: &str = "502 Bad Gateway";
const BAD_REQUEST: &str = "400 Bad Request";
const NOT_ALLOWED: &str = "405 Method Not Allowed";
const TOO_LARGE: &str = "431 Request Header Fields Too Large";

pub struct Request {
    pub route: Route,
    pub head_only: bool,
}

/// The page that a request asks for.
pub enum Route {
    Index,
    Status(String, Platform),
    List(String, Platform),
    Refused(Page),
}

/// A status and a text.
pub struct Page(pub &'static str, pub String);

impl Request {
    /// Reads a request's head. One that is malformed or too large becomes [`Route::Refused`].
    pub fn read(input: impl Read) -> io::Result<Self> {
        let (mut input, mut head) = (BufReader::new(input), Vec::new());
        let refuse = |status, why| Self {
            route: refused(status, why),
            head_only: false,
        };
        loop {
            match read_line(&mut input, MAX_REQUEST - head.len() as u64) {
                Err(error) if error.kind() == ErrorKind::FileTooLarge => {
                    return Ok(refuse(TOO_LARGE, "the request is over 16 KiB"));
                }
                line => head.extend(line?),
            }
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut request = httparse::Request::new(&mut headers);
            return Ok(match (request.parse(&head), request.method, request.path) {
                (Ok(Status::Partial), ..) => continue,
                (Ok(_), Some(method @ ("GET" | "HEAD")), Some(target)) => Self {
                    route: route(target),
                    head_only: method == "HEAD",
                },
                (Ok(_), ..) => refuse(NOT_ALLOWED, "this port only reads"),
                (Err(httparse::Error::TooManyHeaders), ..) => {
                    refuse(TOO_LARGE, "the request has over 128 headers")
                }
                (Err(_), ..) => refuse(BAD_REQUEST, "that is not HTTP"),
            });
        }
    }
}

impl Page {
    pub fn head(&self) -> String {
        let (status, len) = (self.0, self.1.len());
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain; charset=utf-8\r\n\
             Content-Length: {len}\r\nX-Content-Type-Options: nosniff\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n"
        )
    }
}

fn route(target: &str) -> Route {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let database = match path.trim_end_matches('/').split_once("/apkgdb/") {
        Some(("", database)) => decode(database),
        _ if path == "/" => return Route::Index,
        _ => return refused(NOT_FOUND, "the pages are at /apkgdb/DB"),
    };
    let parameter = |key: &str| {
        let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|&(name, value)| name == key && !value.is_empty())?;
        Some(decode(value))
    };
    let platform = parameter("sub").map_or(Some(Platform::host()), |sub| {
        let (os, arch) = sub.split_once('.')?;
        Platform::from_names(os, arch)
    });
    match (platform, parameter("action").as_deref()) {
        (None, _) => refused(BAD_REQUEST, "sub must be OS.ARCH, as in linux.amd64"),
        (Some(platform), Some("list")) => Route::List(database, platform),
        (Some(platform), None) => Route::Status(database, platform),
        _ => refused(BAD_REQUEST, "this port only reads: the one action is list"),
    }
}

fn refused(status: &'static str, why: &str) -> Route {
    Route::Refused(Page(status, format!("{why}\n")))
}
