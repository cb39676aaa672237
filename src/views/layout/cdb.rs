//! `COMMAND`: the packages that provide it, one on each line.

use std::borrow::Cow;
use std::sync::Arc;

use super::Parsed;
use crate::format::FormatError;
use crate::format::cdb::Database;
use crate::tree::{Result, TreeError};
use crate::views::node::{Directory, Naming, Node};

pub fn parse(bytes: Vec<u8>) -> std::result::Result<Parsed, FormatError> {
    let database = Database::parse(bytes)?;
    Ok(Parsed {
        damage: database.damage().cloned(),
        root: Node::directory(database),
    })
}

impl Directory for Database {
    fn count(&self) -> usize {
        self.record_count()
    }

    fn naming(&self) -> Naming {
        Naming::FirstWins
    }

    fn name(&self, position: usize) -> Option<Cow<'_, [u8]>> {
        Some(self.record(position)?.command.into())
    }

    fn child(self: Arc<Self>, position: usize) -> Result<Node> {
        let record = self.record(position).ok_or(TreeError::Stale)?;
        Ok(Node::lines(record.packages()))
    }
}
