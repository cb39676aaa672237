//! Whether a caller can afford to wait for the network.

/// Lets one code path serve both the non-blocking first attempt and the blocking second one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// Answer from memory and the local disk, or fail at once with a "would block" error.
    No,
    Yes,
}
