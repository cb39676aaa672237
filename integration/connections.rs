//! Making a connection: names with several addresses, and server certificates.

use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::net::{self, AddressFamily, SocketFlags, SocketType};

use crate::support::server::Port;
use crate::support::{Client, MIB, Nginx, Repo, Run, Sample};

/// While this lives, an attempt to connect to `address` gets no answer: the listener's queue is full.
fn ignore_connections(address: SocketAddr) -> (OwnedFd, Vec<TcpStream>) {
    let socket = net::socket_with(
        AddressFamily::INET,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )
    .unwrap();
    net::bind(&socket, &address).unwrap();
    net::listen(&socket, 0).unwrap();
    let connect = || TcpStream::connect_timeout(&address, Duration::from_millis(300)).ok();
    (socket, std::iter::from_fn(connect).collect())
}

#[test]
fn a_name_works_when_its_first_addresses_are_dead() {
    let repo = Repo::with(["a.b.1"]);
    let reserved = Port::reserve();
    let port = reserved.address().port();
    let _silent = ignore_connections(format!("127.0.0.2:{port}").parse().unwrap());
    let _nginx = Nginx::start(&format!(
        "server {{ listen @LISTEN@; listen 127.0.0.9:{port}; keepalive_timeout 0; root {}; }}",
        repo.arg()
    ));
    let client = repo.client().repo(format!("http://pkgs.test:{port}/"));
    // The first refuses, the second is silent, and the third works.
    let hosts = ["127.0.0.1", "127.0.0.2", "127.0.0.9"].map(|ip| format!("{ip} pkgs.test\n"));
    client.home().write("hosts", hosts.concat());

    let script = r#"mount --bind hosts /etc/hosts; "$APKG" --config config.toml -vv install a.b"#;
    let install = client
        .sh(&format!("unshare --mount sh -ec '{script}'"))
        .success();
    let silent = format!("127.0.0.2:{port} has not answered yet");
    // The token and the catalog are requested side by side. The package's connection does not wait again.
    let waits = install.stderr.matches(&silent).count();
    let connections = install.stderr.matches("connecting to 127.0.0.9").count();
    assert!(
        (1..=2).contains(&waits) && waits < connections,
        "{install:?}"
    );
}

#[test]
fn https_works_with_the_authority_in_ssl_cert_file_and_not_without() {
    let sample = Sample::new(1, MIB);
    let nginx = Nginx::https(&sample.repo.dir());
    let client = sample.client().repo(nginx.url());
    client
        .apkg(["update"])
        .failure()
        .says("certificate")
        .says("SSL_CERT_FILE");
    sample.read(&client.env("SSL_CERT_FILE", nginx.authority()).mount(), 0);
}

/// Makes the self-signed certificate `NAME.pem` in the client's home, with openssl's defaults.
fn self_sign(client: &Client, name: &str, options: &str) {
    let key = format!("-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -keyout {name}.key");
    client
        .sh(&format!(
            "openssl req -x509 {key} -out {name}.pem {options}"
        ))
        .success();
}

/// Updates from `https://localhost`, which presents `PRESENTED.pem`, and trusts `TRUSTED.pem`.
fn update_over_tls(repo: &Repo, client: &Client, presented: &str, trusted: &str) -> Run {
    let stem = client.home().arg(presented);
    let nginx = Nginx::start(&format!(
        "server {{
            listen @LISTEN@ ssl; ssl_certificate {stem}.pem; ssl_certificate_key {stem}.key; root {};
        }}",
        repo.arg()
    ));
    let url = nginx.url().replace("http://127.0.0.1", "https://localhost");
    let trusted = client.home().join(format!("{trusted}.pem"));
    client
        .clone()
        .repo(url)
        .env("SSL_CERT_FILE", trusted)
        .apkg(["update"])
}

#[test]
fn a_self_signed_certificate_is_accepted_only_if_it_is_in_ssl_cert_file() {
    let repo = Repo::with(["a.b.1"]);
    let client = repo.client();
    for options in [
        "-subj /CN=server -addext subjectAltName=DNS:localhost",
        "-subj /O=team/CN=localhost",
        "-subj /CN=localhost -addext basicConstraints=CA:FALSE",
    ] {
        self_sign(&client, "named", options);
        self_sign(&client, "other", options);
        update_over_tls(&repo, &client, "named", "named").success();
        update_over_tls(&repo, &client, "other", "named")
            .failure()
            .says("certificate");
    }
}

#[test]
fn a_self_signed_certificate_must_name_the_host_and_not_have_expired() {
    let repo = Repo::with(["a.b.1"]);
    let client = repo.client();
    for options in [
        "-subj /CN=elsewhere",
        "-subj /CN=localhost -addext subjectAltName=DNS:elsewhere",
    ] {
        self_sign(&client, "named", options);
        update_over_tls(&repo, &client, "named", "named")
            .failure()
            .says("not valid for name");
    }

    self_sign(&client, "named", "-subj /CN=localhost");
    client.home().write(
        "ca.conf",
        "[ca]\ndefault_ca = ca\ndatabase = index\nnew_certs_dir = .\nrand_serial = yes\n\
         default_md = sha256\npolicy = any\nx509_extensions = extensions\n\
         [any]\ncommonName = supplied\n[extensions]\nbasicConstraints = CA:TRUE\n",
    );
    let expire = ": >index; openssl req -new -key named.key -subj /CN=localhost -out request
        openssl ca -batch -config ca.conf -selfsign -keyfile named.key -in request -notext \\
            -startdate 20200101000000Z -enddate 20200102000000Z -out named.pem";
    client.sh(expire).success();
    update_over_tls(&repo, &client, "named", "named")
        .failure()
        .says("expired");
}
