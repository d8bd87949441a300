//! Starts child processes that die with the benchmark, so that even SIGKILL on the benchmark leaves no member running.
//!
//! Only the child itself can ask the kernel for a signal at its parent's death. Asking between fork and exec needs
//! unsafe code. The child therefore starts as another copy of this program, asks for the signal, and then executes the
//! member's binary.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, parent_id};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::cgroup;

pub const COMMAND: &str = "child";

#[derive(clap::Args)]
pub struct Child {
    #[arg(long)]
    cgroup: Option<PathBuf>,
    parent: u32,
    program: PathBuf,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

/// Returns a command that runs `program`. The process is killed when the thread that spawned it ends. It enters
/// `cgroup` before `program` starts, so that the program sees the limits and all its memory is counted there.
pub fn command(program: &Path, cgroup: Option<&Path>) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(COMMAND);
    if let Some(cgroup) = cgroup {
        command.arg("--cgroup").arg(cgroup);
    }
    command.arg(std::process::id().to_string()).arg(program).arg("--");
    Ok(command)
}

impl Child {
    pub fn run(self) -> Result<()> {
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
        ensure!(parent_id() == self.parent, "the benchmark ended before this member started");
        if let Some(group) = &self.cgroup {
            cgroup::enter(group, std::process::id())?;
        }
        let error = Command::new(&self.program).args(&self.arguments).exec();
        Err(error).with_context(|| format!("cannot run {}", self.program.display()))
    }
}
