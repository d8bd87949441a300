//! Prints a response as text, as a table or as JSON.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use anyhow::Result;
use comfy_table::{Table, presets};
use serde::Serialize;

use super::endpoints::Endpoints;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Format {
    /// Print a line of JSON for each response or event, with keys and values in base64
    #[arg(long)]
    pub json: bool,
}

/// The options of every command that prints one response.
#[derive(Debug, clap::Args)]
pub struct Query {
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    pub endpoints: Endpoints,
}

impl Format {
    /// Prints `response` as JSON if `--json` was given, and otherwise prints `lines`.
    pub fn print(self, response: &impl Serialize, lines: impl IntoIterator<Item: Display>) -> Result<()> {
        if self.json {
            return print_json(response);
        }
        let mut output = BufWriter::new(io::stdout());
        for line in lines {
            writeln!(output, "{}", printable(&line.to_string()))?;
        }
        Ok(output.flush()?)
    }
}

pub fn print_json(response: &impl Serialize) -> Result<()> {
    let mut output = BufWriter::new(io::stdout());
    // Convert the error to `io::Error`, so that `client::run` can recognise a closed pipe.
    serde_json::to_writer(&mut output, response).map_err(io::Error::from)?;
    writeln!(output)?;
    Ok(output.flush()?)
}

/// Lays out `rows` in columns without borders. An empty cell is shown as `-`.
pub fn table<const COLUMNS: usize>(headings: [&str; COLUMNS], rows: Vec<[String; COLUMNS]>) -> String {
    let rows =
        rows.into_iter().map(|row| row.map(|cell| if cell.is_empty() { "-".to_owned() } else { printable(&cell) }));
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(headings).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// Replaces control characters. Names and zones come from other users, and could hold terminal escape sequences.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_table_shows_no_control_characters() {
        let table = super::table(["ZONE"], vec![["a\x1b[2Jb".to_owned()]]);
        assert!(table.ends_with("a\u{fffd}[2Jb"), "{table:?}");
    }
}
