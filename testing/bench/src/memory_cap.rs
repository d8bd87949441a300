//! Caps a member's memory with a cgroup, which counts the page cache too, and reads what the cgroup has counted.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::cgroup::{self, Group};

const PARENT_FLAG: &str = "--memory-cgroup";

/// The names of the files and figures that differ between cgroup versions 1 and 2.
struct Names {
    limit: &'static str,
    swap_limit: &'static str,
    events: &'static str,
    anonymous: &'static str,
    cached: &'static str,
}

const VERSION_1: Names = Names {
    limit: "memory.limit_in_bytes",
    swap_limit: "memory.memsw.limit_in_bytes",
    events: "memory.oom_control",
    anonymous: "rss",
    cached: "cache",
};
const VERSION_2: Names = Names {
    limit: "memory.max",
    swap_limit: "memory.swap.max",
    events: "memory.events",
    anonymous: "anon",
    cached: "file",
};

/// One member's memory cgroup. Its figures cover all runs of that member.
pub struct MemoryCap {
    group: Group,
    names: Names,
}

impl MemoryCap {
    /// Makes the cgroup in `parent`, or by default in the root of the memory controller.
    pub fn make(parent: Option<&Path>, bytes: u64) -> Result<Self> {
        let parent = parent.map_or_else(|| cgroup::root_of("memory"), Path::to_owned);
        // Swap would let a member exceed the cap. Version 1 limits memory and swap together, and version 2 limits swap
        // alone.
        let (names, swap_bytes) = if parent.join(VERSION_1.limit).exists() {
            (VERSION_1, bytes)
        } else {
            cgroup::check_enabled(&parent, "memory", PARENT_FLAG)?;
            (VERSION_2, 0)
        };
        let group = Group::make(&parent, PARENT_FLAG)?;
        group.set(names.limit, &bytes.to_string())?;
        // The file is missing if the kernel does not account for swap.
        if group.path().join(names.swap_limit).exists() {
            group.set(names.swap_limit, &swap_bytes.to_string())?;
        }
        Ok(Self { group, names })
    }

    pub fn path(&self) -> &Path {
        self.group.path()
    }

    /// Returns the memory that no file backs, and that the kernel therefore cannot reclaim.
    pub fn anonymous_bytes(&self) -> Result<u64> {
        self.figure("memory.stat", self.names.anonymous)
    }

    pub fn page_cache_bytes(&self) -> Result<u64> {
        self.figure("memory.stat", self.names.cached)
    }

    /// Returns how many processes in the cgroup the kernel has killed for lack of memory.
    pub fn kills(&self) -> Result<u64> {
        self.figure(self.names.events, "oom_kill")
    }

    fn figure(&self, file: &str, name: &str) -> Result<u64> {
        let file = self.path().join(file);
        let text = fs::read_to_string(&file).with_context(|| format!("cannot read {}", file.display()))?;
        let figure = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok());
        figure.with_context(|| format!("{} has no figure `{name}`", file.display()))
    }
}
