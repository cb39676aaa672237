//! Where a mirror is, and the paths that may be asked of it.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ureq::http::Uri;

use super::RemoteError;

/// Includes `+`, which S3 would read as a space.
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
/// What the user has escaped already stays as it is.
const ESCAPED_IN_PREFIX: &AsciiSet = &ESCAPED_IN_PATH
    .remove(b'%')
    .remove(b':')
    .remove(b'@')
    .remove(b'=')
    .remove(b',');

/// A path that stays inside the repository on any server.
#[derive(Clone, Copy)]
pub struct RepositoryPath<'a>(&'a str);

impl<'a> RepositoryPath<'a> {
    pub fn new(path: &'a str) -> Result<Self, RemoteError> {
        let climbs = path.split('/').any(|part| matches!(part, "" | "." | ".."));
        if climbs || path.contains(|c: char| c == '\\' || c.is_control()) {
            return Err(RemoteError::BadPath(path.to_owned()));
        }
        Ok(Self(path))
    }

    pub fn as_str(self) -> &'a str {
        self.0
    }
}

impl fmt::Display for RepositoryPath<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0)
    }
}

/// Its `Display` leaves out credentials and the query, which can hold a token.
pub enum Location {
    Directory(PathBuf),
    Web(Url),
}

pub struct Url {
    /// Scheme, host, port and path, ending in a slash.
    prefix: String,
    /// Empty, or with its question mark.
    query: String,
    /// The value of the `Authorization` header.
    pub authorization: Option<String>,
}

impl Location {
    pub fn parse(text: &str) -> Result<Self, RemoteError> {
        let Some((scheme, rest)) = text.trim().split_once("://") else {
            return Ok(Self::Directory(text.into()));
        };
        let parsed = match scheme.to_ascii_lowercase().as_str() {
            "file" => file_path(rest).map(Self::Directory),
            scheme @ ("http" | "https") => Url::parse(scheme, rest).map(Self::Web),
            _ => Err("give a directory, or a URL that starts with http://, https:// or file://"),
        };
        parsed.map_err(|why| {
            let public = rest
                .rsplit('@')
                .next()
                .and_then(|rest| rest.split('?').next());
            let shown = format!("{scheme}://{}", public.unwrap_or_default());
            RemoteError::BadMirror { shown, why }
        })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(out),
            Self::Web(url) => out.write_str(&url.prefix),
        }
    }
}

fn file_path(rest: &str) -> Result<PathBuf, &'static str> {
    let path = rest.strip_prefix("localhost").unwrap_or(rest);
    if !path.starts_with('/') {
        return Err("a file URL needs an absolute path, as in file:///srv/repo");
    }
    Ok(OsString::from_vec(percent_decode_str(path).collect()).into())
}

impl Url {
    fn parse(scheme: &str, rest: &str) -> Result<Self, &'static str> {
        let rest = rest.split('#').next().unwrap_or(rest);
        let (rest, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let (credentials, host) = match authority.rsplit_once('@') {
            Some((credentials, host)) => (Some(credentials), host),
            None => (None, authority),
        };
        let path = utf8_percent_encode(path.trim_end_matches('/'), ESCAPED_IN_PREFIX);
        let url = Self {
            prefix: format!("{scheme}://{host}{path}/"),
            query: query.to_owned(),
            authorization: credentials.map(basic_authorization),
        };
        let is_sound = |uri: Uri| match (uri.host(), uri.port_u16()) {
            (None | Some(""), _) => false,
            (Some(name), port) => port.is_some() || name == host,
        };
        if !format!("{}{query}", url.prefix).parse().is_ok_and(is_sound) {
            return Err("check its host and port, and write / ? # in a password as %2F %3F %23");
        }
        Ok(url)
    }

    pub fn join(&self, path: RepositoryPath) -> String {
        let path = utf8_percent_encode(path.0, ESCAPED_IN_PATH);
        format!("{}{path}{}", self.prefix, self.query)
    }
}

/// The header value for the `USER:PASSWORD` of a URL.
pub fn basic_authorization(credentials: &str) -> String {
    let mut plain: Vec<u8> = percent_decode_str(credentials).collect();
    if !credentials.contains(':') {
        plain.push(b':');
    }
    format!("Basic {}", BASE64_STANDARD.encode(plain))
}

/// Where a `Location` header leads from `base`, if that is a web address.
pub fn follow(base: &Uri, target: &str) -> Option<Uri> {
    let target = target.split('#').next()?.replace(' ', "%20");
    let (scheme, authority) = (base.scheme_str()?, base.authority()?);
    let has_scheme = target.split(['/', '?']).next()?.contains(':');
    let absolute = if has_scheme {
        target
    } else if target.starts_with("//") {
        format!("{scheme}:{target}")
    } else if target.starts_with('/') {
        format!("{scheme}://{authority}{target}")
    } else if target.starts_with('?') {
        format!("{scheme}://{authority}{}{target}", base.path())
    } else {
        let mut folder = base.path().rsplit_once('/')?.0;
        let mut rest = target.trim_start_matches("./");
        while let Some(below) = rest.strip_prefix("../") {
            folder = folder.rsplit_once('/').map_or("", |(parent, _)| parent);
            rest = below;
        }
        format!("{scheme}://{authority}{folder}/{rest}")
    };
    let uri: Uri = absolute.parse().ok()?;
    matches!(uri.scheme_str(), Some("http" | "https")).then_some(uri)
}

pub fn port(uri: &Uri) -> u16 {
    uri.port_u16()
        .unwrap_or(if is_secure(uri) { 443 } else { 80 })
}

pub fn is_secure(uri: &Uri) -> bool {
    uri.scheme_str() == Some("https")
}

/// Whether credentials that were given for `origin` may go to `target`.
pub fn shares_credentials(origin: &Uri, target: &Uri) -> bool {
    let service = |uri| (is_secure(uri), port(uri));
    let is_upgrade = (service(origin), service(target)) == ((false, 80), (true, 443));
    let hosts = origin.host().zip(target.host());
    hosts.is_some_and(|(a, b)| a.eq_ignore_ascii_case(b))
        && (service(origin) == service(target) || is_upgrade)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(text: &str) -> Uri {
        text.parse().unwrap()
    }

    #[test]
    fn a_path_cannot_leave_the_repository() {
        for path in [
            "../a",
            "a/../../b",
            "/etc/passwd",
            "a//b",
            "a\\..\\b",
            "a\r\nb",
            "",
        ] {
            assert!(RepositoryPath::new(path).is_err(), "{path:?}");
        }
    }

    #[test]
    fn a_path_stays_a_path_in_a_url() {
        let url = Url::parse("http", "me:p%40ss@host:81/my repo//?token=1").unwrap();
        let path = RepositoryPath::new("gtk+/%2e%2e/a?b#c").unwrap();
        let expected = "http://host:81/my%20repo/gtk%2B/%252e%252e/a%3Fb%23c?token=1";
        assert_eq!(url.join(path), expected);
        assert_eq!(url.authorization.unwrap(), "Basic bWU6cEBzcw==");
    }

    #[test]
    fn secrets_are_not_shown_even_when_the_url_is_refused() {
        let urls = [
            "https://me:secret@host/",
            "https://host/?secret",
            "https://me:secret/x@host/",
            "https://me:secret#x@host/",
            "https://me:secret@host:port/",
            "ftp://me:secret@host/",
        ];
        for url in urls {
            let shown = Location::parse(url).map_or_else(|e| e.to_string(), |l| l.to_string());
            assert!(
                shown.contains("host") && !shown.contains("secret"),
                "{shown}"
            );
        }
    }

    #[test]
    fn a_redirect_can_be_relative_but_stays_on_the_web() {
        let base = uri("http://host/a/b/c");
        let cases = [
            ("https://other/x", "https://other/x"),
            ("//other/x", "http://other/x"),
            ("/x?at=1:2", "http://host/x?at=1:2"),
            ("?signed", "http://host/a/b/c?signed"),
            ("x", "http://host/a/b/x"),
            ("../../../x", "http://host/x"),
        ];
        for (target, expected) in cases {
            assert_eq!(follow(&base, target), Some(uri(expected)));
        }
        assert_eq!(follow(&base, "file://localhost/etc/passwd"), None);
    }

    #[test]
    fn credentials_stay_with_their_host_and_never_lose_encryption() {
        let shared = |from, to| shares_credentials(&uri(from), &uri(to));
        assert!(shared("http://host/a", "http://HOST:80/b"));
        assert!(shared("http://host/", "https://host/"));
        assert!(!shared("https://host/", "http://host/"));
        assert!(!shared("http://host/", "http://host:81/"));
        assert!(!shared("http://host/", "http://other/"));
    }
}
