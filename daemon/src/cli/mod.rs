//! The `epiraft` command: parses the command line and hands over to one subcommand.

mod cert;
mod check;
mod client;
mod dev;
mod files;
mod init;
mod run;
mod snapshot;

use std::fmt;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{CommandFactory, Parser, Subcommand};
use protocol::Mode;

use crate::{config, member};

/// `EX_CONFIG` of sysexits.h. It tells a supervisor that starting again will not help.
const BAD_CONFIG: u8 = 78;
/// `EX_DATAERR`. It says the same of the data folder.
const HALTED: u8 = 65;

/// A replicated key-value store that speaks etcd's v3 API.
#[derive(Parser)]
#[command(name = "epiraft", version, after_help = "To try it, run `epiraft dev`.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine, with no set-up
    Dev(dev::Arguments),
    /// Write the config files and certificates of a new cluster
    Init(init::Arguments),
    /// Run one member
    Run(run::Arguments),
    /// Check a member's config file and certificates
    CheckConfig(check::Arguments),
    /// Issue, renew and revoke certificates, and rotate the authority
    Cert(cert::Arguments),
    #[command(flatten)]
    Client(client::Command),
    /// Save, inspect and restore backups
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Man { dir: PathBuf },
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The generator would panic at a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "epiraft", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Parses `--mode`, and lists the modes in the help.
fn mode_parser() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(Mode::ALL.map(Mode::name)).try_map(|name| name.parse::<Mode>())
}

/// Prints a line for the user. Unlike `println!` it survives a reader that has gone, as after `| head`.
fn say(line: impl fmt::Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let is_member = matches!(command, Command::Run(_));
    let outcome = match command {
        Command::Dev(arguments) => dev::run(arguments),
        Command::Init(arguments) => init::found(&arguments, None),
        Command::Run(arguments) => run::run(arguments),
        Command::CheckConfig(arguments) => check::run(&arguments),
        Command::Cert(arguments) => cert::run(arguments),
        Command::Completions { shell } => completions(shell),
        Command::Man { dir } => std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(Arguments::command(), &dir))
            .with_context(|| format!("cannot write into {}", dir.display())),
        Command::Snapshot(command) => snapshot::run(command),
        Command::Client(command) => client::run(command),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if let Some(client::Exit(code)) = error.downcast_ref() {
        return ExitCode::from(*code);
    }
    let line = format!("epiraft: {error:#}");
    if is_member {
        actors::last_words(line)
    } else {
        eprintln!("{line}")
    }
    if error.downcast_ref::<config::Error>().is_some_and(|error| !error.is_transient()) {
        ExitCode::from(BAD_CONFIG)
    } else if error.is::<member::NeedsOperator>() {
        ExitCode::from(HALTED)
    } else {
        ExitCode::FAILURE
    }
}
