//! The standard `process_*` metrics: CPU time, memory, open files and start time. The `prometheus` crate's own
//! collector is not used, because it rounds CPU time to whole seconds.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge, IntGauge};
use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

#[derive(Clone)]
pub(crate) struct Process {
    cpu: Counter,
    resident: IntGauge,
    open_files: IntGauge,
    file_limit: Gauge,
    started: Gauge,
    /// Serializes scrapes. Each scrape adds the CPU time used since the last one to the counter, so two at once would
    /// add the same time twice.
    scraping: Arc<Mutex<()>>,
}

impl Process {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let started = Gauge::new("process_start_time_seconds", "When the process started, in Unix time.")?;
        started.set(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64());
        Ok(Self {
            cpu: Counter::new("process_cpu_seconds_total", "User and system CPU time of all threads.")?,
            resident: IntGauge::new("process_resident_memory_bytes", "Resident memory.")?,
            open_files: IntGauge::new("process_open_fds", "Open file descriptors.")?,
            file_limit: Gauge::new("process_max_fds", "The limit on open file descriptors.")?,
            started,
            scraping: Arc::default(),
        })
    }
}

impl Collector for Process {
    fn desc(&self) -> Vec<&Desc> {
        [self.cpu.desc(), self.resident.desc(), self.open_files.desc(), self.file_limit.desc(), self.started.desc()]
            .concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _alone = self.scraping.lock();
        let used = clock_gettime(ClockId::ProcessCPUTime);
        let seconds = used.tv_sec as f64 + used.tv_nsec as f64 / 1e9;
        self.cpu.inc_by((seconds - self.cpu.get()).max(0.0));

        let mut families = self.cpu.collect();
        families.extend(self.started.collect());
        self.file_limit.set(getrlimit(Resource::Nofile).current.map_or(f64::INFINITY, |limit| limit as f64));
        families.extend(self.file_limit.collect());
        // If /proc is not available, omit these metrics. A zero would be misleading.
        for (gauge, value) in [(&self.resident, resident_bytes()), (&self.open_files, open_files())] {
            if let Some(value) = value {
                gauge.set(value);
                families.extend(gauge.collect());
            }
        }
        families
    }
}

fn resident_bytes() -> Option<i64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: i64 = sizes.split_whitespace().nth(1)?.parse().ok()?;
    pages.checked_mul(rustix::param::page_size() as i64)
}

/// Counts the open file descriptors. Since Linux 6.2 the size of `/proc/self/fd` is that count, which saves listing a
/// descriptor for every connection. Older kernels report a size of zero.
fn open_files() -> Option<i64> {
    const FOLDER: &str = "/proc/self/fd";
    match std::fs::metadata(FOLDER).ok()?.len() {
        // Subtract the descriptor that the listing itself holds open.
        0 => Some(std::fs::read_dir(FOLDER).ok()?.count() as i64 - 1),
        count => count.try_into().ok(),
    }
}
