//! The four formats that are shown as views.

use std::sync::Arc;

use crate::format::detect::Format;
use crate::format::{cdb, crod, edb, eix};
use crate::trust::Digest;

/// How many items of each list are visited: enough to reach all code, and few enough to be quick.
const MAX_ITEMS: usize = 64;

pub fn cdb(input: &[u8]) {
    let Ok(database) = cdb::Database::parse(input.to_vec()) else {
        return;
    };
    assert_eq!(database.records().count(), database.record_count());
    database
        .records()
        .flat_map(cdb::Record::packages)
        .for_each(drop);
}

pub fn crod(input: &[u8]) {
    let Ok(database) = crod::Database::parse(input.to_vec()) else {
        return;
    };
    let mut collections = Vec::new();
    database.visit_collections(|collection| collections.push(collection));
    for collection in collections.into_iter().take(MAX_ITEMS) {
        for index in (0..collection.len).take(MAX_ITEMS) {
            if collection.is_dictionary {
                database.name(collection, index).ok();
            }
            if let Ok(crod::Node::Scalar(scalar)) = database.value(collection, index) {
                scalar.as_text();
            }
        }
    }
}

pub fn eix(input: &[u8]) {
    Format::of(input);
    let Ok(index) = eix::Index::parse(input.to_vec()) else {
        return;
    };
    index.overlays().for_each(drop);
    index.world_sets().for_each(drop);
    let numbers = index.categories().flat_map(|category| category.packages);
    for package in numbers
        .take(MAX_ITEMS)
        .filter_map(|number| index.package(number))
    {
        for field in index.package_fields() {
            package.field(field);
        }
        for version in package.versions().take(MAX_ITEMS) {
            version.name().ok();
            index.version_at(version.offset).ok();
            for field in index.version_fields() {
                version.field(field).ok();
            }
        }
    }
}

/// Both the input as it is, and with the checksums that blocks of 256 bytes would have.
pub fn edb(input: &[u8]) {
    Format::of(input);
    let mut with_checksums = input.to_vec();
    for block in with_checksums.as_chunks_mut::<256>().0 {
        let (data, checksum) = block.split_at_mut(256 - 32);
        checksum.copy_from_slice(&Digest::of(data).0);
    }
    for container in [input.to_vec(), with_checksums]
        .into_iter()
        .flat_map(edb::Container::parse)
    {
        container.settings().for_each(drop);
        for entry in container.entries_from(0).flatten().take(MAX_ITEMS) {
            serde_json::to_vec(&entry).unwrap();
        }
        if let Some(backup) = edb::Backup::index(&Arc::new(container)) {
            walk_backup(&backup);
        }
    }
}

fn walk_backup(backup: &edb::Backup) {
    let mut directories = vec![edb::Backup::ROOT];
    for _ in 0..MAX_ITEMS {
        let Some(directory) = directories.pop() else {
            return;
        };
        for number in backup.children(directory).take(MAX_ITEMS) {
            match backup.member(number) {
                Some(edb::Entry::Directory { dirid, .. }) => directories.push(dirid),
                Some(edb::Entry::File(file)) => {
                    file.modified();
                    backup.extra(file.xid);
                }
                _ => {}
            }
        }
    }
}
