use std::fs::{self, File};
use std::io::Cursor;
use std::path::Path;

use super::*;
use crate::format::metadata::Metadata;
use crate::format::signature::SignedError;
use crate::format::{apkg, ldso, token};
use crate::trust::{Keyring, PrivateKey};

fn record(name: &str, padding: usize, key: &PrivateKey) -> Record {
    let metadata = format!(r#"{{"full_name":"{name}"}}{}"#, " ".repeat(padding)).into_bytes();
    let header = apkg::Header::new(Timestamp::UNIX_EPOCH, &metadata, &[0; 32], 4096).unwrap();
    Record {
        id: Digest::of(&header.to_bytes()),
        size: u64::from(header.data_offset) + 100,
        inodes: 1,
        name: name.parse().unwrap(),
        path: "somewhere.apkg".into(),
        header: header.to_bytes(),
        signature: signature::to_bytes(&key.sign(&header.to_bytes())),
        metadata,
    }
}

fn database(packages: usize, padding: usize, key: &PrivateKey) -> (Vec<Item>, Vec<u8>) {
    let mut bytes = Cursor::new(Vec::new());
    let mut writer = Writer::new(&mut bytes, "main", Platform::host(), Timestamp::now()).unwrap();
    let mut items = Vec::new();
    for version in 0..packages {
        let record = record(&format!("a.b.{version}.any.any"), padding, key);
        writer.package(&record).unwrap();
        items.push(Item::Package(record));
    }
    let [channel, prefix, version] = ["stable", "a.b", "0"].map(String::from);
    let pin = Pin {
        channel,
        prefix,
        version,
    };
    writer.pin(&pin).unwrap();
    items.push(Item::Pin(pin));
    writer.finish(key).unwrap();
    (items, bytes.into_inner())
}

fn read(bytes: &[u8], key: &PrivateKey) -> Result<Vec<Item>, SignedError> {
    Reader::open(Cursor::new(bytes), &Keyring(vec![key.public()]))?.collect()
}

#[test]
fn a_database_longer_than_the_readers_buffer_reads_back() {
    let key = PrivateKey::generate().unwrap();
    let (items, bytes) = database(30, 300_000, &key);
    assert!(read(&bytes, &key).unwrap() == items);
}

#[test]
fn every_truncation_and_every_altered_byte_is_refused() {
    let key = PrivateKey::generate().unwrap();
    let (_, bytes) = database(1, 0, &key);
    for at in 0..bytes.len() {
        assert!(read(&bytes[..at], &key).is_err(), "cut at {at}");
        let mut altered = bytes.clone();
        altered[at] ^= 1;
        assert!(read(&altered, &key).is_err(), "altered at {at}");
    }
}

#[test]
fn a_record_cannot_rename_resize_or_redescribe_a_package() {
    let key = PrivateKey::generate().unwrap();
    let keys = Keyring(vec![key.public()]);
    let good = record("a.b.1.any.any", 0, &key);
    assert!(good.verify(&keys).is_ok());
    assert!(good.verify(&Keyring::default()).is_err());
    let changes: [fn(&mut Record); 4] = [
        |record| record.name = "a.b.2.any.any".parse().unwrap(),
        |record| record.size += 4096,
        |record| record.metadata.push(b' '),
        |record| record.id.0[0] ^= 1,
    ];
    for change in changes {
        let mut record = good.clone();
        change(&mut record);
        assert!(record.verify(&keys).is_err());
    }
}

#[test]
#[ignore = "needs ../shared/reference"]
fn the_go_tools_files_are_read_and_written_alike() {
    let reference = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/reference/azusa");
    let keys = |file| {
        let text = fs::read_to_string(reference.join(file)).unwrap();
        Keyring(vec![text.parse().unwrap()])
    };
    for (repository, format) in [("repo", 1), ("repo-v2", 2)] {
        let directory = reference.join(repository).join("db/main/linux/amd64");
        let token = fs::read(directory.join("LATEST.jwt")).unwrap();
        let token = token::verify(&token, &keys("db.pub")).unwrap();
        let path = directory.join(format!("{}.bin", token.version));
        let reader = Reader::open(File::open(&path).unwrap(), &keys("db.pub")).unwrap();
        let header = Header::clone(reader.header());
        assert_eq!((header.format, &header.version), (format, &token.version));
        assert_eq!(
            (&header.name, header.platform),
            (&token.name, token.platform)
        );

        let mut data = Vec::new();
        for item in reader {
            match item.unwrap() {
                Item::Pin(pin) => data.extend(pin.to_bytes()),
                Item::Package(record) => {
                    let signed = record.verify(&keys("package.pub")).unwrap();
                    assert_eq!(signed.to_bytes(), record.header);
                    if let Some(cache) = Metadata::parse(&record.metadata).ld_so_cache {
                        assert!(
                            ldso::parse(&cache).unwrap()[0]
                                .path
                                .starts_with("/pkg/main")
                        );
                    }
                    data.extend(record.to_bytes());
                }
            }
        }
        if format == 1 {
            let original = fs::read(path).unwrap();
            assert!(original.starts_with(&header.to_bytes()) && original.ends_with(&data));
        }
    }
}
