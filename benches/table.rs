//! A suite's results, as Markdown.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

pub struct Table {
    rows: Vec<Vec<String>>,
}

pub fn docs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")
}

/// A figure beside its target, in bold if it misses it.
pub fn against(figure: f64, limit: f64) -> String {
    let digits = if figure < 20.0 { 2 } else { 0 };
    if figure <= limit {
        format!("{figure:.digits$} (≤ {limit})")
    } else {
        format!("**{figure:.digits$} (misses {limit})**")
    }
}

pub fn seconds(millis: f64) -> String {
    format!("{:.2}", millis / 1000.0)
}

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        let rule = vec!["---".to_owned(); headings.len()];
        Self {
            rows: vec![headings.iter().map(ToString::to_string).collect(), rule],
        }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    /// Puts the table between the suite's two marks in the performance page.
    pub fn publish(&self, suite: &str) {
        self.publish_in(&docs().join("performance.md"), suite);
    }

    pub fn publish_in(&self, page: &Path, suite: &str) {
        let text = fs::read_to_string(page).unwrap();
        let (start, end) = (format!("<!-- {suite} -->\n"), format!("<!-- /{suite} -->"));
        let parts = text
            .split_once(&start)
            .and_then(|(before, rest)| Some((before, rest.split_once(&end)?.1)));
        let (before, after) =
            parts.unwrap_or_else(|| panic!("{} has no place for {suite}", page.display()));
        fs::write(page, format!("{before}{start}{self}{end}{after}")).unwrap();
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rows
            .iter()
            .try_for_each(|row| writeln!(out, "| {} |", row.join(" | ")))
    }
}
