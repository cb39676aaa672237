//! Where a mirror is, and the paths that may be asked of it.

use std::fmt;
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::{Position, Url};

use super::RemoteError;

/// Includes `+`, which S3 would read as a space.
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// A path that stays inside the repository on any server.
#[derive(Clone, Copy)]
pub struct RepositoryPath<'a>(&'a str);

impl<'a> RepositoryPath<'a> {
    pub fn new(path: &'a str) -> Result<Self, RemoteError> {
        let has_special_part = path.split('/').any(|part| matches!(part, "" | "." | ".."));
        if has_special_part || path.contains(|c: char| c == '\\' || c.is_control()) {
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

/// A mirror's directory or URL. Its `Display` leaves out credentials and the query, which can hold a
/// token.
pub enum Location {
    Directory(PathBuf),
    Web(WebAddress),
}

/// The URL of a repository's root, or of a single file.
pub struct WebAddress {
    /// Without credentials. A root's path ends in a slash, and its query goes with every request.
    url: Url,
    is_file: bool,
    /// The value of the `Authorization` header.
    pub authorization: Option<String>,
}

impl Location {
    pub fn parse(text: &str) -> Result<Self, RemoteError> {
        let Some((scheme, _)) = text.trim().split_once("://") else {
            return Ok(Self::Directory(text.into()));
        };
        let parsed = match scheme.to_ascii_lowercase().as_str() {
            "file" => file_path(text).map(Self::Directory),
            "http" | "https" => {
                WebAddress::parse(text).map(|address| Self::Web(address.into_root()))
            }
            _ => Err("give a directory, or a URL that starts with http://, https:// or file://"),
        };
        parsed.map_err(|why| RemoteError::BadMirror {
            shown: without_secrets(text),
            why,
        })
    }

    /// One file at an `http(s)` URL.
    pub fn of_file(url: &str) -> Result<Self, RemoteError> {
        let address = WebAddress::parse(url).map(Self::Web);
        address.map_err(|why| RemoteError::BadUrl {
            shown: without_secrets(url),
            why,
        })
    }
}

/// A URL that cannot be parsed, less all that may be credentials or a query.
fn without_secrets(url: &str) -> String {
    let (scheme, rest) = url.trim().split_once(':').unwrap_or(("", url));
    let public = rest
        .rsplit('@')
        .next()
        .and_then(|rest| rest.split('?').next());
    format!(
        "{scheme}://{}",
        public.unwrap_or_default().trim_start_matches("//")
    )
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(out),
            Self::Web(address) => out.write_str(&address.url[..Position::AfterPath]),
        }
    }
}

fn file_path(text: &str) -> Result<PathBuf, &'static str> {
    // A directory has no query or fragment, so these are part of its name.
    let url = Url::parse(&text.replace('?', "%3F").replace('#', "%23"));
    let path = url.ok().and_then(|url| url.to_file_path().ok());
    path.ok_or("a file URL needs an absolute path, as in file:///srv/repo")
}

impl WebAddress {
    fn parse(text: &str) -> Result<Self, &'static str> {
        const ADVICE: &str =
            "check its host and port, and write / ? # in a password as %2F %3F %23";
        let mut url = Url::parse(text).map_err(|_| ADVICE)?;
        let credentials = url[Position::BeforeUsername..Position::AfterPassword].to_owned();
        let authorization = (!credentials.is_empty()).then(|| basic_authorization(&credentials));
        (url.set_password(None).and(url.set_username(""))).map_err(|()| ADVICE)?;
        url.set_fragment(None);
        Ok(Self {
            url,
            is_file: true,
            authorization,
        })
    }

    fn into_root(mut self) -> Self {
        let folder = self.url.path().trim_end_matches('/').replace('+', "%2B");
        self.url.set_path(&format!("{folder}/"));
        self.is_file = false;
        self
    }

    /// The URL of a file in the repository.
    pub fn join(&self, path: RepositoryPath) -> Url {
        let path = utf8_percent_encode(path.0, ESCAPED_IN_PATH);
        let mut url = self.url.clone();
        if !self.is_file {
            url.set_path(&format!("{}{path}", self.url.path()));
        }
        url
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
pub fn redirect_target(base: &Url, target: &str) -> Option<Url> {
    let mut url = base.join(target).ok()?;
    url.set_fragment(None);
    matches!(url.scheme(), "http" | "https").then_some(url)
}

pub fn is_https(url: &Url) -> bool {
    url.scheme() == "https"
}

/// Whether credentials that were given for `origin` may go to `target`.
pub fn shares_credentials(origin: &Url, target: &Url) -> bool {
    // `port` is `None` for the scheme's default.
    let is_upgrade = is_https(target) && origin.port().is_none() && target.port().is_none();
    origin.origin() == target.origin() || is_upgrade && origin.host() == target.host()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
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
    fn special_characters_in_a_path_are_escaped() {
        let address = WebAddress::parse("http://me:p%40ss@host:81/my repo//?token=1")
            .unwrap()
            .into_root();
        let path = RepositoryPath::new("gtk+/%2e%2e/a?b#c").unwrap();
        let expected = "http://host:81/my%20repo/gtk%2B/%252e%252e/a%3Fb%23c?token=1";
        assert_eq!(address.join(path).as_str(), expected);
        assert_eq!(address.authorization.unwrap(), "Basic bWU6cEBzcw==");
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
    fn a_redirect_can_be_relative_and_must_be_http_or_https() {
        let base = url("http://host/a/b/c");
        let cases = [
            ("https://other/x", "https://other/x"),
            ("//other/x", "http://other/x"),
            ("/x?at=1:2", "http://host/x?at=1:2"),
            ("?signed", "http://host/a/b/c?signed"),
            ("x", "http://host/a/b/x"),
            ("../../../x", "http://host/x"),
            ("x/../y z#part", "http://host/a/b/y%20z"),
        ];
        for (target, expected) in cases {
            assert_eq!(redirect_target(&base, target), Some(url(expected)));
        }
        assert_eq!(redirect_target(&base, "file://localhost/etc/passwd"), None);
    }

    #[test]
    fn credentials_stay_with_their_host_and_never_lose_encryption() {
        let shared = |from, to| shares_credentials(&url(from), &url(to));
        assert!(shared("http://host/a", "http://HOST:80/b"));
        assert!(shared("http://host/", "https://host/"));
        assert!(!shared("https://host/", "http://host/"));
        assert!(!shared("http://host/", "http://host:81/"));
        assert!(!shared("http://host/", "http://other/"));
    }
}
