//! The Go daemon's control port, as far as it only reads: AzusaOS's build recipes list packages.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::http::{BAD_GATEWAY, NOT_FOUND, OK, Page, Request, Route};
use super::listeners::Listeners;
use crate::daemon::poll::DeadlineReader;
use crate::database::Database;
use crate::error::{ErrorKind, Failure};
use crate::name::Platform;
use crate::pool::Pool;
use crate::service::Service;
use crate::wait::Wait;

const MAX_CLIENTS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(10);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub fn serve(listeners: &Listeners, port: TcpListener, service: Arc<Service>) -> io::Result<()> {
    let clients = Pool::new("control-port", MAX_CLIENTS, 0);
    listeners.listen(port, move |port| {
        let (client, _) = port.accept()?;
        let service = Arc::clone(&service);
        // Over the limit, the client is disconnected.
        _ = clients.run(move || _ = serve_client(&client, service.databases()));
        Ok(())
    })
}

/// Answers `DISCOVER` over UDP with the number of the HTTP port.
pub fn serve_discovery(listeners: &Listeners, socket: UdpSocket) -> io::Result<()> {
    let answer = format!("tcp/{}", socket.local_addr()?.port());
    listeners.listen(socket, move |socket| {
        let mut question = [0; 16];
        let (len, sender) = socket.recv_from(&mut question)?;
        if question.get(..len).map(<[u8]>::trim_ascii_end) == Some(b"DISCOVER") {
            _ = socket.send_to(answer.as_bytes(), sender);
        }
        Ok(())
    })
}

fn serve_client(mut client: &TcpStream, databases: &[Arc<Database>]) -> io::Result<()> {
    client.set_write_timeout(Some(TIMEOUT))?;
    let request = Request::read(DeadlineReader::new(client, Instant::now() + TIMEOUT))?;
    let page = page(request.route, databases);
    client.write_all(page.head().as_bytes())?;
    if !request.head_only {
        client.write_all(page.1.as_bytes())?;
    }
    // Closing with input unread would reset the connection, and the page could be lost.
    client.shutdown(Shutdown::Write)?;
    let mut rest = DeadlineReader::new(client, Instant::now() + CLOSE_TIMEOUT);
    io::copy(&mut rest, &mut io::sink()).map(drop)
}

fn page(route: Route, databases: &[Arc<Database>]) -> Page {
    let database_page =
        |name: &str, platform, write: fn(&Database, Platform) -> Result<String, Failure>| {
            let Some(database) = databases.iter().find(|db| db.settings.name == name) else {
                return Page(NOT_FOUND, "no such database\n".into());
            };
            match (database.ensure(platform, Wait::Yes)).and_then(|()| write(database, platform)) {
                Ok(text) => Page(OK, text),
                Err(error) if error.kind == ErrorKind::NotFound => {
                    Page(NOT_FOUND, format!("{error}\n"))
                }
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
        Route::Status(name, platform) => database_page(&name, platform, status),
        Route::List(name, platform) => database_page(&name, platform, list),
        Route::Refused(page) => page,
    }
}

fn list(database: &Database, platform: Platform) -> Result<String, Failure> {
    let mut names = String::new();
    (database.catalog).names(platform, |name| names.extend([name.as_str(), "\n"]))?;
    Ok(names)
}

fn status(database: &Database, platform: Platform) -> Result<String, Failure> {
    let (name, channel) = (&database.settings.name, &database.settings.channel);
    let mut text = format!("Name: {name}\nPlatform: {platform}\nChannel: {channel}\n");
    if let Some(state) = database.catalog.state(platform)? {
        _ = writeln!(text, "Version: {}", state.version);
    }
    Ok(text)
}
