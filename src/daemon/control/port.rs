//! The Go daemon's control port, as far as it only reads: AzusaOS's build recipes list packages.

use std::fmt::Write as _;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use percent_encoding::percent_decode_str;

use super::protocol::read_line;
use super::reception::{Reception, Seats};
use crate::daemon::waiting::Impatient;
use crate::database::Database;
use crate::name::Platform;
use crate::wait::Wait;

const SEATS: usize = 64;
/// Of the request line and the headers together.
const MAX_REQUEST: u64 = 16 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(10);

struct Page {
    status: &'static str,
    text: String,
}

fn page(status: &'static str, text: impl Into<String>) -> Page {
    let text = text.into();
    Page { status, text }
}

pub fn serve(
    reception: &Reception,
    port: TcpListener,
    databases: Vec<Arc<Database>>,
) -> io::Result<()> {
    let (seats, databases) = (Seats::new(SEATS), Arc::new(databases));
    reception.listen(port, move |port| {
        let (client, _) = port.accept()?;
        let databases = Arc::clone(&databases);
        seats.offer(move || _ = attend(&client, &databases))
    })
}

/// Tells those who look for a daemon where its HTTP port is.
pub fn serve_discovery(reception: &Reception, socket: UdpSocket) -> io::Result<()> {
    let answer = format!("tcp/{}", socket.local_addr()?.port());
    reception.listen(socket, move |socket| {
        let mut question = [0; 16];
        let (len, sender) = socket.recv_from(&mut question)?;
        if question.get(..len).map(<[u8]>::trim_ascii_end) == Some(b"DISCOVER") {
            _ = socket.send_to(answer.as_bytes(), sender);
        }
        Ok(())
    })
}

fn attend(mut client: &TcpStream, databases: &[Arc<Database>]) -> io::Result<()> {
    client.set_write_timeout(Some(TIME_LIMIT))?;
    let request = match read_request(client) {
        Err(error) if error.kind() != ErrorKind::FileTooLarge => return Err(error),
        request => request.ok(),
    };
    let words = request
        .as_ref()
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    let Page { status, text } = match words.as_deref() {
        None => page(
            "431 Request Header Fields Too Large",
            "the request is over 16 KiB\n",
        ),
        Some(["GET" | "HEAD", target, _]) => route(target, databases)
            .unwrap_or_else(|error| page("502 Bad Gateway", format!("{error:#}\n"))),
        Some([_, _, _]) => page("405 Method Not Allowed", "this port only reads\n"),
        Some(_) => page("400 Bad Request", "that is not HTTP\n"),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Length: {}\r\n\
         X-Content-Type-Options: nosniff\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n",
        text.len()
    );
    client.write_all(head.as_bytes())?;
    if !matches!(words.as_deref(), Some(["HEAD", ..])) {
        client.write_all(text.as_bytes())?;
    }
    // Closing with input unread would reset the connection, and the answer could be lost.
    client.shutdown(Shutdown::Write)?;
    let mut rest = Impatient(client, Instant::now() + Duration::from_secs(1));
    io::copy(&mut rest, &mut io::sink()).map(drop)
}

/// Returns the request line, once the headers have passed.
fn read_request(client: &TcpStream) -> io::Result<String> {
    let input = Impatient(client, Instant::now() + TIME_LIMIT);
    let mut input = BufReader::new(input.take(MAX_REQUEST));
    let first = read_line(&mut input, MAX_REQUEST)?;
    let (mut used, mut ended) = (first.len() as u64, first.trim_ascii().is_empty());
    while !ended {
        let header = read_line(&mut input, MAX_REQUEST - used)?;
        used += header.len() as u64;
        ended = header.trim_ascii().is_empty();
    }
    Ok(String::from_utf8_lossy(&first).into_owned())
}

fn route(target: &str, databases: &[Arc<Database>]) -> Result<Page> {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    if path == "/" {
        let paths = databases
            .iter()
            .map(|db| format!("/apkgdb/{}\n", db.settings.name));
        return Ok(page("200 OK", paths.collect::<String>()));
    }
    let path = percent_decode_str(path.trim_end_matches('/')).decode_utf8_lossy();
    let name = path.strip_prefix("/apkgdb/");
    let Some(database) = databases.iter().find(|db| Some(&*db.settings.name) == name) else {
        return Ok(page("404 Not Found", "no such database\n"));
    };
    let parameter = |key: &str| {
        let mut pairs = query.split('&').filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|&(name, value)| name == key && !value.is_empty())?;
        Some(percent_decode_str(value).decode_utf8_lossy())
    };
    let platform = parameter("sub").map_or(Some(Platform::host()), |sub| {
        let (os, arch) = sub.split_once('.')?;
        Platform::from_names(os, arch)
    });
    match (platform, parameter("action").as_deref()) {
        (None, _) => Ok(page(
            "400 Bad Request",
            "sub must be OS.ARCH, as in linux.amd64\n",
        )),
        (Some(platform), Some("list")) => Ok(page("200 OK", list(database, platform)?)),
        (Some(platform), None) => Ok(page("200 OK", status(database, platform)?)),
        _ => Ok(page(
            "400 Bad Request",
            "this port only reads: the one action is list\n",
        )),
    }
}

fn list(database: &Database, platform: Platform) -> Result<String> {
    database.ensure(platform, Wait::Yes)?;
    let mut names = String::new();
    (database.catalog).names(platform, |name| names.extend([name.as_str(), "\n"]))?;
    Ok(names)
}

fn status(database: &Database, platform: Platform) -> Result<String> {
    database.ensure(platform, Wait::Yes)?;
    let settings = &database.settings;
    let mut text = format!("Name: {}\nPlatform: {platform}\n", settings.name);
    writeln!(text, "Channel: {}", settings.channel)?;
    if let Some(state) = database.catalog.state(platform)? {
        writeln!(text, "Version: {}", state.version)?;
    }
    Ok(text)
}
