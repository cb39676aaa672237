//! A second writer of packages and catalogs, which shares no code with the program. It writes what
//! `apkg publish` never would, and large catalogs quickly. The benchmarks include this file too.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ed25519_dalek::{Signer, SigningKey};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

pub const PLATFORM: &str = match std::env::consts::ARCH.as_bytes() {
    b"x86" => "linux.386",
    b"arm" => "linux.arm",
    b"aarch64" => "linux.arm64",
    b"riscv64" => "linux.riscv64",
    _ => "linux.amd64",
};
const SYSTEMS: [&str; 4] = ["any", "linux", "darwin", "windows"];
const ARCHITECTURES: [&str; 6] = ["any", "386", "amd64", "arm", "arm64", "riscv64"];
const SIGNATURE_LEN: usize = 99;
const EPOCH: i64 = 1_700_000_000;

/// The name with this machine's platform.
pub fn full(name: &str) -> String {
    format!("{name}.{PLATFORM}")
}

/// A SquashFS image of `tree`, with further options for `mksquashfs`.
pub fn image(tree: &Path, options: &[&str]) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new("mksquashfs");
    command
        .args([tree, file.path()])
        .args(["-noappend", "-nopad", "-quiet", "-no-progress"]);
    let output = command
        .args(options)
        .output()
        .expect("mksquashfs (squashfs-tools) is needed");
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    fs::read(file.path()).unwrap()
}

/// A signing key made from a fixed seed.
pub struct Key(SigningKey);

impl Key {
    pub fn new(seed: u8) -> Self {
        Self(SigningKey::from_bytes(&[seed; 32]))
    }

    /// The public key, as `--key` takes it.
    pub fn public(&self) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.0.verifying_key())
    }

    pub fn token(&self, claims: &Value) -> String {
        let header = json!({"alg": "EdDSA", "kid": self.public()});
        let message = [&header, claims]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = self.0.sign(message.as_bytes()).to_bytes();
        format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
    }

    fn signature(&self, header: &[u8]) -> Vec<u8> {
        let mut out = vec![1];
        varblob(&mut out, self.0.verifying_key().as_bytes());
        varblob(&mut out, &self.0.sign(header).to_bytes());
        out
    }
}

/// A package's record. Change a field to make it disagree with the package.
#[derive(Clone)]
pub struct Package {
    pub name: String,
    pub path: String,
    pub size: u64,
    pub inodes: u32,
    pub header: Vec<u8>,
    pub signature: Vec<u8>,
    pub metadata: Vec<u8>,
    table: Vec<u8>,
}

impl Package {
    pub fn new(full_name: &str, image: &[u8], key: &Key) -> Self {
        Self::with_metadata(full_name, image, key, &json!({}))
    }

    /// The keys of `extra` are added to the metadata, or replace the usual ones.
    pub fn with_metadata(full_name: &str, image: &[u8], key: &Key, extra: &Value) -> Self {
        let mut block_size = 4096;
        while block_size < 131_072 && image.len().div_ceil(block_size) > 1500 {
            block_size *= 2;
        }
        let table: Vec<u8> = image.chunks(block_size).flat_map(Sha256::digest).collect();
        let inodes = image
            .get(4..8)
            .map_or(1, |count| u32::from_le_bytes(count.try_into().unwrap()));
        let sections: Vec<&str> = full_name.split('.').collect();
        let mut metadata = json!({
            "full_name": full_name, "name": sections[..3].join("."), "version": sections[3..].join("."),
            "category": sections[0], "base_name": sections[1], "subcat": sections[2],
            "os": sections[sections.len() - 2], "arch": sections[sections.len() - 1],
            "size": image.len(), "hash": hex::encode(Sha256::digest(&table)), "inodes": inodes,
            "blocks": table.len() / 32, "block_size": block_size, "created": [EPOCH, 0],
        });
        metadata
            .as_object_mut()
            .unwrap()
            .extend(extra.as_object().unwrap().clone());
        let metadata = metadata.to_string().into_bytes();

        let signature_offset = 124 + metadata.len() + table.len();
        let data_offset = (signature_offset + SIGNATURE_LEN).next_multiple_of(512);
        let mut header = preamble(b"APKG", EPOCH);
        span(&mut header, 124, &metadata);
        span(&mut header, 124 + metadata.len(), &table);
        numbers(&mut header, [signature_offset, data_offset, block_size]);
        let id = hex::encode(Sha256::digest(&header));
        Self {
            name: full_name.to_owned(),
            path: format!("{}/{full_name}-{}.apkg", sections[..3].join("/"), &id[..7]),
            size: (data_offset + image.len()) as u64,
            inodes,
            signature: key.signature(&header),
            header,
            metadata,
            table,
        }
    }

    /// Writes the APKG file in its place. A package that is never read needs none.
    pub fn write(&self, repo: &Path, image: &[u8]) -> PathBuf {
        let mut file = [
            &self.header[..],
            &self.metadata,
            &self.table,
            &self.signature,
        ]
        .concat();
        file.resize(file.len().next_multiple_of(512), 0);
        file.extend(image);
        write(repo.join("dist/main").join(&self.path), &file)
    }
}

/// One version of one platform's database.
#[derive(Clone)]
pub struct Catalog {
    pub name: String,
    pub platform: String,
    /// In Unix seconds. It gives the version.
    pub created: i64,
    pub packages: Vec<Package>,
    /// Channel, name prefix and version prefix.
    pub pins: Vec<[String; 3]>,
}

impl Catalog {
    /// A catalog of the database `main`, for this machine's platform.
    pub fn new(packages: impl IntoIterator<Item = Package>) -> Self {
        Self {
            name: "main".to_owned(),
            platform: PLATFORM.to_owned(),
            created: EPOCH,
            packages: packages.into_iter().collect(),
            pins: Vec::new(),
        }
    }

    /// The packages [`numbered`] from 0 to `count`, all of one image. Each claims one command.
    pub fn numbered(count: usize, image: &[u8], key: &Key) -> Self {
        Self::new((0..count).map(|number| {
            let extra =
                json!({"provides": {format!("bin/tool{number}"): {"mode": 0o755, "size": 1}}});
            Package::with_metadata(&full(&numbered(number)), image, key, &extra)
        }))
    }

    pub fn version(&self) -> String {
        let created = jiff::Timestamp::from_second(self.created).unwrap();
        created.strftime("%Y%m%d%H%M%S").to_string()
    }

    /// The APDB file, in version 1.
    pub fn to_bytes(&self, key: &Key) -> Vec<u8> {
        let mut data = Vec::new();
        for package in &self.packages {
            data.push(0);
            data.extend_from_slice(&Sha256::digest(&package.header));
            data.extend(package.size.to_be_bytes());
            data.extend(package.inodes.to_be_bytes());
            let (name, path) = (package.name.as_bytes(), package.path.as_bytes());
            for field in [
                name,
                path,
                &package.header,
                &package.signature,
                &package.metadata,
            ] {
                varblob(&mut data, field);
            }
        }
        for pin in &self.pins {
            data.push(1);
            pin.iter()
                .for_each(|field| varblob(&mut data, field.as_bytes()));
        }
        let (os, arch) = self.platform.split_once('.').unwrap();
        let number = |known: &[&str], name| known.iter().position(|&other| other == name).unwrap();
        let mut header = preamble(b"APDB", self.created);
        numbers(
            &mut header,
            [
                number(&SYSTEMS, os),
                number(&ARCHITECTURES, arch),
                self.packages.len(),
            ],
        );
        header.extend(self.name.as_bytes());
        header.resize(76, 0);
        span(&mut header, 196 + SIGNATURE_LEN, &data);
        span(&mut header, 0, &[]);
        span(&mut header, 0, &[]);
        [&header[..], &key.signature(&header), &data].concat()
    }

    /// The claims that the Go tools put in a token.
    pub fn claims(&self) -> Value {
        let (os, arch) = self.platform.split_once('.').unwrap();
        json!({"name": self.name, "os": os, "arch": arch, "ver": self.version()})
    }

    /// Writes the database and its token, and returns the database's path.
    pub fn write(&self, repo: &Path, key: &Key) -> PathBuf {
        let dir = repo
            .join("db")
            .join(&self.name)
            .join(self.platform.replace('.', "/"));
        let database = write(dir.join(self.version() + ".bin"), &self.to_bytes(key));
        write(dir.join("LATEST.jwt"), key.token(&self.claims()).as_bytes());
        database
    }
}

/// The name, without a platform, of a package in [`Catalog::numbered`].
pub fn numbered(number: usize) -> String {
    format!("group{}.tool{number}.core.1.0", number % 100)
}

fn write(path: PathBuf, bytes: &[u8]) -> PathBuf {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    // Replace the file atomically, because a server may be reading it.
    let draft = path.with_extension("new");
    fs::write(&draft, bytes).unwrap();
    fs::rename(draft, &path).unwrap();
    path
}

fn preamble(magic: &[u8; 4], created: i64) -> Vec<u8> {
    [
        &magic[..],
        &1u32.to_be_bytes(),
        &[0; 8],
        &created.to_be_bytes(),
        &[0; 8],
    ]
    .concat()
}

fn numbers<const N: usize>(out: &mut Vec<u8>, values: [usize; N]) {
    out.extend(
        values
            .iter()
            .flat_map(|&value| (value as u32).to_be_bytes()),
    );
}

fn span(out: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    numbers(out, [offset, bytes.len()]);
    out.extend_from_slice(&Sha256::digest(bytes));
}

fn varblob(out: &mut Vec<u8>, bytes: &[u8]) {
    let mut len = bytes.len();
    while len >= 0x80 {
        out.push(len as u8 | 0x80);
        len >>= 7;
    }
    out.push(len as u8);
    out.extend_from_slice(bytes);
}
