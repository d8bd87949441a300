//! Derives the default limits on requests, responses and history from the memory that the process may use.

use std::path::Path;

use api::{Limits, Retention};

/// Under a cgroup memory limit, the default budget for requests that are being received is at most that limit divided
/// by this number. The same goes for the budget for responses that clients have not read yet.
const BUDGET_DIVISOR: u64 = 8;
/// The budgets for requests and for responses are never lowered below this many bytes.
const MIN_BUDGET: u64 = 8 << 20;
/// By default, recent versions of keys may take up to the available memory divided by this number before they are
/// compacted. The share is small because the store really occupies about 1.5 times the size that it reports.
const HISTORY_DIVISOR: u64 = 4;

/// Returns the default limits on clients for this machine. The default thread count needs no adjustment here, because
/// it already takes cgroup CPU limits into account.
pub fn default_limits() -> Limits {
    let cap = own_memory_cap().unwrap_or(u64::MAX);
    let (defaults, most) = (Limits::default(), (cap / BUDGET_DIVISOR).max(MIN_BUDGET).try_into().unwrap_or(usize::MAX));
    Limits {
        answer_bytes: defaults.answer_bytes.min(most),
        arriving_bytes: defaults.arriving_bytes.min(most),
        ..defaults
    }
}

/// Returns the default retention of history, scaled to the cgroup's memory limit or the machine's memory, whichever is
/// less.
pub fn default_retention() -> Retention {
    let memory = own_memory_cap().into_iter().chain(machine_memory()).min().unwrap_or(0);
    let defaults = Retention::default();
    Retention { recent_bytes: defaults.bytes.max(memory / HISTORY_DIVISOR), ..defaults }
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
