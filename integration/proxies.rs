//! Proxies, and passwords in URLs.

use crate::support::{Fault, MIB, Nginx, Proxy, Sample, assert_eio};

/// For `me:s3cr@t`.
const AUTHORIZATION: &str = "Basic bWU6czNjckB0";

fn with_password(url: &str) -> String {
    url.replacen("://", "://me:s3cr%40t@", 1)
}

#[test]
fn plain_http_goes_through_http_proxy() {
    let (sample, proxy) = (Sample::new(1, MIB), Proxy::start());
    let address = with_password(&format!("http://{}", proxy.address()));
    sample.read(
        &sample
            .client()
            .without("NO_PROXY")
            .env("HTTP_PROXY", address)
            .mount(),
        0,
    );

    assert_eq!(proxy.requests().len(), sample.server.requests().len());
    for request in proxy.requests() {
        assert!(
            request
                .head
                .starts_with(&format!("GET {}", sample.server.url())),
            "{request:?}"
        );
        assert_eq!(request.header("proxy-authorization"), Some(AUTHORIZATION));
    }
}

#[test]
fn https_goes_through_https_proxy_in_a_tunnel() {
    let (sample, proxy) = (Sample::new(1, MIB), Proxy::start());
    let nginx = Nginx::https(&sample.repo.dir());
    let client = sample
        .client()
        .repo(nginx.url())
        .env("SSL_CERT_FILE", nginx.authority());
    sample.read(
        &client
            .without("NO_PROXY")
            .env("HTTPS_PROXY", proxy.address())
            .mount(),
        0,
    );

    assert!(!proxy.requests().is_empty());
    assert!(
        proxy
            .requests()
            .iter()
            .all(|request| request.head.starts_with("CONNECT "))
    );
}

#[test]
fn a_proxy_is_not_used_for_the_other_scheme_or_for_a_host_in_no_proxy() {
    let (sample, proxy) = (Sample::new(1, 1), Proxy::start());
    let client = sample.client().without("NO_PROXY");
    client
        .clone()
        .env("HTTPS_PROXY", proxy.address())
        .apkg(["update"])
        .success();
    let exempt = client
        .env("http_proxy", proxy.address())
        .env("no_proxy", "example.org, 127.0.0.0/8");
    exempt.apkg(["update"]).success();
    assert!(proxy.requests().is_empty());
}

#[test]
fn a_proxy_that_cannot_be_used_is_an_error_rather_than_bypassed() {
    let sample = Sample::new(1, 1);
    let client = sample
        .client()
        .without("NO_PROXY")
        .env("HTTP_PROXY", with_password("ftp://localhost"));
    let update = client.apkg(["update"]).failure().says("HTTP_PROXY");
    assert!(!update.stderr.contains("s3cr"));
    assert!(sample.server.requests().is_empty());
}

#[test]
fn a_password_goes_to_its_own_server_only() {
    let sample = Sample::new(1, MIB);
    let front = sample.repo.serve();
    front.fail_on(".jwt", 1, Fault::Redirect(front.url()));
    front.fail_on(".apkg", usize::MAX, Fault::Redirect(sample.server.url()));
    sample.read(
        &sample.client().repo(with_password(&front.url())).mount(),
        0,
    );

    assert!(
        front
            .requests()
            .iter()
            .all(|request| request.header("authorization") == Some(AUTHORIZATION))
    );
    assert!(!sample.server.requests().is_empty());
    assert!(
        sample
            .server
            .requests()
            .iter()
            .all(|request| request.header("authorization").is_none())
    );
}

#[test]
fn a_password_is_never_shown_or_logged() {
    let sample = Sample::new(1, MIB);
    let mount = sample
        .client()
        .repo(with_password(&sample.server.url()))
        .mount_with(["-vv"]);
    sample.server.fail(Fault::Status(401));
    assert_eio(sample.try_read(&mount, 0));
    let runs = [
        mount.apkg(["-vv", "update"]).failure().says("401"),
        mount.apkg(["-vv", "install", "test.p0"]).failure(),
        mount.apkg(["status"]).success(),
        mount.apkg(["status", "--json"]).success(),
    ];
    let shown = format!("{runs:?}{}", mount.log());
    assert!(
        !shown.contains("s3cr") && !shown.contains(AUTHORIZATION),
        "{shown}"
    );
}
