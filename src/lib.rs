//! A package filesystem: every package of a signed repository appears under one directory, and its
//! bytes are fetched, checked and cached as programs read them.
//!
//! The library exists to serve the `apkg` program; `docs/architecture.md` describes its layers.

mod atomic;
mod boot;
mod catalog;
mod cli;
mod config;
mod daemon;
mod data_dir;
mod database;
mod error;
mod format;
mod fuse;
#[cfg(fuzzing)]
pub mod fuzzing;
mod inspect;
mod install;
mod launch;
mod memory;
mod mounts;
mod mtime;
mod name;
mod pkgfs;
mod pool;
mod project;
mod publish;
mod references;
mod remote;
mod sandbox;
mod service;
mod settings;
mod shims;
mod store;
mod sys;
mod text;
mod toml_file;
mod tree;
mod trust;
mod unpacked;
mod views;
mod wait;

pub use cli::main;
