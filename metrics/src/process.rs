//! CPU, memory and start time of this process. The `prometheus` crate's own collector rounds CPU to whole seconds.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use prometheus::core::{Collector, Desc};
use prometheus::proto::MetricFamily;
use prometheus::{Counter, Gauge, IntGauge};
use rustix::time::{ClockId, clock_gettime};

#[derive(Clone)]
pub(crate) struct Process {
    cpu: Counter,
    resident: IntGauge,
    started: Gauge,
    /// A counter can only be added to, so two scrapes at once would add the same time twice.
    scraping: Arc<Mutex<()>>,
}

impl Process {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let started = Gauge::new("process_start_time_seconds", "When the process started, in Unix time.")?;
        started.set(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64());
        Ok(Self {
            cpu: Counter::new("process_cpu_seconds_total", "User and system CPU time of all threads.")?,
            resident: IntGauge::new("process_resident_memory_bytes", "Resident memory.")?,
            started,
            scraping: Arc::default(),
        })
    }
}

impl Collector for Process {
    fn desc(&self) -> Vec<&Desc> {
        [self.cpu.desc(), self.resident.desc(), self.started.desc()].concat()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        let _alone = self.scraping.lock();
        let used = clock_gettime(ClockId::ProcessCPUTime);
        let seconds = used.tv_sec as f64 + used.tv_nsec as f64 / 1e9;
        self.cpu.inc_by((seconds - self.cpu.get()).max(0.0));

        let mut families = self.cpu.collect();
        families.extend(self.started.collect());
        // Without /proc the figure is left out, which is more honest than a zero.
        if let Some(bytes) = resident_bytes() {
            self.resident.set(bytes);
            families.extend(self.resident.collect());
        }
        families
    }
}

fn resident_bytes() -> Option<i64> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: i64 = sizes.split_whitespace().nth(1)?.parse().ok()?;
    pages.checked_mul(rustix::param::page_size() as i64)
}
