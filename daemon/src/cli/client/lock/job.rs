//! Runs the command of `epiraft lock`, and stops it together with every process that it has started.
//!
//! The command stays in this process's group, so that it can use the terminal and Ctrl-Z suspends both. This process is
//! a child subreaper: when a process that the command started loses its parent, it becomes a child of this process. So
//! all such processes can be found when they must stop.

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

/// The name of the hidden subcommand [`LockChild`].
pub const LOCK_CHILD: &str = "lock-child";

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The time from SIGTERM to SIGKILL for the processes that remain after a signal has killed the command.
const ORPHANS_GRACE: Duration = Duration::from_secs(1);
/// How long to wait for processes to exit after SIGKILL. One that is blocked on a disk, or belongs to another user, may
/// never exit.
const KILL_TIMEOUT: Duration = Duration::from_secs(2);

/// The hidden subcommand through which `lock` starts the user's command. It asks the kernel to send it SIGKILL when
/// `lock` dies, and then executes the user's command, which inherits that setting. The extra step is needed because a
/// process can make that request only for itself.
#[derive(Debug, clap::Args)]
pub struct LockChild {
    parent: i32,
    program: OsString,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl LockChild {
    /// Executes the command. Returns only on failure, with the exit code that a shell would give.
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

/// The running command.
pub struct Job {
    pid: Pid,
    /// Receives SIGCHLD.
    exits: unix::Signal,
}

impl Job {
    pub fn start(command: &[OsString], variables: [(&str, OsString); 2]) -> Result<Self> {
        let (program, arguments) = command.split_first().context("there is no command")?;
        let (own, exits) = (process::getpid(), listen(Signal::CHILD)?);
        process::set_child_subreaper(Some(own)).context("cannot adopt the command's orphans")?;
        let mut lock_child = Command::new("/proc/self/exe");
        lock_child.args([LOCK_CHILD, &own.as_raw_pid().to_string()]).arg(program).arg("--").args(arguments);
        let child =
            lock_child.env_remove(passwords::VARIABLE).envs(variables).spawn().context("cannot start the command")?;
        Ok(Self { pid: Pid::from_child(&child), exits })
    }

    /// Forwards signals to the command until it exits, and returns its exit code.
    pub async fn run(&mut self, signals: &mut Signals) -> Exit {
        let status = loop {
            tokio::select! {
                signal = signals.next() => {
                    // Do not forward Ctrl-C or Ctrl-\ in the foreground. The terminal has sent the signal to the
                    // command already, and many programs treat a second one as "exit without cleaning up".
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
        // A signal killed the command. If it was a shell, its children are still running, so stop them too.
        self.stop(ORPHANS_GRACE).await;
        Exit::by_signal(signal)
    }

    /// Sends SIGTERM to the command and all its descendants, and SIGKILL to those that remain after `grace`.
    pub async fn stop(&self, grace: Duration) {
        let (began, mut signal) = (Instant::now(), Some(Signal::TERM));
        loop {
            self.reap();
            let (left, taken) = (descendants(), began.elapsed());
            if left.is_empty() || taken > grace + KILL_TIMEOUT {
                return;
            }
            if let Some(signal) = (taken >= grace).then_some(Signal::KILL).or(signal.take()) {
                left.into_iter().for_each(|pid| _ = process::kill_process(pid, signal));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Reaps every child that has exited. Returns the command's exit status if the command was among them.
    fn reap(&self) -> Option<WaitStatus> {
        let ended = std::iter::from_fn(|| process::wait(WaitOptions::NOHANG).ok().flatten());
        ended.filter(|(pid, _)| *pid == self.pid).last().map(|(_, status)| status)
    }
}

/// Returns a numeric field of `/proc/PID/stat`. Fields are numbered as in proc(5).
fn stat(pid: Pid, field: usize) -> Option<i32> {
    let line = fs::read(format!("/proc/{}/stat", pid.as_raw_pid())).ok()?;
    // Field 2 is the program's name in parentheses, and may contain spaces, so count from the last closing parenthesis.
    String::from_utf8_lossy(&line).rsplit_once(") ")?.1.split(' ').nth(field - 3)?.parse().ok()
}

fn is_in_foreground() -> bool {
    const TERMINALS_GROUP: usize = 8;
    stat(process::getpid(), TERMINALS_GROUP) == Some(process::getpgrp().as_raw_pid())
}

/// Returns all descendants of this process, parents before their children. Signalling in that order stops a script
/// before it can react to its child's exit by running its next line.
fn descendants() -> Vec<Pid> {
    const PARENT: usize = 4;
    let names = fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.file_name());
    let pids = names.filter_map(|name| Pid::from_raw(name.to_str()?.parse().ok()?));
    let mut others: Vec<_> = pids.filter_map(|pid| Some((pid, stat(pid, PARENT)?))).collect();
    let (mut found_pids, mut visited) = (vec![process::getpid()], 0);
    while let Some(ancestor) = found_pids.get(visited).map(|pid| pid.as_raw_pid()) {
        found_pids.extend(others.extract_if(.., |(_, parent)| *parent == ancestor).map(|(pid, _)| pid));
        visited += 1;
    }
    found_pids.split_off(1)
}
