//! The map from a tree's errors to errno.

use fuser::Errno;

use crate::tree::TreeError;

/// Programs see only the number, so the cause of an `EIO` goes to the log.
pub fn to_errno(error: &TreeError) -> Errno {
    match error {
        TreeError::NotFound(_) => Errno::ENOENT,
        TreeError::Denied => Errno::EACCES,
        TreeError::WrongKind => Errno::EINVAL,
        TreeError::Stale => Errno::ESTALE,
        TreeError::WouldBlock | TreeError::Unavailable(_) => {
            log::error!("{error}");
            Errno::EIO
        }
    }
}
