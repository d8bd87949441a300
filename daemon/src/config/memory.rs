//! The memory budget: how much memory a member may use, and each part's share of it.
//!
//! | part | share | at least | at most |
//! |---|---|---|---|
//! | the index of keys | 35% | | |
//! | the log that waits for a checkpoint, which includes the backlog and the unsaved values | 1/8 | 8 MiB | 256 MiB |
//! | the writes that wait for their commit | 1/32 | 4 MiB | 64 MiB |
//! | requests that are being received | 1/16 | 8 MiB | 256 MiB |
//! | responses that clients have not read | 1/16 | 8 MiB | 256 MiB |
//! | the cache of values | 1/32 | | 32 MiB |
//!
//! The index gets so little because it can double for a while: when all keys are deleted, and while a peer's snapshot is
//! loaded beside the old state. The rest of the budget is for the program, its links, and the kernel's page cache.

use std::path::Path;

use actors::StoreSettings;
use api::{Limits, Retention};
use protocol::Settings;

const MEBIBYTE: u64 = 1 << 20;
/// The least budget that the config file may set.
pub const MIN_BYTES: usize = 64 << 20;
/// The budget where neither a cgroup nor the machine shows its memory.
const FALLBACK_BYTES: u64 = 4 << 30;

/// The bytes of memory that a member may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryBudget(pub u64);

impl MemoryBudget {
    /// Returns the cgroup's memory limit or the machine's memory, whichever is less.
    pub fn available() -> Option<Self> {
        own_memory_cap().into_iter().chain(machine_memory()).min().map(Self)
    }

    /// Returns the budget that the config file sets, or else all the available memory.
    pub fn new(configured: Option<usize>) -> Self {
        configured.map(|bytes| Self(bytes as u64)).or_else(Self::available).unwrap_or(Self(FALLBACK_BYTES))
    }

    /// Returns the budget divided by `divisor`, within a range of mebibytes.
    fn share(self, divisor: u64, (least, most): (u64, u64)) -> usize {
        (self.0 / divisor).clamp(least * MEBIBYTE, most * MEBIBYTE) as usize
    }

    /// Returns the default limits on clients. The default thread count already takes cgroup CPU limits into account.
    pub fn limits(self) -> Limits {
        Limits { answer_bytes: self.share(16, (8, 256)), arriving_bytes: self.share(16, (8, 256)), ..Limits::default() }
    }

    /// Fits the defaults of the log to the budget. `snapshot_after_bytes` is the config file's value. The log's limit
    /// grows to twice that value, as long as that is no more than a quarter of the budget.
    pub fn settings(self, defaults: Settings, snapshot_after_bytes: Option<usize>) -> Settings {
        let asked = snapshot_after_bytes.map_or(0, |bytes| bytes.saturating_mul(2).min((self.0 / 4) as usize));
        Settings {
            max_pending_bytes: self.share(32, (4, 64)),
            snapshot_after_bytes: snapshot_after_bytes.unwrap_or(self.share(32, (2, 32))),
            scale_snapshot_interval: snapshot_after_bytes.is_none(),
            max_log_bytes: self.share(8, (8, 256)).max(asked),
            ..defaults
        }
    }

    pub fn store(self) -> StoreSettings {
        StoreSettings {
            index_bytes: self.0 / 100 * 35,
            cache_bytes: self.share(32, (0, 32)),
            ..StoreSettings::default()
        }
    }

    /// Returns the default retention of history. While that history is in memory, its recent part may take a quarter of
    /// the budget, or the usual limit on history if that is more.
    pub fn retention(self) -> Retention {
        let defaults = Retention::default();
        Retention { recent_bytes_in_memory: defaults.bytes.max(self.0 / 4), ..defaults }
    }
}

fn machine_memory() -> Option<u64> {
    let figures = std::fs::read_to_string("/proc/meminfo").ok()?;
    figures.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

fn own_memory_cap() -> Option<u64> {
    memory_cap(Path::new("/sys/fs/cgroup"), &std::fs::read_to_string("/proc/self/cgroup").ok()?)
}

/// Returns the lowest memory limit of the process's cgroup and its ancestors, for cgroup v1 or v2. `root` is where the
/// cgroups are mounted, and `groups` is the content of `/proc/self/cgroup`.
fn memory_cap(root: &Path, groups: &str) -> Option<u64> {
    let caps = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, files) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"][..]),
            "memory" => (root.join("memory"), &["memory.limit_in_bytes"][..]),
            _ => return None,
        };
        let folders = Path::new(group.trim_start_matches('/')).ancestors().map(|folder| root.join(folder));
        let files = folders.flat_map(|folder| files.iter().map(move |file| folder.join(file)));
        files.filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
    });
    caps.min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_cap_of_a_group_and_its_parents_counts() {
        let root = tempfile::tempdir().unwrap();
        let set = |file: &str, text: &str| {
            std::fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(file), text).unwrap();
        };
        set("slice/unit/memory.max", "max\n");
        assert_eq!(memory_cap(root.path(), "0::/slice/unit\n"), None);
        set("slice/memory.max", "900\n");
        set("slice/unit/memory.high", "950\n");
        assert_eq!(memory_cap(root.path(), "0::/slice/unit\n"), Some(900));
        set("memory/memory.limit_in_bytes", "700\n");
        assert_eq!(memory_cap(root.path(), "5:cpu:/slice\n4:memory:/hidden/container\n"), Some(700));
    }
}
