//! The checksums that can end a block.

use sha2::Digest;

#[derive(Clone, Copy)]
pub struct Checksum {
    size: usize,
    matches: fn(data: &[u8], digest: &[u8]) -> bool,
}

const MD5: &[Checksum] = &[Checksum::of::<md5::Md5>(16)];
const SHA1: &[Checksum] = &[Checksum::of::<sha1::Sha1>(20)];
const SHA256: &[Checksum] = &[Checksum::of::<sha2::Sha256>(32)];
const SHA512: &[Checksum] = &[Checksum::of::<sha2::Sha512>(64)];
const SHA3: &[Checksum] = &[
    Checksum::of::<sha3::Sha3_224>(28),
    Checksum::of::<sha3::Sha3_256>(32),
    Checksum::of::<sha3::Sha3_384>(48),
    Checksum::of::<sha3::Sha3_512>(64),
];

impl Checksum {
    const fn of<D: Digest>(size: usize) -> Self {
        Self {
            size,
            matches: |data, digest| D::digest(data).as_slice() == digest,
        }
    }

    /// The checksums that a name can stand for. The format gives `sha3` no width, so that has four.
    pub fn named(name: &[u8]) -> Option<&'static [Self]> {
        match name {
            b"md5" => Some(MD5),
            b"sha1" => Some(SHA1),
            b"sha256" => Some(SHA256),
            b"sha512" => Some(SHA512),
            b"sha3" => Some(SHA3),
            _ => None,
        }
    }

    pub fn size(self) -> usize {
        self.size
    }

    /// Whether the block ends in the checksum of its other bytes.
    pub fn verifies(self, block: &[u8]) -> bool {
        block.len().checked_sub(self.size).is_some_and(|end| {
            let (data, digest) = block.split_at(end);
            (self.matches)(data, digest)
        })
    }
}
