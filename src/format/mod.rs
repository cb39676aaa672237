//! Readers and writers that know bytes only.

mod cursor;

pub use cursor::{Cursor, FormatError, put_varblob};
