//! The reader against images that `mksquashfs` wrote.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use super::*;

fn image_of(tree: &Path, options: &[&str]) -> Vec<u8> {
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("image");
    let mut command = Command::new("mksquashfs");
    let output = command
        .arg(tree)
        .arg(&file)
        .arg("-nopad")
        .args(options)
        .output();
    assert!(output.expect("mksquashfs is installed").status.success());
    fs::read(file).unwrap()
}

/// Over 64 blocks of 4 KiB, with a hole in the middle and a tail.
fn long_file() -> Vec<u8> {
    let text = (0..90_000u32).flat_map(|n| n.to_string().into_bytes());
    text.clone()
        .chain([0; 20_000])
        .chain(text.take(5_000))
        .collect()
}

fn sample_tree(files: usize) -> tempfile::TempDir {
    let tree = tempfile::tempdir().unwrap();
    fs::create_dir(tree.path().join("many")).unwrap();
    for n in 0..files {
        fs::write(tree.path().join(format!("many/entry-{n}")), n.to_string()).unwrap();
    }
    symlink("many/entry-0", tree.path().join("link")).unwrap();
    tree
}

fn read(image: &Image, inode: &Inode, offset: u64, len: usize) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    image.read(inode, offset, len, &mut out).map(|()| out)
}

#[test]
fn any_range_of_a_file_reads_back_with_every_compressor() {
    let (tree, content) = (sample_tree(1), long_file());
    fs::write(tree.path().join("long"), &content).unwrap();
    for compressor in ["gzip", "lzma", "lzo", "xz", "lz4", "zstd"] {
        let options = ["-comp", compressor, "-b", "4096", "-always-use-fragments"];
        let image = Image::open(image_of(tree.path(), &options)).unwrap();
        let file = image
            .lookup(&image.root().unwrap(), b"long")
            .unwrap()
            .unwrap();
        for offset in (0..content.len() + 9_000).step_by(7_001) {
            let expected = &content[offset.min(content.len())..(offset + 9_000).min(content.len())];
            assert_eq!(
                read(&image, &file, offset as u64, 9_000).unwrap(),
                expected,
                "{compressor}"
            );
        }
    }
}

#[test]
fn an_indexed_directory_finds_every_name_and_resumes_anywhere() {
    let image = Image::open(image_of(sample_tree(2_000).path(), &[])).unwrap();
    let many = image
        .lookup(&image.root().unwrap(), b"many")
        .unwrap()
        .unwrap();
    let entries: Vec<_> = image
        .entries(&many)
        .unwrap()
        .map(|entry| entry.unwrap())
        .collect();
    assert_eq!(entries.len(), 2_000);
    for (index, entry) in entries.iter().enumerate() {
        let file = image.lookup(&many, &entry.name).unwrap().unwrap();
        assert_eq!(
            read(&image, &file, 0, 10).unwrap(),
            entry.name["entry-".len()..]
        );
        let following = image.entries_from(&many, entry.next).unwrap().next();
        assert_eq!(
            following.map(|next| next.unwrap().name),
            entries.get(index + 1).map(|next| next.name.clone())
        );
    }
    for name in ["a", "entry-", "entry-10x", "z"] {
        assert!(image.lookup(&many, name.as_bytes()).unwrap().is_none());
    }
}

#[test]
fn inodes_are_found_by_number_with_or_without_an_export_table() {
    let tree = sample_tree(1_000);
    fs::write(tree.path().join("long"), long_file()).unwrap();
    for options in [&[][..], &["-no-exports"]] {
        let image = Image::open(image_of(tree.path(), options)).unwrap();
        let walked: Vec<_> = image.walk().unwrap().map(|step| step.unwrap().1).collect();
        assert_eq!(walked.len(), 1_003);
        for inode in walked {
            assert_eq!(
                format!("{:?}", image.inode(inode.number).unwrap()),
                format!("{inode:?}")
            );
        }
    }
}

#[test]
fn damage_anywhere_is_an_error_or_an_answer() {
    fn visit_all(bytes: Vec<u8>) -> Result<()> {
        let image = Image::open(bytes)?;
        for step in image.walk()? {
            let inode = image.inode(step?.1.number)?;
            image.xattrs(&inode)?;
            if let Body::File(contents) = inode.body {
                read(&image, &inode, contents.size.saturating_sub(100), 100)?;
            }
        }
        Ok(())
    }
    let bytes = image_of(
        sample_tree(3).path(),
        &["-noI", "-noD", "-noF", "-no-exports"],
    );
    visit_all(bytes.clone()).unwrap();
    let mut refused = 0;
    for (offset, value) in (0..bytes.len()).flat_map(|offset| [(offset, 0), (offset, 0xff)]) {
        let mut damaged = bytes.clone();
        damaged[offset] = value;
        refused += usize::from(visit_all(damaged).is_err());
        assert!(visit_all(bytes[..offset].to_vec()).is_err());
    }
    assert!(refused > 100, "{refused}");
}
