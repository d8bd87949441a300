//! The `epiraft` command: parses the command line and hands over to one subcommand.

mod client;
mod config;
mod dev;
mod init;
mod process;
mod run;
mod snapshot;

use std::process::ExitCode;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};
use protocol::Mode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    #[command(flatten)]
    Client(client::Command),
    /// Save, inspect and restore backups
    #[command(subcommand)]
    Snapshot(snapshot::Command),
}

/// Parses `--mode`, and lists the modes in the help.
fn mode_parser() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(Mode::ALL.map(Mode::name)).try_map(|name| name.parse::<Mode>())
}

fn main() -> ExitCode {
    let outcome = match Arguments::parse().command {
        Command::Dev(arguments) => dev::run(arguments),
        Command::Init(arguments) => init::found(&arguments, &init::leave_empty),
        Command::Run(arguments) => run::run(arguments),
        Command::Snapshot(command) => snapshot::run(command),
        Command::Client(command) => client::run(command),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("epiraft: {error:#}");
    if error.is::<config::Error>() {
        ExitCode::from(BAD_CONFIG)
    } else if error.is::<run::Halt>() {
        ExitCode::from(HALTED)
    } else {
        ExitCode::FAILURE
    }
}
