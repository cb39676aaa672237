//! Which proxy a request takes, by the variables that curl and most other tools read.

use std::env;
use std::net::IpAddr;

use ureq::{Proxy, ProxyProtocol};
use url::Url;

use super::error::{Fault, FaultKind};
use super::location::is_https;

/// The proxy for `target`, or `None` to connect directly.
pub fn choose(target: &Url) -> Result<Option<Proxy>, Fault> {
    let for_scheme = if is_https(target) {
        "HTTPS_PROXY"
    } else {
        "HTTP_PROXY"
    };
    let Some((name, address)) = variable(for_scheme).or_else(|| variable("ALL_PROXY")) else {
        return Ok(None);
    };
    if variable("NO_PROXY").is_some_and(|(_, list)| is_exempt(&list, target)) {
        return Ok(None);
    }
    let is_web =
        |proxy: &Proxy| matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https);
    match Proxy::new(address.trim()).ok().filter(is_web) {
        Some(proxy) => Ok(Some(proxy)),
        // The value is not shown: it can hold a password.
        None => Err(Fault::new(
            FaultKind::Refused,
            format!("{name} does not name an HTTP proxy; set it to http://HOST:PORT, or unset it"),
        )),
    }
}

/// The name and value of a variable that is set and not blank, in lower case or else in upper case.
fn variable(name: &str) -> Option<(String, String)> {
    [name.to_ascii_lowercase(), name.to_owned()]
        .into_iter()
        .find_map(|name| {
            let value = env::var(&name)
                .ok()
                .filter(|value| !value.trim().is_empty())?;
            Some((name, value))
        })
}

/// Whether `NO_PROXY` covers `target`.
///
/// `list` holds `*`, domains, addresses and networks; domains and addresses can have a port.
pub fn is_exempt(list: &str, target: &Url) -> bool {
    let host = target.host_str().unwrap_or_default().to_ascii_lowercase();
    let host = host.trim_matches(['[', ']']).trim_end_matches('.');
    let own_port = format!(":{}", target.port_or_known_default().unwrap_or_default());
    list.to_ascii_lowercase().split([',', ' ']).any(|entry| {
        let name = entry
            .strip_suffix(&own_port)
            .unwrap_or(entry)
            .trim_matches(['[', ']']);
        entry == "*"
            || match host.parse() {
                Ok(address) => is_in_network(address, name).unwrap_or(false),
                Err(_) => is_in_domain(host, name.trim_matches(['*', '.'])),
            }
    })
}

fn is_in_domain(host: &str, domain: &str) -> bool {
    let below = host.strip_suffix(domain);
    below.is_some_and(|below| below.is_empty() || below.ends_with('.'))
}

/// `network` is an address, with or without `/BITS`. `None` if it is neither, or of the other family.
fn is_in_network(address: IpAddr, network: &str) -> Option<bool> {
    let (base, bits) = network.split_once('/').unwrap_or((network, "128"));
    let common_bits = match (address, base.parse().ok()?) {
        (address, base) if address == base => return Some(true),
        (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => return None,
    };
    Some(common_bits >= bits.parse().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_takes_domains_addresses_networks_and_ports() {
        let list = "Example.org, .lan,,10.0.0.0/8 127.0.0.1:81,::1";
        let exempt = |url: &str| is_exempt(list, &url.parse().unwrap());
        for host in [
            "example.org",
            "a.example.org",
            "b.lan",
            "10.2.3.4",
            "127.0.0.1:81",
            "[::1]:5",
        ] {
            assert!(exempt(&format!("http://{host}/")), "{host}");
        }
        for host in [
            "badexample.org",
            "plan",
            "11.0.0.1",
            "127.0.0.1:82",
            "[::2]",
        ] {
            assert!(!exempt(&format!("http://{host}/")), "{host}");
        }
        assert!(is_exempt("*", &"https://any/".parse().unwrap()));
    }
}
