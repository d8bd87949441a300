//! The commands of `epiraft`. This file parses the command line, runs the command, and chooses the exit code.

mod cert;
mod check;
mod client;
mod dev;
mod files;
mod init;
#[cfg(test)]
mod reference;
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

/// The exit code for a bad config file or certificate (`EX_CONFIG` in sysexits.h). It tells a supervisor that a restart
/// will not help.
const BAD_CONFIG: u8 = 78;
/// The exit code for a member that cannot run until an operator acts, for example because it was removed or its data
/// folder is unusable (`EX_DATAERR` in sysexits.h). It also tells a supervisor not to restart the member.
const NEEDS_OPERATOR: u8 = 65;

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
    ///
    /// Starts each member as a process of its own, waits until all of them serve linearizable reads, and
    /// prints their addresses and process ids with some commands to try. Clients need no certificate.
    ///
    /// The first member listens for clients on PORT, for peers on PORT+1 and for metrics on PORT+2. Each
    /// further member's ports are 10 higher. A member logs to `epiraft.log` in its folder. If you kill one
    /// member, the others keep running. A cluster that is kept with `--dir` can be resumed in any mode,
    /// together with any members that were added into that folder.
    ///
    /// Ctrl-C or SIGTERM stops the members and removes the temporary folder. If `dev` ends in any other
    /// way, even by SIGKILL, the members still stop, and the folder stays.
    #[command(verbatim_doc_comment)]
    Dev(dev::Arguments),
    /// Write the config files and certificates of a new cluster
    ///
    /// For example: `epiraft init --out cluster n1=10.0.0.1 n2=10.0.0.2 n3=db3.example.net`
    ///
    /// The command writes these files. Key files have mode 0600.
    ///
    /// - `ca.pem`, `ca-key.pem`: the cluster's CA, valid for 10 years. Keep its key off the members.
    /// - `issued-certificates.txt`: a record of the issued certificates, which `cert revoke` reads.
    /// - `client.pem`, `client-key.pem`: a client certificate, valid for 5 years.
    /// - `NAME/`: a folder to copy to that member's machine. It holds `epiraft.toml`, `ca.pem`,
    ///   `member.pem` (valid for 5 years) and `member-key.pem`.
    ///
    /// A member's name starts with a letter or a digit, and may also contain `-`, `_` and `.`. It has at
    /// most 63 bytes. Letters of any script are allowed.
    #[command(verbatim_doc_comment)]
    Init(init::Arguments),
    /// Run one member
    Run(run::Arguments),
    /// Check a member's config file and certificates
    ///
    /// Prints the addresses, the main timers, the peers, the TLS settings, the revocation lists and the
    /// expiry dates. If something is wrong, it prints the first error instead. It changes nothing.
    #[command(verbatim_doc_comment)]
    CheckConfig(check::Arguments),
    /// Issue, renew and revoke certificates, and rotate the CA
    Cert(cert::Arguments),
    #[command(flatten)]
    Client(client::Command),
    /// Save, inspect and restore backups
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Print a shell's completion script
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Man {
        /// The folder to write into
        dir: PathBuf,
    },
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    // The script goes into a buffer first, because the generator panics if it writes to a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "epiraft", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Parses `--mode`, and lists the modes in the help.
fn mode_parser() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(Mode::ALL.map(Mode::name)).try_map(|name| name.parse::<Mode>())
}

/// Prints a line to standard output. Unlike `println!`, it does not panic if the pipe is closed, as after `| head`.
fn print_line(line: impl fmt::Display) {
    let _ = writeln!(io::stdout(), "{line}");
}

pub fn main() -> ExitCode {
    let command = Arguments::parse().command;
    let is_member = matches!(command, Command::Run(_));
    let outcome = match command {
        Command::Dev(arguments) => dev::run(arguments),
        Command::Init(arguments) => init::run(&arguments),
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
        actors::print_before_exit(line)
    } else {
        eprintln!("{line}")
    }
    if error.downcast_ref::<config::Error>().is_some_and(|error| !error.is_transient) {
        ExitCode::from(BAD_CONFIG)
    } else if error.is::<member::NeedsOperator>() {
        ExitCode::from(NEEDS_OPERATOR)
    } else {
        ExitCode::FAILURE
    }
}
