//! What APDB and APKG files share: the signature block, the start of the header, and the errors.

use std::io;

use jiff::Timestamp;

use super::{Cursor, FormatError, put_varblob};
use crate::trust::{PublicKey, Signature, TrustError};

/// The length of a signature block.
pub const LEN: usize = 99;
const VERSION: u8 = 1;

/// Why a database, a package or a token is refused.
#[derive(Debug, thiserror::Error)]
pub enum SignedError {
    #[error(transparent)]
    Malformed(#[from] FormatError),
    #[error(transparent)]
    Trust(#[from] TrustError),
    /// Its parts are well formed, but do not belong together.
    #[error("{0}")]
    Mismatch(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Parses a signature block, without verifying it.
pub fn parse(bytes: &[u8]) -> Result<Signature, FormatError> {
    read(&mut Cursor::new(bytes))
}

pub(super) fn read(input: &mut Cursor) -> Result<Signature, FormatError> {
    if input.varint()? != u64::from(VERSION) {
        return Err(input.error("a signature of an unknown kind"));
    }
    Ok(Signature {
        key: PublicKey(exact_blob(input)?),
        bytes: exact_blob(input)?,
    })
}

fn exact_blob<const N: usize>(input: &mut Cursor) -> Result<[u8; N], FormatError> {
    let blob = input.varblob(N)?;
    blob.try_into()
        .map_err(|_| input.error("a signature that is not Ed25519"))
}

pub fn to_bytes(signature: &Signature) -> Vec<u8> {
    let mut out = vec![VERSION];
    put_varblob(&mut out, &signature.key.0);
    put_varblob(&mut out, &signature.bytes);
    out
}

/// The first 32 bytes of both headers: magic, version, flags and creation time.
pub(super) fn read_preamble(
    input: &mut Cursor,
    magic: &str,
    newest: u32,
) -> Result<(u32, Timestamp), FormatError> {
    if input.take(4)? != magic.as_bytes() {
        return Err(FormatError::new(0, format!("no {magic} magic")));
    }
    let version = input.u32_be()?;
    if !(1..=newest).contains(&version) {
        let problem = format!("the unknown {magic} version {version}");
        return Err(FormatError::new(4, problem));
    }
    let _flags = input.u64_be()?;
    let (seconds, nanoseconds) = (input.i64_be()?, input.i64_be()?);
    let created = i32::try_from(nanoseconds)
        .ok()
        .and_then(|nanoseconds| Timestamp::new(seconds, nanoseconds).ok())
        .ok_or_else(|| FormatError::new(16, "an impossible creation time"))?;
    Ok((version, created))
}

/// Writes the start of a header, always as version 1, which is all that the Go daemon reads.
pub(super) fn preamble(magic: &str, created: Timestamp) -> Vec<u8> {
    let mut out = magic.as_bytes().to_vec();
    out.extend(1u32.to_be_bytes());
    out.extend(0u64.to_be_bytes());
    out.extend(created.as_second().to_be_bytes());
    out.extend(i64::from(created.subsec_nanosecond()).to_be_bytes());
    out
}
