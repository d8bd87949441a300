//! How much data each member can hold. The membership lists that, so that any member can refuse a write for which the
//! voters have no room, before the write enters the log.

record! {
    /// What a member has reported about its memory and its disk.
    #[derive(Copy, Default)]
    pub struct Capacity {
        /// The most memory that the index of keys may take on this member, or 0 if the member has not reported it.
        pub index_bytes: u64,
        /// Whether the member's disk has only the space left that checkpoints and merges need.
        pub is_short_of_disk: bool,
    }
}
