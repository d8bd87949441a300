//! Two small files of a data folder: `identity` says which member owns the folder, and `members` holds the newest
//! membership known to be committed.

use std::io;

use protocol::{FolderId, Level, record};

use crate::Disk;
use crate::small_file::SmallFile;

pub const IDENTITY: SmallFile = SmallFile { file: "identity", magic: b"EPIRAFTI", format: 2 };
pub const MEMBERSHIP: SmallFile = SmallFile { file: "members", magic: b"EPIRAFTM", format: 1 };

/// The prefix with which the log segments and snapshots of a damaged folder are renamed, to set them aside. They are
/// deleted once the member has caught up again, which is when the membership registers its new folder id.
pub const DAMAGED_PREFIX: &str = "damaged-";

record! {
    /// The content of the `identity` file. Fields are stored by position, so their order must not change.
    pub struct Identity {
        pub cluster: u64,
        pub name: String,
        /// A random id for this copy of the member's data. It changes whenever the folder starts empty, which lets the
        /// other members notice that the earlier data is gone.
        pub folder: FolderId,
        /// Whether the folder replaces one that was damaged. The member then had a cluster before, and must not help to
        /// found a new one.
        pub rejoining: bool,
        /// Whether initialization has finished: the files of any earlier folder id are set aside, and the first log
        /// segment exists.
        pub ready: bool,
        /// Whether the folder was filled from a backup and no member has run on it yet. An operator may copy such a
        /// folder, so each copy generates a new folder id at its first start.
        pub restored: bool = false,
        /// The highest feature level of any data in the folder. It is raised before data of a higher level is written.
        pub level: Level = Level::FIRST,
    }
}

impl Identity {
    /// Writes the `identity` file. Above the first feature level the file is marked as format 2, so that release 0.1.0
    /// refuses the folder. That release does not check feature levels, but does refuse an unknown format.
    pub fn write(&self, disk: &mut impl Disk) -> io::Result<()> {
        let format = if self.level == Level::FIRST { 1 } else { IDENTITY.format };
        SmallFile { format, ..IDENTITY }.write(disk, self)
    }
}
