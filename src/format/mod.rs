//! Readers and writers that know bytes only.

mod cursor;
pub mod squashfs;

pub use cursor::{Cursor, FormatError, put_varblob};
