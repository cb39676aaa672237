//! `LATEST.jwt`, the signed token that names a platform's current database.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::signature::SignedError;
use super::{FormatError, apdb};
use crate::name::Platform;
use crate::trust::{Digest, Keyring, PrivateKey, PublicKey, Signature, Verified};

pub const MAX_LEN: usize = 64 << 10;
const ALGORITHM: &str = "EdDSA";

/// What a token says about a platform's current database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Token {
    /// The database's name.
    pub name: String,
    pub platform: Platform,
    /// Fourteen digits, so it is safe in a path.
    pub version: String,
    /// The hash of the whole database file. The Go tools do not give it.
    pub sha256: Option<Digest>,
    /// For each old version, the hash of the delta file that leads from it to this one.
    pub deltas: BTreeMap<String, Digest>,
}

#[derive(Serialize, Deserialize)]
struct JwtHeader {
    alg: String,
    kid: PublicKey,
}

#[derive(Serialize, Deserialize)]
struct Claims {
    arch: String,
    name: String,
    os: String,
    ver: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    sha256: Option<Digest>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    deltas: BTreeMap<String, Digest>,
}

/// Whether this is the placeholder of a repository that has published nothing yet.
pub fn is_placeholder(bytes: &[u8]) -> bool {
    bytes.trim_ascii() == b"NEW"
}

/// Checks that one of `keys` signed the token, and parses its claims.
pub fn verify(bytes: &[u8], keys: &Keyring) -> Result<Verified<Token>, SignedError> {
    let (message, signature) = split(bytes)?;
    keys.verify(message, &signature)?.parse(parse_claims)
}

/// The key that a token claims to be signed by.
pub fn signing_key(bytes: &[u8]) -> Result<PublicKey, SignedError> {
    Ok(split(bytes)?.1.key)
}

pub fn sign(token: &Token, key: &PrivateKey) -> serde_json::Result<String> {
    let header = serde_json::to_vec(&JwtHeader {
        alg: ALGORITHM.to_owned(),
        kid: key.public(),
    })?;
    let claims = serde_json::to_vec(&Claims {
        arch: token.platform.arch().to_owned(),
        name: token.name.clone(),
        os: token.platform.os().to_owned(),
        ver: token.version.clone(),
        sha256: token.sha256,
        deltas: token.deltas.clone(),
    })?;
    let message = [header, claims]
        .map(|part| URL_SAFE_NO_PAD.encode(part))
        .join(".");
    let signature = URL_SAFE_NO_PAD.encode(key.sign(message.as_bytes()).bytes);
    Ok(format!("{message}.{signature}"))
}

/// The signed part of a token, and its signature.
fn split(bytes: &[u8]) -> Result<(&[u8], Signature), SignedError> {
    if bytes.len() > MAX_LEN {
        return Err(FormatError::new(MAX_LEN as u64, "a token over 64 KiB").into());
    }
    let token = bytes
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(bytes)
        .trim_ascii();
    let parts: Vec<_> = token.split(|&byte| byte == b'.').collect();
    let [header, claims, signature] = parts[..] else {
        return Err(SignedError::Mismatch("it is not a signed token (JWT)"));
    };
    let (message, _) = token.split_at(header.len() + 1 + claims.len());
    let JwtHeader { alg, kid: key } = decode(header).ok_or(SignedError::Mismatch(
        "it is not a token that names its key",
    ))?;
    let bytes = URL_SAFE_NO_PAD
        .decode(signature)
        .ok()
        .and_then(|bytes| bytes.try_into().ok())
        .filter(|_| alg == ALGORITHM)
        .ok_or(SignedError::Mismatch("it has no whole Ed25519 signature"))?;
    Ok((message, Signature { key, bytes }))
}

fn parse_claims(message: &[u8]) -> Result<Token, SignedError> {
    let claims: Claims = message
        .rsplit(|&byte| byte == b'.')
        .next()
        .and_then(decode)
        .ok_or(SignedError::Mismatch("its claims are missing or malformed"))?;
    if !claims
        .deltas
        .keys()
        .chain([&claims.ver])
        .all(|version| apdb::is_version(version))
    {
        return Err(SignedError::Mismatch(
            "it names a version that is not YYYYMMDDhhmmss",
        ));
    }
    Ok(Token {
        platform: Platform::from_names(&claims.os, &claims.arch)
            .ok_or(SignedError::Mismatch("it names an unknown platform"))?,
        name: claims.name,
        version: claims.ver,
        sha256: claims.sha256,
        deltas: claims.deltas,
    })
}

/// Decodes one part of a JWT: JSON in base64url.
fn decode<T: DeserializeOwned>(part: &[u8]) -> Option<T> {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(part).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signed(version: &str) -> (Token, String, Keyring) {
        let key = PrivateKey::generate().unwrap();
        let token = Token {
            name: "main".into(),
            platform: Platform::host(),
            version: version.into(),
            sha256: Some(Digest::of(b"whole")),
            deltas: [("20240101000000".into(), Digest::of(b"delta"))].into(),
        };
        let text = sign(&token, &key).unwrap();
        (token, text, Keyring(vec![key.public()]))
    }

    #[test]
    fn a_token_reads_back_with_whitespace_around_it() {
        let (token, text, keys) = signed("20250101000000");
        assert_eq!(
            *verify(format!(" {text}\r\n").as_bytes(), &keys).unwrap(),
            token
        );
        assert!(verify(text.as_bytes(), &Keyring::default()).is_err());
    }

    #[test]
    fn every_truncation_and_every_altered_byte_is_refused() {
        let (_, text, keys) = signed("20250101000000");
        for at in 0..text.len() {
            let mut bytes = text.clone().into_bytes();
            assert!(verify(&bytes[..at], &keys).is_err());
            bytes[at] ^= 1;
            assert!(verify(&bytes, &keys).is_err());
        }
    }

    #[test]
    fn a_version_cannot_be_a_path() {
        let (_, text, keys) = signed("../../../../ab");
        assert!(verify(text.as_bytes(), &keys).is_err());
    }
}
