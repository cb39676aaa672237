//! Files of the four formats that views show, made without the program's own writers.

use sha2::{Digest, Sha256};

pub const BLOCK_SIZE: usize = 512;

/// A command database: each command with its list of packages, newlines included.
pub fn cdb<'a>(records: impl IntoIterator<Item = (&'a str, &'a str)>) -> Vec<u8> {
    let mut out = b"\x7fCOMMDB\x7f\x01\0\0\0".to_vec();
    for (command, packages) in records {
        out.push(command.len() as u8);
        out.extend(command.bytes());
        out.extend((packages.len() as u32).to_le_bytes());
        out.extend(packages.bytes());
        out.push(3);
    }
    out
}

/// A CROD file that holds one dictionary of short texts.
pub fn crod(pairs: &[(impl AsRef<str>, impl AsRef<str>)]) -> Vec<u8> {
    let mut out = b"CROD\x03\x98".to_vec();
    out.extend((pairs.len() as u32).to_be_bytes());
    let start = out.len() + 8 * pairs.len();
    let mut texts = Vec::new();
    for text in pairs
        .iter()
        .flat_map(|(key, value)| [key.as_ref(), value.as_ref()])
    {
        out.extend(((start + texts.len()) as u32).to_be_bytes());
        texts.extend([0, text.len() as u8]);
        texts.extend(text.bytes());
    }
    [out, texts].concat()
}

/// An eix cache in format 39 with 200 packages in each category, `c0/p0` and so on, each in versions 1 to 9.
pub fn eix(categories: u8) -> Vec<u8> {
    let string = |bytes: &[u8]| [&[bytes.len() as u8], bytes].concat();
    let mut out = [&b"eix\n\x27"[..], &[categories], b"\x01\x02/t\x01t"].concat();
    out.extend(b"\x01\x018\x01\x03MIT\x01\x05amd64\x01\x03nls\x01\0\0\0");
    for category in 0..categories {
        out.extend(string(format!("c{category}").as_bytes()));
        out.push(200);
        for package in 0..200 {
            let mut record = string(format!("p{package}").as_bytes());
            record.extend(b"\x09A package\x14https://example.org/\0\x09");
            for digit in b'1'..=b'9' {
                record.extend([0, 0, 0, 0, 1, 0, 1, 0x2a, digit, 0, 0, 1, 0]);
            }
            out.extend(string(&record));
        }
    }
    out
}

/// An EDB file with one data block for each item of `blocks`.
pub fn edb(magic: &str, blocks: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let settings = format!("{magic}\nedb-blocksize:{BLOCK_SIZE}\nedb-blocksum:sha256\n");
    let pad_and_checksum = |mut block: Vec<u8>| {
        assert!(block.len() <= BLOCK_SIZE - 32);
        block.resize(BLOCK_SIZE - 32, 0);
        block.extend(Sha256::digest(&block));
        block
    };
    [settings.into_bytes()]
        .into_iter()
        .chain(blocks)
        .flat_map(pad_and_checksum)
        .collect()
}

/// A backup's entry for a file, or with `symlink` for a link, from 2001-01-01 00:00:07.000000005.
pub fn backup_file(parent: u8, name: &str, content: &[u8], xid: u8, symlink: bool) -> Vec<u8> {
    let mut out = vec![if symlink { 0x94 } else { 0x93 }, parent, name.len() as u8];
    out.extend(name.bytes());
    out.push(32);
    out.extend(Sha256::digest(content));
    // LEB128, padded to three bytes.
    let size = content.len();
    out.extend([
        size as u8 | 0x80,
        (size >> 7) as u8 | 0x80,
        (size >> 14) as u8,
    ]);
    out.extend([0xd1, 0x07, 7, 0, 0, 5, 0, 0, 0]);
    out.extend(symlink.then_some(b'L'));
    out.push(xid);
    out
}

/// The path at which an ebakup storage keeps a file with this content.
pub fn content_path(content: &[u8]) -> String {
    let cid = hex::encode(Sha256::digest(content));
    format!("content/{}/{}/{}", &cid[..2], &cid[2..4], &cid[4..])
}
