//! Gives each member the same small share of a core, by putting each member in its own CPU cgroup.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::value_parser;

use crate::cgroup::{self, Group};

const PARENT_FLAG: &str = "--cgroup";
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
pub struct Groups(Vec<Group>);

impl Shares {
    /// Returns each member's share as a fraction of a core.
    pub fn share(&self) -> f64 {
        1.0 / f64::from(self.period_ms)
    }

    /// Returns the files that set a new cgroup's share, each with the text to write. The files differ between cgroup
    /// versions 1 and 2.
    fn limits(&self, parent: &Path) -> Result<Vec<(&'static str, String)>> {
        let (quota, period) = (QUOTA_MICROSECONDS, self.period_ms * 1000);
        if parent.join("cpu.cfs_quota_us").exists() {
            return Ok(vec![("cpu.cfs_period_us", period.to_string()), ("cpu.cfs_quota_us", quota.to_string())]);
        }
        cgroup::check_enabled(parent, "cpu", PARENT_FLAG)?;
        Ok(vec![("cpu.max", format!("{quota} {period}"))])
    }

    pub fn make(&self, members: u8) -> Result<Groups> {
        let parent = self.cgroup.clone().unwrap_or_else(|| cgroup::root_of("cpu"));
        let limits = self.limits(&parent)?;
        let make = |_| {
            let group = Group::make(&parent, PARENT_FLAG)?;
            limits.iter().try_for_each(|(file, value)| group.set(file, value))?;
            Ok(group)
        };
        (0..members).map(make).collect::<Result<_>>().map(Groups)
    }
}

impl Groups {
    pub fn confine(&self, processes: impl Iterator<Item = u32>) -> Result<()> {
        self.0.iter().zip(processes).try_for_each(|(group, id)| cgroup::enter(group.path(), id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_gets_its_own_files_and_a_folder_that_will_not_do_is_named() {
        let (shares, folder) = (Shares { period_ms: 33, cgroup: None }, tempfile::tempdir().unwrap());
        let (limits, put) =
            (|| shares.limits(folder.path()), |name, text| std::fs::write(folder.path().join(name), text));
        assert!(limits().unwrap_err().to_string().contains("is not a cgroup with the cpu controller"));
        put("cgroup.subtree_control", "cpuset memory\n").unwrap();
        assert!(limits().unwrap_err().to_string().contains("+cpu"));
        put("cgroup.subtree_control", "cpuset cpu memory\n").unwrap();
        assert_eq!(limits().unwrap(), [("cpu.max", "1000 33000".into())]);
        put("cpu.cfs_quota_us", "-1\n").unwrap();
        assert_eq!(limits().unwrap(), [("cpu.cfs_period_us", "33000".into()), ("cpu.cfs_quota_us", "1000".into())]);
    }
}
