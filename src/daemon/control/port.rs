//! The Go daemon's control port, as far as it only reads: AzusaOS's build recipes list packages.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::http::{BAD_GATEWAY, NOT_FOUND, OK, Page, Request, Route};
use super::reception::{Reception, Seats};
use crate::daemon::poll::DeadlineReader;
use crate::database::{Database, Error};
use crate::name::Platform;
use crate::service::Service;
use crate::wait::Wait;

const SEATS: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(10);
const PARTING_LIMIT: Duration = Duration::from_secs(1);

pub fn serve(reception: &Reception, port: TcpListener, service: Arc<Service>) -> io::Result<()> {
    let seats = Seats::new(SEATS);
    reception.listen(port, move |port| {
        let (client, _) = port.accept()?;
        let service = Arc::clone(&service);
        seats.offer(move || _ = attend(&client, service.databases()))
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
    let request = Request::read(DeadlineReader::new(client, Instant::now() + TIME_LIMIT))?;
    let page = page(request.route, databases);
    client.write_all(page.head().as_bytes())?;
    if !request.head_only {
        client.write_all(page.1.as_bytes())?;
    }
    // Closing with input unread would reset the connection, and the page could be lost.
    client.shutdown(Shutdown::Write)?;
    let mut rest = DeadlineReader::new(client, Instant::now() + PARTING_LIMIT);
    io::copy(&mut rest, &mut io::sink()).map(drop)
}

fn page(route: Route, databases: &[Arc<Database>]) -> Page {
    let about = |name: &str, platform, write: fn(&Database, Platform) -> Result<String, Error>| {
        let Some(database) = databases.iter().find(|db| db.settings.name == name) else {
            return Page(NOT_FOUND, "no such database\n".into());
        };
        match (database.ensure(platform, Wait::Yes)).and_then(|()| write(database, platform)) {
            Ok(text) => Page(OK, text),
            Err(error @ Error::Unpublished(_)) => Page(NOT_FOUND, format!("{error}\n")),
            Err(error) => Page(BAD_GATEWAY, format!("{error}\n")),
        }
    };
    match route {
        Route::Index => {
            let paths = databases
                .iter()
                .map(|db| format!("/apkgdb/{}\n", db.settings.name));
            Page(OK, paths.collect())
        }
        Route::Status(name, platform) => about(&name, platform, status),
        Route::List(name, platform) => about(&name, platform, list),
        Route::Refused(page) => page,
    }
}

fn list(database: &Database, platform: Platform) -> Result<String, Error> {
    let mut names = String::new();
    (database.catalog).names(platform, |name| names.extend([name.as_str(), "\n"]))?;
    Ok(names)
}

fn status(database: &Database, platform: Platform) -> Result<String, Error> {
    let (name, channel) = (&database.settings.name, &database.settings.channel);
    let mut text = format!("Name: {name}\nPlatform: {platform}\nChannel: {channel}\n");
    if let Some(state) = database.catalog.state(platform)? {
        _ = writeln!(text, "Version: {}", state.version);
    }
    Ok(text)
}
