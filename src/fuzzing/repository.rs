//! The formats of a repository. Inputs are hashed and signed here, so that they get past those checks.

use std::collections::HashSet;
use std::convert::Infallible;
use std::io;
use std::sync::LazyLock;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::format::apdb::{self, Item, Record};
use crate::format::metadata::Metadata;
use crate::format::squashfs::{Body, Image, ImageError, Inode};
use crate::format::{apkg, elf, ldso, signature, token};
use crate::references::script;
use crate::trust::{Digest, Keyring, PrivateKey};

static KEY: LazyLock<PrivateKey> = LazyLock::new(|| PrivateKey::generate().unwrap());
static KEYS: LazyLock<Keyring> = LazyLock::new(|| Keyring(vec![KEY.public()]));

pub fn squashfs(input: &[u8]) {
    let Ok(image) = Image::open(input.to_vec()) else {
        return;
    };
    for number in (0..8).chain([image.superblock().inode_count]) {
        image
            .inode(number)
            .and_then(|inode| visit(&image, &inode))
            .ok();
    }
    for (path, inode) in image.walk().into_iter().flatten().flatten().take(40) {
        let name = path.as_os_str().as_encoded_bytes();
        image.root().and_then(|root| image.lookup(&root, name)).ok();
        visit(&image, &inode).ok();
    }
}

fn visit(image: &Image, inode: &Inode) -> Result<(), ImageError> {
    image.xattrs(inode).ok();
    match &inode.body {
        Body::File(contents) => {
            for offset in [
                0,
                contents.size / 2,
                contents.size.saturating_sub(1),
                u64::MAX,
            ] {
                let mut bytes = Vec::new();
                image.read(inode, offset, 5000, &mut bytes)?;
                assert_eq!(
                    bytes.len() as u64,
                    contents.size.saturating_sub(offset).min(5000)
                );
            }
        }
        Body::Directory(_) => {
            image.lookup(inode, b"\xff")?;
            image.entries_from(inode, inode.size() / 2)?.next();
        }
        _ => {}
    }
    Ok(())
}

pub fn apdb(input: &[u8]) {
    apdb::signing_key(io::Cursor::new(input)).ok();
    let header_len = if input.get(7) == Some(&2) { 116 } else { 196 };
    let data_offset = header_len + signature::LEN;
    let Some(data) = input.get(data_offset..) else {
        return;
    };
    let mut header = input[..header_len].to_vec();
    // If the last byte of its flags is set, the input keeps its own data offset and length.
    if input[15] == 0 {
        header[76..80].copy_from_slice(&(data_offset as u32).to_be_bytes());
        header[80..84].copy_from_slice(&(data.len() as u32).to_be_bytes());
    }
    header[84..116].copy_from_slice(&Digest::of(data).0);
    let file = [&header, &signature::to_bytes(&KEY.sign(&header)), data].concat();
    for item in apdb::Reader::open(io::Cursor::new(file), &KEYS)
        .into_iter()
        .flatten()
    {
        if let Ok(Item::Package(record)) = item {
            assert!(record.verify(&Keyring::default()).is_err());
        }
    }
}

/// A header, and metadata after it.
pub fn apkg(input: &[u8]) {
    signature::parse(input).ok();
    let Some((header, metadata)) = input.split_at_checked(apkg::HEADER_LEN) else {
        return;
    };
    let Ok(mut header) = apkg::Header::parse(header) else {
        return;
    };
    assert_eq!(
        apkg::Header::parse(&header.to_bytes()).as_ref(),
        Ok(&header)
    );
    let metadata = metadata
        .get(..header.metadata.len as usize)
        .unwrap_or(metadata);
    let parsed = Metadata::parse(metadata);
    parsed.commands();
    let Some(Ok(name)) = parsed.full_name.map(|name| name.parse()) else {
        return;
    };
    header.metadata.hash = Digest::of(metadata);
    let header = header.to_bytes();
    let record = Record {
        id: Digest::of(&header),
        size: input.len() as u64,
        inodes: 1,
        name,
        path: String::new(),
        signature: signature::to_bytes(&KEY.sign(&header)),
        header,
        metadata: metadata.to_vec(),
    };
    record.verify(&KEYS).ok();
}

/// A whole token, or the claims for one.
pub fn token(input: &[u8]) {
    assert!(token::verify(input, &KEYS).is_err());
    let encode = |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let envelope = format!(r#"{{"alg":"EdDSA","kid":"{}"}}"#, KEY.public());
    let message = format!("{}.{}", encode(envelope.as_bytes()), encode(input));
    let signed = format!("{message}.{}", encode(&KEY.sign(message.as_bytes()).bytes));
    if let Ok(token) = token::verify(signed.as_bytes(), &KEYS) {
        assert!(apdb::is_version(&token.version));
    }
}

pub fn ldso(input: &[u8]) {
    if let Ok(entries) = ldso::parse(input) {
        let written = ldso::parse(&ldso::write(entries.clone())).unwrap();
        let paths: HashSet<_> = entries.iter().map(|entry| &entry.path).collect();
        assert!(written.iter().all(|entry| paths.contains(&entry.path)));
    }
}

/// A file in a package, as the search for references reads it: an ELF file or a script.
pub fn program(input: &[u8]) {
    script::parse(input);
    let read = |offset: u64, len: u64| {
        let rest = input.iter().skip(offset as usize);
        Ok::<_, Infallible>(rest.take(len as usize).copied().collect())
    };
    let Ok(_) = elf::linkage(read);
    elf::described_len(std::io::Cursor::new(input));
}

/// A block index, after eight bytes that say where in its package it lies.
pub fn block_index(input: &[u8]) {
    if let Some((&limit, index)) = input.split_first_chunk()
        && let Ok(pieces) = crate::format::block_index::parse(index, u64::from_be_bytes(limit) >> 1)
    {
        let end = pieces.last().map(|last| last.offset + u64::from(last.len));
        assert!(pieces.is_sorted_by_key(|piece| piece.offset));
        assert!(end <= Some(u64::from_be_bytes(limit) >> 1));
    }
}

/// A package's metadata, with the record of its references.
pub fn metadata(input: &[u8]) {
    let metadata = crate::format::metadata::Metadata::parse(input);
    metadata.libraries();
    if let Some(references) = crate::references::References::from_metadata(&metadata, "main") {
        references.to_record();
    }
}
