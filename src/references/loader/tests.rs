//! Seeded layouts of programs and libraries, compared with glibc's `ldd` and `ldconfig`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use tempfile::TempDir;

use super::*;
use crate::references::{Directory, ldconfig, system};

const LAYOUTS: u8 = 60;
const LIBRARIES: usize = 5;
const FOLDERS: [&str; 5] = ["lib", "lib/a", "lib/a/b", "lib/stubs", "bin"];
const RUN_PATHS: [&str; 9] = [
    "$ORIGIN",
    "${ORIGIN}/a",
    "$ORIGIN/b",
    "$ORIGIN/..",
    "$ORIGIN/../lib",
    "$ORIGIN/../lib/a",
    "$ORIGIN/../linked",
    "$ORIGIN/../$LIB",
    "$ORIGIN_X",
];

/// A package's tree that is being filled at random.
struct Layout<'a> {
    root: PathBuf,
    /// Holds `empty.o`, `main.o`, and a library of each name to link against.
    parts: &'a Path,
    random: TestRng,
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn soname(number: usize) -> String {
    format!("libt{number}.so.1")
}

fn parts() -> TempDir {
    let parts = TempDir::new().unwrap();
    let script = format!(
        "echo 'int x;' | cc -xc -fPIC -c -o empty.o -
        echo 'int main(void) {{ return 0; }}' | cc -xc -fPIC -c -o main.o -
        for n in $(seq 0 {LIBRARIES}); do ld -shared -soname libt$n.so.1 -o libt$n.so.1 empty.o; done"
    );
    run(Command::new("sh")
        .args(["-ec", &script])
        .current_dir(&parts));
    parts
}

impl<'a> Layout<'a> {
    fn generate(seed: u8, parts: &'a Path) -> Self {
        let mut layout = Self {
            // Deep enough that no run path leads into another layout.
            root: parts.join(format!("{seed}/pkg/main/tree")),
            parts,
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]),
        };
        let lib_token = system::lib_token(layout.abi());
        for folder in FOLDERS.into_iter().chain([lib_token.as_str()]) {
            fs::create_dir_all(layout.root.join(folder)).unwrap();
        }
        symlink("lib/a/b", layout.root.join("linked")).unwrap();
        for number in 0..LIBRARIES {
            for folder in FOLDERS.into_iter().chain([lib_token.as_str()]) {
                if layout.below(5) < 3 {
                    layout.add_library(number, folder);
                }
            }
        }
        let arguments = layout.link_arguments(0).into_iter();
        run(Command::new("cc")
            .args(["main.o", "-o"])
            .arg(layout.root.join("bin/program"))
            .args(arguments.flat_map(|argument| ["-Xlinker".to_owned(), argument]))
            .current_dir(parts));
        layout
    }

    fn abi(&self) -> u32 {
        let linkage = crate::references::linkage_of_file(&self.parts.join(soname(0)));
        linkage.unwrap().unwrap().abi
    }

    fn below(&mut self, bound: usize) -> usize {
        self.random.next_u32() as usize % bound
    }

    /// A run path of either kind, and some of the libraries from `first` on.
    fn link_arguments(&mut self, first: usize) -> Vec<String> {
        let tags = ["--enable-new-dtags", "--disable-new-dtags"][self.below(2)];
        let mut arguments = vec!["--no-as-needed".to_owned(), tags.to_owned()];
        for _ in 0..self.below(7) {
            arguments.push(format!("-rpath={}", RUN_PATHS[self.below(RUN_PATHS.len())]));
        }
        arguments.extend(
            (first..LIBRARIES)
                .filter(|_| self.below(2) == 0)
                .map(soname),
        );
        arguments
    }

    /// As a file with its soname, as one with a longer name, or as that and a link to it.
    fn add_library(&mut self, number: usize, folder: &str) {
        let (folder, name) = (self.root.join(folder), soname(number));
        let (file, has_link) = match self.below(4) {
            0 => (name.clone(), false),
            1 => (format!("{name}.2"), false),
            2 => (format!("{name}.2"), true),
            _ => (format!("real/{name}.2"), true),
        };
        fs::create_dir_all(folder.join("real")).unwrap();
        run(Command::new("ld")
            .args(["-shared", "empty.o", "-soname", &name, "-o"])
            .arg(folder.join(&file))
            .args(self.link_arguments(number + 1))
            .current_dir(self.parts));
        if has_link {
            symlink(&file, folder.join(&name)).unwrap();
        }
        if has_link && self.below(2) == 0 {
            symlink(&name, folder.join(format!("libt{number}.so"))).unwrap();
        }
    }

    /// The file that a path in the tree leads to, from the tree's root.
    fn canonical(&self, path: impl AsRef<Path>) -> PathBuf {
        let (root, path) = (
            self.root.canonicalize(),
            self.root.join(path).canonicalize(),
        );
        path.unwrap().strip_prefix(root.unwrap()).unwrap().into()
    }
}

#[test]
fn libraries_are_found_where_glibc_finds_them() {
    let (parts, name) = (parts(), "a.b.1.linux.amd64".parse().unwrap());
    let (mut all_found, mut all_missing) = (0, 0);
    for seed in 0..LAYOUTS {
        let layout = Layout::generate(seed, parts.path());
        let files = Directory(&layout.root);
        let contents = Contents::new(&files, "main", &name);

        let program = PathBuf::from("bin/program");
        let (mut found, mut missing) = (HashSet::from([program.clone()]), BTreeSet::new());
        let traced = run(Command::new("ldd").arg(layout.root.join(&program)));
        let lines = traced
            .lines()
            .filter_map(|line| line.trim().split_once(" => "));
        for (name, place) in lines.filter(|(name, _)| name.starts_with("libt")) {
            match place.split_once(" (") {
                Some((path, _)) => found.insert(layout.canonical(path)),
                None => missing.insert(OsString::from(name)),
            };
        }
        let inventory = Inventory::read(&contents).unwrap();
        let mut loader = Loader {
            search: LibrarySearch::new(&contents, &inventory, &[]),
            lookups: BTreeSet::new(),
        };
        let object = Object {
            origin: contents.folder_of(&program),
            linkage: inventory.objects[&program].clone(),
            file: program,
        };
        let loaded = loader.load(object, None).unwrap();
        let unresolved = loader.lookups.iter().map(|lookup| &lookup.library);
        let unresolved = unresolved
            .filter(|it| {
                it.own_copy
                    .as_ref()
                    .is_none_or(|copy| copy.reach != Reach::RunPath)
            })
            .map(|library| library.name.clone());
        let unresolved: BTreeSet<_> = unresolved.filter(|name| name != "libc.so.6").collect();
        // A real start ends at the first missing library. `ldd` goes on, and may find it later.
        let is_found_later = |name: &OsString| traced.contains(&format!("{} => /", name.display()));
        if missing.iter().any(is_found_later) {
            assert!(!unresolved.is_disjoint(&missing), "seed {seed}:\n{traced}");
        } else {
            assert_eq!(loaded.files, found, "seed {seed}:\n{traced}");
            assert_eq!(unresolved, missing, "seed {seed}:\n{traced}");
        }
        (all_found, all_missing) = (all_found + found.len() - 1, all_missing + missing.len());

        // For each name, the files that a cache offers.
        let by_name = |entries: Vec<ldso::Entry>, root: &Path| {
            let mut files = BTreeMap::<_, BTreeSet<_>>::new();
            for entry in entries {
                let file = layout.canonical(entry.path.strip_prefix(root).unwrap());
                files.entry(entry.name).or_default().insert(file);
            }
            files
        };
        let ours = by_name(ldconfig::entries(&contents).unwrap(), contents.root());
        fs::write(layout.root.join("conf"), "/lib\n").unwrap();
        run(Command::new("/sbin/ldconfig")
            .args(["-f", "/conf", "-C", "/cache", "-r"])
            .arg(&layout.root));
        let cache = ldso::parse(&fs::read(layout.root.join("cache")).unwrap()).unwrap();
        assert_eq!(ours, by_name(cache, "/".as_ref()), "seed {seed}");
    }
    assert!(
        all_found > 30 && all_missing > 30,
        "{all_found} and {all_missing}"
    );
}
