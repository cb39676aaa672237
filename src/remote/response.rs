//! What a response's status and headers, or a request's error, mean for the download.

use std::io::{self, ErrorKind, Read};
use std::time::{Duration, SystemTime};

use httpdate::parse_http_date;
use ureq::Error;
use ureq::http::{Response, header};

use super::body::Stream;
use super::error::{Fault, FaultKind};

/// The body of a successful response, or the fault that its status stands for.
pub fn into_stream(response: Response<ureq::Body>) -> Result<Stream, Fault> {
    let status = response.status();
    let failure = |kind, advice| {
        Err(Fault::new(
            kind,
            format!("the server answered {status}{advice}"),
        ))
    };
    let (start, file_len) = match status.as_u16() {
        200 | 203 => (0, response.body().content_length()),
        206 => header_text(&response, header::CONTENT_RANGE)
            .and_then(content_range)
            .ok_or_else(|| Fault::wrong("the server does not say which range it sends"))?,
        404 | 410 => return failure(FaultKind::Missing, ""),
        416 => return Err(Fault::too_short()),
        401 => return failure(FaultKind::Refused, "; check the address, user and password"),
        403 => {
            return failure(
                FaultKind::Forbidden,
                "; check the address, user and password",
            );
        }
        407 => return failure(FaultKind::Refused, "; check the proxy's user and password"),
        408 | 425 | 429 | 500.. => {
            let date = header_text(&response, header::DATE);
            let wait = header_text(&response, header::RETRY_AFTER)
                .and_then(|value| retry_after(value, date));
            return failure(FaultKind::Busy(wait.unwrap_or_default()), "");
        }
        _ => return failure(FaultKind::Refused, ""),
    };
    Ok(Stream {
        position: start,
        file_len,
        ignores_range: status != 206,
        reader: Box::new(BodyReader(response.into_body().into_reader())),
    })
}

pub fn header_text(response: &Response<ureq::Body>, name: header::HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// The first byte and the file's length in `bytes FIRST-LAST/LENGTH`.
pub fn content_range(value: &str) -> Option<(u64, Option<u64>)> {
    let (first, rest) = value.strip_prefix("bytes")?.split_once('-')?;
    let (_, len) = rest.split_once('/')?;
    Some((first.trim().parse().ok()?, len.parse().ok()))
}

/// The wait that a `Retry-After` header asks for, in seconds or up to a date. A date counts from the
/// response's own `Date`, since the server's clock may differ from ours.
pub fn retry_after(value: &str, date: Option<&str>) -> Option<Duration> {
    if let Ok(seconds) = value.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let now = date.and_then(|date| parse_http_date(date).ok());
    let until = parse_http_date(value).ok()?;
    until
        .duration_since(now.unwrap_or_else(SystemTime::now))
        .ok()
}

/// Reads a response's body, and wraps each error in a [`Fault`].
struct BodyReader<R>(R);

impl<R: Read> Read for BodyReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(buffer)
            .map_err(|error| match Error::from(error) {
                Error::Timeout(_) => io::Error::new(ErrorKind::TimedOut, Fault::timed_out()),
                error => io::Error::other(to_fault(error)),
            })
    }
}

/// Decides by a request's error whether another try is worthwhile.
pub fn to_fault(error: Error) -> Fault {
    let error = match error {
        Error::Timeout(_) => return Fault::timed_out(),
        Error::Io(error) => error,
        Error::Rustls(error) => io::Error::other(error),
        Error::HostNotFound | Error::ConnectProxyFailed(_) => {
            return Fault::new(FaultKind::Unreachable, error);
        }
        // Its text can hold the address that a redirect gave, with a token in it.
        Error::BadUri(_) => return Fault::new(FaultKind::Refused, "the address is not valid"),
        error => return Fault::wrong(format!("the answer is not valid HTTP ({error})")),
    };
    let error = match error.downcast::<Fault>() {
        Ok(fault) => return fault,
        Err(error) => error,
    };
    if let Some(tls @ rustls::Error::InvalidCertificate(_)) =
        error.get_ref().and_then(|e| e.downcast_ref())
    {
        let advice =
            "for a private authority or a self-signed server, set SSL_CERT_FILE to its certificate";
        return Fault::new(FaultKind::Refused, format!("{tls}; {advice}"));
    }
    match error.kind() {
        ErrorKind::TimedOut => Fault::timed_out(),
        ErrorKind::UnexpectedEof
        | ErrorKind::ConnectionReset
        | ErrorKind::ConnectionAborted
        | ErrorKind::BrokenPipe => {
            Fault::new(FaultKind::Transient, "the connection was closed too early")
        }
        _ => Fault::new(FaultKind::Unreachable, error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_in_any_of_the_three_formats() {
        let wait = |value| retry_after(value, Some("Sun, 06 Nov 1994 08:49:30 GMT"));
        for value in [
            "7",
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
        ] {
            assert_eq!(wait(value), Some(Duration::from_secs(7)), "{value}");
        }
        assert_eq!(wait("Sat, 05 Nov 1994 08:49:37 GMT"), None);
        assert_eq!(wait("soon"), None);
    }
}
