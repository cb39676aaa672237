CARGO ?= cargo

SHELL_SCRIPTS = $(shell grep -rlE '^.!/bin/(ba)?sh' .ci docs/hosting scripts fuzz/seed integration testdata $(wildcard benches mount-helper))

.PHONY: build demo test test-tools lint soak fuzz clean

# The program is target/release/apkg.
build:
	@scripts/need cargo cc
	$(CARGO) build --release --locked

demo: build
	@scripts/demo

# The ignored tests need other programs' files, or the released program: see docs/testing.md.
test: lint
	$(CARGO) test --locked -- $(if $(wildcard ../shared/reference),--include-ignored --skip released::)

# Tries this program beside the released one, which is built once from the git history.
RELEASED_COMMIT = 8e3da8fc44cc2e1ae5a8f85cd2a60ba997226640
RELEASED_BUILD = target/released/apkg-$(RELEASED_COMMIT)
APKG_RELEASED ?= $(RELEASED_BUILD)
.PHONY: check-released
check-released: $(APKG_RELEASED)
	@scripts/need cargo cc mksquashfs fusermount3 setpriv unshare
	APKG_RELEASED='$(APKG_RELEASED)' $(CARGO) test --locked --test integration released:: -- --ignored

$(RELEASED_BUILD):
	@scripts/need cargo cc git
	@CARGO='$(CARGO)' scripts/build-released $(RELEASED_COMMIT) $@

S3_TOOLS = $(CURDIR)/target/s3-tools
export PATH := $(PATH):$(S3_TOOLS)/bin
test-tools:
	@scripts/need cargo cc shellcheck mksquashfs fusermount3 bindfs apparmor_parser nginx openssl setpriv fincore strace systemd-analyze man unshare xz zstd fish zsh
	@scripts/need bzip2 zip dpkg-deb patchelf python3 pip script
	@scripts/need-s3 $(S3_TOOLS)

lint: test-tools
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO) clippy --locked --lib -- --cfg fuzzing -D warnings
	shellcheck $(SHELL_SCRIPTS)

# Each suite in turn, or those in SUITES. It rewrites the figures in docs/performance.md.
.PHONY: bench
bench:
	@scripts/need cargo cc mksquashfs squashfuse_ll mkfs.erofs nginx python3 pip npm curl unzip
	$(CARGO) bench --locked --bench bench -- $(SUITES)

SOAK_SECONDS ?= 300
soak:
	@scripts/need cargo cc mksquashfs
	APKG_SOAK_SECONDS=$(SOAK_SECONDS) $(CARGO) test --locked --test integration soak:: -- --nocapture

# Each target in turn, or those in FUZZ_TARGETS.
FUZZ_SECONDS ?= 300
fuzz: build
	@scripts/fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)

# Imports recipes/, and does a job with each tool, and works in projects. It needs root, and the registries of pip, npm and apt.
.PHONY: check-recipes
check-recipes: $(if $(APKG),,build)
	@scripts/need cc mksquashfs patchelf fusermount3 setpriv unshare pip npm fish zsh
	@scripts/check-recipes

PREFIX ?= /usr/local
PROGRAM ?= $(or $(CARGO_TARGET_DIR),target)/release/apkg
.PHONY: install
install: $(PROGRAM)
	@scripts/install '$(PROGRAM)' '$(PREFIX)' '$(DESTDIR)'

# Not `build` itself: after `make`, `sudo make install` must not need cargo.
%/release/apkg: Cargo.toml Cargo.lock $(shell find src -type f)
	$(MAKE) build
	@touch $@

.PHONY: deb check-install
deb: build
	@scripts/need dpkg-shlibdeps
	@scripts/deb

check-install: build
	@scripts/need dpkg-shlibdeps git mksquashfs fusermount3
	@scripts/check-install

clean:
	$(CARGO) clean
	rm -rf fuzz/target fuzz/corpus
