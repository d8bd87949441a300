//! Makes and removes the cgroups in which members run, under cgroup version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};

const ROOT: &str = "/sys/fs/cgroup";
const PREFIX: &str = "epiraft-bench-";

/// A cgroup of this benchmark. Dropping this value removes it, so it must be dropped after its processes have ended.
pub struct Group(PathBuf);

/// Returns the root cgroup of a controller. Version 1 has a root for each controller, and version 2 has one for all.
pub fn root_of(controller: &str) -> PathBuf {
    Some(Path::new(ROOT).join(controller)).filter(|version_1| version_1.is_dir()).unwrap_or_else(|| ROOT.into())
}

/// Checks that `parent` is a cgroup of version 2 whose children get `controller`. `flag` is the option with which the
/// user can name another parent.
pub fn check_enabled(parent: &Path, controller: &str, flag: &str) -> Result<()> {
    let control = parent.join("cgroup.subtree_control");
    let enabled = fs::read_to_string(&control).with_context(|| {
        format!("{} is not a cgroup with the {controller} controller; name one with {flag}", parent.display())
    })?;
    ensure!(
        enabled.split_whitespace().any(|name| name == controller),
        "the {controller} controller is off; write `+{controller}` to {} first",
        control.display()
    );
    Ok(())
}

impl Group {
    /// Makes a new cgroup in `parent`. `flag` is the option with which the user can name another parent.
    pub fn make(parent: &Path, flag: &str) -> Result<Self> {
        static MADE: AtomicU32 = AtomicU32::new(0);
        remove_leftovers(parent);
        let path = parent.join(format!("{PREFIX}{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed)));
        fs::create_dir(&path).with_context(|| {
            format!("cannot make the cgroup {}; run as root, or name one of yours with {flag}", path.display())
        })?;
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn set(&self, file: &str, value: &str) -> Result<()> {
        write(&self.0.join(file), value)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir(&self.0) {
            eprintln!("cannot remove the cgroup {}: {error}", self.0.display());
        }
    }
}

/// Moves a process into the cgroup at `group`.
pub fn enter(group: &Path, process: u32) -> Result<()> {
    write(&group.join("cgroup.procs"), &process.to_string())
}

fn write(file: &Path, value: &str) -> Result<()> {
    fs::write(file, value).with_context(|| format!("cannot write {value} to {}", file.display()))
}

/// Removes the empty cgroups left by benchmarks that were killed with SIGKILL. The kernel refuses to remove a cgroup
/// that still holds a process.
fn remove_leftovers(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let owner = name.to_str().and_then(|name| name.strip_prefix(PREFIX)?.split_once('-')?.0.parse::<u32>().ok());
        if owner.is_some_and(|owner| !Path::new(&format!("/proc/{owner}")).exists()) {
            let _ = fs::remove_dir(entry.path());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cgroups_of_a_benchmark_that_has_ended_are_removed() {
        let folder = tempfile::tempdir().unwrap();
        let names = [format!("{PREFIX}{}-0", u32::MAX), format!("{PREFIX}{}-0", std::process::id()), "other".into()];
        let groups = names.map(|name| folder.path().join(name));
        groups.iter().for_each(|group| fs::create_dir(group).unwrap());
        remove_leftovers(folder.path());
        assert_eq!(groups.map(|group| group.exists()), [false, true, true]);
    }
}
