//! Tests that run the built program on real mounts, one file for each topic.

mod ahead;
mod configuration;
mod daemon;
mod go_daemon;
mod handover;
mod hosting;
mod mirror;
mod mount_helper;
mod pack;
mod publish;
mod run;
pub mod support;
mod tarballs;
mod views;
