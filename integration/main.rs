//! Tests that run the built program on real mounts, one file for each topic.

pub mod support;
