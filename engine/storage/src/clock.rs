//! The `token-clock` file, in which a member keeps the token clock across restarts. The token clock is the time that
//! the members share to expire auth tokens. Releases before 0.6.0 ignore the file.

use std::io;

use crate::Disk;

const FILE: &str = "token-clock";
const MAGIC: &[u8; 8] = b"EPIRAFTC";
const FORMAT: u32 = 1;

/// A reading of the token clock, stored relative to the machine's time since boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedClock {
    /// An id of the machine's current boot, or zero if it is unknown. `offset` and `saved_at` are valid only within
    /// that boot.
    pub boot: u64,
    /// The token clock's epoch. A new epoch begins, with the time at zero, whenever the cluster has lost track of the
    /// time. Times are comparable only within one epoch.
    pub epoch: u64,
    /// The token clock's time minus the time since boot, in milliseconds. It is `None` if the member did not know the
    /// token clock's time.
    pub offset: Option<i64>,
    /// The time since boot at which this reading was saved, in milliseconds.
    pub saved_at: u64,
}

impl SavedClock {
    /// Reads the file, or returns `None` if it is missing or invalid. An invalid file does not make the data folder
    /// count as damaged: at worst, tokens expire early.
    pub fn read(disk: &mut impl Disk) -> io::Result<Option<Self>> {
        if !disk.list()?.iter().any(|name| name == FILE) {
            return Ok(None);
        }
        Ok(Self::decode(&disk.read(FILE)?))
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (content, checksum) = bytes.split_last_chunk::<4>()?;
        let numbers = content.strip_prefix(MAGIC)?.strip_prefix(&FORMAT.to_le_bytes())?;
        let (&[boot, epoch, offset, saved_at, flags], []) = numbers.as_chunks() else { return None };
        (crc32fast::hash(content).to_le_bytes() == *checksum).then(|| Self {
            boot: u64::from_le_bytes(boot),
            epoch: u64::from_le_bytes(epoch),
            offset: (u64::from_le_bytes(flags) & 1 != 0).then_some(i64::from_le_bytes(offset)),
            saved_at: u64::from_le_bytes(saved_at),
        })
    }

    /// Writes and syncs the file. Set `is_first` unless an earlier call by this process has succeeded.
    ///
    /// The file is overwritten in place. Its content fits in one sector, so a crash cannot tear it, and the sync has no
    /// metadata to write.
    pub fn write(&self, disk: &mut impl Disk, is_first: bool) -> io::Result<()> {
        let (offset, flags) = (self.offset.unwrap_or(0) as u64, self.offset.is_some().into());
        let numbers = [self.boot, self.epoch, offset, self.saved_at, flags].map(u64::to_le_bytes);
        let mut content = [&MAGIC[..], &FORMAT.to_le_bytes(), numbers.as_flattened()].concat();
        content.extend(crc32fast::hash(&content).to_le_bytes());
        if is_first && Self::read(disk)?.is_none() {
            disk.create(FILE)?;
        }
        disk.write(FILE, 0, &content)?;
        disk.sync(FILE)?;
        if is_first { disk.sync_folder() } else { Ok(()) }
    }
}
