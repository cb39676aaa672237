//! Tests that run the built program on real mounts, one file for each topic.

mod ahead;
mod configuration;
mod conformance;
mod daemon;
mod disk;
mod distrust;
mod gateways;
mod go_daemon;
mod handover;
mod hosting;
mod images;
mod kills;
mod mirror;
mod mount_helper;
mod network;
mod obstacles;
mod pack;
mod publish;
mod run;
mod soak;
pub mod support;
mod tarballs;
mod updates;
mod views;
