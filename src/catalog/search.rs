//! Finds packages by a command or by any part of their words, without reading them all.

use rusqlite::{Row, Transaction};
use serde::{Deserialize, Serialize};

use super::entries::VISIBLE;
use super::{Catalog, Result};
use crate::name::{FullName, Platform, collation_key};

/// Past this, a description is not searched or shown in results.
const MAX_DESCRIPTION_CHARS: usize = 1000;
/// More of a long word's trigrams would hardly narrow the candidates.
const MAX_TRIGRAMS: usize = 16;

/// A search result.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Match {
    pub name: FullName,
    pub description: String,
    pub commands: Vec<String>,
}

impl Match {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            name: row.get(0)?,
            description: row.get(1)?,
            commands: serde_json::from_str(row.get_ref(2)?.as_str()?).unwrap_or_default(),
        })
    }

    /// What is searched. The two last line ends make every pair of characters start a trigram.
    fn text(&self) -> String {
        let commands = self.commands.join("\n");
        fold_case(&format!(
            "{commands}\n{}\n{}\n\n",
            self.description, self.name
        ))
    }
}

impl Catalog {
    /// The packages that provide `command`, in collation order.
    pub fn which(&self, platform: Platform, command: &str) -> Result<Vec<FullName>> {
        self.read(|db| {
            let mut query = db.prepare_cached(&format!(
                "SELECT name FROM commands CROSS JOIN packages ON first_inode = package
                 WHERE command = ?3 AND {VISIBLE} ORDER BY collation"
            ))?;
            let values = (platform, self.trusted(db, platform)?, command);
            let names = query.query_map(values, |row| row.get(0))?;
            Ok(names.collect::<Result<_, _>>()?)
        })
    }

    /// The packages with `word` anywhere in their name, a command or their description, whatever
    /// the case, in collation order.
    pub fn search(&self, platform: Platform, word: &str) -> Result<Vec<Match>> {
        let word = fold_case(word);
        self.read(|db| {
            let (candidates, filter) = match trigram_query(db, &word)? {
                Some(filter) if filter.is_empty() => return Ok(Vec::new()),
                Some(filter) => ("SELECT rowid AS package FROM trigrams(?3)", filter),
                None => ("SELECT package FROM summaries WHERE ?3 = ''", String::new()),
            };
            let mut query = db.prepare_cached(&format!(
                "SELECT name, description, commands FROM ({candidates})
                 CROSS JOIN summaries USING (package) CROSS JOIN packages ON first_inode = package
                 WHERE {VISIBLE}"
            ))?;
            let mut matches = Vec::new();
            let values = (platform, self.trusted(db, platform)?, filter);
            for candidate in query.query_map(values, Match::from_row)? {
                let candidate = candidate?;
                if candidate.text().contains(&word) {
                    matches.push(candidate);
                }
            }
            matches.sort_by_cached_key(|found| collation_key(found.name.as_str()));
            Ok(matches)
        })
    }
}

/// Lower case by single characters, so that a part of a text folds to a part of the folded text.
fn fold_case(text: &str) -> String {
    let lower = text.chars().flat_map(char::to_lowercase);
    lower.map(|c| if c == '\0' { '\n' } else { c }).collect()
}

/// An FTS5 query for the packages that may hold `word`; `None` if it is too short to have one.
fn trigram_query(db: &Transaction<'_>, word: &str) -> Result<Option<String>> {
    let quoted = |trigram: String| format!("\"{}\"", trigram.replace('"', "\"\""));
    let chars: Vec<char> = word.chars().collect();
    let query = match chars.len() {
        0 | 1 => return Ok(None),
        2 => db
            .prepare_cached("SELECT term FROM trigram_terms WHERE term >= ? AND term <= ?")?
            .query_map([word, &format!("{word}{}", char::MAX)], |row| {
                row.get(0).map(quoted)
            })?
            .collect::<Result<Vec<_>, _>>()?
            .join(" OR "),
        length => chars
            .windows(3)
            .step_by(length.div_ceil(MAX_TRIGRAMS))
            .map(|trigram| quoted(trigram.iter().collect()))
            .collect::<Vec<_>>()
            .join(" AND "),
    };
    Ok(Some(query))
}

/// Stores a new package's description and commands, for [`index_from`] to index.
pub(super) fn store_summary(
    db: &Transaction<'_>,
    package: i64,
    description: &str,
    commands: Vec<&str>,
) -> Result<()> {
    let description: String = description.chars().take(MAX_DESCRIPTION_CHARS).collect();
    let commands = serde_json::Value::from(commands).to_string();
    db.prepare_cached("INSERT INTO summaries VALUES (?, ?, ?)")?
        .execute((package, description, commands))?;
    Ok(())
}

const SUMMARIES: &str = "SELECT name, description, commands, package
    FROM summaries CROSS JOIN packages ON first_inode = package";

/// Indexes the packages from `first` on. Both indexes fill far faster in one go than row by row.
pub(super) fn index_from(db: &Transaction<'_>, first: i64) -> Result<()> {
    db.execute(
        "INSERT OR IGNORE INTO commands SELECT value, package FROM summaries, json_each(commands)
         WHERE package >= ? ORDER BY value, package",
        [first],
    )?;
    let mut insert = db.prepare("INSERT INTO trigrams (rowid, text) VALUES (?, ?)")?;
    let mut query = db.prepare(&format!("{SUMMARIES} WHERE package >= ? ORDER BY package"))?;
    let mut rows = query.query([first])?;
    while let Some(row) = rows.next()? {
        insert.execute((row.get::<_, i64>(3)?, Match::from_row(row)?.text()))?;
    }
    Ok(())
}

/// Removes a package from the search indexes.
pub(super) fn unindex(db: &Transaction<'_>, package: i64) -> Result<()> {
    let summary = db
        .prepare_cached(&format!("{SUMMARIES} WHERE package = ?"))?
        .query_row([package], Match::from_row)?;
    db.prepare_cached("INSERT INTO trigrams (trigrams, rowid, text) VALUES ('delete', ?, ?)")?
        .execute((package, summary.text()))?;
    for command in &summary.commands {
        db.prepare_cached("DELETE FROM commands WHERE command = ? AND package = ?")?
            .execute((command, package))?;
    }
    db.prepare_cached("DELETE FROM summaries WHERE package = ?")?
        .execute([package])?;
    Ok(())
}
