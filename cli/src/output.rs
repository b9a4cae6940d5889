//! Tables, progress bars and plain lines, none of which panics on a closed pipe.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};

/// Starts the line with which a failed command ends.
pub const FAILURE_PREFIX: &str = "drover: ";

/// Writes to standard output, ending the last line. Returns false if nobody reads it any more, which is no failure.
pub fn print(text: &str) -> anyhow::Result<bool> {
    let end = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
    Ok(write(text.as_bytes())? && write(end.as_bytes())?)
}

/// The same, for bytes as they are.
pub fn write(bytes: &[u8]) -> anyhow::Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write the output"),
    }
}

/// Writes a line to standard error.
pub fn note(line: &str) {
    // One call, so that lines from several threads do not mix.
    io::stderr().write_all(format!("{line}\n").as_bytes()).ok();
}

/// A bar on standard error, drawn only on a terminal. With no `total` it is a spinner.
pub fn progress(message: &str, total: Option<u64>) -> ProgressBar {
    let template = if total.is_some() { "{msg} {wide_bar} {percent}% {eta}" } else { "{spinner} {msg} {elapsed}" };
    let bar = total.map_or_else(ProgressBar::new_spinner, ProgressBar::new).with_message(message.to_owned());
    bar.set_style(ProgressStyle::with_template(template).expect("a valid template"));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_finish(indicatif::ProgressFinish::AndClear)
}

/// Columns aligned as kubectl aligns them.
pub struct Table<const COLUMNS: usize> {
    rows: Vec<[String; COLUMNS]>,
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(headings: [&str; COLUMNS]) -> Self {
        Self { rows: vec![headings.map(str::to_owned)] }
    }

    /// An empty cell shows as `-`. Control characters, which a file's name may hold, are escaped.
    pub fn row(&mut self, cells: [&dyn Display; COLUMNS]) {
        let shown = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
        self.rows.push(cells.map(|cell| match cell.to_string() {
            text if text.is_empty() => "-".to_owned(),
            text => text.chars().map(shown).collect(),
        }));
    }
}

impl<const COLUMNS: usize> Display for Table<COLUMNS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; COLUMNS] = std::array::from_fn(width);
        for row in &self.rows {
            let cells: Vec<String> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            writeln!(f, "{}", cells.join("   ").trim_end())?;
        }
        Ok(())
    }
}

/// A word that a shell reads back as `text`.
pub fn quoted(text: impl AsRef<std::ffi::OsStr>) -> String {
    let text = text.as_ref().to_string_lossy();
    let is_plain = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if is_plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_aligns_its_columns_and_keeps_a_row_on_one_line() {
        let mut table = Table::new(["NAME", "N"]);
        table.row([&"é\nb", &12]);
        table.row([&"", &3]);
        assert_eq!(table.to_string(), "NAME   N\né\\nb   12\n-      3\n");
    }

    #[test]
    fn a_path_stays_one_word() {
        assert_eq!(["/tmp/a-1", "it's $HOME", ""].map(quoted), ["/tmp/a-1", r"'it'\''s $HOME'", "''"]);
    }
}
