//! What the loader reads of an ELF file: its interpreter, the libraries it needs, and where they are.

use std::ffi::{CStr, OsStr, OsString};
use std::io::{Read, Seek};
use std::os::unix::ffi::OsStrExt;

use object::read::elf::{Dyn, FileHeader, ProgramHeader, SectionHeader};
use object::{Endianness, ReadCache, ReadRef, elf, pod};

pub const MAGIC: &[u8] = b"\x7fELF";

/// The most that is read of the program headers, of the dynamic section, and of one string.
const MAX_PART: u64 = 64 << 10;
/// Nearly every string fits in a first read of this length.
const USUAL_STRING: u64 = 512;
/// The most bytes of all a file's strings together.
const MAX_STRINGS: usize = 1 << 20;

// The ABIs as `ld.so.cache` writes them: the low byte means "for glibc", and the next one tells
// apart the ABIs that one machine can run.
pub const ABI_X86_64: u32 = 0x0303;
pub const ABI_AARCH64: u32 = 0x0a03;
pub const ABI_ARM_HARD_FLOAT: u32 = 0x0903;
pub const ABI_RISCV_DOUBLE_FLOAT: u32 = 0x1003;

/// The fields of an ELF file that decide what the loader loads with it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Linkage {
    /// It is a shared object or a position-independent program.
    pub shared: bool,
    /// As `ld.so.cache` writes it.
    pub abi: u32,
    pub interpreter: Option<OsString>,
    pub soname: Option<OsString>,
    pub needed: Vec<OsString>,
    /// The folders of `DT_RPATH`, with their tokens.
    pub rpath: Vec<OsString>,
    /// The folders of `DT_RUNPATH`. Even an empty one turns off every `DT_RPATH`.
    pub runpath: Option<Vec<OsString>>,
    /// It was linked with `-z nodefaultlib`.
    pub skips_default_folders: bool,
}

impl Linkage {
    /// The folders that the loader searches for this file, without those that it inherits.
    pub fn run_path(&self) -> &[OsString] {
        self.runpath.as_ref().unwrap_or(&self.rpath)
    }
}

/// Where the last segment, section or table of headers ends. `None` if those cannot be read.
pub fn described_len(file: impl Read + Seek) -> Option<u64> {
    fn len_of<'a, Elf: FileHeader>(data: impl ReadRef<'a>) -> Option<u64> {
        let header = Elf::parse(data).ok()?;
        let endian = header.endian().ok()?;
        let segments = header.program_headers(endian, data).ok()?;
        let sections = header.section_headers(endian, data).ok()?;
        let tables = [
            (header.e_phoff(endian).into(), size_of_val(segments) as u64),
            (header.e_shoff(endian).into(), size_of_val(sections) as u64),
        ];
        let ranges = (segments.iter().map(|segment| segment.file_range(endian)))
            .chain(
                sections
                    .iter()
                    .filter_map(|section| section.file_range(endian)),
            )
            .chain(tables);
        ranges.map(|(start, len)| start.saturating_add(len)).max()
    }
    let data = &ReadCache::new(file);
    len_of::<elf::FileHeader64<Endianness>>(data)
        .or_else(|| len_of::<elf::FileHeader32<Endianness>>(data))
}

/// `read(offset, len)` gives part of the file, less only at its end. What is not ELF gives `None`.
pub fn linkage<E>(read: impl Fn(u64, u64) -> Result<Vec<u8>, E>) -> Result<Option<Linkage>, E> {
    let head = read(0, 64)?;
    if let Ok(header) = elf::FileHeader64::<Endianness>::parse(head.as_slice()) {
        parse(header, &read)
    } else if let Ok(header) = elf::FileHeader32::<Endianness>::parse(head.as_slice()) {
        parse(header, &read)
    } else {
        Ok(None)
    }
}

fn parse<Elf: FileHeader, E>(
    header: &Elf,
    read: &impl Fn(u64, u64) -> Result<Vec<u8>, E>,
) -> Result<Option<Linkage>, E> {
    let Ok(endian) = header.endian() else {
        return Ok(None);
    };
    let len = u64::from(header.e_phnum(endian)) * size_of::<Elf::ProgramHeader>() as u64;
    let table = read(header.e_phoff(endian).into(), len.min(MAX_PART))?;
    let segments: &[Elf::ProgramHeader] = whole_items(&table);
    let of_type = |kind| segments.iter().filter(move |it| it.p_type(endian) == kind);
    let present = |kind| {
        // Detached debug information keeps the headers of segments that it does not hold.
        let range = of_type(kind).next().map(|it| it.file_range(endian));
        range.filter(|&(_, len)| len > 0)
    };

    let mut linkage = Linkage {
        shared: header.e_type(endian) == elf::ET_DYN,
        abi: abi(header, endian),
        ..Linkage::default()
    };
    if let Some((offset, _)) = present(elf::PT_INTERP) {
        linkage.interpreter = string(read, offset)?;
    }
    let Some((offset, len)) = present(elf::PT_DYNAMIC) else {
        return Ok(Some(linkage));
    };
    let dynamic = read(offset, len.min(MAX_PART))?;
    let values = |tag| {
        let entries = whole_items::<Elf::Dyn>(&dynamic).iter();
        entries
            .take_while(|entry| entry.tag(endian) != elf::DT_NULL)
            .filter(move |entry| entry.tag(endian) == tag)
            .map(|entry| entry.val(endian))
    };
    let string_table = values(elf::DT_STRTAB).next().and_then(|address| {
        of_type(elf::PT_LOAD).find_map(|segment| {
            let (offset, len) = segment.file_range(endian);
            let within = address.checked_sub(segment.p_vaddr(endian).into())?;
            offset.checked_add(within).filter(|_| within < len)
        })
    });
    let Some(string_table) = string_table else {
        return Ok(Some(linkage));
    };
    let strings = |tag| {
        let (mut found, mut total) = (Vec::new(), 0);
        for index in values(tag) {
            let text = string(read, string_table.saturating_add(index))?;
            total += text.as_ref().map_or(MAX_PART as usize, |text| text.len());
            found.extend(text);
            if total > MAX_STRINGS {
                break;
            }
        }
        Ok(found)
    };
    linkage.needed = strings(elf::DT_NEEDED)?;
    linkage.soname = strings(elf::DT_SONAME)?.pop();
    let folders = |tag| {
        let list = strings(tag)?.pop().unwrap_or_default();
        let folders = list.as_bytes().split(|&byte| byte == b':');
        let folders = folders.filter(|folder| !folder.is_empty());
        Ok(folders.map(|it| OsStr::from_bytes(it).into()).collect())
    };
    linkage.rpath = folders(elf::DT_RPATH)?;
    if values(elf::DT_RUNPATH).next().is_some() {
        linkage.runpath = Some(folders(elf::DT_RUNPATH)?);
    }
    const DF_1_NODEFLIB: u64 = 0x800;
    linkage.skips_default_folders = values(elf::DT_FLAGS_1).any(|flags| flags & DF_1_NODEFLIB != 0);
    Ok(Some(linkage))
}

fn whole_items<T: pod::Pod>(bytes: &[u8]) -> &[T] {
    pod::slice_from_bytes(bytes, bytes.len() / size_of::<T>()).map_or(&[], |(items, _)| items)
}

fn string<E>(
    read: &impl Fn(u64, u64) -> Result<Vec<u8>, E>,
    offset: u64,
) -> Result<Option<OsString>, E> {
    for len in [USUAL_STRING, MAX_PART] {
        if let Ok(text) = CStr::from_bytes_until_nul(&read(offset, len)?) {
            return Ok((!text.is_empty()).then(|| OsStr::from_bytes(text.to_bytes()).into()));
        }
    }
    Ok(None)
}

fn abi<Elf: FileHeader>(header: &Elf, endian: Elf::Endian) -> u32 {
    const RISCV_DOUBLE_FLOAT: u32 = 4;
    let has = |flag| header.e_flags(endian).0 & flag != 0;
    match header.e_machine(endian) {
        elf::EM_X86_64 if header.is_type_64() => ABI_X86_64,
        elf::EM_X86_64 => 0x0803,
        elf::EM_AARCH64 => ABI_AARCH64,
        elf::EM_ARM if has(elf::EF_ARM_ABI_FLOAT_HARD) => ABI_ARM_HARD_FLOAT,
        elf::EM_ARM if has(elf::EF_ARM_ABI_FLOAT_SOFT) => 0x0b03,
        elf::EM_RISCV if has(RISCV_DOUBLE_FLOAT) => ABI_RISCV_DOUBLE_FLOAT,
        elf::EM_RISCV => 0x0f03,
        _ => 0x0003,
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use super::*;

    fn of(file: &[u8]) -> Option<Linkage> {
        let Ok(linkage) = linkage(|offset, len| {
            let rest = file.get(offset as usize..).unwrap_or_default();
            Ok::<_, Infallible>(rest[..rest.len().min(len as usize)].to_vec())
        });
        linkage
    }

    #[test]
    fn a_program_names_its_loader_and_the_c_library() {
        let shell = of(&std::fs::read("/bin/sh").unwrap()).unwrap();
        assert!(std::fs::exists(shell.interpreter.unwrap()).unwrap());
        assert!(shell.needed.contains(&"libc.so.6".into()));
        assert_eq!(of(b"#!/bin/sh\n"), None);
    }

    #[test]
    fn a_damaged_header_costs_at_most_that_files_references() {
        let mut file = std::fs::read("/bin/sh").unwrap();
        for at in 0..1024 {
            file[at] ^= 0xff;
            assert!(of(&file).is_some() || at < 7, "byte {at}");
            file[at] ^= 0xff;
        }
    }
}
