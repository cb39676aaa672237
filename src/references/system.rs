//! The libraries and commands of this machine, on which packages for its platform may rely.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::files::linkage_of_file;
use super::needs::Library;
use crate::format::{elf, ldso};

const CACHE: &str = "/etc/ld.so.cache";
/// Where a loader looks when its cache does not list a library.
const DEFAULT_FOLDERS: [&str; 4] = ["/lib", "/usr/lib", "/lib64", "/usr/lib64"];
/// Where `env` finds a command that no package provides.
const COMMAND_FOLDERS: [&str; 5] = ["/usr/local/bin", "/usr/bin", "/bin", "/usr/sbin", "/sbin"];

/// This machine. A file that cannot be read counts as absent, as it does for the loader.
#[derive(Default)]
pub struct System {
    cache: OnceCell<Vec<ldso::Entry>>,
}

impl System {
    /// Whether the loader finds the library in its cache or its default folders.
    pub fn has_library(&self, library: &Library) -> bool {
        let Library { name, abi, .. } = library;
        let cache = self.cache.get_or_init(read_cache);
        let mut entries = (cache.iter()).filter(|entry| entry.name == *name && entry.abi == *abi);
        if library.skips_default_folders {
            return entries
                .any(|entry| !DEFAULT_FOLDERS.iter().any(|it| entry.path.starts_with(it)));
        }
        let multiarch = ["/", "/usr"].map(|prefix| Path::new(prefix).join(lib_token(*abi)));
        let mut folders = multiarch
            .into_iter()
            .chain(DEFAULT_FOLDERS.map(PathBuf::from));
        entries.next().is_some() || folders.any(|folder| self.folder_has(&folder, library))
    }

    /// Whether `folder` has a file of the library's name and ABI.
    pub fn folder_has(&self, folder: &Path, library: &Library) -> bool {
        let linkage = linkage_of_file(&folder.join(&library.name));
        matches!(linkage, Ok(Some(linkage)) if linkage.abi == library.abi)
    }

    pub fn has_command(&self, command: &OsStr) -> bool {
        let mut folders = COMMAND_FOLDERS.iter();
        folders.any(|folder| self.has_path(&Path::new(folder).join(command)))
    }

    pub fn has_path(&self, path: &Path) -> bool {
        path.exists()
    }
}

fn read_cache() -> Vec<ldso::Entry> {
    let entries = match fs::read(CACHE) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Vec::new(),
        Err(error) => Err(error.to_string()),
        Ok(bytes) => ldso::parse(&bytes).map_err(|error| error.to_string()),
    };
    entries.unwrap_or_else(|error| {
        log::warn!("ignoring {CACHE}: {error}");
        Vec::new()
    })
}

/// `$LIB` as this machine's distribution defines it: Debian has multiarch folders, Fedora has a
/// real `lib64`, and Arch has only `lib`.
pub fn lib_token(abi: u32) -> String {
    let (triplet, is_64_bit) = match abi {
        elf::ABI_X86_64 => ("x86_64-linux-gnu", true),
        elf::ABI_AARCH64 => ("aarch64-linux-gnu", true),
        elf::ABI_RISCV_DOUBLE_FLOAT => ("riscv64-linux-gnu", true),
        elf::ABI_ARM_HARD_FLOAT => ("arm-linux-gnueabihf", false),
        _ => ("i386-linux-gnu", false),
    };
    let has_lib64 = || fs::symlink_metadata("/usr/lib64").is_ok_and(|status| status.is_dir());
    if Path::new("/usr/lib").join(triplet).is_dir() {
        format!("lib/{triplet}")
    } else if is_64_bit && has_lib64() {
        "lib64".to_owned()
    } else {
        "lib".to_owned()
    }
}

/// `$PLATFORM` as the kernel reports it. Some versions of glibc refine it by the processor's model.
pub fn platform_token(abi: u32) -> &'static str {
    match abi {
        elf::ABI_X86_64 => "x86_64",
        elf::ABI_AARCH64 => "aarch64",
        elf::ABI_RISCV_DOUBLE_FLOAT => "riscv64",
        elf::ABI_ARM_HARD_FLOAT => "v7l",
        _ => "i686",
    }
}
