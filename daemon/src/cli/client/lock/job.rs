//! The command that runs under a lock, with every process that it starts.
//!
//! It stays in our process group, so that it can use the terminal and is suspended with us. We adopt its orphans, so
//! all of its processes remain our descendants, and can be found when they must stop.

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{self, Pid, Signal, WaitOptions, WaitStatus};
use tokio::signal::unix;
use tokio::time::Instant;

use super::Exit;
use super::signals::{Signals, listen};
use crate::cli::client::passwords;

/// The name of the subcommand [`Tied`].
pub const TIED: &str = "lock-child";

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// From SIGTERM to SIGKILL, for what a killed command leaves behind.
const ORPHANS_GRACE: Duration = Duration::from_secs(1);
/// A process that waits for a disk, or belongs to another user, may outlast SIGKILL.
const KILL_PATIENCE: Duration = Duration::from_secs(2);

/// Becomes a command that the kernel kills if its parent dies. Only a process itself can ask for that.
#[derive(Debug, clap::Args)]
pub struct Tied {
    parent: i32,
    program: OsString,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl Tied {
    /// It returns only if it fails, with the code that a shell would give.
    pub fn run(self) -> Exit {
        let error = match process::set_parent_process_death_signal(Some(Signal::KILL)) {
            Ok(()) if process::getppid() != Pid::from_raw(self.parent.max(0)) => return Exit(1),
            Ok(()) => Command::new(&self.program).args(&self.arguments).exec(),
            Err(error) => error.into(),
        };
        eprintln!("epiraft: cannot run {}: {error}", self.program.display());
        Exit(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
    }
}

pub struct Job {
    pid: Pid,
    exits: unix::Signal,
}

impl Job {
    pub fn start(command: &[OsString], variables: [(&str, OsString); 2]) -> Result<Self> {
        let (program, arguments) = command.split_first().context("there is no command")?;
        let (own, exits) = (process::getpid(), listen(Signal::CHILD)?);
        process::set_child_subreaper(Some(own)).context("cannot adopt the command's orphans")?;
        let mut tied = Command::new("/proc/self/exe");
        tied.args([TIED, &own.as_raw_pid().to_string()]).arg(program).arg("--").args(arguments);
        let child = tied.env_remove(passwords::VARIABLE).envs(variables).spawn().context("cannot start the command")?;
        Ok(Self { pid: Pid::from_child(&child), exits })
    }

    /// Passes signals on until the command ends.
    pub async fn run(&mut self, signals: &mut Signals) -> Exit {
        let status = loop {
            tokio::select! {
                signal = signals.next() => {
                    // The terminal sends these to the whole group, and many programs take a second as "stop at once".
                    if !([Signal::INT, Signal::QUIT].contains(&signal) && is_in_foreground()) {
                        let _ = process::kill_process(self.pid, signal);
                    }
                }
                _ = self.exits.recv() => if let Some(status) = self.reap() {
                    break status;
                }
            }
        };
        let Some(signal) = status.terminating_signal() else { return Exit(status.exit_status().unwrap_or(1) as u8) };
        // A shell that is killed leaves its children at work.
        self.stop(ORPHANS_GRACE).await;
        Exit::by_signal(signal)
    }

    /// Sends all of its processes SIGTERM, and SIGKILL to those that are left after `grace`.
    pub async fn stop(&self, grace: Duration) {
        let (began, mut signal) = (Instant::now(), Some(Signal::TERM));
        loop {
            self.reap();
            let (left, taken) = (descendants(), began.elapsed());
            if left.is_empty() || taken > grace + KILL_PATIENCE {
                return;
            }
            if let Some(signal) = (taken >= grace).then_some(Signal::KILL).or(signal.take()) {
                left.into_iter().for_each(|pid| _ = process::kill_process(pid, signal));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Collects every child that has ended. Gives the command's status if it is one of them.
    fn reap(&self) -> Option<WaitStatus> {
        let ended = std::iter::from_fn(|| process::wait(WaitOptions::NOHANG).ok().flatten());
        ended.filter(|(pid, _)| *pid == self.pid).last().map(|(_, status)| status)
    }
}

/// A field of `/proc/PID/stat`, by its number in proc(5).
fn stat(pid: Pid, field: usize) -> Option<i32> {
    let line = fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()?;
    // The second field is a name in brackets, which may hold anything.
    String::from_utf8_lossy(&line).rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
}

fn is_in_foreground() -> bool {
    const TERMINALS_GROUP: usize = 8;
    stat(process::getpid(), TERMINALS_GROUP) == Some(process::getpgrp().as_raw_pid())
}

/// Parents come before their children, so that a script is stopped before it can go on to its next line.
fn descendants() -> Vec<Pid> {
    const PARENT: usize = 4;
    let names = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.file_name());
    let pids = names.filter_map(|name| Pid::from_raw(name.to_str()?.parse().ok()?));
    let mut others: Vec<_> = pids.filter_map(|pid| Some((pid, stat(pid, PARENT)?))).collect();
    let (mut family, mut visited) = (vec![process::getpid()], 0);
    while let Some(elder) = family.get(visited).map(|pid| pid.as_raw_pid()) {
        family.extend(others.extract_if(.., |(_, parent)| *parent == elder).map(|(pid, _)| pid));
        visited += 1;
    }
    family.split_off(1)
}
