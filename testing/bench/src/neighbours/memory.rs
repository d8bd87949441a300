//! Tracks the members' peak resident memory, and kills a member that exceeds a cap.
//!
//! The cap is enforced from outside because a cgroup would need privileges. Unlike a cgroup's limit, this cap does not
//! count the page cache, and the member cannot see it.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;

use crate::cluster::Cluster;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Meter<'a> {
    cluster: &'a Cluster,
    cap_bytes: u64,
    members: Vec<Usage>,
}

struct Usage {
    process: u32,
    first_bytes: u64,
    peak_bytes: u64,
    /// Whether the member has exited, or was killed for exceeding the cap.
    is_lost: bool,
}

/// Returns a process's peak resident memory, or `None` if the process has ended. The kernel tracks the peak, so a spike
/// between two polls is not missed.
fn peak_bytes(process: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"))?;
    Some(kibibytes.trim().parse::<u64>().ok()? << 10)
}

impl<'a> Meter<'a> {
    pub fn start(cluster: &'a Cluster, cap_bytes: u64) -> Result<Self> {
        let start = |process| {
            // Writing 5 to `clear_refs` resets the peak to the current size; see proc(5).
            fs::write(format!("/proc/{process}/clear_refs"), "5").context("cannot reset a member's peak memory")?;
            let bytes = peak_bytes(process).context("a member has ended")?;
            Ok(Usage { process, first_bytes: bytes, peak_bytes: bytes, is_lost: false })
        };
        Ok(Self { cluster, cap_bytes, members: cluster.process_ids().map(start).collect::<Result<_>>()? })
    }

    /// Runs `work`, and checks the members' memory at intervals until `work` ends.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            let ended = tokio::time::timeout(POLL_INTERVAL, &mut work).await;
            self.poll()?;
            if let Ok(output) = ended {
                return Ok(output);
            }
        }
    }

    fn poll(&mut self) -> Result<()> {
        for (index, member) in self.members.iter_mut().enumerate().filter(|(_, member)| !member.is_lost) {
            let peak = peak_bytes(member.process);
            member.peak_bytes = member.peak_bytes.max(peak.unwrap_or_default());
            member.is_lost = peak.is_none_or(|bytes| bytes > self.cap_bytes);
            if member.is_lost {
                eprintln!(
                    "  n{} {}",
                    index + 1,
                    if peak.is_some() { "passed the cap, and is killed" } else { "ended" }
                );
                self.cluster.signal(index, Signal::KILL)?;
            }
        }
        Ok(())
    }

    pub fn members_lost(&self) -> usize {
        self.members.iter().filter(|member| member.is_lost).count()
    }

    pub fn most_growth_bytes(&self) -> u64 {
        self.members.iter().map(|member| member.peak_bytes - member.first_bytes).max().unwrap_or_default()
    }
}
