//! The real trees that are measured, and their images, which are kept from one run to the next.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::measure::finish;
use crate::support::{files_below, run};

pub struct Tree {
    /// A package name, without a platform.
    pub name: &'static str,
    pub root: PathBuf,
}

/// A path in the folder that stays from one run to the next.
pub fn kept(name: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("bench");
    fs::create_dir_all(&directory).unwrap();
    directory.join(name)
}

/// Calls `make` with a temporary path unless `name` was made before.
pub fn made_once(name: &str, make: impl FnOnce(&Path)) -> PathBuf {
    let (path, draft) = (kept(name), kept(&format!("{name}.draft")));
    if !path.exists() {
        eprintln!("making {}", path.display());
        make(&draft);
        fs::rename(draft, &path).unwrap();
    }
    path
}

fn ask(program: &str, args: &[&str]) -> String {
    run(Command::new(program).args(args))
        .success()
        .stdout
        .trim()
        .to_owned()
}

/// The installation of `python3`, without site-packages.
pub fn python() -> Tree {
    let root = made_once("python", |draft| {
        let prefix = ask("python3", &["-c", "import sys; print(sys.base_prefix)"]);
        // A system's Python shares its prefix with everything else.
        let parts = if prefix == "/usr" {
            "bin/python3* lib/python3*"
        } else {
            "."
        };
        let script = format!(
            r#"mkdir -p "$2"; cd "$1"; tar -c --exclude=site-packages --exclude=dist-packages {parts} | tar -xC "$2""#
        );
        finish(
            Command::new("sh")
                .args(["-ec", &script, "sh", &prefix])
                .arg(draft),
        );
    });
    Tree {
        name: "dev-lang.python.core.3",
        root,
    }
}

/// The installation of `rustc`.
pub fn toolchain() -> Tree {
    Tree {
        name: "dev-lang.rust.core.1",
        root: ask("rustc", &["--print", "sysroot"]).into(),
    }
}

impl Tree {
    /// With the default options of `mksquashfs`.
    pub fn image(&self, compressor: &str) -> PathBuf {
        image(
            &format!("{}.{compressor}", self.name),
            &self.root,
            compressor,
        )
    }
}

pub fn image(name: &str, source: &Path, compressor: &str) -> PathBuf {
    made_once(&format!("{name}.squashfs"), |draft| {
        let options = ["-noappend", "-no-progress", "-comp", compressor];
        finish(
            Command::new("mksquashfs")
                .arg(source)
                .arg(draft)
                .args(options),
        );
    })
}

/// The compiler's own library, below a copy of the toolchain.
pub fn large_file(root: &Path) -> PathBuf {
    static NAME: std::sync::LazyLock<PathBuf> = std::sync::LazyLock::new(|| {
        let root = toolchain().root;
        let is_driver = |file: &PathBuf| {
            file.parent() == Some(&root.join("lib"))
                && file.to_string_lossy().contains("librustc_driver")
        };
        let file = files_below(&root.join("lib"))
            .into_iter()
            .find(is_driver)
            .expect("rustc has a driver library");
        file.strip_prefix(&root).unwrap().to_owned()
    });
    root.join(&*NAME)
}

/// Makes a command's Python the one below `root`, and has it import five large modules.
pub fn python_start(root: &Path) -> Vec<String> {
    let root = root.display();
    let words = [
        "env",
        &format!("PYTHONHOME={root}"),
        &format!("LD_LIBRARY_PATH={root}/lib"),
        &format!("{root}/bin/python3"),
        "-Bsc",
        "import asyncio, json, sqlite3, ssl, unittest",
    ];
    words.map(str::to_owned).to_vec()
}

pub fn start_python(root: &Path) {
    finish(Command::new("env").args(&python_start(root)[1..]));
}

pub fn walk(root: &Path) {
    finish(
        Command::new("find")
            .arg(root)
            .args(["-printf", "%s %m %T@\n"]),
    );
}

pub fn read_large_file(root: &Path) {
    finish(Command::new("cat").arg(large_file(root)));
}

/// Into a pipe, because `tar` reads no file when it writes to `/dev/null`.
pub fn read_all(root: &Path, options: &str) {
    let script = format!(r#"set -o pipefail; cd "$0"; tar -c {options} | cat"#);
    finish(Command::new("bash").args(["-c", &script]).arg(root));
}
