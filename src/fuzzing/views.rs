//! The four formats that are shown as views.

use std::sync::Arc;

use crate::format::detect::Format;
use crate::format::{cdb, crod, edb, eix};
use crate::trust::Digest;

/// Enough of anything to reach all code, and few enough to keep a run short.
const MOST: usize = 64;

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
    database.survey(|collection| collections.push(collection));
    for collection in collections.into_iter().take(MOST) {
        for index in (0..collection.len).take(MOST) {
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
        .take(MOST)
        .filter_map(|number| index.package(number))
    {
        for field in index.package_fields() {
            package.field(field);
        }
        for version in package.versions().take(MOST) {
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
    let mut sealed = input.to_vec();
    for block in sealed.as_chunks_mut::<256>().0 {
        let (data, checksum) = block.split_at_mut(256 - 32);
        checksum.copy_from_slice(&Digest::of(data).0);
    }
    for container in [input.to_vec(), sealed]
        .into_iter()
        .flat_map(edb::Container::parse)
    {
        container.settings().for_each(drop);
        for entry in container.entries_from(0).flatten().take(MOST) {
            serde_json::to_vec(&entry).unwrap();
        }
        if let Some(backup) = edb::Backup::index(&Arc::new(container)) {
            walk_backup(&backup);
        }
    }
}

fn walk_backup(backup: &edb::Backup) {
    let mut directories = vec![edb::Backup::ROOT];
    for _ in 0..MOST {
        let Some(directory) = directories.pop() else {
            return;
        };
        for number in backup.children(directory).take(MOST) {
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
