//! Digests, keys and signatures: SHA-256 and Ed25519.

use std::fmt;
use std::io::{self, Read};
use std::ops::Deref;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::text::serde_as_text;

/// Starts a private key's text, which would otherwise look exactly like a public key's.
const PRIVATE_KEY_PREFIX: &str = "apkg-private-key:";

/// Why a signature or a key is refused.
#[derive(Debug, thiserror::Error)]
pub enum TrustError {
    #[error(
        "it is signed by the key {0}, which is not trusted; pass it with --key if it should be"
    )]
    Untrusted(PublicKey),
    #[error("its signature does not match: it was altered after signing")]
    Altered,
    #[error("it is a private key; give the public key, from the file that ends in .pub")]
    PrivateForPublic,
    #[error("it is a public key; signing needs the private key that `apkg keygen` wrote")]
    PublicForPrivate,
    #[error("it is not a key, which is 32 bytes in base64 (43 characters)")]
    NotAKey,
}

/// A SHA-256 digest, written in hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    /// The digest of everything that is left to read from `input`.
    pub fn of_stream(mut input: impl Read) -> io::Result<Self> {
        let mut hasher = Sha256::new();
        let mut chunk = Vec::new();
        while input.by_ref().take(1 << 18).read_to_end(&mut chunk)? > 0 {
            hasher.update(&chunk);
            chunk.clear();
        }
        Ok(hasher.into())
    }
}

impl From<Sha256> for Digest {
    fn from(hasher: Sha256) -> Self {
        Self(hasher.finalize().into())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&hex::encode(self.0))
    }
}

impl FromStr for Digest {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

/// An Ed25519 public key. It is written in unpadded base64url, and read in any kind of base64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct PublicKey(pub [u8; 32]);

impl fmt::Display for PublicKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&URL_SAFE_NO_PAD.encode(self.0))
    }
}

impl FromStr for PublicKey {
    type Err = TrustError;

    fn from_str(text: &str) -> Result<Self, TrustError> {
        if text.contains(PRIVATE_KEY_PREFIX) || text.contains("PRIVATE KEY") {
            return Err(TrustError::PrivateForPublic);
        }
        key_bytes(text).map(Self)
    }
}

serde_as_text!(Digest, PublicKey);

/// Decodes a key from standard or URL-safe base64, with or without padding.
fn key_bytes(text: &str) -> Result<[u8; 32], TrustError> {
    let url_safe = text
        .trim()
        .trim_end_matches('=')
        .replace('+', "-")
        .replace('/', "_");
    let bytes = URL_SAFE_NO_PAD
        .decode(url_safe)
        .map_err(|_| TrustError::NotAKey)?;
    bytes.try_into().map_err(|_| TrustError::NotAKey)
}

/// A signing key. It has no `Debug` or `Display`, so that it cannot reach a log.
pub struct PrivateKey(SigningKey);

impl PrivateKey {
    pub fn generate() -> Result<Self, getrandom::Error> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed)?;
        Ok(Self(SigningKey::from_bytes(&seed)))
    }

    /// The secret, as a key file holds it.
    pub fn reveal(&self) -> String {
        format!(
            "{PRIVATE_KEY_PREFIX}{}",
            URL_SAFE_NO_PAD.encode(self.0.to_bytes())
        )
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key().to_bytes())
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        Signature {
            key: self.public(),
            bytes: self.0.sign(message).to_bytes(),
        }
    }
}

impl FromStr for PrivateKey {
    type Err = TrustError;

    fn from_str(text: &str) -> Result<Self, TrustError> {
        match text.trim().strip_prefix(PRIVATE_KEY_PREFIX) {
            Some(seed) => Ok(Self(SigningKey::from_bytes(&key_bytes(seed)?))),
            None => key_bytes(text).and(Err(TrustError::PublicForPrivate)),
        }
    }
}

/// A signature and the key that claims to have made it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    pub key: PublicKey,
    pub bytes: [u8; 64],
}

/// The keys trusted for one role: databases or packages.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keyring(pub Vec<PublicKey>);

impl Keyring {
    /// Checks that one of these keys made `signature` over `message`.
    pub fn verify<'a>(
        &self,
        message: &'a [u8],
        signature: &Signature,
    ) -> Result<Verified<&'a [u8]>, TrustError> {
        if !self.0.contains(&signature.key) {
            return Err(TrustError::Untrusted(signature.key));
        }
        let bytes = ed25519_dalek::Signature::from_bytes(&signature.bytes);
        VerifyingKey::from_bytes(&signature.key.0)
            .and_then(|key| key.verify_strict(message, &bytes))
            .map_err(|_| TrustError::Altered)?;
        Ok(Verified(message))
    }
}

/// A value read from bytes that a trusted key signed. Only [`Keyring::verify`] creates one.
#[derive(Clone, Debug)]
pub struct Verified<T>(T);

impl Verified<&[u8]> {
    /// Parses the signed bytes. The result counts as verified too.
    pub fn parse<T, E>(self, parser: impl FnOnce(&[u8]) -> Result<T, E>) -> Result<Verified<T>, E> {
        parser(self.0).map(Verified)
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_trusted_key_and_unaltered_bytes_verify() {
        let key = PrivateKey::generate().unwrap();
        let signature = key.sign(b"header");
        let keyring = Keyring(vec![key.public()]);
        assert!(keyring.verify(b"header", &signature).is_ok());
        assert!(matches!(
            keyring.verify(b"headed", &signature),
            Err(TrustError::Altered)
        ));
        let untrusted = Keyring::default().verify(b"header", &signature);
        assert!(matches!(untrusted, Err(TrustError::Untrusted(_))));
    }

    #[test]
    fn a_public_key_reads_in_any_base64() {
        let key = PublicKey([0xfb; 32]);
        let standard = base64::engine::general_purpose::STANDARD.encode(key.0);
        assert_eq!(
            format!(" {standard}\r\n").parse::<PublicKey>().unwrap(),
            key
        );
        assert_eq!(key.to_string().parse::<PublicKey>().unwrap(), key);
    }

    #[test]
    fn the_two_kinds_of_key_are_not_mistaken_for_each_other() {
        let key = PrivateKey::generate().unwrap();
        assert_eq!(
            key.reveal().parse::<PrivateKey>().unwrap().public(),
            key.public()
        );
        assert!(matches!(
            key.reveal().parse::<PublicKey>(),
            Err(TrustError::PrivateForPublic)
        ));
        let public = key.public().to_string().parse::<PrivateKey>();
        assert!(matches!(public, Err(TrustError::PublicForPrivate)));
    }
}
