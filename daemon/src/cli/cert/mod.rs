//! `epiraft cert`: issues, renews and revokes certificates in the folder that `init` wrote, and rotates the CA.

mod folder;
pub mod issued;
mod revoke;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use clap::{Subcommand, ValueEnum};
use net::Certificate;

use crate::cli::print_line;
use crate::config::{self, Address};
pub use folder::{CaFolder, Holder};

const LONGEST_LIFETIME: Duration = Duration::from_secs(100 * 365 * 86_400);

#[derive(clap::Args)]
pub struct Arguments {
    /// The folder that `init` wrote, with ca.pem and ca-key.pem
    #[arg(long, global = true, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// How long new member and client certificates last, as in 90d [default: 5 years]
    #[arg(long, global = true, value_name = "DURATION", value_parser = lifetime)]
    valid_for: Option<Duration>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the certificates, when they expire, and which are revoked
    List,
    /// Issue NAME.pem and NAME-key.pem to a new client
    Client {
        /// The client's name, which becomes the certificate's common name
        #[arg(value_parser = config::member_name)]
        name: String,
    },
    /// Issue a member's certificate into the folder NAME/, replacing any that is there
    Member {
        /// The member's name
        #[arg(value_parser = config::member_name)]
        name: String,
        /// The host names and IP addresses at which clients reach the member
        #[arg(value_name = "HOST", required = true, value_parser = host)]
        hosts: Vec<String>,
    },
    /// Replace certificates and keys with new ones for the same names and hosts
    Renew {
        /// The members and clients to renew [default: all that are not revoked]
        #[arg(value_name = "NAME", value_parser = config::member_name)]
        names: Vec<String>,
    },
    /// Add certificates to the revocation list, which members read from beside their CA file
    Revoke {
        /// A member's or client's name, to revoke every certificate issued to it so far, or the PEM file of one
        /// certificate
        #[arg(value_name = "NAME|FILE", required = true)]
        targets: Vec<String>,
    },
    /// Replace the CA in three steps; install the files on every member after each step
    RotateCa {
        /// The step: begin trusts a new CA too, switch reissues every certificate from it, and finish drops the old CA
        step: Step,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum Step {
    /// Generate a new CA, and trust it as well as the old one
    Begin,
    /// Reissue every certificate from the new CA
    Switch,
    /// Stop trusting the old CA
    Finish,
}

fn lifetime(text: &str) -> Result<Duration> {
    let span = humantime::parse_duration(text)?;
    ensure!(
        (Duration::from_secs(1)..=LONGEST_LIFETIME).contains(&span),
        "the lifetime must be from a second to 36500 days"
    );
    Ok(span)
}

fn host(text: &str) -> Result<String, String> {
    Address::parse(text, 0).and_then(Address::reachable).map(|address| address.host)
}

pub fn run(arguments: Arguments) -> Result<()> {
    let folder = CaFolder::open(arguments.dir, arguments.valid_for)?;
    let then = match arguments.command {
        Command::List => return list(&folder),
        Command::Client { name } => return folder.add_client(name),
        Command::Member { name, hosts } => folder.issue(&Holder::Member(name), &hosts).map(|()| "")?,
        Command::Renew { names } => renew(&folder, &names).map(|()| "")?,
        Command::Revoke { targets } => revoke::revoke(&folder, &targets).map(|()| "")?,
        Command::RotateCa { step: Step::Begin } => {
            folder.trust_successor()?;
            "\nWhen every member and client has the new ca.pem, run `epiraft cert rotate-ca switch`."
        }
        Command::RotateCa { step: Step::Switch } => {
            folder.adopt_successor()?;
            renew(&folder, &[])?;
            "\nWhen every member and client has its new certificate, run `epiraft cert rotate-ca finish`."
        }
        Command::RotateCa { step: Step::Finish } => folder.distrust_predecessor().map(|()| "")?,
    };
    print_line(format_args!(
        "Install the files on their machines. A member loads them within 15 seconds, or at once on `systemctl reload \
         epiraft`.{then}"
    ));
    Ok(())
}

fn renew(folder: &CaFolder, names: &[String]) -> Result<()> {
    let mut holders = folder.holders()?;
    for name in names {
        let known = holders.iter().any(|holder| holder.name() == name);
        ensure!(known, "no member or client here is named `{name}`; see `epiraft cert list`");
    }
    holders.retain(|holder| names.is_empty() || names.iter().any(|name| name == holder.name()));
    if names.is_empty() {
        holders = unrevoked(folder, holders)?;
    }
    // All old certificates are read first, so that an unreadable one fails the command before anything is written.
    let held = holders.iter().map(|holder| folder.certificate(holder)).collect::<Result<Vec<_>>>()?;
    holders.iter().zip(held).try_for_each(|(holder, old)| {
        folder.issue(holder, &old.hosts).with_context(|| format!("cannot renew `{}`", holder.name()))
    })
}

/// Filters out the members and clients whose certificate is revoked. `cert renew` gives those a new certificate only if
/// the operator names them.
fn unrevoked(folder: &CaFolder, holders: Vec<Holder>) -> Result<Vec<Holder>> {
    let mut kept = Vec::new();
    for holder in holders {
        let name = holder.name();
        match folder.is_revoked(&holder)? {
            true => print_line(format_args!(
                "Left out `{name}`, which is revoked; `epiraft cert renew {name}` gives it a new certificate."
            )),
            false => kept.push(holder),
        }
    }
    Ok(kept)
}

fn list(folder: &CaFolder) -> Result<()> {
    let mut revoked = folder.revoked()?;
    let date = humantime::format_rfc3339_seconds;
    let mut line = |kind: &str, Certificate { common_name, hosts, expires, serial_number, .. }: &Certificate| {
        let line = format!("{kind:<6}  until {}  {common_name}  {}", date(*expires), hosts.join(","));
        let suffix = revoked.remove(serial_number).map(|time| format!("  revoked {}", date(time)));
        let expired = if *expires < SystemTime::now() { "  expired" } else { "" };
        print_line(format_args!("{}{expired}{}", line.trim_end(), suffix.unwrap_or_default()));
    };
    folder.trusted()?.iter().for_each(|authority| line("ca", authority));
    for holder in folder.holders()? {
        line(if matches!(holder, Holder::Member(_)) { "member" } else { "client" }, &folder.certificate(&holder)?);
    }
    for (serial_number, time) in revoked {
        let digits: String = serial_number.iter().map(|byte| format!("{byte:02X}")).collect();
        print_line(format_args!("other   serial number {digits}  revoked {}", date(time)));
    }
    Ok(())
}
