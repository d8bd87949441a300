//! The file in which a member keeps the token clock across restarts. Earlier releases ignore it.

use std::io;

use crate::Disk;

const FILE: &str = "token-clock";
const MAGIC: &[u8; 8] = b"EPIRAFTC";
const FORMAT: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SavedClock {
    /// Tells one boot of a machine from every other. It is zero if that is unknown.
    pub boot: u64,
    pub epoch: u64,
    /// The time in that era less the time since that boot, in milliseconds, if the member knew it.
    pub offset: Option<i64>,
    /// The milliseconds since that boot at which this was saved.
    pub saved_at: u64,
}

impl SavedClock {
    /// `None` if the file is missing or fails its check. That is no damage to the folder: at worst, tokens end early.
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

    /// The content lies within one sector and is written in place, so it is never torn, and its sync has no metadata
    /// to write. Set `is_first` unless an earlier call by this process has succeeded.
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
