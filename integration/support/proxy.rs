//! A web proxy on loopback. Whatever host a request names, it connects to that port on loopback.

use std::io::{self, BufReader, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;

use super::server::Request;

pub struct Proxy {
    listener: TcpListener,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Proxy {
    pub fn start() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let requests = Arc::default();
        let (incoming, log) = (listener.try_clone().unwrap(), Arc::clone(&requests));
        thread::spawn(move || {
            while let Ok((client, _)) = incoming.accept() {
                let log = Arc::clone(&log);
                thread::spawn(move || relay(&client, &log).ok());
            }
        });
        Self { listener, requests }
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> String {
        self.listener.local_addr().unwrap().to_string()
    }

    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().clone()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        rustix::net::shutdown(&self.listener, rustix::net::Shutdown::Both).unwrap();
    }
}

fn relay(mut client: &TcpStream, log: &Mutex<Vec<Request>>) -> io::Result<()> {
    let mut input = BufReader::new(client);
    let mut next = || Request::read(&mut input).inspect(|request| log.lock().push(request.clone()));
    let Some(first) = next() else { return Ok(()) };
    let authority = first
        .path
        .trim_start_matches("http://")
        .split('/')
        .next()
        .unwrap()
        .to_owned();
    let port = authority.rsplit(':').next().unwrap().parse().unwrap();
    let mut origin = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    let (mut from, mut to) = (origin.try_clone()?, client.try_clone()?);
    thread::spawn(move || {
        io::copy(&mut from, &mut to)
            .and(to.shutdown(Shutdown::Both))
            .ok()
    });

    if first.head.starts_with("CONNECT ") {
        client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n")?;
        io::copy(&mut input, &mut origin)?;
    } else {
        for request in [first].into_iter().chain(std::iter::from_fn(next)) {
            origin.write_all(
                request
                    .head
                    .replacen(&format!("http://{authority}"), "", 1)
                    .as_bytes(),
            )?;
        }
    }
    origin.shutdown(Shutdown::Both)
}
