//! Gives each member the same small share of a core, by putting each member in its own CPU cgroup.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::value_parser;

const PREFIX: &str = "epiraft-bench-";
/// The CPU time that a member gets in each period. It is the smallest quota that the kernel accepts, because a larger
/// quota would let a member run at full speed for longer.
const QUOTA_MICROSECONDS: u32 = 1000;

#[derive(clap::Args)]
#[command(next_help_heading = "Shares")]
pub struct Shares {
    /// Each member may run for 1 ms in each period of this length
    #[arg(long, default_value_t = 33, value_parser = value_parser!(u32).range(1..=1000))]
    period_ms: u32,
    /// The parent of the members' cgroups [default: the root of the CPU controller]
    #[arg(long, value_name = "DIR")]
    cgroup: Option<PathBuf>,
}

/// The members' cgroups. Dropping this value removes them, so it must be dropped after the members have ended.
pub struct Groups(Vec<PathBuf>);

impl Shares {
    /// Returns each member's share as a fraction of a core.
    pub fn share(&self) -> f64 {
        1.0 / f64::from(self.period_ms)
    }

    fn parent(&self) -> PathBuf {
        let (version_1, version_2) = (Path::new("/sys/fs/cgroup/cpu"), Path::new("/sys/fs/cgroup"));
        self.cgroup.clone().unwrap_or_else(|| if version_1.is_dir() { version_1 } else { version_2 }.to_owned())
    }

    /// Returns the files that set a new cgroup's share, each with the text to write. The files differ between cgroup
    /// versions 1 and 2.
    fn limits(&self, parent: &Path) -> Result<Vec<(&'static str, String)>> {
        let (quota, period) = (QUOTA_MICROSECONDS, self.period_ms * 1000);
        if parent.join("cpu.cfs_quota_us").exists() {
            return Ok(vec![("cpu.cfs_period_us", period.to_string()), ("cpu.cfs_quota_us", quota.to_string())]);
        }
        let control = parent.join("cgroup.subtree_control");
        let enabled = fs::read_to_string(&control).with_context(|| {
            format!("{} is not a cgroup with the CPU controller; name one with --cgroup", parent.display())
        })?;
        ensure!(
            enabled.split_whitespace().any(|name| name == "cpu"),
            "the CPU controller is off; write `+cpu` to {} first",
            control.display()
        );
        Ok(vec![("cpu.max", format!("{quota} {period}"))])
    }

    pub fn make(&self, members: u8) -> Result<Groups> {
        let (parent, mut groups) = (self.parent(), Groups(Vec::new()));
        let limits = self.limits(&parent)?;
        remove_leftovers(&parent);
        for number in 0..members {
            let group = parent.join(format!("{PREFIX}{}-{number}", std::process::id()));
            fs::create_dir(&group).with_context(|| {
                format!("cannot make the cgroup {}; run as root, or name one of yours with --cgroup", group.display())
            })?;
            groups.0.push(group.clone());
            limits.iter().try_for_each(|(file, value)| write(&group.join(file), value))?;
        }
        Ok(groups)
    }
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

impl Groups {
    pub fn confine(&self, processes: impl Iterator<Item = u32>) -> Result<()> {
        self.0.iter().zip(processes).try_for_each(|(group, id)| write(&group.join("cgroup.procs"), &id.to_string()))
    }
}

impl Drop for Groups {
    fn drop(&mut self) {
        for group in &self.0 {
            if let Err(error) = fs::remove_dir(group) {
                eprintln!("cannot remove the cgroup {}: {error}", group.display());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_gets_its_own_files_and_a_folder_that_will_not_do_is_named() {
        let (shares, folder) = (Shares { period_ms: 33, cgroup: None }, tempfile::tempdir().unwrap());
        let (limits, put) = (|| shares.limits(folder.path()), |name, text| write(&folder.path().join(name), text));
        assert!(limits().unwrap_err().to_string().contains("is not a cgroup with the CPU controller"));
        put("cgroup.subtree_control", "cpuset memory\n").unwrap();
        assert!(limits().unwrap_err().to_string().contains("+cpu"));
        put("cgroup.subtree_control", "cpuset cpu memory\n").unwrap();
        assert_eq!(limits().unwrap(), [("cpu.max", "1000 33000".into())]);
        put("cpu.cfs_quota_us", "-1\n").unwrap();
        assert_eq!(limits().unwrap(), [("cpu.cfs_period_us", "33000".into()), ("cpu.cfs_quota_us", "1000".into())]);
    }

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
