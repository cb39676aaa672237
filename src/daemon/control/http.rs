//! As much of HTTP as the control port needs: what a request asks for, and a page of text.

use std::io::{self, BufReader, ErrorKind, Read};

use percent_encoding::percent_decode_str;

use super::protocol::read_line;
use crate::name::Platform;

/// Of the request line and the headers together.
const MAX_REQUEST: u64 = 16 << 10;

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

pub enum Route {
    Index,
    Status(String, Platform),
    List(String, Platform),
    Refused(Page),
}

/// A status and a text.
pub struct Page(pub &'static str, pub String);

impl Request {
    pub fn read(input: impl Read) -> io::Result<Self> {
        let line = match request_line(input) {
            Err(error) if error.kind() != ErrorKind::FileTooLarge => return Err(error),
            line => line.ok(),
        };
        let words: Option<Vec<_>> = line.as_ref().map(|line| line.split_whitespace().collect());
        let route = match words.as_deref() {
            None => refused(TOO_LARGE, "the request is over 16 KiB"),
            Some(["GET" | "HEAD", target, _]) => route(target),
            Some([_, _, _]) => refused(NOT_ALLOWED, "this port only reads"),
            Some(_) => refused(BAD_REQUEST, "that is not HTTP"),
        };
        let head_only = matches!(words.as_deref(), Some(["HEAD", ..]));
        Ok(Self { route, head_only })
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

/// Returns it once the headers have passed.
fn request_line(input: impl Read) -> io::Result<String> {
    let mut input = BufReader::new(input);
    let first = read_line(&mut input, MAX_REQUEST)?;
    let (mut used, mut ended) = (first.len() as u64, first.trim_ascii().is_empty());
    while !ended {
        let header = read_line(&mut input, MAX_REQUEST - used)?;
        used += header.len() as u64;
        ended = header.trim_ascii().is_empty();
    }
    Ok(String::from_utf8_lossy(&first).into_owned())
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
