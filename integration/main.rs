//! Tests that run the built program on real mounts, one file for each topic.

mod hosting;
mod mirror;
mod pack;
mod publish;
pub mod support;
mod tarballs;
mod views;
