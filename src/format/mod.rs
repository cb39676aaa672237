//! Readers and writers that know bytes only.

pub mod apdb;
pub mod apkg;
mod cursor;
pub mod ldso;
pub mod metadata;
pub mod signature;
pub mod squashfs;
pub mod token;

pub use cursor::{Cursor, FormatError, put_varblob};
