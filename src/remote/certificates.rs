//! Which server certificates are accepted.
//!
//! The usual rules apply, with one addition that curl has too: a server may present a self-signed
//! certificate that is itself among the trusted ones. `openssl req -x509` marks such a certificate
//! as an authority and often names the host only in its subject, and rustls refuses both.

use std::error::Error;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

/// Trusts the system's roots, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
pub fn client_config() -> Result<ClientConfig, Box<dyn Error + Send + Sync>> {
    let found = rustls_native_certs::load_native_certs();
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(found.certs.iter().cloned());
    if roots.is_empty() {
        let cause = found.errors.first().map(|error| format!(" ({error})"));
        return Err(format!(
            "there are no root certificates{}; install ca-certificates, or set SSL_CERT_FILE",
            cause.unwrap_or_default()
        )
        .into());
    }
    #[expect(
        deprecated,
        reason = "it lacks only post-quantum key exchange, and is far smaller"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier {
        standard: WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider.clone())
            .build()?,
        trusted: found.certs,
    };
    Ok(ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_no_client_auth())
}

/// The standard verifier, with the exception for the certificates in `trusted`.
#[derive(Debug)]
struct Verifier {
    standard: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match (self.standard).verify_server_cert(certificate, chain, name, ocsp, now) {
            Err(error) if is_waivable(&error) && self.trusted.contains(certificate) => {
                verify_self_signed(certificate, name).map(|()| ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        (self.standard).verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        (self.standard).verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

/// Whether the certificate was refused as an authority's or for its name. Both checks come after
/// that of its dates, so an expired certificate never gets here.
fn is_waivable(error: &rustls::Error) -> bool {
    match error {
        rustls::Error::InvalidCertificate(CertificateError::Other(other)) => {
            other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
        }
        rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { .. }) => true,
        _ => false,
    }
}

/// Checks that a trusted certificate is self-signed and names the host. Its common name counts only
/// if it has no alternative names.
fn verify_self_signed(
    der: &CertificateDer<'_>,
    name: &ServerName<'_>,
) -> Result<(), rustls::Error> {
    let parsed = webpki::EndEntityCert::try_from(der).map_err(|_| CertificateError::BadEncoding)?;
    let result = verify_server_name(&ParsedCertificate::try_from(der)?, name);
    let has_only_common_name = matches!(&result,
        Err(rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
            if presented.is_empty());
    let is_host = |common: &[u8]| common.eq_ignore_ascii_case(name.to_str().as_bytes());
    match result {
        Err(_) if has_only_common_name && common_name(parsed.subject()).is_some_and(is_host) => {}
        result => result?,
    }
    match parsed.subject() == parsed.issuer() {
        true => Ok(()),
        false => Err(CertificateError::UnknownIssuer.into()),
    }
}

/// The last common name in a subject, which is given in DER.
pub fn common_name(subject: &[u8]) -> Option<&[u8]> {
    /// The object identifier 2.5.4.3, with its tag and length.
    const ATTRIBUTE: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];
    let start = (subject.windows(ATTRIBUTE.len())).rposition(|bytes| bytes == ATTRIBUTE)?;
    // A common name has at most 64 characters, so its length takes one byte.
    match subject.get(start + ATTRIBUTE.len()..)? {
        [_string_type, len @ ..0x80, rest @ ..] => rest.get(..usize::from(*len)),
        _ => None,
    }
}
