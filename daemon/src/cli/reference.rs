//! A test that generates `docs/reference/commands.md` from the clap definition, so that the page and `--help` agree.
//!
//! The test fails if the page is out of date. With `EPIRAFT_UPDATE_DOCS=1` in the environment, it rewrites the page.

use std::{env, fs};

use clap::{Arg, Command, CommandFactory};

use super::Arguments;

const PAGE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/commands.md");
/// The text above this line of the page is edited directly, and the text below it is generated.
const MARKER: &str = "<!-- Everything below this line is generated. Edit the help texts in daemon/src/cli. -->";
const UPDATE_COMMAND: &str = "EPIRAFT_UPDATE_DOCS=1 cargo test -p epiraft --bin epiraft reference";
/// The help heading of the flags that all client commands share. The page lists those flags only once.
const CONNECTION_HEADING: &str = "Connection";
const TABLE_HEAD: &str = "\n| argument | meaning |\n|---|---|\n";

#[derive(Default)]
struct Reference {
    text: String,
    /// The table rows of the shared connection flags, which go at the end of the page.
    connection_rows: Vec<String>,
}

impl Reference {
    fn render() -> String {
        let mut root = Arguments::command();
        root.build();
        let mut reference = Self::default();
        reference.add_index("epiraft", &root);
        for command in visible_subcommands(&root) {
            reference.add_section("epiraft", command, 2);
        }
        let Self { text, connection_rows } = reference;
        format!("{text}\n## Connection options\n{TABLE_HEAD}{}", connection_rows.concat())
    }

    /// Adds a table that links to each subcommand of `command`, whose full name is `path`.
    fn add_index(&mut self, path: &str, command: &Command) {
        self.text += "\n| command | what it does |\n|---|---|\n";
        for subcommand in visible_subcommands(command) {
            let name = format!("{path} {}", subcommand.get_name());
            let about = subcommand.get_about().unwrap_or_else(|| panic!("`{name}` has no help text"));
            self.text += &row(&format!("[`{name}`](#{})", name.replace(' ', "-")), &about.to_string());
        }
    }

    /// Adds the section on `command` and those on its subcommands. `depth` is the level of the heading.
    fn add_section(&mut self, parent: &str, command: &Command, depth: usize) {
        let path = format!("{parent} {}", command.get_name());
        let about = command.get_long_about().or(command.get_about()).map(ToString::to_string).unwrap_or_default();
        let usage = command.clone().render_usage().to_string();
        self.text += &format!("\n{} `{path}`\n\n{about}\n\n```text\n{usage}\n```\n", "#".repeat(depth));

        let (shared, mut own): (Vec<&Arg>, Vec<&Arg>) = command
            .get_arguments()
            .filter(|argument| !argument.is_hide_set() && argument.get_long() != Some("help"))
            .partition(|argument| argument.get_help_heading() == Some(CONNECTION_HEADING));
        own.sort_by_key(|argument| !argument.is_positional());
        if !own.is_empty() {
            self.text += TABLE_HEAD;
            self.text.extend(own.into_iter().map(argument_row));
        }
        if !shared.is_empty() {
            self.text += "\nThis command takes the [connection options](#connection-options).\n";
        }
        for shared_row in shared.into_iter().map(argument_row) {
            if !self.connection_rows.contains(&shared_row) {
                self.connection_rows.push(shared_row);
            }
        }

        if visible_subcommands(command).next().is_some() {
            self.add_index(&path, command);
        }
        for subcommand in visible_subcommands(command) {
            self.add_section(&path, subcommand, depth + 1);
        }
    }
}

fn visible_subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command.get_subcommands().filter(|subcommand| !subcommand.is_hide_set() && subcommand.get_name() != "help")
}

/// Returns the table row of a flag or a positional argument: its help, values, default and environment variable.
fn argument_row(argument: &Arg) -> String {
    let help = argument.get_help().unwrap_or_else(|| panic!("`{argument}` has no help text")).to_string();
    let (help, default_in_help) = help.split_once(" [default: ").unwrap_or((help.as_str(), ""));
    let mut sentences = vec![help.to_owned()];
    let values: Vec<_> = argument.get_possible_values().iter().map(|value| format!("`{}`", value.get_name())).collect();
    if !values.is_empty() {
        sentences.push(format!("Values: {}", values.join(", ")));
    }
    if let Some(default) = default_in_help.strip_suffix(']') {
        sentences.push(format!("Default: {default}"));
    }
    // A flag without a value has the default "false", which is not worth showing.
    if let Some(default) = argument.get_default_values().first().filter(|_| argument.get_action().takes_values()) {
        sentences.push(format!("Default: `{}`", default.to_string_lossy()));
    }
    if let Some(variable) = argument.get_env() {
        sentences.push(format!("Environment: `{}`", variable.to_string_lossy()));
    }
    row(&format!("`{argument}`"), &format!("{}.", sentences.join(". ")))
}

fn row(name: &str, meaning: &str) -> String {
    format!("| {} | {} |\n", name.replace('|', "\\|"), meaning.replace('|', "\\|"))
}

#[test]
fn the_reference_of_commands_matches_the_help() {
    let page = fs::read_to_string(PAGE).unwrap();
    let (introduction, _) = page.split_once(MARKER).expect("commands.md has lost its marker line");
    let expected = format!("{introduction}{MARKER}\n{}", Reference::render());
    if env::var_os("EPIRAFT_UPDATE_DOCS").is_some_and(|value| value == "1") {
        fs::write(PAGE, expected).unwrap();
    } else {
        assert!(page == expected, "docs/reference/commands.md is out of date; run `{UPDATE_COMMAND}`");
    }
}
