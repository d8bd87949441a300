//! Fits the limits on clients and on history to what the process may use: open files and memory.

use std::path::Path;

use api::{Limits, Retention};

/// Under a cap on memory, requests and answers each get no more than this part of it.
const BUDGET_PART: u64 = 8;
const LEAST_BUDGET: u64 = 8 << 20;
/// Recent history gets this part of the memory. The store takes about half as much again as its size says.
const HISTORY_PART: u64 = 4;

/// The defaults for this machine. The count of threads heeds cgroups already.
pub fn preset_limits() -> Limits {
    let cap = own_memory_cap().unwrap_or(u64::MAX);
    let (preset, most) = (Limits::default(), (cap / BUDGET_PART).max(LEAST_BUDGET).try_into().unwrap_or(usize::MAX));
    Limits { answer_bytes: preset.answer_bytes.min(most), arriving_bytes: preset.arriving_bytes.min(most), ..preset }
}

pub fn preset_retention() -> Retention {
    let memory = own_memory_cap().into_iter().chain(machine_memory()).min().unwrap_or(0);
    let preset = Retention::default();
    Retention { young_bytes: preset.bytes.max(memory / HISTORY_PART), ..preset }
}

fn machine_memory() -> Option<u64> {
    let figures = std::fs::read_to_string("/proc/meminfo").ok()?;
    figures.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

fn own_memory_cap() -> Option<u64> {
    memory_cap(Path::new("/sys/fs/cgroup"), &std::fs::read_to_string("/proc/self/cgroup").ok()?)
}

/// The lowest limit of the process's cgroup and those above it, in version 1 or 2. `groups` is `/proc/self/cgroup`.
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
