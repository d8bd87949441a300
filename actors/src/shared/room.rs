//! How much the voters can hold, taken from the committed membership. Every put checks this, so it is kept apart from the
//! membership, where reading it takes no lock.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use protocol::Membership;

#[derive(Default)]
pub struct Room {
    /// The smallest voter's memory for the index, or 0 if no voter has reported one.
    index_bytes: AtomicU64,
    is_short_of_disk: AtomicBool,
}

impl Room {
    pub(crate) fn update(&self, members: &Membership) {
        self.index_bytes.store(members.smallest_voter().map_or(0, |voter| voter.capacity.index_bytes), Relaxed);
        self.is_short_of_disk.store(members.is_short_of_disk(), Relaxed);
    }

    /// The size of the index that every voter can hold. It is `None` below feature level 6.
    pub fn index_limit(&self) -> Option<u64> {
        Some(self.index_bytes.load(Relaxed)).filter(|&bytes| bytes > 0)
    }

    /// Whether the voters that have room on their disks are no majority.
    pub fn is_short_of_disk(&self) -> bool {
        self.is_short_of_disk.load(Relaxed)
    }
}
