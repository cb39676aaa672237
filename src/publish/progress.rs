//! What `pack` and `import` tell their caller about the steps that take time.

/// A report on the current step. It lasts until `Finished`, or until another step reports.
#[derive(Clone, Copy)]
pub enum Progress<'a> {
    /// A step has handled `done` bytes, of `total` if that is known.
    Bytes {
        step: &'a str,
        done: u64,
        total: Option<u64>,
    },
    /// A step of unknown length has started.
    Started(&'a str),
    Finished,
}

/// Receives the reports.
pub type OnProgress<'a> = &'a dyn Fn(Progress);

/// Runs `work` as one step, which may report its bytes meanwhile.
pub fn step<T>(progress: OnProgress, name: &str, work: impl FnOnce() -> T) -> T {
    progress(Progress::Started(name));
    let result = work();
    progress(Progress::Finished);
    result
}
