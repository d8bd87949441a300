//! The two small files of a data folder: whose it is, and who the members were when last known.

use std::io;

use protocol::{FolderId, Level, record};

use crate::Disk;
use crate::small_file::SmallFile;

pub const IDENTITY: SmallFile = SmallFile { file: "identity", magic: b"EPIRAFTI", format: 2 };
pub const MEMBERSHIP: SmallFile = SmallFile { file: "members", magic: b"EPIRAFTM", format: 1 };

/// Starts the names of damaged files. They are kept until the member is on record again.
pub const DAMAGED_PREFIX: &str = "damaged-";

record! {
    pub struct Identity {
        pub cluster: u64,
        pub name: String,
        pub folder: FolderId,
        /// The folder has held a cluster's data before, so the member must not help to found one.
        pub rejoining: bool,
        /// False until the files of any earlier folder id are set aside, and this one has its first segment.
        pub ready: bool,
        /// The folder was filled from a backup and has never run. It may be copied, so each copy draws its own
        /// folder id.
        pub restored: bool = false,
        /// The highest feature level of anything in the folder. It is raised before that is written.
        pub level: Level = Level::FIRST,
    }
}

impl Identity {
    /// Release 0.1.0 knows nothing of levels, so the format is what stops it.
    pub fn write(&self, disk: &mut impl Disk) -> io::Result<()> {
        let format = if self.level == Level::FIRST { 1 } else { IDENTITY.format };
        SmallFile { format, ..IDENTITY }.write(disk, self)
    }
}
