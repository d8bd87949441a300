//! Fits the log and the value files to the size of the disk, and says how much of the disk must stay free.

use protocol::Settings;
use storage::{Layout, SEGMENT_BYTES};

#[derive(Clone, Copy, Debug)]
pub struct DiskPlan {
    pub max_log_bytes: usize,
    pub layout: Layout,
    /// The free space that freeing space needs. A refusal of puts takes effect about one checkpoint late, so this covers
    /// the log of that time and its copy in value files, the copy of the log before it, a merge, and a new segment.
    pub reserve: u64,
}

impl DiskPlan {
    /// A disk of 8 GiB or more leaves the defaults alone. On a smaller one the reserve stays near an eighth of the disk. A file
    /// system that reports no size, as some network and FUSE ones do, gets no reserve.
    pub fn new(settings: &Settings, disk_bytes: Option<u64>) -> Self {
        let (usual, share) =
            (Layout::default(), |divisor: u64| (disk_bytes.unwrap_or(u64::MAX) / divisor).max(256 << 10));
        let log = share(32).min(settings.max_log_bytes as u64);
        let layout =
            Layout { file_bytes: usual.file_bytes.min(share(64)), merge_bytes: usual.merge_bytes.min(share(128)) };
        let reserve = 3 * log + layout.merge_bytes + layout.file_bytes + 2 * SEGMENT_BYTES as u64;
        Self { max_log_bytes: log as usize, layout, reserve: reserve.min(disk_bytes.unwrap_or(0) / 4) }
    }
}
