//! Timing, medians and memory.

use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs};

/// How often each thing is measured: `APKG_BENCH_ROUNDS`, or 5.
pub fn rounds() -> usize {
    env::var("APKG_BENCH_ROUNDS").map_or(5, |rounds| rounds.parse().expect("a number of rounds"))
}

pub fn millis(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64() * 1000.0
}

/// Runs a command that must succeed, and discards what it prints.
pub fn finish(command: &mut Command) {
    let status = command.stdin(Stdio::null()).stdout(Stdio::null()).status();
    assert!(
        status.as_ref().is_ok_and(|status| status.success()),
        "{command:?}: {status:?}"
    );
}

pub fn command_millis(command: &mut Command) -> f64 {
    millis(|| finish(command))
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<_> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The median of each figure that `round` gives. Figures of one round are taken close in time, so
/// that a change in the machine's load touches them alike.
pub fn medians<const N: usize>(rounds: usize, mut round: impl FnMut() -> [f64; N]) -> [f64; N] {
    let samples: Vec<_> = (0..rounds).map(|_| round()).collect();
    std::array::from_fn(|index| median(samples.iter().map(|sample| sample[index])))
}

/// The most memory that the process has had resident, in MiB.
pub fn peak_mib(pid: u32) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap();
    line.trim().trim_end_matches(" kB").parse::<f64>().unwrap() / 1024.0
}

/// The time that the process's living threads have spent on a core.
pub fn cpu_millis(pid: u32) -> f64 {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let stats =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    stats
        .filter_map(|stat| stat.split(' ').next()?.parse::<f64>().ok())
        .sum::<f64>()
        / 1e6
}
