//! Caps the memory of a command with a real cgroup, of version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

const ROOT: &str = "/sys/fs/cgroup";

/// A memory cgroup that a test has made. Dropping it removes the cgroup, so declare it before the cluster that runs in it.
pub struct MemoryCap {
    folder: PathBuf,
    /// The file that counts the kills for lack of memory.
    events: &'static str,
}

/// Returns this process's memory cgroup of version 1, so that a child of it stays under the limits that the test has.
/// In a container that path may be hidden, and the root of the mount stands for it.
fn own_group_of_version_1(root: &Path) -> PathBuf {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
    let own = groups.lines().find_map(|line| Some(root.join(line.split_once(":memory:/")?.1)));
    own.filter(|own| own.is_dir()).unwrap_or_else(|| root.to_owned())
}

impl MemoryCap {
    pub fn of_mebibytes(mebibytes: u64) -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let (bytes, version_1) = (mebibytes << 20, Path::new(ROOT).join("memory"));
        // Swap would let a command exceed the cap. Version 1 limits memory and swap together, and version 2 limits swap
        // alone. Version 2 allows no capped child in a cgroup that has processes, unless that is the root.
        let (parent, limit, (swap_limit, swap_bytes), events) = if version_1.is_dir() {
            let swap = ("memory.memsw.limit_in_bytes", bytes);
            (own_group_of_version_1(&version_1), "memory.limit_in_bytes", swap, "memory.oom_control")
        } else {
            (ROOT.into(), "memory.max", ("memory.swap.max", 0), "memory.events")
        };
        let name = format!("epiraft-test-{}-{}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        let folder = parent.join(name);
        fs::create_dir(&folder).unwrap_or_else(|error| panic!("cannot make the cgroup {}: {error}", folder.display()));
        let cap = Self { folder, events };
        fs::write(cap.folder.join(limit), bytes.to_string()).expect("the memory controller is enabled");
        // The file is missing if the kernel does not account for swap.
        if cap.folder.join(swap_limit).exists() {
            fs::write(cap.folder.join(swap_limit), swap_bytes.to_string()).unwrap();
        }
        cap
    }

    /// Returns a command that enters the cgroup and then becomes `command`, which so sees the cap from its start.
    pub fn around(&self, command: &Command) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"echo $$ >"$0" && exec "$@""#]).arg(self.folder.join("cgroup.procs"));
        shell.arg(command.get_program()).args(command.get_args());
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => shell.env(name, value),
                None => shell.env_remove(name),
            };
        }
        shell.current_dir(command.get_current_dir().unwrap_or(Path::new(".")));
        shell
    }

    /// Returns how many processes in the cgroup the kernel has killed for lack of memory.
    pub fn kills(&self) -> u64 {
        let events = fs::read_to_string(self.folder.join(self.events)).unwrap();
        events.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok()).expect(&events)
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}: {:?}", self.events, fs::read_to_string(self.folder.join(self.events)));
        }
        if let Err(error) = fs::remove_dir(&self.folder) {
            eprintln!("cannot remove the cgroup {}: {error}", self.folder.display());
        }
    }
}
